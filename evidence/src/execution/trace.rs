//! The canonical trace: all that is kept of a capture. It has no address, path, port or argument.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Family, TraceSource};
use crate::beacon::MAX_COUNT;
use crate::canonical::{self, JsonError};
use crate::text::{printable, shortened};
use crate::{ArtifactId, EnvironmentId, Timestamp};

/// The largest canonical trace. [`Trace::new`] leaves out the rarest symbols and call paths to stay within it.
pub const MAX_TRACE_BYTES: usize = 1 << 20;
const FORMAT_VERSION: u64 = 1;
const MAX_SYMBOL_CHARACTERS: usize = 200;
const MAX_FRAMES: usize = 64;
/// What the events, and then the call paths, may take. The rest of a trace is well under 4 KiB.
const LIST_BYTES: usize = MAX_TRACE_BYTES / 2 - 2048;

/// Why a trace could not be made or read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TraceError {
    /// It is not strict JSON of a trace's shape.
    #[error("not a trace: {0}")]
    Json(#[from] JsonError),
    /// A later release wrote it.
    #[error("the trace has format {0}, from a newer release; this one reads format {FORMAT_VERSION}")]
    Newer(u64),
    /// It breaks a rule of the format.
    #[error("not a canonical trace: {0}")]
    Invalid(&'static str),
}

/// What a tracer or a client saw, in any order.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capture {
    /// The kinds of system call that were made.
    pub families: BTreeSet<Family>,
    /// See [`Trace::syscalls_rationed`].
    pub syscalls_rationed: bool,
    /// Where the artifact was found running.
    pub samples: Vec<Sample>,
}

/// One stack, and how often it was seen.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sample {
    /// The running function first, then its callers. Empty if the running code could not be named.
    pub frames: Vec<Frame>,
    /// How often.
    pub hits: u64,
}

impl Sample {
    /// `frames` has the running function first.
    pub fn new(frames: Vec<Frame>, hits: u64) -> Self {
        Self { frames, hits }
    }
}

/// A place in the code.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Frame {
    /// A function's name.
    Symbol(String),
    /// An address in a file that was loaded at `base`. Only the difference is kept.
    Address {
        /// The address in the process.
        address: u64,
        /// Where the loader put the file.
        base: u64,
    },
}

/// A canonical trace. Equal captures give equal bytes, whatever their order and wherever they were loaded.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Trace {
    /// The version of this format.
    pub format: u64,
    /// The image or program that ran.
    pub artifact_id: ArtifactId,
    /// Where it ran.
    pub environment_id: EnvironmentId,
    /// The instrument that traced it.
    pub trace_source: TraceSource,
    /// When the capture began.
    pub start: Timestamp,
    /// When it ended.
    pub end: Timestamp,
    /// Sorted by name.
    pub syscall_families: Vec<Family>,
    /// System calls were watched for only part of the time, so a family that was rare may be missing.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub syscalls_rationed: bool,
    /// Sorted by `symbol_id`, which is unique.
    pub events: Vec<Event>,
    /// Hits that are in no event.
    pub other_hits: u64,
    /// Sorted by `frames`, which is unique.
    pub call_paths: Vec<CallPath>,
    /// Call paths that were left out for size.
    pub omitted_call_paths: u64,
}

/// How often one function was the running one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Event {
    /// Its name, or its offset in hex.
    pub symbol_id: String,
    /// How often.
    pub hit_count: u64,
}

/// How often one stack was seen.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CallPath {
    /// The running function first, then its callers.
    pub frames: Vec<String>,
    /// How often.
    pub hit_count: u64,
}

impl Trace {
    /// Reduces a capture to its canonical form.
    pub fn new(
        artifact_id: ArtifactId,
        environment_id: EnvironmentId,
        trace_source: TraceSource,
        window: std::ops::Range<Timestamp>,
        capture: &Capture,
    ) -> Result<Self, TraceError> {
        let total = capture.samples.iter().try_fold(0u64, |total, sample| total.checked_add(sample.hits));
        let total = total
            .filter(|&total| total <= MAX_COUNT)
            .ok_or(TraceError::Invalid("it has more than 2^53 - 1 hits"))?;
        let (mut symbols, mut paths) = (BTreeMap::<String, u64>::new(), BTreeMap::<Vec<String>, u64>::new());
        for sample in capture.samples.iter().filter(|sample| sample.hits > 0 && !sample.frames.is_empty()) {
            let frames: Vec<String> =
                sample.frames.iter().take(MAX_FRAMES).map(Frame::symbol_id).collect::<Result<_, _>>()?;
            *symbols.entry(frames[0].clone()).or_default() += sample.hits;
            *paths.entry(frames).or_default() += sample.hits;
        }
        let all_paths = paths.len();
        let events: Vec<Event> = busiest(symbols, |name| text_bytes(name))
            .map(|(symbol_id, hit_count)| Event { symbol_id, hit_count })
            .collect();
        let call_paths: Vec<CallPath> =
            busiest(paths, |frames| frames.iter().map(|name| text_bytes(name)).sum())
                .map(|(frames, hit_count)| CallPath { frames, hit_count })
                .collect();
        let trace = Self {
            format: FORMAT_VERSION,
            artifact_id,
            environment_id,
            trace_source,
            start: window.start,
            end: window.end,
            syscall_families: capture.families.iter().copied().collect(),
            syscalls_rationed: capture.syscalls_rationed,
            other_hits: total - events.iter().map(|event| event.hit_count).sum::<u64>(),
            omitted_call_paths: (all_paths - call_paths.len()) as u64,
            events,
            call_paths,
        };
        trace.check().map(|()| trace)
    }

