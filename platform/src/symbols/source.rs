//! Reading a file that nobody vouches for: by position, within bounds, and on a budget.
//!
//! Reading, unlike mapping, cannot fault when the file shrinks meanwhile.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io;
use std::ops::Range;

use execproof_evidence::files;
use object::pod::{self, Pod};

use super::{Result, SymbolError};

const PAGE_BYTES: u64 = 4096;
const CACHED_PAGES: usize = 64;
const CHUNK_BYTES: usize = 64 << 10;
/// Compilers make longer names, but no demangler reads them and no person writes them.
const MAX_STRING_BYTES: usize = 64 << 10;

pub(super) fn damaged(what: impl Into<String>) -> SymbolError {
    SymbolError::Unreadable(what.into())
}

/// The work that one call may still do, in units of about one decoded byte.
///
/// Counting work, where a clock would count time, gives the same answer on a busy host as on an idle one.
#[derive(Debug)]
pub(super) struct Budget(Cell<u64>);

impl Budget {
    const BASE: u64 = 32 << 20;
    const PER_FILE_BYTE: u64 = 32;
    const MOST: u64 = 2 << 30;

    pub(super) fn new() -> Self {
        Self(Cell::new(Self::BASE))
    }

    /// Allows for the work that an honest file of this size takes.
    fn grant(&self, file_bytes: u64) {
        self.0
            .set(self.0.get().saturating_add(file_bytes.saturating_mul(Self::PER_FILE_BYTE)).min(Self::MOST));
    }

    pub(super) fn spend(&self, work: u64) -> Result<()> {
        let left = self.0.get().checked_sub(work);
        self.0.set(left.unwrap_or(0));
        left.map(drop).ok_or_else(|| damaged("it takes more work than a sound file of its size"))
    }

    /// Runs a step that may fail alone, on a budget of its own.
    pub(super) fn apart<T>(&self, file_bytes: u64, step: impl FnOnce() -> T) -> T {
        let left = self.0.replace(Self::BASE);
        self.grant(file_bytes);
        let outcome = step();
        self.0.set(left);
        outcome
    }
}

#[derive(Debug)]
pub(super) enum Bytes<'a> {
    Borrowed(&'a File),
    Opened(File),
    Unpacked(Vec<u8>),
}

#[derive(Debug)]
pub(super) struct Source<'a> {
    bytes: Bytes<'a>,
    pub len: u64,
    pub budget: &'a Budget,
    /// Each page's number and content, in the slot that its number selects.
    pages: RefCell<Vec<(u64, Vec<u8>)>>,
}

impl<'a> Source<'a> {
    pub(super) fn new(bytes: Bytes<'a>, budget: &'a Budget) -> Result<Self> {
        let file_length = |file: &File| match file.metadata() {
            Ok(metadata) if metadata.is_file() => Ok(metadata.len()),
            Ok(_) => Err(SymbolError::NotBinary),
            Err(error) => Err(damaged(error.to_string())),
        };
        let len = match &bytes {
            Bytes::Borrowed(file) => file_length(file)?,
            Bytes::Opened(file) => file_length(file)?,
            Bytes::Unpacked(bytes) => bytes.len() as u64,
        };
        budget.grant(len);
        Ok(Self { bytes, len, budget, pages: RefCell::new(vec![(u64::MAX, Vec::new()); CACHED_PAGES]) })
    }

    /// The range of `size` bytes at `offset`, if the file holds them all.
    pub(super) fn range(&self, offset: u64, size: u64) -> Result<Range<u64>> {
        let end = offset.checked_add(size).filter(|&end| end <= self.len);
        Ok(offset..end.ok_or_else(|| damaged("it is cut short, or a header points past its end"))?)
    }

    pub(super) fn fill(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let range = self.range(offset, buffer.len() as u64)?;
        self.budget.spend(64 + buffer.len() as u64 / 8)?;
        let outcome = match &self.bytes {
            Bytes::Borrowed(file) => files::read_exact_at(file, buffer, offset),
            Bytes::Opened(file) => files::read_exact_at(file, buffer, offset),
            Bytes::Unpacked(bytes) => {
                buffer.copy_from_slice(&bytes[range.start as usize..range.end as usize]);
                Ok(())
            }
        };
        outcome.map_err(|error| damaged(error.to_string()))
    }

