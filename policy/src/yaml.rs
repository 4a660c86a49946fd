//! YAML files that people write, read so that each mistake is named by its line.

mod reader;
mod tree;

use std::fmt;

pub use self::reader::{Field, Layout, Reader, Section};
pub use self::tree::{Node, Value, parse};

/// Something to say about one line of a file.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Remark {
    pub line: usize,
    pub message: String,
}

impl Remark {
    pub fn new(line: usize, message: impl Into<String>) -> Self {
        Self { line, message: message.into() }
    }
}

impl fmt::Display for Remark {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "line {}: {}", self.line, self.message)
    }
}
