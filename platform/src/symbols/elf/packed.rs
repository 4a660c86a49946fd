//! Compressed sections, as streams.

use std::io::{self, BufRead, BufReader, Read};

use object::LittleEndian as LE;
use object::elf::{self, CompressionHeader64};

use super::{Elf, Section};
use crate::symbols::Result;
use crate::symbols::source::{Budget, damaged};

const MAX_WINDOW_BYTES: u64 = 16 << 20;
/// `xz -9` asks for this much, and touches only as much of it as it unpacks.
const MAX_XZ_KILOBYTES: u32 = 66 << 10;

impl Elf<'_> {
    /// A section such as `.debug_info`, under that name or as the older `.zdebug_info`.
    pub(super) fn debug_section(&self, name: &str) -> Option<&Section> {
        self.section(name).or_else(|| self.section(&name.replacen('.', ".z", 1)))
    }

    /// A section's content. Every unpacked byte is charged to the budget, which is what stops a bomb.
    pub(super) fn stream(&self, section: &Section) -> Result<Box<dyn BufRead + '_>> {
        let content = self.content(section)?;
        let after = |header: usize| self.source.reader(content.start + header as u64..content.end);
        let inner: Box<dyn Read> = if section.compressed {
            let header: CompressionHeader64<LE> = self.source.record(content.start)?;
            let packed = after(size_of_val(&header));
            match header.ch_type.get(LE) {
                elf::ELFCOMPRESS_ZLIB => Box::new(flate2::bufread::ZlibDecoder::new(packed)),
                elf::ELFCOMPRESS_ZSTD => Box::new(Zstd { rest: Some(packed), frame: None }),
                _ => return Err(damaged(format!("{} is compressed in an unknown way", section.name))),
            }
        } else if section.name.starts_with(".zdebug") {
            // The header is "ZLIB" and the size.
            Box::new(flate2::bufread::ZlibDecoder::new(after(12)))
        } else if section.name == ".gnu_debugdata" {
            Box::new(lzma_rust2::XzReader::new_mem_limit(after(0), false, MAX_XZ_KILOBYTES))
        } else {
            Box::new(after(0))
        };
        Ok(Box::new(BufReader::with_capacity(32 << 10, Metered { inner, budget: self.source.budget })))
    }

    pub(super) fn unpack(&self, section: &Section, limit: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let read = self.stream(section)?.take(limit + 1).read_to_end(&mut bytes);
        if read.map_err(|error| damaged(format!("{}: {error}", section.name)))? as u64 > limit {
            return Err(damaged(format!("{} is larger than {} MiB", section.name, limit >> 20)));
        }
        Ok(bytes)
    }
}

struct Metered<'a, R> {
    inner: R,
    budget: &'a Budget,
}

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.inner.read(buffer)?;
        self.budget.spend(size as u64).map_err(|_| io::Error::other("it unpacks to too much"))?;
        Ok(size)
    }
}

/// Linkers compress in parallel, and so write many frames where the decoder reads one.
struct Zstd<R: Read> {
    rest: Option<R>,
    frame: Option<ruzstd::decoding::StreamingDecoder<R, ruzstd::decoding::FrameDecoder>>,
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if let Some(frame) = &mut self.frame {
                let size = frame.read(buffer)?;
                if size > 0 || buffer.is_empty() {
                    return Ok(size);
                }
                self.rest = self.frame.take().map(|frame| frame.into_inner());
            }
            let Some(mut rest) = self.rest.take() else { return Ok(0) };
            if rest.fill_buf()?.is_empty() {
                return Ok(0);
            }
            let frame = ruzstd::decoding::StreamingDecoder::new_with_max_window_size(rest, MAX_WINDOW_BYTES);
            self.frame = Some(frame.map_err(io::Error::other)?);
        }
    }
}
