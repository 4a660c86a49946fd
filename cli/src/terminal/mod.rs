//! Everything that a command prints. Text is escaped here, on its way out, so that no name from a
//! host or a file can steer the terminal.

mod listing;
mod status_line;
mod table;

use std::fmt::Write as _;
use std::io::{self, IsTerminal, Write};

use anyhow::Context as _;
use execproof_evidence::text::printable;
pub use execproof_policy::words::{counted, short_digest};
use serde_json::Value;

pub use listing::{Listing, or_dash, or_null};
pub use status_line::{StatusLine, busy};
pub use table::Table;

/// Standard output. Once its reader has left, writing does nothing, so a command still ends with
/// the status that it earned: `verify … | head -1` must not turn a failure into success.
#[derive(Debug, Default)]
pub struct Output {
    closed: bool,
}

impl Output {
    /// Whether there is no point in fetching more to print.
    pub fn is_closed(&self) -> bool {
        self.closed
    }

    pub fn line(&mut self, text: impl AsRef<str>) -> anyhow::Result<()> {
        self.bytes(format!("{}\n", printable(text.as_ref())).as_bytes())
    }

    pub fn json(&mut self, value: &Value) -> anyhow::Result<()> {
        self.bytes(format!("{}\n", json_text(value)).as_bytes())
    }

    /// JSON on one line, for output that has no end.
    pub fn json_line(&mut self, value: &Value) -> anyhow::Result<()> {
        self.bytes(format!("{}\n", harmless(&value.to_string())).as_bytes())
    }

    /// JSON that a script may hash. Only a terminal gets it escaped, and with a line end.
    pub fn exact_json(&mut self, json: &str) -> anyhow::Result<()> {
        if io::stdout().is_terminal() { self.line(json) } else { self.bytes(json.as_bytes()) }
    }

    /// Exactly these bytes, with nothing escaped.
    pub fn bytes(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        if self.closed {
            return Ok(());
        }
        let mut stdout = io::stdout().lock();
        let ends_mid_line = stdout.is_terminal().then(|| !bytes.ends_with(b"\n"));
        match status_line::aside(ends_mid_line, || stdout.write_all(bytes).and_then(|()| stdout.flush())) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => self.closed = true,
            outcome => outcome.context("cannot write to standard output")?,
        }
        Ok(())
    }
}

/// A JSON array that is printed as its items arrive. One that an error cuts short stays unclosed,
/// so that no reader takes it for the whole.
#[derive(Debug, Default)]
pub struct JsonArray {
    started: bool,
}

impl JsonArray {
    pub fn push(&mut self, out: &mut Output, item: &Value) -> anyhow::Result<()> {
        let lead = if std::mem::replace(&mut self.started, true) { ',' } else { '[' };
        out.bytes(format!("{lead}\n  {}", json_text(item).replace('\n', "\n  ")).as_bytes())
    }

    pub fn finish(self, out: &mut Output) -> anyhow::Result<()> {
        out.bytes(if self.started { b"\n]\n" } else { b"[]\n" })
    }
}

/// A line for people, on standard error.
pub fn note(text: impl AsRef<str>) {
    // There is nowhere left to report a failure.
    let _ = status_line::aside(None, || writeln!(io::stderr(), "{}", printable(text.as_ref())));
}

fn json_text(value: &Value) -> String {
    harmless(&format!("{value:#}"))
}

/// JSON escapes only the first 32 control characters. The rest can occur only inside strings, where
/// escaping them changes no value.
fn harmless(json: &str) -> String {
    let mut text = String::new();
    for character in json.chars() {
        let mut buffer = [0; 4];
        let alone = &*character.encode_utf8(&mut buffer);
        if character > '~' && printable(alone) != alone {
            let _ = write!(text, "\\u{:04x}", u32::from(character));
        } else {
            text.push(character);
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_keeps_its_values_and_holds_nothing_that_steers() {
        let value = serde_json::json!({"name": "é\u{1b}\u{7f}\u{9b}2J\u{202e}\n"});
        let text = json_text(&value);
        assert!(text.contains(r#""é\u001b\u007f\u009b2J\u202e\n""#), "{text}");
        assert_eq!(serde_json::from_str::<Value>(&text).unwrap(), value);
    }
}