    /// Reads a trace in any Unicode encoding and any spacing. A field that is not known is refused,
    /// since it would be part of the digest and of nothing else.
    pub fn parse(bytes: &[u8]) -> Result<Self, TraceError> {
        let text = crate::text::decode(bytes).map_err(|_| TraceError::Invalid("it is not Unicode text"))?;
        let json = canonical::parse(text.as_bytes())?;
        if let Some(format) = json["format"].as_u64().filter(|&format| format > FORMAT_VERSION) {
            return Err(TraceError::Newer(format));
        }
        let trace = Self::deserialize(&json).map_err(JsonError::from)?;
        trace.check()?;
        match trace.to_bytes()? {
            bytes if bytes.len() > MAX_TRACE_BYTES => Err(TraceError::Invalid("it is larger than 1 MiB")),
            bytes if bytes != canonical::to_vec(&json)? => {
                Err(TraceError::Invalid("it has an unknown field or another spelling of a value"))
            }
            _ => Ok(trace),
        }
    }

    /// The bytes that `trace_digest` is the SHA-256 of.
    pub fn to_bytes(&self) -> Result<Vec<u8>, JsonError> {
        canonical::to_vec(self)
    }

    /// All hits, named or not. `MinEventsThreshold` is about this number.
    pub fn hit_count(&self) -> u64 {
        self.events.iter().fold(self.other_hits, |total, event| total.saturating_add(event.hit_count))
    }

    fn check(&self) -> Result<(), TraceError> {
        let require = |holds: bool, rule| if holds { Ok(()) } else { Err(TraceError::Invalid(rule)) };
        require(self.start <= self.end, "it ends before it starts")?;
        require(self.hit_count().max(self.omitted_call_paths) <= MAX_COUNT, "a count is above 2^53 - 1")?;
        require(
            self.syscall_families.is_sorted_by(|one, next| one < next),
            "syscall_families is not sorted",
        )?;
        require(
            self.events.is_sorted_by(|one, next| one.symbol_id < next.symbol_id),
            "events is not sorted by symbol_id",
        )?;
        require(
            self.call_paths.is_sorted_by(|one, next| one.frames < next.frames),
            "call_paths is not sorted by frames",
        )
    }
}

impl Frame {
    fn symbol_id(&self) -> Result<String, TraceError> {
        match self {
            Self::Symbol(name) if name.is_empty() => Err(TraceError::Invalid("a symbol's name is empty")),
            Self::Symbol(name) => Ok(shortened(&printable(name), MAX_SYMBOL_CHARACTERS).into_owned()),
            Self::Address { address, base } => address
                .checked_sub(*base)
                .map(|offset| format!("{offset:#x}"))
                .ok_or(TraceError::Invalid("an address is below its base")),
        }
    }
}

/// The entries with the most hits that fit in [`LIST_BYTES`], in the order of their keys.
fn busiest<K: Ord>(entries: BTreeMap<K, u64>, size: impl Fn(&K) -> usize) -> impl Iterator<Item = (K, u64)> {
    const FIELD_BYTES: usize = 48;
    let mut entries: Vec<(K, u64)> = entries.into_iter().collect();
    entries.sort_by_key(|(_, hits)| Reverse(*hits));
    let mut used = 0;
    let kept = entries.into_iter().take_while(|(key, _)| {
        used += size(key) + FIELD_BYTES;
        used <= LIST_BYTES
    });
    kept.collect::<BTreeMap<K, u64>>().into_iter()
}

/// As a JSON string in a list. Control characters have already been escaped.
fn text_bytes(text: &str) -> usize {
    text.len() + text.matches(['"', '\\']).count() + 3
}
