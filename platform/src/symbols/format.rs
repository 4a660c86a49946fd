//! Telling the systems' file formats apart, and what they have in common in a listing.

use std::fs::File;

use execproof_evidence::beacon::Kind;

use super::source::{Budget, Bytes, Source};
use super::{Result, SymbolError};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Elf,
    Pe,
    MachO,
}

impl Format {
    /// Judges by the first bytes alone.
    pub fn of(file: &File) -> Result<Self> {
        let budget = Budget::new();
        let source = Source::new(Bytes::Borrowed(file), &budget)?;
        match if source.len < 4 { [0; 4] } else { source.array(0)? } {
            [0x7F, b'E', b'L', b'F'] => Ok(Self::Elf),
            [b'M', b'Z', ..] => Ok(Self::Pe),
            [0xCE | 0xCF, 0xFA, 0xED, 0xFE]
            | [0xFE, 0xED, 0xFA, 0xCE | 0xCF]
            | [0xCA, 0xFE, 0xBA, 0xBE | 0xBF] => Ok(Self::MachO),
            _ => Err(SymbolError::NotBinary),
        }
    }
}

/// A function of a PE or Mach-O file, and the evidence that a beacon on it can give.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Offer {
    /// What to write as `SymbolName`.
    pub name: String,
    /// The lowest link-time address that has this name. An import has none.
    pub address: Option<u64>,
    /// What one hit would be, or why there can be none.
    pub evidence: Result<Kind>,
    /// Which of its runs would go unseen, beyond what the kind implies.
    pub caveat: Option<String>,
}
