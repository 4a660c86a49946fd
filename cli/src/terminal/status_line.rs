//! One line of progress, for a person at a terminal.

use std::io::{self, IsTerminal, Write};

const ERASE_LINE: &str = "\r\x1b[K";

/// The line goes when this is dropped, so that neither a result nor an error lands behind it.
#[derive(Debug, Default)]
pub struct StatusLine {
    shown: bool,
}

impl StatusLine {
    pub fn show(&mut self, text: &str) {
        if io::stderr().is_terminal() {
            self.shown = true;
            // There is nowhere left to report a failure.
            let _ = write!(io::stderr(), "{ERASE_LINE}{text}");
        }
    }
}

impl Drop for StatusLine {
    fn drop(&mut self) {
        if self.shown {
            let _ = write!(io::stderr(), "{ERASE_LINE}");
        }
    }
}
