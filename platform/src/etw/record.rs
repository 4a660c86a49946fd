//! One event as ETW hands it over, before its payload is read.

use std::fmt;
use std::time::Duration;

/// In the order of its text, so that `0x3d6fa8d0_fe05_…` is `3d6fa8d0-fe05-…`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Guid(pub u128);

impl Guid {
    /// From memory or a file, where the first three fields are little-endian.
    pub(crate) fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(uuid::Uuid::from_bytes_le(bytes).as_u128())
    }
}

impl fmt::Display for Guid {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        uuid::Uuid::from_u128(self.0).fmt(formatter)
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Record<'a> {
    /// For the kernel's events, their class.
    pub provider: Guid,
    pub id: u16,
    pub opcode: u8,
    pub version: u8,
    /// The process that was running when it was written, if the header says.
    pub process: Option<u32>,
    pub ticks: u64,
    /// Its pointers have 64 bits.
    pub is_wide: bool,
    /// TraceLogging's description of the event, which holds its name.
    pub schema: &'a [u8],
    pub payload: &'a [u8],
}

/// Ticks a second.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Frequency(pub std::num::NonZeroU64);

impl Frequency {
    pub(crate) fn time(self, ticks: u64) -> Duration {
        let nanoseconds = u128::from(ticks % self.0) * 1_000_000_000 / u128::from(self.0.get());
        Duration::new(ticks / self.0, nanoseconds as u32)
    }
}

/// Reads little-endian fields in turn. Each gives `None` past the end.
#[derive(Debug, Clone, Copy)]
pub(super) struct Fields<'a> {
    pub rest: &'a [u8],
    pub is_wide: bool,
}

impl<'a> Fields<'a> {
    pub(super) fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.rest.split_off(..count)
    }

    pub(super) fn skip(&mut self, count: usize) -> Option<&mut Self> {
        self.bytes(count)?;
        Some(self)
    }

    pub(super) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    pub(super) fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub(super) fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub(super) fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    pub(super) fn pointer(&mut self) -> Option<u64> {
        if self.is_wide { self.u64() } else { self.u32().map(u64::from) }
    }

    /// Bytes up to a NUL.
    pub(super) fn narrow_text(&mut self) -> Option<String> {
        let text = self.bytes(memchr::memchr(0, self.rest)? + 1)?;
        Some(String::from_utf8_lossy(&text[..text.len() - 1]).into_owned())
    }

    /// UTF-16 up to a NUL.
    pub(super) fn wide_text(&mut self) -> Option<String> {
        let mut units = Vec::new();
        loop {
            match self.u16()? {
                0 => return Some(String::from_utf16_lossy(&units)),
                unit => units.push(unit),
            }
        }
    }
}
