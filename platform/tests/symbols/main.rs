//! Symbol resolution on files that gcc builds, with no probe set and so with no need for root.

#![cfg(all(target_os = "linux", target_arch = "x86_64"))]
#![allow(clippy::unwrap_used)]

mod debug_files;
mod hostile;
mod sites;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;

use execproof_evidence::beacon::function::Function;
use execproof_platform::symbols::{self, Resolved, Surroundings, SymbolError};
use tempfile::TempDir;

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        std::fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    /// Runs a script here. `$programs` is the folder of the end-to-end tests' programs, and `$here` that of these.
    #[track_caller]
    fn shell(&self, script: &str) {
        let own = Path::new(env!("CARGO_MANIFEST_DIR"));
        let mut shell = Command::new("sh");
        shell.env("programs", own.join("../integration/programs")).env("here", own.join("tests/symbols"));
        let output = shell.current_dir(self.0.path()).args(["-ec", script]).output().unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    }
}

fn function(name: &str) -> Function {
    name.parse().map_or_else(|_| Function::symbol(name).unwrap(), Function::Range)
}

fn resolve(file: &Path, surroundings: &Surroundings, name: &str) -> Result<Resolved, SymbolError> {
    symbols::resolve(&File::open(file).unwrap(), surroundings, &[function(name)])?.remove(0)
}
