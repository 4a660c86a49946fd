//! One gzip stream of tar entries, joined from pieces that were compressed on different cores.

use std::io::{self, Read, Write};

use aws_lc_rs::digest::{Context, SHA256};
use flate2::{Compress, Compression, FlushCompress};

use crate::{Digest, Timestamp};

/// No name and no time.
const GZIP_HEADER: [u8; 10] = [0x1F, 0x8B, 8, 0, 0, 0, 0, 0, 0, 0xFF];
/// A deflate block that is empty and marked as the last.
const LAST_BLOCK: [u8; 2] = [3, 0];
const TAR_BLOCK: u64 = 512;
/// Higher levels take twice the time to save a few percent.
const LEVEL: u32 = 3;

/// What gzip's trailer needs to know about some bytes.
#[derive(Debug, Clone, Default)]
pub struct Extent {
    crc: crc32fast::Hasher,
    pub length: u64,
}

impl Extent {
    pub fn extend(&mut self, next: &Self) {
        self.crc.combine(&next.crc);
        self.length += next.length;
    }
}

/// Deflate blocks that end on a byte and refer to nothing before them, so that pieces can be joined.
#[derive(Debug)]
pub struct Piece {
    pub deflated: Vec<u8>,
    pub extent: Extent,
}

impl Piece {
    pub fn new(bytes: &[u8]) -> io::Result<Self> {
        let mut compressor = Compress::new(Compression::new(LEVEL), false);
        let mut deflated = Vec::new();
        // The flush is complete only once a call leaves room in the output.
        while deflated.len() == deflated.capacity() || compressor.total_in() < bytes.len() as u64 {
            deflated.reserve(deflated.len().max(bytes.len() / 8) + 64);
            compressor.compress_vec(
                &bytes[compressor.total_in() as usize..],
                &mut deflated,
                FlushCompress::Sync,
            )?;
        }
        let mut crc = crc32fast::Hasher::new();
        crc.update(bytes);
        Ok(Self { deflated, extent: Extent { crc, length: bytes.len() as u64 } })
    }
}

/// A SHA-256 that is fed in steps.
#[derive(Clone)]
pub struct Hasher(Context);

impl Hasher {
    pub fn new() -> Self {
        Self(Context::new(&SHA256))
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(self) -> Digest {
        let mut bytes = [0; 32];
        bytes.copy_from_slice(self.0.finish().as_ref());
        Digest::from_bytes(bytes)
    }
}

impl std::fmt::Debug for Hasher {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Hasher")
    }
}

#[derive(Debug)]
pub struct Archive<W> {
    out: Measured<W>,
    unpacked: Extent,
    time: Timestamp,
}

#[derive(Debug)]
struct Measured<W> {
    inner: W,
    hasher: Hasher,
    length: u64,
}

impl<W: Write> Write for Measured<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.inner.write_all(bytes)?;
        self.hasher.update(bytes);
        self.length += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

/// An archive that is complete.
#[derive(Debug)]
pub struct Closed {
    pub digest: Digest,
    pub length: u64,
    pub unpacked_length: u64,
}

impl<W: Write> Archive<W> {
    pub fn new(out: W, time: Timestamp) -> io::Result<Self> {
        let mut out = Measured { inner: out, hasher: Hasher::new(), length: 0 };
        out.write_all(&GZIP_HEADER)?;
        Ok(Self { out, unpacked: Extent::default(), time })
    }

    pub fn out(&mut self) -> &mut W {
        &mut self.out.inner
    }

    pub fn add(&mut self, path: &str, bytes: &[u8]) -> io::Result<()> {
        let piece = Piece::new(bytes)?;
        self.add_deflated(path, &piece.extent, piece.deflated.as_slice())
    }

    pub fn add_deflated(&mut self, path: &str, extent: &Extent, mut deflated: impl Read) -> io::Result<()> {
        let mut header = tar::Header::new_ustar();
        header.set_path(path)?;
        header.set_entry_type(tar::EntryType::Regular);
        header.set_size(extent.length);
        header.set_mode(0o644);
        header.set_uid(0);
        header.set_gid(0);
        header.set_mtime(self.time.unix_millis().unsigned_abs() / 1000);
        header.set_cksum();
        self.pad(header.as_bytes())?;
        self.unpacked.extend(extent);
        io::copy(&mut deflated, &mut self.out).map(drop)
    }

    pub fn close(mut self) -> io::Result<Closed> {
        self.pad(&[0; 2 * TAR_BLOCK as usize])?;
        let Extent { crc, length } = self.unpacked;
        // gzip keeps the length modulo 2^32.
        self.out.write_all(
            &[&LAST_BLOCK[..], &crc.finalize().to_le_bytes(), &(length as u32).to_le_bytes()].concat(),
        )?;
        self.out.flush()?;
        Ok(Closed { digest: self.out.hasher.finish(), length: self.out.length, unpacked_length: length })
    }

    /// Fills the block of the entry before, and then writes `next`.
    fn pad(&mut self, next: &[u8]) -> io::Result<()> {
        let padding = self.unpacked.length.next_multiple_of(TAR_BLOCK) - self.unpacked.length;
        let piece = Piece::new(&[&vec![0; padding as usize], next].concat())?;
        self.unpacked.extend(&piece.extent);
        self.out.write_all(&piece.deflated)
    }
}
