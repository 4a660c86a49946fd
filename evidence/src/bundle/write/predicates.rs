//! A file of `predicates/` while it grows. A tar header comes before its file and holds its size, so
//! the file waits here, compressed, until the last attestation is in.

use std::io::{self, Seek, Write};

use tempfile::SpooledTempFile;

use super::archive::{Archive, Extent, Hasher, Piece};
use crate::Digest;
use crate::bundle::chunk::SEPARATOR;

/// About 300,000 predicates. More than that goes to a temporary file with no name.
const IN_MEMORY_BYTES: usize = 16 << 20;

#[derive(Debug)]
pub struct PredicateFile {
    deflated: SpooledTempFile,
    extent: Extent,
    hasher: Hasher,
}

impl PredicateFile {
    pub fn new() -> Self {
        Self {
            deflated: SpooledTempFile::new(IN_MEMORY_BYTES),
            extent: Extent::default(),
            hasher: Hasher::new(),
        }
    }

    /// Adds one chunk's predicates, given as they are and compressed.
    pub fn extend(&mut self, segment: &[u8], piece: &Piece) -> io::Result<()> {
        if segment.is_empty() {
            return Ok(());
        }
        let lead = if self.extent.length == 0 { b"[\n" } else { SEPARATOR };
        self.append(lead, &Piece::new(lead)?)?;
        self.append(segment, piece)
    }

    /// Returns the file's digest and length.
    pub fn finish(mut self, path: &str, archive: &mut Archive<impl Write>) -> io::Result<(Digest, u64)> {
        let end: &[u8] = if self.extent.length == 0 { b"[\n]\n" } else { b"\n]\n" };
        self.append(end, &Piece::new(end)?)?;
        self.deflated.rewind()?;
        archive.add_deflated(path, &self.extent, self.deflated)?;
        Ok((self.hasher.finish(), self.extent.length))
    }

    fn append(&mut self, bytes: &[u8], piece: &Piece) -> io::Result<()> {
        self.hasher.update(bytes);
        self.extent.extend(&piece.extent);
        self.deflated.write_all(&piece.deflated)
    }
}
