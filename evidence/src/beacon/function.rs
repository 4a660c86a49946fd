//! How a beacon names its function.

use std::fmt;
use std::str::FromStr;

use crate::text::quoted;

pub const MAX_NAME_BYTES: usize = 1024;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum FunctionError {
    #[error("a function's name has 1 to {MAX_NAME_BYTES} bytes")]
    Length,
    #[error("{} holds a control character", quoted(.0))]
    Control(String),
    #[error("{} is not an address range: write START-END in hex with START below END, such as 0x1000-0x1100", quoted(.0))]
    Range(String),
}

/// `SymbolName` or `AddressRange`. `Display` gives the predicate's `beacon_function`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Function {
    Symbol(String),
    Range(AddressRange),
}

impl Function {
    pub fn symbol(name: &str) -> Result<Self, FunctionError> {
        check_name(name).map(|()| Self::Symbol(name.to_owned()))
    }

    /// An address range, however it is spelled, or else a symbol.
    pub fn named(text: &str) -> Result<Self, FunctionError> {
        Self::symbol(text).map(|symbol| text.parse().map_or(symbol, Self::Range))
    }
}

impl fmt::Display for Function {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Symbol(name) => formatter.pad(name),
            Self::Range(range) => range.fmt(formatter),
        }
    }
}

/// Link-time virtual addresses from `start` up to, and not including, `end`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AddressRange {
    pub start: u64,
    pub end: u64,
}

impl FromStr for AddressRange {
    type Err = FunctionError;

    fn from_str(text: &str) -> Result<Self, FunctionError> {
        fn address(text: &str) -> Option<u64> {
            let digits = text.trim().strip_prefix("0x").or_else(|| text.trim().strip_prefix("0X"))?;
            u64::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with('+'))
        }
        match text.split_once('-').map(|(start, end)| (address(start), address(end))) {
            Some((Some(start), Some(end))) if start < end => Ok(Self { start, end }),
            _ => Err(FunctionError::Range(text.to_owned())),
        }
    }
}

impl fmt::Display for AddressRange {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:#x}-{:#x}", self.start, self.end)
    }
}

pub(super) fn check_name(name: &str) -> Result<(), FunctionError> {
    if name.trim().is_empty() || name.len() > MAX_NAME_BYTES {
        Err(FunctionError::Length)
    } else if name.contains(char::is_control) {
        Err(FunctionError::Control(name.to_owned()))
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_has_one_spelling_in_evidence() {
        assert_eq!("0X00A0 - 0x1Ff".parse::<AddressRange>().unwrap().to_string(), "0xa0-0x1ff");
        for text in ["0x10", "16-32", "0x20-0x10", "0x10-0x10", "0x+1-0x2", "0x1-0x10000000000000000"] {
            assert_eq!(text.parse::<AddressRange>(), Err(FunctionError::Range(text.to_owned())));
        }
    }
}
