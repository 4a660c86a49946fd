//! The batching rules: which window an event belongs to, and when that window closes.
//!
//! A window opens with the first hit of its stream. It closes when its time is up or it holds
//! `max_batch_size` events. A stream with no hits has no window, so silence is never signed.

mod saved;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

pub use self::saved::SavedWindow;
use super::MAX_COUNT;
use super::nonces::NonceCache;
use super::window::{Stream, Window};
use crate::Timestamp;

/// The contract's `BatchWindowSeconds`, `MaxBatchSize` and `NonceTtlSeconds`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Settings {
    pub window: Duration,
    pub max_batch_size: u64,
    pub nonce_ttl: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self { window: Duration::from_secs(300), max_batch_size: 1000, nonce_ttl: Duration::from_secs(3600) }
    }
}

/// Now, on two clocks. Windows are dated by the wall clock and measured by the steady one, so a
/// wall clock that jumps cannot stretch a window or turn it inside out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Moment {
    pub wall: Timestamp,
    pub steady: Duration,
}

/// What a tracer saw of one stream since its last reading. Times are on the steady clock.
///
/// Each hit is in exactly one of `events`, `lost` and `unadmitted`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Reading {
    /// No hit of this reading is older.
    pub since: Duration,
    pub events: Vec<TracedEvent>,
    /// Events that the token bucket admitted and that never arrived.
    pub lost: u64,
    /// Events that were dropped before anyone knew whose they were. They are gaps in an open window, and no hits.
    pub maybe_lost: u64,
    /// Hits that the token bucket counted without making an event.
    pub unadmitted: u64,
    /// When the probe was off.
    pub off: Vec<Range<Duration>>,
    /// Calls may have gone uncounted for another reason.
    pub missed: bool,
    /// The probe is gone for good, so the window closes now.
    pub ended: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TracedEvent {
    pub at: Duration,
    pub nonce: [u8; 16],
}

/// Why a numbered event was not counted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error("its nonce was seen before")]
    DuplicateNonce,
    #[error("its sequence number is already in the open window")]
    DuplicateSequence,
    #[error("its sequence number is not above {0}, where the last closed window ended")]
    Replayed(u64),
    #[error("its sequence number is above 2^53 - 1")]
    SequenceTooLarge,
}

/// The open windows of many streams.
#[derive(Debug)]
pub struct Batcher {
    settings: Settings,
    nonces: NonceCache,
    lanes: BTreeMap<Stream, Lane>,
}

/// What a stream keeps from one window to the next.
#[derive(Debug, Default)]
struct Lane {
    open: Option<Open>,
    closed_through: Option<u64>,
    closed_at: Duration,
    /// Calls went uncounted while no window was open; the next window owns up to it.
    missed: bool,
}

#[derive(Debug)]
struct Open {
    start: Moment,
    sequences: Option<(u64, u64)>,
    /// The numbers that clients chose. Traced events are numbered here and cannot repeat.
    numbered: BTreeSet<u64>,
    events: u64,
    hits: u64,
    off: Duration,
    exact: bool,
    changed: bool,
}

impl Batcher {
    /// A batcher that remembers at most `nonce_capacity` nonces.
    pub fn new(settings: Settings, nonce_capacity: usize) -> Self {
        Self { settings, nonces: NonceCache::new(nonce_capacity), lanes: BTreeMap::new() }
    }

    /// Applies new settings, to the open windows too.
    pub fn configure(&mut self, settings: Settings) {
        self.settings = settings;
    }

    /// Counts one event that its sender numbered. Within a window, order does not matter. Returns
    /// the window if this event filled it.
    pub fn record(
        &mut self,
        stream: &Stream,
        sequence: u64,
        nonce: &[u8],
        now: Moment,
    ) -> Result<Option<Window>, Rejection> {
        if sequence > MAX_COUNT {
            return Err(Rejection::SequenceTooLarge);
        }
        if !self.nonces.admit(stream, nonce, now.steady, self.settings.nonce_ttl) {
            return Err(Rejection::DuplicateNonce);
        }
        let lane = self.lanes.entry(stream.clone()).or_default();
        if let Some(closed) = lane.closed_through.filter(|&closed| sequence <= closed) {
            return Err(Rejection::Replayed(closed));
        }
        let open = lane.open_at(now.steady, now);
        if !open.numbered.insert(sequence) {
            return Err(Rejection::DuplicateSequence);
        }
        let (first, last) = open.sequences.unwrap_or((sequence, sequence));
        open.sequences = Some((first.min(sequence), last.max(sequence)));
        open.events += 1;
        open.hits += 1;
        Ok(if open.events >= self.settings.max_batch_size { lane.close(stream, now.steady) } else { None })
    }

