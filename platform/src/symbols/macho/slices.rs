//! Universal files, which hold one image for each processor, and choosing among those.

use std::ops::Range;

use object::macho::{self, CpuSubtype, CpuType, FatArch32, FatArch64, MachHeader64};
use object::read::macho::FatArch;

use super::layout::{LE, Layout};
use crate::symbols::source::{Source, damaged};
use crate::symbols::{Result, SymbolError};

/// A Java class has the same magic number, followed by a version of at least 45.
const MAX_SLICES: u32 = 32;

/// A processor that the interposer has trampolines for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Cpu {
    Arm64,
    X86_64,
}

impl Cpu {
    /// The one that this build's interposer is for.
    pub const OWN: Self = if cfg!(target_arch = "x86_64") { Self::X86_64 } else { Self::Arm64 };

    /// From a header's `cputype`.
    pub fn of(cpu_type: u32) -> Option<Self> {
        match CpuType(cpu_type) {
            macho::CPU_TYPE_ARM64 => Some(Self::Arm64),
            macho::CPU_TYPE_X86_64 => Some(Self::X86_64),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Arm64 => "arm64",
            Self::X86_64 => "x86-64",
        }
    }
}

#[derive(Debug, Clone)]
pub(super) struct Slice {
    pub bytes: Range<u64>,
    pub cpu: Cpu,
    subtype: u32,
}

impl Slice {
    /// arm64e signs its code pointers.
    pub(super) fn is_arm64e(&self) -> bool {
        self.cpu == Cpu::Arm64 && self.subtype == macho::CPU_SUBTYPE_ARM64E.0
    }
}

/// The image with this `uuid`, or else the one that the kernel would prefer.
pub(super) fn choose<'a>(source: &'a Source, cpu: Option<Cpu>, uuid: Option<[u8; 16]>) -> Result<Layout<'a>> {
    let mut slices = all(source)?;
    let usual = cpu.unwrap_or(Cpu::Arm64);
    slices.sort_by_key(|slice| (slice.cpu != usual, std::cmp::Reverse(slice.subtype)));
    let refused = |why: String| Err(SymbolError::Refused(why));
    match slices.first() {
        None => return refused("it has no code for arm64 or x86-64".to_owned()),
        Some(Slice { cpu: other, .. }) if cpu.is_some_and(|cpu| cpu != *other) => {
            return refused(format!(
                "it is built for {}, and this execproof for {}; use the {0} build of execproof",
                other.name(),
                usual.name()
            ));
        }
        Some(_) => {}
    }
    let plain = slices.iter().any(|slice| slice.cpu == Cpu::Arm64 && !slice.is_arm64e());
    for slice in slices.into_iter().filter(|slice| cpu.is_none_or(|cpu| cpu == slice.cpu)) {
        let layout = Layout::read(source, slice)?;
        // A plain process loads a library's plain image.
        let passed_over = plain && layout.slice.is_arm64e() && !layout.is_program();
        if uuid.map_or(!passed_over, |uuid| uuid == layout.uuid) {
            return Ok(layout);
        }
    }
    Err(damaged("it is not the build that the process has loaded"))
}

fn all(source: &Source) -> Result<Vec<Slice>> {
    if source.len < 8 {
        return Err(SymbolError::NotBinary);
    }
    let [magic, count] = [source.u32(0)?.swap_bytes(), source.u32(4)?.swap_bytes()];
    let slices: Vec<Option<Slice>> = match magic {
        macho::FAT_MAGIC | macho::FAT_MAGIC_64 if count > MAX_SLICES => return Err(SymbolError::NotBinary),
        macho::FAT_MAGIC => {
            (0..count).map(|index| part::<FatArch32>(source, index)).collect::<Result<_>>()?
        }
        macho::FAT_MAGIC_64 => {
            (0..count).map(|index| part::<FatArch64>(source, index)).collect::<Result<_>>()?
        }
        macho::MH_CIGAM_64 => {
            let header: MachHeader64<object::LittleEndian> = source.record(0)?;
            vec![slice(header.cputype.get(LE), header.cpusubtype.get(LE), 0..source.len)]
        }
        macho::MH_MAGIC_64 | macho::MH_MAGIC | macho::MH_CIGAM => Vec::new(),
        _ => return Err(SymbolError::NotBinary),
    };
    Ok(slices.into_iter().flatten().collect())
}

fn part<A: FatArch>(source: &Source, index: u32) -> Result<Option<Slice>> {
    let first = size_of::<macho::FatHeader>() as u64;
    let arch: A = source.record(first + u64::from(index) * size_of::<A>() as u64)?;
    let (offset, size) = arch.file_range();
    Ok(slice(arch.cputype(), arch.cpusubtype(), source.range(offset, size)?))
}

fn slice(cpu_type: CpuType, subtype: CpuSubtype, bytes: Range<u64>) -> Option<Slice> {
    Some(Slice { bytes, cpu: Cpu::of(cpu_type.0)?, subtype: subtype.0 & !macho::CPU_SUBTYPE_MASK })
}
