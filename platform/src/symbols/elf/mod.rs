//! An ELF file's headers: what is code, and where an address lies in the file.

pub(super) mod debug_file;
pub(super) mod dwarf;
pub(super) mod dynamic;
pub(super) mod frame_pointers;
mod packed;
pub(super) mod table;
pub(super) mod unwind;

use std::ops::Range;
use std::rc::Rc;

use object::LittleEndian as LE;
use object::elf::{self, FileHeader64, ProgramHeader64, SectionHeader64};

use super::code::Machine;
use super::program::{Program, Segment};
use super::source::{Source, damaged};
use super::{Result, SymbolError};

/// Linkers make a few dozen of each. These limits keep every search through them short.
const MAX_SEGMENTS: u16 = 256;
const MAX_SECTIONS: u64 = 4096;
const MAX_NOTE_BYTES: u64 = 64 << 10;

#[derive(Debug, Clone)]
pub(super) struct Section {
    pub name: String,
    pub kind: elf::SectionType,
    pub address: u64,
    pub offset: u64,
    pub size: u64,
    pub link: u32,
    pub executable: bool,
    pub compressed: bool,
}

#[derive(Debug)]
pub(super) struct Elf<'a> {
    pub source: Rc<Source<'a>>,
    pub machine: Machine,
    pub segments: Vec<Segment>,
    pub sections: Vec<Section>,
    /// The addresses that hold instructions, import stubs aside. Sorted, and no two overlap.
    pub code: Vec<Range<u64>>,
}

impl Program for Elf<'_> {
    fn source(&self) -> &Source<'_> {
        &self.source
    }

    fn loads(&self) -> impl Iterator<Item = &Segment> {
        self.segments.iter().filter(|segment| segment.kind == elf::PT_LOAD)
    }
}

impl<'a> Elf<'a> {
    pub(super) fn parse(source: Source<'a>) -> Result<Self> {
        if source.len < 4 || source.array(0)? != elf::ELFMAG {
            return Err(SymbolError::NotBinary);
        }
        let header: FileHeader64<LE> = source.record(0)?;
        let machine = machine(&header)?;
        let (segments, sections) = (segments(&source, &header)?, sections(&source, &header)?);
        let mut elf = Self { source: Rc::new(source), machine, segments, sections, code: Vec::new() };
        elf.code = elf.find_code();
        Ok(elf)
    }

    /// Checks that this is a whole program or library, which a debug file need not be.
    pub(super) fn check_loadable(&self) -> Result<()> {
        let header: FileHeader64<LE> = self.source.record(0)?;
        if ![elf::ET_EXEC, elf::ET_DYN].contains(&header.e_type.get(LE)) {
            return Err(SymbolError::NotBinary);
        }
        let mut end = 0;
        for segment in self.loads().filter(|segment| segment.size > 0) {
            self.source.range(segment.offset, segment.size)?;
            // With an overlap, one address would have two offsets. The limit keeps sums from wrapping.
            if segment.address < end || segment.address >= 1 << 62 {
                return Err(damaged("its segments overlap or are out of order"));
            }
            end = segment.address + segment.size;
        }
        Ok(())
    }

    pub(super) fn offset(&self, address: u64) -> Result<u64> {
        let bytes = self.bytes_from(address);
        Ok(bytes.ok_or_else(|| damaged(format!("it refers to {address:#x}, which it does not hold")))?.start)
    }

    pub(super) fn code_around(&self, address: u64) -> Option<&Range<u64>> {
        let index = self.code.partition_point(|range| range.end <= address);
        self.code.get(index).filter(|range| range.contains(&address))
    }

    /// The section with this name, if the file holds its content.
    pub(super) fn section(&self, name: &str) -> Option<&Section> {
        self.sections.iter().find(|section| section.name == name && section.kind != elf::SHT_NOBITS)
    }

    pub(super) fn content(&self, section: &Section) -> Result<Range<u64>> {
        self.source.range(section.offset, section.size)
    }

    pub(super) fn build_id(&self) -> Option<Vec<u8>> {
        // A debug file keeps its program's segment headers, whose offsets mean nothing in it.
        let sections = self.sections.iter().filter(|section| section.kind == elf::SHT_NOTE);
        let segments = self.segments.iter().filter(|segment| segment.kind == elf::PT_NOTE);
        let places = sections.map(|section| (section.offset, section.size));
        places.chain(segments.map(|segment| (segment.offset, segment.size))).find_map(|(offset, size)| {
            let notes = self.source.read(self.source.range(offset, size.min(MAX_NOTE_BYTES)).ok()?).ok()?;
            build_id_in(&notes).map(<[u8]>::to_vec)
        })
    }