    /// Counts a tracer's reading, numbering its events. Returns the windows that it closed.
    pub fn observe(&mut self, stream: &Stream, reading: &Reading, now: Moment) -> Vec<Window> {
        let lane = self.lanes.entry(stream.clone()).or_default();
        let missed = reading.missed || !reading.off.is_empty();
        lane.missed |= missed;
        if let Some(open) = &mut lane.open {
            open.exact &= !missed;
            open.changed |= missed;
        }
        // Hits with no event have no time, so the window that takes them must span all of the reading that is left.
        let untimed = reading.lost + reading.unadmitted > 0;
        let mut closed = Vec::new();
        for event in &reading.events {
            if !self.nonces.admit(stream, &event.nonce, now.steady, self.settings.nonce_ttl) {
                continue;
            }
            let open = lane.number(1, if untimed { reading.since } else { event.at }, now);
            open.events += 1;
            if open.events >= self.settings.max_batch_size {
                let end = event.at.clamp(open.start.steady, now.steady.max(open.start.steady));
                open.note_off(&reading.off, end);
                closed.extend(lane.close(stream, end));
            }
        }
        if reading.lost > 0 {
            lane.number(reading.lost, reading.since, now);
        }
        if reading.maybe_lost > 0 && lane.open.as_ref().is_some_and(|open| open.events > 0) {
            lane.number(reading.maybe_lost, reading.since, now).hits -= reading.maybe_lost;
        }
        if reading.unadmitted > 0 {
            lane.open_at(reading.since, now).hits += reading.unadmitted;
        }
        if let Some(open) = &mut lane.open {
            open.note_off(&reading.off, now.steady);
        }
        lane.missed &= lane.open.is_none() && closed.is_empty();
        if reading.ended {
            closed.extend(lane.close(stream, now.steady));
            self.lanes.remove(stream);
        }
        closed
    }

    /// Notes that any stream may have had calls that went uncounted, as when a tracer has failed.
    pub fn note_all_missed(&mut self) {
        for lane in self.lanes.values_mut() {
            lane.missed = true;
            lane.open.iter_mut().for_each(|open| open.exact = false);
        }
    }

    /// Closes the windows whose time is up.
    pub fn close_due(&mut self, now: Moment) -> Vec<Window> {
        let Settings { window, max_batch_size, .. } = self.settings;
        self.close_where(now, |open| {
            now.steady >= open.start.steady + window || open.events >= max_batch_size
        })
    }

    /// Closes every window, as at shutdown.
    pub fn close_all(&mut self, now: Moment) -> Vec<Window> {
        self.close_where(now, |_| true)
    }

    /// When the next window is due, on the steady clock.
    pub fn next_due(&self) -> Option<Duration> {
        let starts = self.lanes.values().filter_map(|lane| lane.open.as_ref()).map(|open| open.start.steady);
        starts.min().map(|start| start + self.settings.window)
    }

    /// The open windows that changed since the last call, as they should be signed if this process
    /// died now: they are not exact, because what came after them was not counted.
    pub fn checkpoint(&mut self, now: Moment) -> Vec<Window> {
        let mut windows = Vec::new();
        for (stream, lane) in &mut self.lanes {
            let next = lane.next_sequence();
            if let Some(open) = lane.open.as_mut().filter(|open| open.changed) {
                open.changed = false;
                windows.push(Window { exact: false, ..open.window(stream, next, now.steady) });
            }
        }
        windows
    }

    fn close_where(&mut self, now: Moment, due: impl Fn(&Open) -> bool) -> Vec<Window> {
        let lanes = self.lanes.iter_mut().filter(|(_, lane)| lane.open.as_ref().is_some_and(&due));
        lanes.filter_map(|(stream, lane)| lane.close(stream, now.steady)).collect()
    }
}

impl Lane {
    /// The open window, or a new one that starts at `at` and does not overlap the last.
    fn open_at(&mut self, at: Duration, now: Moment) -> &mut Open {
        let steady = at.max(self.closed_at).min(now.steady);
        let open = self.open.get_or_insert_with(|| Open {
            start: Moment { wall: now.wall.minus(now.steady - steady), steady },
            sequences: None,
            numbered: BTreeSet::new(),
            events: 0,
            hits: 0,
            off: Duration::ZERO,
            exact: !self.missed,
            changed: true,
        });
        open.changed = true;
        open
    }

    /// Gives the next `count` sequence numbers to as many hits.
    fn number(&mut self, count: u64, at: Duration, now: Moment) -> &mut Open {
        let next = self.next_sequence();
        let open = self.open_at(at, now);
        open.sequences = Some((open.sequences.map_or(next, |(first, _)| first), next + count - 1));
        open.hits += count;
        open
    }

    fn next_sequence(&self) -> u64 {
        let in_window = self.open.as_ref().and_then(|open| open.sequences).map(|(_, last)| last);
        in_window.or(self.closed_through).unwrap_or(0) + 1
    }

    fn close(&mut self, stream: &Stream, end: Duration) -> Option<Window> {
        let next = self.next_sequence();
        let window = self.open.take()?.window(stream, next, end);
        self.closed_through = Some(window.last_sequence);
        self.closed_at = end;
        Some(window)
    }
}

impl Open {
    fn note_off(&mut self, off: &[Range<Duration>], until: Duration) {
        for period in off {
            self.off += period.end.min(until).saturating_sub(period.start.max(self.start.steady));
        }
    }

    /// A window with hits and no event would sign nothing, so the kernel's count of those hits
    /// stands in as its one event.
    fn window(&self, stream: &Stream, next_sequence: u64, end: Duration) -> Window {
        let (first_sequence, last_sequence) = self.sequences.unwrap_or((next_sequence, next_sequence));
        let whole_millis =
            |time: Duration| u64::try_from(time.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX);
        let length = end.saturating_sub(self.start.steady);
        Window {
            stream: stream.clone(),
            start: self.start.wall,
            end: self.start.wall.plus(Duration::from_millis(whole_millis(length))),
            first_sequence,
            last_sequence,
            events: self.events.max(1),
            hits: self.hits,
            exact: self.exact,
            armed_ms: whole_millis(length.saturating_sub(self.off)),
        }
    }
}

#[cfg(test)]
mod tests;
