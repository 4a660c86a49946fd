//! A private folder, and the programs that are built or copied into it.

use std::path::{Path, PathBuf};
use std::process::Command;

use execproof_evidence::{ArtifactId, Digest};
use tempfile::TempDir;

use crate::Run;

#[derive(Debug)]
pub struct Scratch(TempDir);

impl Scratch {
    #[allow(clippy::new_without_default)]
    pub fn new() -> Self {
        Self(tempfile::Builder::new().prefix("execproof-").tempdir().unwrap())
    }

    /// A path in the folder, whose parent exists.
    pub fn path(&self, name: &str) -> PathBuf {
        let path = self.0.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    pub fn folder(&self, name: &str) -> PathBuf {
        let path = self.0.path().join(name);
        std::fs::create_dir_all(&path).unwrap();
        path
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        std::fs::write(&path, content).unwrap();
        path
    }

    /// A file of this crate, such as `programs/caller.c`.
    pub fn source(name: &str) -> PathBuf {
        Path::new(env!("CARGO_MANIFEST_DIR")).join(name)
    }

    /// Compiles one of `programs/`.
    pub fn compile(&self, name: &str, source: &str, flags: &[&str]) -> PathBuf {
        let (path, source) = (self.path(name), Self::source("programs").join(source));
        Command::new("gcc").args(["-O2", "-pthread", "-o"]).arg(&path).arg(source).args(flags).succeed();
        path
    }

    /// `caller.c`, built so that its digest depends on `salt`.
    pub fn caller(&self, name: &str, salt: u32) -> PathBuf {
        self.compile(name, "caller.c", &[&format!("-DSALT={salt}")])
    }

    /// Copies through `cp`: a descriptor open for writing here could leak into another test's fork,
    /// and make the file busy.
    pub fn copy(&self, from: impl AsRef<Path>, name: &str) -> PathBuf {
        let path = self.path(name);
        Command::new("cp").arg("-L").arg(from.as_ref()).arg(&path).succeed();
        path
    }

    /// The artifact that a file on a host is.
    pub fn artifact(file: &Path) -> ArtifactId {
        ArtifactId(Digest::of_reader(std::fs::File::open(file).unwrap()).unwrap())
    }
}