    /// The caller bounds the range's size.
    pub(super) fn read(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let range = self.range(range.start, range.end.saturating_sub(range.start))?;
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.fill(range.start, &mut bytes)?;
        Ok(bytes)
    }

    /// Shows `look` the bytes from `offset` to the end of their page, of which there is at least one.
    fn peek<T>(&self, offset: u64, look: impl FnOnce(&[u8]) -> T) -> Result<T> {
        self.range(offset, 1)?;
        self.budget.spend(2)?;
        let (number, mut pages) = (offset / PAGE_BYTES, self.pages.borrow_mut());
        let page = &mut pages[number as usize % CACHED_PAGES];
        if page.0 != number {
            let start = number * PAGE_BYTES;
            *page = (number, self.read(start..self.len.min(start + PAGE_BYTES))?);
        }
        Ok(look(&page.1[(offset % PAGE_BYTES) as usize..]))
    }

    /// A small read, which costs no system call if a neighbour was read lately.
    pub(super) fn array<const N: usize>(&self, offset: u64) -> Result<[u8; N]> {
        if let Some(bytes) = self.peek(offset, |page| page.first_chunk().copied())? {
            return Ok(bytes);
        }
        let mut bytes = [0; N];
        self.fill(offset, &mut bytes).map(|()| bytes)
    }

    pub(super) fn u32(&self, offset: u64) -> Result<u32> {
        self.array(offset).map(u32::from_le_bytes)
    }

    pub(super) fn u64(&self, offset: u64) -> Result<u64> {
        self.array(offset).map(u64::from_le_bytes)
    }

    pub(super) fn record<T: Pod>(&self, offset: u64) -> Result<T> {
        let bytes = self.read(self.range(offset, size_of::<T>() as u64)?)?;
        pod::from_bytes::<T>(&bytes)
            .map(|(record, _)| *record)
            .map_err(|()| damaged("a header is misaligned"))
    }

    /// Streams the whole records in `range`.
    pub(super) fn records<T: Pod>(
        &self,
        range: Range<u64>,
        mut visit: impl FnMut(&T) -> Result<()>,
    ) -> Result<()> {
        let size = size_of::<T>();
        self.chunks(range, CHUNK_BYTES / size * size, |_, chunk| {
            self.budget.spend((chunk.len() / size) as u64)?;
            let records = pod::slice_from_bytes::<T>(chunk, chunk.len() / size);
            records.map_err(|()| damaged("a table is misaligned"))?.0.iter().try_for_each(&mut visit)
        })
    }

    /// Streams `range` in pieces of `size` bytes, each with its offset.
    pub(super) fn chunks(
        &self,
        range: Range<u64>,
        size: usize,
        mut visit: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        range
            .clone()
            .step_by(size)
            .try_for_each(|at| visit(at, &self.read(at..range.end.min(at.saturating_add(size as u64)))?))
    }

    /// Replaces `text` with the NUL-terminated string at `index` in the string table at `table`.
    pub(super) fn string(&self, table: &Range<u64>, index: u64, text: &mut Vec<u8>) -> Result<()> {
        text.clear();
        let mut ended = false;
        while !ended && text.len() < MAX_STRING_BYTES {
            let at = table.start.saturating_add(index).saturating_add(text.len() as u64);
            if at >= table.end {
                return Err(damaged("a name lies outside its string table"));
            }
            ended = self.peek(at, |page| {
                let end = memchr::memchr(0, page);
                text.extend_from_slice(&page[..end.unwrap_or(page.len())]);
                end.is_some()
            })?;
        }
        self.budget.spend(text.len() as u64)
    }

    pub(super) fn reader(&self, range: Range<u64>) -> impl io::BufRead {
        io::BufReader::with_capacity(CHUNK_BYTES, Reader { source: self, range })
    }
}

struct Reader<'s, 'a> {
    source: &'s Source<'a>,
    range: Range<u64>,
}

impl io::Read for Reader<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.range.end.saturating_sub(self.range.start).min(buffer.len() as u64);
        self.source.fill(self.range.start, &mut buffer[..size as usize]).map_err(io::Error::other)?;
        self.range.start += size;
        Ok(size as usize)
    }
}
