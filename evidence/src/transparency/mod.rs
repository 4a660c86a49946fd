//! Offline proof that an envelope is in a Rekor transparency log.
//!
//! A proof counts only under a checkpoint that a pinned log key signed. It shows that the log holds the
//! envelope's content and signature. Whose signature that is, is for [`Envelope::verify`] to say.

mod body;
mod checkpoint;
mod keys;
#[doc(hidden)]
pub mod rekor;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};

use self::checkpoint::Checkpoint;
pub use self::keys::LogKeys;
use crate::dsse::Envelope;
use crate::merkle::{self, ProofError};
use crate::{Digest, canonical};

/// The most JSON that an entry may take.
pub const MAX_ENTRY_BYTES: usize = 1 << 20;

/// Why an entry does not prove that an envelope was logged.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TransparencyError {
    /// The keys to pin cannot be read, so nothing was judged.
    #[error("cannot read the transparency log's keys: {0}")]
    Keys(String),
    /// There is no key to judge a checkpoint by.
    #[error("no transparency log key is pinned; the trust root needs the log's PUBLIC KEY block")]
    NoKeys,
    /// The entry is damaged, too large, or of an unknown kind.
    #[error("bad log entry: {0}")]
    Malformed(String),
    /// The entry is about something else.
    #[error("the log entry records another envelope: {0}")]
    OtherEnvelope(&'static str),
    /// The entry is not in the tree that it names.
    #[error("bad inclusion proof: {0}")]
    Proof(#[from] ProofError),
    /// The checkpoint is damaged, or about another tree than the proof.
    #[error("bad checkpoint: {0}")]
    Checkpoint(String),
    /// Another log signed the checkpoint, or it was changed.
    #[error("no pinned log key signed the checkpoint of {}", crate::text::quoted(.0))]
    NotSignedByLog(String),
}

/// What a log recorded, with the proof that it did. [`Self::verify`] checks every field.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct LogEntry {
    /// The leaf's hash in hex, by which Rekor v1 finds an entry.
    pub uuid: String,
    /// The leaf's place in its tree. Rekor v1's search by index counts earlier trees too.
    pub log_index: u64,
    /// The tree's root when the proof was made.
    pub root_hash: Digest,
    /// The way from the leaf to that root.
    pub inclusion_proof: InclusionProof,
    /// The leaf, in base64.
    pub canonicalized_body: String,
    /// The P-256 envelope that was logged in place of one that the log could not check. It names the
    /// digests of the original's signed bytes and signature.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stand_in: Option<serde_json::Value>,
}

/// An RFC 6962 audit path, and the log's signed word for the tree that it ends in.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct InclusionProof {
    /// The number of leaves.
    pub tree_size: u64,
    /// The leaf's siblings, lowest first.
    pub hashes: Vec<Digest>,
    /// A signed note that names the log, the size and the root.
    pub checkpoint: String,
}

impl LogEntry {
    /// Reads an entry from the bytes of a JSON file.
    pub fn parse(json: &[u8]) -> Result<Self, TransparencyError> {
        read_json(json)
    }

    /// Checks that this entry is about `envelope`, and that a log with one of `keys` holds it.
    pub fn verify(&self, keys: &LogKeys, envelope: &Envelope) -> Result<(), TransparencyError> {
        self.verify_inclusion(keys)?;
        let Some(stand_in) = &self.stand_in else { return body::check(&self.body()?, envelope) };
        let stand_in = stand_in.to_string();
        if stand_in.len() > MAX_ENTRY_BYTES {
            return Err(malformed("its stand-in is larger than 1 MiB"));
        }
        let stand_in = Envelope::parse(stand_in.as_bytes())
            .map_err(|error| malformed(format!("its stand-in is {error}")))?;
        if *stand_in.unverified_payload() != body::stand_in_payload(envelope) {
            return Err(TransparencyError::OtherEnvelope("its stand-in names other digests"));
        }
        body::check(&self.body()?, &stand_in)
    }

    /// Checks only that a log with one of `keys` holds this entry, whatever it is about.
    pub fn verify_inclusion(&self, keys: &LogKeys) -> Result<(), TransparencyError> {
        let (leaf, proof) = (merkle::leaf_hash(&self.body()?), &self.inclusion_proof);
        merkle::verify_inclusion(leaf, self.log_index, proof.tree_size, &proof.hashes, self.root_hash)?;
        if self.uuid != leaf.hex() {
            return Err(malformed("its uuid is not the hash of its body"));
        }
        let checkpoint = Checkpoint::parse(&proof.checkpoint)?;
        checkpoint.verify(keys)?;
        if (checkpoint.size, checkpoint.root) != (proof.tree_size, self.root_hash) {
            return Err(TransparencyError::Checkpoint(format!(
                "it names a tree of {} leaves with the root {}, but the proof is for {} leaves and {}",
                checkpoint.size, checkpoint.root, proof.tree_size, self.root_hash
            )));
        }
        Ok(())
    }

    fn body(&self) -> Result<Vec<u8>, TransparencyError> {
        if self.canonicalized_body.len() > MAX_ENTRY_BYTES {
            return Err(malformed("its body is larger than 1 MiB"));
        }
        STANDARD.decode(&self.canonicalized_body).map_err(|_| malformed("its body is not base64"))
    }
}

fn malformed(cause: impl ToString) -> TransparencyError {
    TransparencyError::Malformed(cause.to_string())
}

fn read_json<T: serde::de::DeserializeOwned>(json: &[u8]) -> Result<T, TransparencyError> {
    if json.len() > MAX_ENTRY_BYTES {
        return Err(malformed("it is larger than 1 MiB"));
    }
    let text = crate::text::decode(json).map_err(malformed)?;
    let value = canonical::parse(text.as_bytes()).map_err(malformed)?;
    serde_json::from_value(value).map_err(|error| malformed(canonical::JsonError::from(error)))
}

fn digest_from_base64(text: &str) -> Option<Digest> {
    Some(Digest::from_bytes(STANDARD.decode(text).ok()?.try_into().ok()?))
}

#[cfg(test)]
pub(crate) mod tests;
