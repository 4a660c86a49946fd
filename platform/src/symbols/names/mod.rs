//! Names: taking a symbol apart, and deciding whether it is what a person meant.

mod itanium;
pub(super) mod near;
mod path;
pub(super) mod wanted;

use std::fmt::{self, Write};

use super::Result;
use super::source::Budget;

/// A short mangled name can stand for an exponentially long one.
const MAX_DEMANGLED_BYTES: usize = 32 << 10;

/// What a compiler's suffix says about the code that it names.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Piece {
    Whole,
    /// A copy with other parameters, which some callers use in place of the original.
    Clone,
    /// All but the opening test, which callers may have inlined.
    Part,
    /// Unlikely branches, which the function jumps to.
    Cold,
}

/// A symbol's name, such as `_Z5totalv.part.0@@V2`, in its parts.
#[derive(Debug, Clone, Copy)]
pub(super) struct Spelling<'a> {
    /// All before the version.
    pub full: &'a str,
    /// All before the compiler's suffixes.
    pub stem: &'a str,
    pub piece: Piece,
    pub version: Option<&'a str>,
}

impl<'a> Spelling<'a> {
    pub(super) fn of(name: &'a str) -> Self {
        let (full, version) = match name.split_once('@') {
            Some((full, version)) => (full, Some(version.trim_start_matches('@'))),
            None => (name, None),
        };
        let (mut stem, mut piece) = (full, Piece::Whole);
        while let Some((rest, suffix)) = stem.rsplit_once('.').filter(|(rest, _)| !rest.is_empty()) {
            piece = piece.max(match suffix {
                "cold" | "__part" | "eh" | "warm" => Piece::Cold,
                "part" => Piece::Part,
                "constprop" | "isra" | "clone" | "specialized" | "argprom" | "argelim" => Piece::Clone,
                "lto_priv" | "llvm" | "localalias" | "__uniq" | "ifunc" | "cfi" => Piece::Whole,
                _ if !suffix.is_empty() && suffix.bytes().all(|byte| byte.is_ascii_digit()) => Piece::Whole,
                // An OpenMP body or a coroutine's continuation, say, is a function of its own.
                _ => break,
            });
            stem = rest;
        }
        Self { full, stem, piece, version }
    }

    pub(super) fn is_mangled(&self) -> bool {
        self.stem.starts_with("_Z") || self.stem.starts_with("_R")
    }

    /// The name as source code has it. A thunk has the name of the function that it leads to.
    pub(super) fn demangled(&self, budget: &Budget) -> Result<Option<Demangled>> {
        let hash = legacy_rust_hash(self.stem);
        let (text, work) = if hash.is_some() || (self.stem.starts_with("_R") && !self.stem.contains('.')) {
            let mut text = Bounded(String::new());
            let written =
                rustc_demangle::try_demangle(self.stem).is_ok_and(|name| write!(text, "{name:#}").is_ok());
            let work = text.0.len();
            (written.then_some(text.0), work)
        } else {
            self.cpp_encoding().map_or((None, 0), itanium::demangle)
        };
        budget.spend((self.stem.len() + work) as u64)?;
        Ok(text.map(|text| Demangled { text, hash: hash.map(str::to_owned) }))
    }

    /// What follows `_Z` and a thunk's offsets, if this is a function that source code declares.
    fn cpp_encoding(&self) -> Option<&'a str> {
        fn after_offset(text: &str) -> Option<&str> {
            let numbers = if text.starts_with('v') { 2 } else { text.starts_with('h').then_some(1)? };
            text.splitn(numbers + 1, '_').nth(numbers)
        }
        let rest =
            self.stem.strip_prefix("_Z").filter(|rest| !rest.contains('.') && !rest.starts_with('G'))?;
        match (rest.strip_prefix("Tc"), rest.strip_prefix('T')) {
            (Some(offsets), _) => after_offset(after_offset(offsets)?),
            (None, Some(offset)) => after_offset(offset),
            (None, None) => Some(rest),
        }
    }

    /// What is the same for all the entries of one function in the source, and differs between overloads.
    pub(super) fn identity(&self, budget: &Budget) -> Result<String> {
        Ok(match self.demangled(budget)? {
            Some(Demangled { text, hash: Some(hash) }) => text + &hash,
            Some(Demangled { text, hash: None }) => text,
            None => self.stem.to_owned(),
        })
    }

    pub(super) fn readable(&self, budget: &Budget) -> Result<String> {
        Ok(self.demangled(budget)?.map_or_else(|| self.stem.to_owned(), |name| name.text))
    }
}

#[derive(Debug)]
pub(super) struct Demangled {
    pub text: String,
    /// All that tells generic instances apart in Rust's older mangling.
    pub hash: Option<String>,
}

fn is_rust_hash(text: &str) -> bool {
    text.strip_prefix('h')
        .is_some_and(|digits| digits.len() == 16 && digits.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

fn legacy_rust_hash(stem: &str) -> Option<&str> {
    let rest = stem.strip_prefix("_ZN")?.strip_suffix('E')?;
    rest.get(rest.len().checked_sub(19)?..)?.strip_prefix("17").filter(|hash| is_rust_hash(hash))
}

/// Visits everything in a mangled name that could be an identifier: a length, then that many bytes.
fn identifiers<'a>(mangled: &'a str, mut visit: impl FnMut(&'a str)) {
    let bytes = mangled.as_bytes();
    for end in (1..bytes.len()).filter(|&end| bytes[end - 1].is_ascii_digit() && !bytes[end].is_ascii_digit())
    {
        // The first of the digits may end whatever came before.
        let digits = bytes[..end].iter().rev().take(4).take_while(|byte| byte.is_ascii_digit());
        let mut length = 0;
        for (digit, scale) in digits.zip([1, 10, 100, 1000]) {
            length += usize::from(digit - b'0') * scale;
            // Rust's newer mangling puts `_` between a length and a name that begins with `_`.
            for start in end..=end + usize::from(bytes[end] == b'_') {
                // Its older one appends type arguments, between `$LT$` and `$GT$`.
                let name = mangled.get(start..start + length).and_then(|name| name.split('$').next());
                name.filter(|name| !name.is_empty()).map(&mut visit);
            }
        }
    }
}

/// A Go name without its type arguments: `main.Map[...]` and `main.Map[go.shape.int]` are `main.Map`.
pub(super) fn go_without_arguments(name: &str) -> String {
    let mut depth = 0_usize;
    let outside = |character: &char| {
        let before = depth;
        depth = match character {
            '[' => depth + 1,
            ']' => depth.saturating_sub(1),
            _ => depth,
        };
        before == 0 && depth == 0
    };
    name.chars().filter(outside).collect()
}

struct Bounded(String);

impl Write for Bounded {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if self.0.len() + text.len() > MAX_DEMANGLED_BYTES {
            return Err(fmt::Error);
        }
        self.0.write_str(text)
    }
}
