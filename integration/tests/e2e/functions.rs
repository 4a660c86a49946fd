//! Finding the function: programs from real compilers and linkers, with exact counts or exact refusals.

mod debug_files;
mod go;
mod languages;
mod linking;
mod listing;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

use execproof_integration::*;
use serde_json::Value;

use crate::observe::observe;

/// What the evidence should say of a function.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Count {
    Exactly(u64),
    AtLeast(u64),
}

/// Runs a compiler in `programs/`. `line` is split at spaces.
pub fn build(scratch: &Scratch, name: &str, line: &str) -> PathBuf {
    let (path, mut words) = (scratch.path(name), line.split_whitespace());
    let mut compiler = Command::new(words.next().unwrap());
    compiler.current_dir(Scratch::source("programs")).args(words).arg("-o").arg(&path).succeed();
    path
}

/// `observe` on the functions or ranges of `binary`, up to the command.
pub fn watch<'a>(
    out: &Path,
    binary: &Path,
    functions: impl IntoIterator<Item = &'a str>,
    options: &[&str],
) -> Command {
    let flag = |name: &str| if name.starts_with("0x") { "--address-range" } else { "--symbol" };
    let mut all: Vec<&str> = functions.into_iter().flat_map(|name| [flag(name), name]).collect();
    all.extend(["--binary", binary.to_str().unwrap()].iter().chain(options));
    observe(out, &all)
}

pub fn count(evidence: &Attestations, function: &str) -> Count {
    match evidence.of_function(function).count() {
        (hits, true) => Count::Exactly(hits),
        (hits, false) => Count::AtLeast(hits),
    }
}

/// Watches functions of `binary` during one run of `command`, which must succeed.
#[track_caller]
pub fn assert_counts_in(binary: &Path, command: &[&OsStr], expected: &[(&str, Count)]) {
    let scratch = Scratch::new();
    let out = scratch.path("out");
    watch(&out, binary, expected.iter().map(|&(name, _)| name), &[]).args(command).succeed();
    let evidence = read_folder(&out);
    let wrong = expected.iter().map(|&(name, expected)| (name, expected, count(&evidence, name)));
    let wrong: Vec<_> = wrong.filter(|(_, expected, counted)| expected != counted).collect();
    assert!(wrong.is_empty(), "in {}, expected and counted: {wrong:?}", binary.display());
}

#[track_caller]
pub fn assert_counts(program: &Path, expected: &[(&str, Count)]) {
    assert_counts_in(program, &[program.as_ref()], expected);
}

/// Checks that `observe` gives this reason and runs nothing.
#[track_caller]
pub fn assert_refused(binary: &Path, function: &str, reason: &str) {
    let scratch = Scratch::new();
    let finished = watch(&scratch.path("out"), binary, [function], &[]).args(["echo", "ran"]).finish();
    assert_eq!((finished.code, finished.stdout.as_str()), (Some(125), ""), "{function}: {}", finished.stderr);
    assert!(finished.stderr.contains(reason), "{function} in {}: {}", binary.display(), finished.stderr);
}

/// `execproof symbols --json`.
pub fn symbols(file: &Path, pattern: &str) -> Vec<Value> {
    let listed = execproof().args(["symbols", "--json"]).arg(file).arg(pattern).json();
    listed.as_array().unwrap().clone()
}

#[track_caller]
pub fn symbol(file: &Path, name: &str) -> Value {
    let found = symbols(file, name).into_iter().find(|function| function["name"] == name);
    found.unwrap_or_else(|| panic!("{} does not list {name}", file.display()))
}

pub fn address(value: &Value) -> u64 {
    u64::from_str_radix(value.as_str().unwrap().trim_start_matches("0x"), 16).unwrap()
}

/// Checks that the compiler did what a test relies on.
#[track_caller]
fn assert_has_symbols(file: &Path, names: &[&str]) {
    let table = Command::new("nm").arg(file).succeed();
    names.iter().for_each(|name| assert!(table.contains(name), "{} lacks {name}", file.display()));
}

/// A copy with no section headers, as `sstrip` makes.
fn without_sections(scratch: &Scratch, file: &Path, name: &str) -> PathBuf {
    let mut bytes = std::fs::read(file).unwrap();
    bytes[0x28..0x30].fill(0);
    bytes[0x3C..0x40].fill(0);
    let copy = scratch.copy(scratch.write("edited", bytes), name);
    Command::new("chmod").arg("+x").arg(&copy).succeed();
    copy
}
