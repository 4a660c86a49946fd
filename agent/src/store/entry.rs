//! One envelope in the spool, framed so that it can be found and checked without sled's help.

use execproof_evidence::{ArtifactId, Digest};

/// Not UTF-8, so no envelope or trace can hold it.
pub(super) const MAGIC: &[u8; 8] = b"\xffspool1\xfe";
/// The magic, the length of all that follows the header, and its CRC-32.
pub(super) const HEADER_BYTES: usize = 16;

/// A signed envelope that waits to be delivered.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Entry {
    /// Its place in the spool. Disk and memory each count for themselves.
    pub number: u64,
    pub(super) on_disk: bool,
    pub artifact: ArtifactId,
    pub envelope: Vec<u8>,
    /// For execution evidence, the canonical trace.
    pub trace: Option<Vec<u8>>,
}

impl Entry {
    pub(crate) fn new(artifact: ArtifactId, envelope: Vec<u8>, trace: Option<Vec<u8>>) -> Self {
        Self { number: 0, on_disk: false, artifact, envelope, trace }
    }

    /// What it counts for against a limit.
    pub(crate) fn bytes(&self) -> u64 {
        (self.envelope.len() + self.trace.as_ref().map_or(0, Vec::len)) as u64
    }

    pub(super) fn encode(&self, number: u64) -> Vec<u8> {
        let body = [
            number.to_be_bytes().as_slice(),
            self.artifact.0.as_bytes(),
            &(self.envelope.len() as u32).to_be_bytes(),
            &self.envelope,
            self.trace.as_deref().unwrap_or_default(),
        ]
        .concat();
        let (length, checksum) = (body.len() as u32, crc32fast::hash(&body));
        [MAGIC.as_slice(), &length.to_be_bytes(), &checksum.to_be_bytes(), &body].concat()
    }

    /// The length of the whole frame that starts with `header`.
    pub(super) fn framed_length(header: &[u8]) -> Option<usize> {
        let length = u32::from_be_bytes(*header.strip_prefix(MAGIC)?.first_chunk()?);
        HEADER_BYTES.checked_add(length as usize)
    }

    /// `None` if it is damaged.
    pub(super) fn decode(frame: &[u8]) -> Option<Self> {
        let (header, body) = frame.split_first_chunk::<HEADER_BYTES>()?;
        if Self::framed_length(header)? != frame.len()
            || !header.ends_with(&crc32fast::hash(body).to_be_bytes())
        {
            return None;
        }
        let (number, rest) = body.split_first_chunk()?;
        let (artifact, rest) = rest.split_first_chunk()?;
        let (length, rest) = rest.split_first_chunk()?;
        let (envelope, trace) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        Some(Self {
            number: u64::from_be_bytes(*number),
            on_disk: true,
            artifact: ArtifactId(Digest::from_bytes(*artifact)),
            envelope: envelope.to_vec(),
            trace: (!trace.is_empty()).then(|| trace.to_vec()),
        })
    }
}
