//! One line of progress, for a person at a terminal.

use std::io::{self, IsTerminal, Write};

const ERASE_LINE: &str = "\r\x1b[K";

/// The line goes when this is dropped, so that neither a result nor an error lands behind it.
#[derive(Debug, Default)]
pub struct Progress {
    shown: bool,
}

impl Progress {
    pub fn show(&mut self, read: u64, total: u64, bytes: u64) {
        if io::stderr().is_terminal() {
            self.shown = true;
            // There is nowhere left to report a failure.
            let _ = write!(
                io::stderr(),
                "{ERASE_LINE}Sealing: {read} of {total} attestations, {:.1} MB",
                bytes as f64 / 1e6
            );
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.shown {
            let _ = write!(io::stderr(), "{ERASE_LINE}");
        }
    }
}
