//! From a function's name to the places in a file where its calls can be counted.

use std::fs::File;
use std::path::PathBuf;

use execproof_evidence::beacon::function::Function;
use execproof_evidence::text::{did_you_mean, near_matches, quoted};
use object::elf::{PF_X, PT_LOAD, SHT_DYNSYM, SHT_SYMTAB, STT_FUNC};
use object::read::elf::{ElfFile64, ProgramHeader, Sym};
use object::{Endianness, ReadCache};

/// Where to look for a file's separate debug information.
#[derive(Debug, Clone, Default)]
pub struct Surroundings {
    /// Folders that stand for `/`, tried in order: the host's root, or an image's layers from the top down.
    pub roots: Vec<PathBuf>,
    /// The file's absolute path below those roots.
    pub path: PathBuf,
    /// Whether processes on this host can have shadow stacks, which rules out some places for a probe.
    pub shadow_stacks: bool,
}

/// Whether this host's processor and kernel offer shadow stacks to programs.
pub fn host_has_shadow_stacks() -> bool {
    use std::io::{BufRead, BufReader};
    // Every processor lists the same flags, and the kernel is slow to describe them all.
    let Ok(info) = File::open("/proc/cpuinfo") else { return cfg!(target_os = "linux") };
    let mut lines = BufReader::new(info).lines().map_while(Result::ok);
    let flags = lines.find(|line| line.starts_with("flags") || line.starts_with("Features"));
    flags.is_some_and(|flags| flags.split_whitespace().any(|flag| flag == "user_shstk" || flag == "gcs"))
}

/// Why a function cannot be watched in a file. Messages read on from the file's name.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SymbolError {
    #[error("not an ELF program or library")]
    NotBinary,
    #[error("cannot be read: {0}")]
    Unreadable(String),
    #[error("no function {}{}", quoted(name), did_you_mean(near))]
    NotFound { name: String, near: Vec<String> },
    /// The function is there, and a probe on it would be unsafe or would count wrongly.
    #[error("{0}")]
    Refused(String),
}

/// How to count a function: every call passes exactly one of the sites, once.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Resolved {
    pub sites: Vec<Site>,
    /// Why some calls pass none of them.
    pub inexact: Option<String>,
}

/// One instruction to probe.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Site {
    /// The file offset of the cheapest instruction that every call passes once.
    pub offset: u64,
    /// The file offset of the first such instruction that the kernel can probe.
    pub entry_offset: u64,
    /// The cost of a probe at `offset`.
    pub cost: Cost,
    /// The mnemonic of the instruction at `offset`.
    pub instruction: String,
}

impl Site {
    /// Such as `push at +4`.
    pub fn describe(&self) -> String {
        format!("{} at +{}", self.instruction, self.offset - self.entry_offset)
    }
}

/// What the kernel does with the instruction that a probe replaces.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cost {
    /// It acts the instruction out: one trap for each call.
    Emulated,
    /// It runs a copy in single-step mode: two traps for each call, and the second is the dear one.
    Stepped,
}

/// Resolves each of `functions`, in order. Nothing of the file stays in memory afterwards.
pub fn resolve(
    file: &File,
    _surroundings: &Surroundings,
    functions: &[Function],
) -> Result<Vec<Result<Resolved, SymbolError>>, SymbolError> {
    let damaged = |error: object::Error| SymbolError::Unreadable(error.to_string());
    // Reading, unlike mapping, cannot fault when the file shrinks meanwhile.
    let data = ReadCache::new(file);
    if !matches!(object::FileKind::parse(&data), Ok(object::FileKind::Elf64)) {
        return Err(SymbolError::NotBinary);
    }
    let elf = ElfFile64::<Endianness, _>::parse(&data).map_err(damaged)?;
    let endian = elf.endian();
    let file_offset = |address: u64| {
        let mut code = elf.elf_program_headers().iter();
        code.find_map(|segment| {
            let within =
                address.checked_sub(segment.p_vaddr(endian)).filter(|&at| at < segment.p_filesz(endian))?;
            let executable = segment.p_type(endian) == PT_LOAD && segment.p_flags(endian).contains(PF_X);
            segment.p_offset(endian).checked_add(within).filter(|_| executable)
        })
    };
    let mut defined = Vec::new();
    for kind in [SHT_SYMTAB, SHT_DYNSYM] {
        let table = elf.elf_section_table().symbols(endian, &data, kind).map_err(damaged)?;
        for symbol in
            table.iter().filter(|symbol| symbol.st_type() == STT_FUNC && !symbol.is_undefined(endian))
        {
            let name = String::from_utf8_lossy(table.symbol_name(endian, symbol).map_err(damaged)?);
            defined.extend(file_offset(symbol.st_value(endian)).map(|offset| (name, offset)));
        }
    }
    defined.sort();
    defined.dedup();
    let resolve_one = |function: &Function| {
        let Function::Symbol(wanted) = function else {
            return Err(SymbolError::Refused("address ranges cannot be watched in this release".to_owned()));
        };
        let sites: Vec<Site> = defined
            .iter()
            .filter(|(name, _)| name == wanted)
            .map(|&(_, offset)| Site {
                offset,
                entry_offset: offset,
                cost: Cost::Stepped,
                instruction: "entry".to_owned(),
            })
            .collect();
        if sites.is_empty() {
            let near = near_matches(wanted, defined.iter().map(|(name, _)| name));
            return Err(SymbolError::NotFound { name: wanted.clone(), near });
        }
        Ok(Resolved { sites, inexact: None })
    };
    Ok(functions.iter().map(resolve_one).collect())
}
