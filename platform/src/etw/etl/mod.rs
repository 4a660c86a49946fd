//! The ETL file: buffers as the kernel filled them, one after another. Its first event describes the recording.

mod headers;
mod xpress;

use std::io::{self, Read};
use std::num::NonZeroU64;
use std::time::Duration;

use execproof_evidence::Timestamp;

use super::decode::{PERF_INFO, SAMPLE, SESSION};
use super::record::{Fields, Frequency, Record};

const HEADER_BYTES: usize = 72;
/// The most that Windows allows.
const MAX_BUFFER_BYTES: usize = 16 << 20;
/// For all buffers together, once inflated.
const MAX_BYTES: u64 = 16 << 30;
const COMPRESSED: u16 = 0x40;
const CIRCULAR: u32 = 2;
/// From 1601, where Windows counts from, to 1970.
const EPOCH_MILLIS: u64 = 11_644_473_600_000;
/// The years 2000 to 2200.
const PLAUSIBLE_MILLIS: std::ops::Range<u64> = 946_684_800_000..7_258_118_400_000;

/// Why a recording cannot be used. Messages read on from the file's name.
#[derive(Debug, thiserror::Error)]
pub enum EtlError {
    #[error("not an ETL file")]
    NotEtl,
    #[error("it is cut short after {0} buffers")]
    CutShort(u64),
    #[error("buffer {0} is damaged: {1}")]
    Damaged(u64, &'static str),
    #[error("it holds more than {0}; record for a shorter time")]
    TooLarge(&'static str),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// What a recording holds, whether or not it matters.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize)]
pub struct Totals {
    pub buffers: u64,
    pub events: u64,
    /// Those of idle processors too.
    pub samples: u64,
    /// What the session dropped. A buffer counts as one event, since nothing says how many it held.
    pub lost_events: u64,
}

/// What the first event says.
#[derive(Debug, Clone, Copy)]
pub(super) struct Preface {
    pub frequency: Frequency,
    /// One instant, on the events' clock and by the calendar.
    pub began: (Duration, Timestamp),
    /// A file that has wrapped round holds fewer than were written, and promises none.
    buffers: u64,
    lost_events: u64,
}

/// Shows `visit` every event, in the file's order, which is not that of time.
pub(super) fn read(
    mut file: impl Read,
    mut visit: impl FnMut(&Record<'_>, &Preface) -> Result<(), EtlError>,
) -> Result<(Preface, Totals), EtlError> {
    let (mut totals, mut known, mut bytes) = (Totals::default(), None, 0);
    let (mut stored, mut inflated) = (Vec::new(), Vec::new());
    loop {
        let next = next_buffer(&mut file, totals.buffers, &mut stored, &mut inflated);
        let mut rest = match next {
            Ok(Some(events)) => events,
            Ok(None) => break,
            Err(EtlError::Damaged(0, _)) => return Err(EtlError::NotEtl),
            Err(error) => return Err(error),
        };
        bytes += rest.len() as u64;
        if bytes > MAX_BYTES {
            return Err(EtlError::TooLarge("16 GiB of events"));
        }
        while let Some(start) = rest.first_chunk().filter(|start| start[..4] != [0xFF; 4]) {
            let length = headers::length(start);
            let record = rest.get(..length).filter(|_| length >= 8).and_then(headers::read);
            let preface = match (known, &record) {
                (Some(preface), _) => preface,
                (None, record) => *known.insert(record.as_ref().and_then(preface).ok_or(EtlError::NotEtl)?),
            };
            let record = record.ok_or(EtlError::Damaged(totals.buffers, "an event has a wrong length"))?;
            totals.events += 1;
            totals.samples += u64::from((record.provider, record.opcode) == (PERF_INFO, SAMPLE));
            visit(&record, &preface)?;
            rest = rest.get(length.next_multiple_of(8)..).unwrap_or_default();
        }
        totals.buffers += 1;
    }
    let preface = known.ok_or(EtlError::NotEtl)?;
    if totals.buffers < preface.buffers {
        return Err(EtlError::CutShort(totals.buffers));
    }
    Ok((preface, Totals { lost_events: preface.lost_events, ..totals }))
}

/// The events of the buffer with this `number`, or `None` at the end.
fn next_buffer<'a>(
    file: &mut impl Read,
    number: u64,
    stored: &'a mut Vec<u8>,
    inflated: &'a mut Vec<u8>,
) -> Result<Option<&'a [u8]>, EtlError> {
    let mut fill = |count: usize, bytes: &mut Vec<u8>| {
        bytes.clear();
        file.by_ref().take(count as u64).read_to_end(bytes)
    };
    fill(HEADER_BYTES, stored)?;
    // A file that was given its full size in advance ends in zeros.
    if stored.iter().all(|&byte| byte == 0) {
        return Ok(None);
    }
    let mut header = Fields { rest: stored, is_wide: false };
    let mut sizes = || Some((header.u32()? as usize, header.skip(44)?.u32()? as usize, header.u16()?));
    let (size, used, flags) =
        sizes().ok_or(if number == 0 { EtlError::NotEtl } else { EtlError::CutShort(number) })?;
    let is_compressed = flags & COMPRESSED != 0;
    if ![size, used].iter().all(|bytes| (HEADER_BYTES..=MAX_BUFFER_BYTES).contains(bytes))
        || (used > size && !is_compressed)
    {
        return Err(EtlError::Damaged(number, "its size is impossible"));
    }
    if fill(size - HEADER_BYTES, stored)? < size - HEADER_BYTES {
        return Err(EtlError::CutShort(number));
    }
    if !is_compressed {
        return Ok(Some(&stored[..used - HEADER_BYTES]));
    }
    let whole = xpress::inflate(stored, used - HEADER_BYTES, inflated);
    whole.map(|()| Some(&inflated[..])).ok_or(EtlError::Damaged(number, "it does not decompress"))
}

/// Reads a `TRACE_LOGFILE_HEADER`.
fn preface(record: &Record<'_>) -> Option<Preface> {
    if (record.provider, record.opcode) != (SESSION, 0) {
        return None;
    }
    let mut fields = Fields { rest: record.payload, is_wide: record.is_wide };
    let (mode, buffers) = (fields.skip(32)?.u32()?, fields.u32()?);
    let (events_lost, megahertz) = (fields.skip(8)?.u32()?, fields.u32()?);
    // Two pointers, the time zone, and the time of the boot.
    fields.skip(if record.is_wide { 16 } else { 8 } + 176 + 8)?;
    let (counter, start, clock, buffers_lost) = (fields.u64()?, fields.u64()?, fields.u32()?, fields.u32()?);
    let frequency = Frequency(
        NonZeroU64::new(match clock {
            0 | 1 => counter,
            2 => 10_000_000,
            3 => u64::from(megahertz) * 1_000_000,
            _ => 0,
        })
        .filter(|ticks| ticks.get() >= 1000)?,
    );
    let millis =
        (start / 10_000).checked_sub(EPOCH_MILLIS).filter(|millis| PLAUSIBLE_MILLIS.contains(millis))?;
    Some(Preface {
        frequency,
        began: (frequency.time(record.ticks), Timestamp::from_unix_millis(millis.cast_signed())),
        buffers: if mode & CIRCULAR == 0 { buffers.into() } else { 0 },
        lost_events: u64::from(events_lost) + u64::from(buffers_lost),
    })
}
