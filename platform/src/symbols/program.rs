//! Finding an address in a file, which ELF and PE do alike.

use std::ops::Range;

use super::Result;
use super::source::Source;

#[derive(Debug, Clone)]
pub(super) struct Segment {
    pub kind: object::elf::ProgramType,
    pub address: u64,
    pub offset: u64,
    /// The bytes that come from the file.
    pub size: u64,
    pub executable: bool,
    pub writable: bool,
}

/// A file as the loader would lay it out, whatever its format.
pub(super) trait Program {
    fn source(&self) -> &Source<'_>;
    fn loads(&self) -> impl Iterator<Item = &Segment>;

    fn segment_at(&self, address: u64) -> Option<&Segment> {
        self.loads().find(|segment| address.checked_sub(segment.address).is_some_and(|at| at < segment.size))
    }

    /// The file's bytes from `address` to the end of its segment.
    fn bytes_from(&self, address: u64) -> Option<Range<u64>> {
        let segment = self.segment_at(address)?;
        Some(
            segment.offset.checked_add(address - segment.address)?
                ..segment.offset.checked_add(segment.size)?,
        )
    }

    /// Up to `size` bytes, as far as their segment goes.
    fn read(&self, address: u64, size: u64) -> Result<Vec<u8>> {
        let Some(bytes) = self.bytes_from(address) else { return Ok(Vec::new()) };
        self.source().read(bytes.start..bytes.end.min(bytes.start.saturating_add(size)))
    }
}
