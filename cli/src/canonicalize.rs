//! `execproof canonicalize`: the bytes that digests are taken over.

use std::io::{self, Read};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context as _, ensure};
use execproof_evidence::{canonical, files, text};

use crate::terminal::Output;

const MAX_INPUT_BYTES: usize = 256 << 20;

/// Print a JSON file in its RFC 8785 form, with no newline after it
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  execproof canonicalize statement.json | sha256sum")]
pub struct Arguments {
    /// The JSON file, or - for standard input
    file: PathBuf,
}

pub fn run(Arguments { file }: &Arguments, out: &mut Output) -> anyhow::Result<ExitCode> {
    let (name, bytes) = if file.as_os_str() == "-" {
        ("standard input".into(), read_stdin().context("cannot read standard input")?)
    } else {
        (file.to_string_lossy(), files::read(file, MAX_INPUT_BYTES)?)
    };
    let refused = || format!("cannot canonicalize {name}");
    let json = text::decode(&bytes).with_context(refused)?;
    out.bytes(&canonical::canonicalize(json.as_bytes()).with_context(refused)?)?;
    Ok(ExitCode::SUCCESS)
}

fn read_stdin() -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    io::stdin().take(MAX_INPUT_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= MAX_INPUT_BYTES, "it is larger than {} MiB", MAX_INPUT_BYTES >> 20);
    Ok(bytes)
}
