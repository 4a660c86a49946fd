//! Replay proofs: an evaluation's inputs and outputs in two bundles, and a signed proof that names both.
//!
//! A first evaluation turns the user's files into the documents of an input bundle. From there on it and
//! a replay take one path, through `case`. `docs/replay.md` gives the recipe of every digest.

mod archive;
mod case;
mod diff;
mod documents;
mod dossier;
mod error;
mod evaluate;
mod evidence;
mod feeds;
mod finding;
pub mod legacy;
mod manifest;
mod outputs;
mod proof;
mod verify;
mod workers;

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

pub use self::diff::{Diff, FindingChange, InputChange, diff};
pub use self::documents::{Document, Sources};
pub use self::dossier::{Dossier, verify_evidence};
pub use self::error::{Code, EvaluationError, ReplayError};
pub use self::evaluate::{Clock, Evaluation, Request, evaluate};
pub use self::evidence::EvidenceReport;
pub use self::finding::FindingProof;
pub use self::manifest::Manifest;
pub use self::proof::{
    BundleReferences, Engine, Execution, InputDigest, OutputDigest, PAYLOAD_TYPE, Proof, Stored, cas_uri,
};
pub use self::verify::{check_bundle, findings, replay};

pub const PROOF_FILE: &str = "proof.json";
pub const MANIFEST_FILE: &str = "manifest.json";
pub const ENGINE_NAME: &str = "execproof-rules";

/// A proof or a manifest.
pub const MAX_PROOF_BYTES: usize = 1 << 20;
/// A proof of one finding, which holds the finding and the whole proof.
pub const MAX_FINDING_PROOF_BYTES: usize = 16 << 20;
/// A bundle's tar.
pub const MAX_UNPACKED_BYTES: u64 = 16 << 30;
pub const MAX_FEED_DOCUMENTS: usize = 2_000_000;
/// What is held in memory: all inputs but the feeds, or all outputs. Each file counts for 512 bytes more.
pub const MAX_HELD_BYTES: usize = 256 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Bundle {
    Input,
    Output,
}

impl Bundle {
    pub const BOTH: [Self; 2] = [Self::Input, Self::Output];

    pub fn name(self) -> &'static str {
        match self {
            Self::Input => "input",
            Self::Output => "output",
        }
    }

    pub fn file_name(self) -> &'static str {
        match self {
            Self::Input => "inputbundle.tar.zst",
            Self::Output => "outputbundle.tar.zst",
        }
    }
}

/// Where the two bundles of a run are. Each is opened once to be hashed, and again to be read.
pub trait Bundles {
    fn open(&self, bundle: Bundle) -> io::Result<Box<dyn Read + '_>>;
}

/// The folder that `evaluate` wrote.
impl Bundles for PathBuf {
    fn open(&self, bundle: Bundle) -> io::Result<Box<dyn Read + '_>> {
        let path = self.join(bundle.file_name());
        // Opening a pipe would wait for ever.
        if !path.metadata()?.is_file() {
            return Err(io::Error::other("it is not a plain file"));
        }
        Ok(Box::new(File::open(path)?))
    }
}

/// In the order of [`Bundle::BOTH`].
impl Bundles for [Vec<u8>; 2] {
    fn open(&self, bundle: Bundle) -> io::Result<Box<dyn Read + '_>> {
        Ok(Box::new(self[bundle as usize].as_slice()))
    }
}

/// In the order of [`Bundle::BOTH`].
impl Bundles for [File; 2] {
    fn open(&self, bundle: Bundle) -> io::Result<Box<dyn Read + '_>> {
        let mut file = &self[bundle as usize];
        io::Seek::rewind(&mut file)?;
        Ok(Box::new(file))
    }
}

/// Counts of feed documents.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    Matching { done: u64, total: Option<u64> },
    Packing { done: u64, total: u64 },
}