    fn find_code(&self) -> Vec<Range<u64>> {
        let span = |address: u64, size: u64| address..address.saturating_add(size);
        let mut code: Vec<Range<u64>> = if self.sections.is_empty() {
            self.loads().filter(|load| load.executable).map(|load| span(load.address, load.size)).collect()
        } else {
            let is_stubs = |name: &str| name.starts_with(".plt") || name == ".iplt";
            let sections =
                self.sections.iter().filter(|section| section.executable && !is_stubs(&section.name));
            let loaded = |section: &Section| {
                let load = self.segment_at(section.address).filter(|load| load.executable)?;
                let end = span(section.address, section.size).end.min(span(load.address, load.size).end);
                (section.kind != elf::SHT_NOBITS).then_some(section.address..end)
            };
            sections.filter_map(loaded).collect()
        };
        code.retain(|range| !range.is_empty());
        code.sort_by_key(|range| range.start);
        code.dedup_by(|later, earlier| later.start < earlier.end);
        code
    }
}

fn machine(header: &FileHeader64<LE>) -> Result<Machine> {
    let foreign = match (header.e_ident.class, header.e_ident.data, header.e_machine.get(LE)) {
        (elf::ELFCLASS64, elf::ELFDATA2LSB, elf::EM_X86_64) => return Ok(Machine::X86),
        (elf::ELFCLASS64, elf::ELFDATA2LSB, elf::EM_AARCH64) => return Ok(Machine::Arm64),
        (elf::ELFCLASS64, elf::ELFDATA2LSB, other) => format!("ELF machine {}", other.0),
        (elf::ELFCLASS64, elf::ELFDATA2MSB, _) => "a big-endian processor".to_owned(),
        (elf::ELFCLASS32, ..) => "a 32-bit processor".to_owned(),
        _ => return Err(damaged("its ELF header names no known class and byte order")),
    };
    Err(SymbolError::Refused(format!("it is built for {foreign}, and only x86-64 and arm64 can be watched")))
}

fn segments(source: &Source, header: &FileHeader64<LE>) -> Result<Vec<Segment>> {
    let (count, size) = (header.e_phnum.get(LE), size_of::<ProgramHeader64<LE>>() as u64);
    if count > MAX_SEGMENTS || (count > 0 && u64::from(header.e_phentsize.get(LE)) != size) {
        return Err(damaged("its table of segments has an impossible size"));
    }
    let mut segments = Vec::new();
    source.records(
        source.range(header.e_phoff.get(LE), u64::from(count) * size)?,
        |raw: &ProgramHeader64<LE>| {
            segments.push(Segment {
                kind: raw.p_type.get(LE),
                address: raw.p_vaddr.get(LE),
                offset: raw.p_offset.get(LE),
                size: raw.p_filesz.get(LE),
                executable: raw.p_flags.get(LE).contains(elf::PF_X),
                writable: raw.p_flags.get(LE).contains(elf::PF_W),
            });
            Ok(())
        },
    )?;
    Ok(segments)
}

fn sections(source: &Source, header: &FileHeader64<LE>) -> Result<Vec<Section>> {
    let (table, size) = (header.e_shoff.get(LE), size_of::<SectionHeader64<LE>>() as u64);
    let count = u64::from(header.e_shnum.get(LE));
    if table == 0 || count == 0 {
        return Ok(Vec::new());
    }
    if count > MAX_SECTIONS && header.e_type.get(LE) == elf::ET_REL {
        return Err(SymbolError::NotBinary);
    }
    let names_index = u64::from(header.e_shstrndx.get(LE).0);
    if count > MAX_SECTIONS || u64::from(header.e_shentsize.get(LE)) != size || names_index >= count {
        return Err(damaged("its table of sections has an impossible size"));
    }
    let table = source.range(table, count * size)?;
    let names: SectionHeader64<LE> = source.record(table.start + names_index * size)?;
    let names = source.range(names.sh_offset.get(LE), names.sh_size.get(LE))?;
    let (mut sections, mut name) = (Vec::new(), Vec::new());
    source.records(table, |raw: &SectionHeader64<LE>| {
        if !names.is_empty() {
            source.string(&names, raw.sh_name.get(LE).into(), &mut name)?;
        }
        name.truncate(64);
        sections.push(Section {
            name: String::from_utf8_lossy(&name).into_owned(),
            kind: raw.sh_type.get(LE),
            address: raw.sh_addr.get(LE),
            offset: raw.sh_offset.get(LE),
            size: raw.sh_size.get(LE),
            link: raw.sh_link.get(LE),
            executable: raw.sh_flags.get(LE).contains(elf::SHF_EXECINSTR),
            compressed: raw.sh_flags.get(LE).contains(elf::SHF_COMPRESSED),
        });
        Ok(())
    })?;
    Ok(sections)
}

fn build_id_in(mut notes: &[u8]) -> Option<&[u8]> {
    loop {
        let (header, rest) = object::pod::from_bytes::<elf::NoteHeader64<LE>>(notes).ok()?;
        let (name_size, size) = (header.n_namesz.get(LE) as usize, header.n_descsz.get(LE) as usize);
        let (name, rest) = rest.split_at_checked(name_size.checked_next_multiple_of(4)?)?;
        if name == b"GNU\0" && header.n_type.get(LE) == elf::NT_GNU_BUILD_ID {
            return rest.get(..size).filter(|id| (2..=64).contains(&id.len()));
        }
        notes = rest.get(size.checked_next_multiple_of(4)?..)?;
    }
}
