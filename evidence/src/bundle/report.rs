//! The outcome of verification, which is what `verify.json` holds.

use std::fmt;

use serde::Serialize;

use super::{Entry, LeftOut, Selection, SigningProfile};
use crate::beacon::Kind;
use crate::canonical::{self, JsonError};
use crate::execution::Family;
use crate::text::{printable, shortened};
use crate::{Digest, Timestamp};

const REPORT_FORMAT: u64 = 1;

/// What [`super::verify`] found. It depends on the bundle and the trust root alone.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Report {
    format: u64,
    /// The SHA-256 of the archive, if it could be read.
    pub bundle_digest: Option<Digest>,
    /// The SHA-256 of the trust root's file, if it could be read.
    pub trust_root_digest: Option<Digest>,
    /// The answer.
    #[serde(flatten)]
    pub verdict: Verdict,
}

/// Only [`Verdict::Pass`] says anything about what a bundle holds.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(tag = "verdict", rename_all = "lowercase")]
pub enum Verdict {
    /// Every check holds.
    Pass(Box<Contents>),
    /// The bundle is not to be trusted. This is the first check that failed.
    Fail(Problem),
    /// The bundle could not be judged.
    Error(Problem),
}

impl Report {
    pub(super) fn new(
        verdict: Verdict,
        bundle_digest: Option<Digest>,
        trust_root_digest: Option<Digest>,
    ) -> Self {
        Self { format: REPORT_FORMAT, bundle_digest, trust_root_digest, verdict }
    }

    /// For a caller that could not get as far as [`super::verify`].
    pub fn error(cause: impl fmt::Display) -> Self {
        Self::new(Verdict::Error(Problem::general(cause)), None, None)
    }

    /// The bytes of `verify.json`: canonical JSON and a line break.
    pub fn to_bytes(&self) -> Result<Vec<u8>, JsonError> {
        Ok([canonical::to_vec(self)?, b"\n".to_vec()].concat())
    }
}

/// What is wrong. Both texts are short, and safe to print.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// The path inside the archive, unless the problem is with no one file.
    pub file: Option<String>,
    /// Why.
    pub cause: String,
}

impl Problem {
    pub(super) fn general(cause: impl fmt::Display) -> Self {
        Self { file: None, cause: printable(&shortened(&cause.to_string(), 1000)).into_owned() }
    }

    pub(super) fn of(file: &str, cause: impl fmt::Display) -> Self {
        Self { file: Some(printable(&shortened(file, 200)).into_owned()), ..Self::general(cause) }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.file {
            Some(file) => write!(formatter, "{file}: {}", self.cause),
            None => formatter.write_str(&self.cause),
        }
    }
}

/// What a bundle that passed holds. Names come from its signers, so escape them before printing.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Contents {
    /// A random UUID.
    pub bundle_id: String,
    /// When it was sealed, by the server's clock.
    pub produced_at: Timestamp,
    /// The algorithm of the seal.
    pub signing_profile: SigningProfile,
    /// The id of the key that sealed it.
    pub key_id: Digest,
    /// The SHA-256 of `checksums.txt`.
    pub subject: Digest,
    /// The root of the Merkle tree over the lines of `checksums.txt`.
    pub tree_root: Digest,
    /// How many files were checked.
    pub files: u64,
    /// What it is about.
    pub selection: Selection,
    /// How many attestations were checked.
    pub attestations: u64,
    /// How many agents signed them.
    pub hosts: u64,
    /// Beacon attestations, by function and kind.
    pub functions: Vec<Function>,
    /// Execution evidence, by kind.
    pub executions: Vec<Executions>,
    /// How many runs of sequence numbers are in no attestation.
    pub hole_count: u64,
    /// The first 100 of them.
    pub holes: Vec<Hole>,
    /// Agents that were revoked after they gave their evidence.
    pub revoked_later: Vec<RevokedAgent>,
    /// What the server would not seal.
    pub left_out: LeftOut,
    /// Documents that were sealed along. The seal does not say that they are true.
    pub attachments: Vec<Entry>,
    /// Where the seal was logged, unless the bundle was made offline.
    pub transparency: Option<Logged>,
}

/// From the start of the first window to the end of the last.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Period {
    /// Its start.
    pub start: Timestamp,
    /// Its end.
    pub end: Timestamp,
}

/// All the beacon attestations of one kind for one function. Sums stop at 2^53 - 1.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Function {
    /// Its name or address range.
    pub function: String,
    /// What one hit is.
    pub kind: Kind,
    /// How many attestations.
    pub attestations: u64,
    /// How many agents signed them. A client's report has none.
    pub hosts: u64,
    /// When.
    pub period: Period,
    /// Their hits.
    pub hits: u64,
    /// False if `hits` is only a lower bound.
    pub count_exact: bool,
    /// The events that arrived.
    pub events: u64,
    /// The events that were lost inside windows or are in holes.
    pub missing_events: u64,
}

/// All the execution evidence of one kind.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Executions {
    /// Whether it was sampled by an agent or reported by a client.
    pub kind: Kind,
    /// How many traces.
    pub attestations: u64,
    /// How many agents signed them.
    pub hosts: u64,
    /// When.
    pub period: Period,
    /// Their samples.
    pub hits: u64,
    /// The families of system calls in any of them, sorted.
    pub syscall_families: Vec<Family>,
}

/// Sequence numbers that were used, and are in no attestation of the bundle.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Hole {
    /// The function.
    pub function: String,
    /// The agent or client.
    pub producer: String,
    /// The first missing number.
    pub first_sequence: u64,
    /// The last.
    pub last_sequence: u64,
}

/// An agent whose evidence in the bundle is all from before its revocation.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RevokedAgent {
    /// Its id.
    pub agent: String,
    /// When the revocation takes effect.
    pub revoked_from: Timestamp,
}

/// The place of a bundle's seal in a transparency log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Logged {
    /// The log's name, from its signed checkpoint.
    pub log: String,
    /// The entry's id.
    pub uuid: String,
    /// The entry's position.
    pub log_index: u64,
}
