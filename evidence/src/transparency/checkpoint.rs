//! Checkpoints: a log's name, size and root on three lines, then a blank line and signature lines.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{LogKeys, TransparencyError, digest_from_base64};
use crate::Digest;

const MAX_BYTES: usize = 256 << 10;
/// Witnesses sign beside the log.
const MAX_SIGNATURES: usize = 100;
const HINT_BYTES: usize = 4;

/// A checkpoint whose signatures have not been checked.
pub(super) struct Checkpoint<'a> {
    pub size: u64,
    pub root: Digest,
    origin: &'a str,
    signed: &'a str,
    /// Each signer's name, and its key hint followed by its signature.
    signatures: Vec<(&'a str, Vec<u8>)>,
}

impl<'a> Checkpoint<'a> {
    pub fn parse(note: &'a str) -> Result<Self, TransparencyError> {
        let bad = |cause: &str| TransparencyError::Checkpoint(cause.to_owned());
        if note.len() > MAX_BYTES {
            return Err(bad("it is larger than 256 KiB"));
        }
        let blank_line = note.rfind("\n\n").ok_or_else(|| bad("it has no signatures"))?;
        let (signed, signatures) = (&note[..=blank_line], &note[blank_line + 2..]);

        let mut lines = signed.split('\n');
        let origin =
            lines.next().filter(|line| !line.is_empty()).ok_or_else(|| bad("its first line names no log"))?;
        let size = lines
            .next()
            .and_then(|line| line.parse().ok())
            .ok_or_else(|| bad("its second line is not a tree size"))?;
        let root = lines
            .next()
            .and_then(digest_from_base64)
            .ok_or_else(|| bad("its third line is not a root hash"))?;

        if signatures.split_terminator('\n').count() > MAX_SIGNATURES {
            return Err(bad(&format!("it has more than {MAX_SIGNATURES} signatures")));
        }
        let signatures = signatures.split_terminator('\n').map(|line| {
            let (name, signature) = line.strip_prefix("\u{2014} ")?.split_once(' ')?;
            Some((name, STANDARD.decode(signature).ok().filter(|bytes| bytes.len() > HINT_BYTES)?))
        });
        let signatures =
            signatures.collect::<Option<_>>().ok_or_else(|| bad("a signature line is damaged"))?;
        Ok(Self { size, root, origin, signed, signatures })
    }

    /// Checks that the log itself signed, with a pinned key. Witnesses' signatures are passed over.
    pub fn verify(&self, keys: &LogKeys) -> Result<(), TransparencyError> {
        if keys.is_empty() {
            return Err(TransparencyError::NoKeys);
        }
        // Rekor v1 follows its name with the number of the tree.
        let log = self.origin.split_once(" - ").map_or(self.origin, |(name, _)| name);
        let signed = self.signatures.iter().any(|(name, bytes)| {
            let (hint, signature) = bytes.split_at(HINT_BYTES);
            *name == log && keys.signed(self.signed.as_bytes(), name, hint, signature)
        });
        if signed { Ok(()) } else { Err(TransparencyError::NotSignedByLog(self.origin.to_owned())) }
    }
}
