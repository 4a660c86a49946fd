//! The preflight for macOS: which functions of a Mach-O file can be interposed, and why not the others.
//!
//! Only a call from one image into another passes through a pointer that can be redirected. So a beacon is either
//! a function that the file imports, or one that a library exports.

mod functions;
mod imports;
mod layout;
mod obstacles;
mod signature;
mod slices;
#[cfg(test)]
#[cfg(target_os = "linux")]
mod tests;
mod uses;

use std::collections::BTreeMap;
use std::fs::File;

use execproof_evidence::beacon::function::Function;

pub use self::functions::source_name;
use self::layout::Layout;
pub use self::obstacles::launch_obstacle;
pub use self::slices::Cpu;
use super::source::{Budget, Bytes, Source, damaged};
use super::{Offer, Result, SymbolError};

/// What the interposer needs to know of one loaded file. Offsets count from its header in memory.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Image {
    pub is_program: bool,
    /// Why the interposer cannot be loaded with it.
    pub obstacle: Option<String>,
    /// For each imported symbol, the offsets of the pointers that serve to call it and for nothing else.
    pub calls: BTreeMap<String, Vec<u64>>,
    /// One for each function that was asked for.
    pub targets: Vec<Result<Target>>,
}

/// The calls that a beacon counts. A name stands for several symbols if it is overloaded.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Target {
    /// Those that this file makes to these symbols.
    Imported(Vec<String>),
    /// Those that other images make to these symbols, each at its offset in this file.
    Exported(Vec<(String, u64)>),
}

impl Target {
    /// Which calls go unseen.
    pub fn caveat(&self) -> &'static str {
        match self {
            Self::Imported(_) => functions::ONLY_OWN_CALLS,
            Self::Exported(_) => functions::ONLY_OUTSIDE_CALLS,
        }
    }
}

/// Reads the part of a file that is for `cpu`. With a `uuid`, it must be that very build; a file with none has zeros.
pub fn read(file: &File, cpu: Cpu, uuid: Option<[u8; 16]>, functions: &[Function]) -> Result<Image> {
    let budget = Budget::new();
    let source = Source::new(Bytes::Borrowed(file), &budget)?;
    let layout = slices::choose(&source, Some(cpu), uuid)?;
    let (imports, obstacle) = (imports::read(&layout)?, obstacle(file, &layout)?);
    let mut targets = functions::resolve(&layout, &imports, functions)?;
    if let Some(why) = &obstacle {
        targets.fill(Err(SymbolError::Refused(why.clone())));
    }
    let calls = imports.into_iter().map(|(name, import)| (name, import.pointers));
    let calls = calls.filter(|(_, pointers)| !pointers.is_empty()).collect();
    Ok(Image { is_program: layout.is_program(), obstacle, calls, targets })
}

/// The functions whose names `keep` accepts, sorted by name. Of a universal file, it lists the part that this Mac
/// would run, or on another system the part for Apple silicon.
pub fn list(file: &File, keep: impl Fn(&str) -> bool) -> Result<Vec<Offer>> {
    let budget = Budget::new();
    let source = Source::new(Bytes::Borrowed(file), &budget)?;
    // On a Mac this is the preflight for a job, which the interposer of another processor would abort.
    let layout = slices::choose(&source, cfg!(target_os = "macos").then_some(Cpu::OWN), None)?;
    let obstacle = obstacle(file, &layout)?;
    // Demangling everything takes more than a beacon may.
    let mut offers = budget
        .apart(source.len.saturating_mul(16), || functions::list(&layout, &imports::read(&layout)?, keep))?;
    if let Some(why) = obstacle {
        for offer in &mut offers {
            (offer.evidence, offer.caveat) = (Err(SymbolError::Refused(why.clone())), None);
        }
    }
    Ok(offers)
}

fn obstacle(file: &File, layout: &Layout) -> Result<Option<String>> {
    let metadata = file.metadata().map_err(|error| damaged(error.to_string()))?;
    obstacles::find(layout, &metadata)
}

fn malformed(error: object::Error) -> SymbolError {
    damaged(error.to_string())
}
