//! From a function's name to the places in a file where its calls can be counted.
//!
//! `matching` finds the pieces of code that a name stands for, `sharing` drops those that run for other
//! functions too, `family` picks among the rest so that one call is one hit, and `code` places the probes.

mod binary;
mod code;
mod elf;
mod family;
mod format;
mod go;
mod listing;
pub mod macho;
mod matching;
mod names;
mod naming;
pub mod pe;
mod program;
mod resolution;
mod sharing;
mod source;

use std::fs::File;
use std::path::PathBuf;

use execproof_evidence::beacon::function::Function;
use execproof_evidence::text::{did_you_mean, quoted};
use execproof_evidence::watch::Reason;

pub use self::format::{Format, Offer};
pub use self::listing::{Listed, list};
pub use self::naming::{Enclosing, Spot, enclosing};

type Result<T, E = SymbolError> = std::result::Result<T, E>;

const ONLY_INLINED: &str = "was inlined into all its callers, and has no code of its own; watch a caller";

/// The kind of a refusal, which unlike its words names no path and so may be signed.
pub(crate) fn reason_for(refusal: &str) -> Reason {
    if refusal.contains(ONLY_INLINED) { Reason::Inlined } else { Reason::Refused }
}

/// Empty for a range, and so a name that matches nothing.
fn name_of(function: &Function) -> &str {
    if let Function::Symbol(name) = function { name } else { "" }
}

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
    #[error("not a program or library")]
    NotBinary,
    #[error("cannot be read: {0}")]
    Unreadable(String),
    #[error("no function {}{}", quoted(name), did_you_mean(near))]
    NotFound { name: String, near: Vec<String> },
    /// The function is there, and a probe on it would be unsafe or would count wrongly.
    #[error("{0}")]
    Refused(String),
}

impl SymbolError {
    /// Whether the function is there only as inlined copies.
    pub fn is_inlined(&self) -> bool {
        matches!(self, Self::Refused(why) if reason_for(why) == Reason::Inlined)
    }
}

/// How to count a function: every call passes exactly one of the sites, once.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Resolved {
    pub sites: Vec<Site>,
    /// Why some calls pass none of them.
    pub inexact: Option<String>,
}

impl Resolved {
    /// Whether the calls that pass no site are, or may be, inlined ones.
    pub fn is_inlined(&self) -> bool {
        self.inexact.as_ref().is_some_and(|why| why.contains("inlined"))
    }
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
    /// The link-time addresses of the function's first byte, and of the instruction at `offset`.
    pub function: u64,
    pub address: u64,
}

impl Site {
    /// Such as `push at +4`.
    pub fn describe(&self) -> String {
        format!("{} at +{}", self.instruction, self.address - self.function)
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
    surroundings: &Surroundings,
    functions: &[Function],
) -> Result<Vec<Result<Resolved, SymbolError>>, SymbolError> {
    let budget = source::Budget::new();
    let mut binary = binary::Binary::open(file, surroundings, &budget)?;
    // The kernel would write its own kind of breakpoint into code that an emulator reads.
    if Some(binary.elf.machine) != code::Machine::HOST {
        let machine = binary.elf.machine.name();
        return Err(SymbolError::Refused(format!("it is built for {machine}, which this host does not run")));
    }
    resolution::resolve(&mut binary, functions)
}
