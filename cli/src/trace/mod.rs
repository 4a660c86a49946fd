//! `execproof trace`: recorded traces, and those behind execution evidence.

mod import;
pub mod replay;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use crate::terminal::Output;

/// Pretty-printed and in UTF-16, a trace is several times its canonical size.
pub const MAX_FILE_BYTES: usize = 16 * execproof_evidence::execution::MAX_TRACE_BYTES;

/// Import a recorded trace, or check the one behind execution evidence
#[derive(Debug, clap::Subcommand)]
#[command(after_help = "Example:\n  execproof trace replay evidence/ID.dsse.json")]
pub enum Command {
    Import(import::Arguments),
    Replay(replay::Arguments),
}

pub fn run(command: &Command, out: &mut Output) -> anyhow::Result<ExitCode> {
    match command {
        Command::Import(arguments) => import::run(arguments, out),
        Command::Replay(arguments) => replay::run(arguments, out),
    }
}

/// Such as `X.trace.json`, for the envelope `X.dsse.json`.
pub fn beside(envelope: &Path, extension: &str) -> Option<PathBuf> {
    let stem = envelope.with_extension("");
    (envelope.extension()? == "json" && stem.extension()? == "dsse").then(|| stem.with_extension(extension))
}
