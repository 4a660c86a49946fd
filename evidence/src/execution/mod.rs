//! Execution evidence: a signed summary of how a whole artifact behaved during a short trace.
//!
//! The predicate is a pure function of a [`Trace`] and a few frozen [`Inputs`], so anyone who has the
//! trace can compute it again.

mod trace;

use serde::{Deserialize, Serialize};

pub use self::trace::{CallPath, Capture, Event, Frame, MAX_TRACE_BYTES, Sample, Trace, TraceError};
use crate::beacon::{Import, Kind, MAX_COUNT};
use crate::canonical::{self, JsonError};
use crate::statement::Predicate;
use crate::{ArtifactId, Digest, EnvironmentId, Timestamp};

const MAX_TEXT_BYTES: usize = 256;

/// The predicate `stella.ops/executionEvidence@v1`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ExecutionEvidence {
    /// The image or program that ran.
    pub artifact_id: ArtifactId,
    /// Where it ran.
    pub environment_id: EnvironmentId,
    /// The instrument that traced it.
    pub trace_source: TraceSource,
    /// When the trace was taken.
    pub observation_window: ObservationWindow,
    /// What the trace shows.
    pub trace_summary: TraceSummary,
    /// The SHA-256 of the canonical trace.
    pub trace_digest: Digest,
    /// What it takes to compute this predicate again.
    pub determinism: Determinism,
    /// When the predicate was made.
    pub timestamp: Timestamp,
    /// What execproof adds to the contract.
    pub observation: Observation,
}

/// The instrument behind a trace.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TraceSource {
    /// eBPF, on Linux.
    Ebpf,
    /// Event Tracing for Windows.
    Etw,
    /// A dyld interposer, on macOS.
    Dyld,
}

/// A coarse kind of system call. They sort by name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Family {
    /// Files and folders.
    Filesystem,
    /// Sockets.
    Network,
    /// Starting processes and programs.
    Process,
}

impl Family {
    /// Every family.
    pub const ALL: &'static [Self] = &[Self::Filesystem, Self::Network, Self::Process];

    /// The name that predicates use.
    pub fn name(self) -> &'static str {
        match self {
            Self::Filesystem => "filesystem",
            Self::Network => "network",
            Self::Process => "process",
        }
    }
}

/// When a trace was taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ObservationWindow {
    /// Its start.
    pub start: Timestamp,
    /// Its end.
    pub end: Timestamp,
    /// The time between them.
    pub duration_ms: u64,
}

/// What a trace shows.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TraceSummary {
    /// The families that were seen, sorted. One that is absent was not seen while watched.
    pub syscall_families_observed: Vec<Family>,
    /// The functions with the most hits, busiest first.
    pub hot_symbols: Vec<String>,
    /// How many functions had hits, before that list was cut.
    pub hot_symbol_count: u64,
    /// How many different stacks were seen.
    pub unique_call_paths: u64,
    /// Whether every address was reduced to a name or an offset.
    pub address_canonicalized: bool,
}

/// What it takes to compute a predicate again.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Determinism {
    /// A seed that the trace's author gave, for running the artifact the same way again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replay_seed: Option<String>,
    /// The SHA-256 of the frozen inputs.
    pub inputs_digest: Digest,
    /// With a seed, the SHA-256 of the `trace_summary` that a replay must arrive at.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expected_output_digest: Option<Digest>,
}

/// What execproof adds to the execution evidence contract.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Observation {
    /// [`Kind::SampledInFunction`] for our own traces, or [`Kind::InterposedCall`] on macOS, and
    /// [`Kind::Reported`] for a client's.
    pub kind: Kind,
    /// The samples in the trace, named or not.
    pub hit_count: u64,
    /// See [`Trace::syscalls_rationed`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub syscalls_rationed: bool,
    /// Where `hot_symbols` was cut.
    pub max_hot_symbols: u32,
    /// An opaque id of the agent or client.
    pub producer: String,
    /// Present if the trace was read from a recording, and not taken live.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub imported: Option<Import>,
}

impl Observation {
    /// The kind by which gates and summaries judge it. See [`Import::standing`].
    pub fn standing(&self) -> Kind {
        Import::standing(self.imported, self.kind)
    }
}

/// All that a predicate depends on besides its trace.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Inputs {
    /// See [`Observation::kind`].
    pub kind: Kind,
    /// The contract's `MaxHotSymbols`.
    pub max_hot_symbols: u32,
    /// See [`Observation::producer`].
    pub producer: String,
    /// See [`Determinism::replay_seed`].
    pub replay_seed: Option<String>,
    /// When the predicate is made.
    pub timestamp: Timestamp,
    /// See [`Observation::imported`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub imported: Option<Import>,
}

impl Inputs {
    /// Inputs with no replay seed.
    pub fn new(kind: Kind, max_hot_symbols: u32, producer: String, timestamp: Timestamp) -> Self {
        Self { kind, max_hot_symbols, producer, replay_seed: None, timestamp, imported: None }
    }
}

impl ExecutionEvidence {
    /// The one predicate that this trace and these inputs give.
    pub fn new(trace: &Trace, inputs: Inputs) -> Result<Self, JsonError> {
        #[derive(Serialize)]
        struct Frozen<'a> {
            #[serde(flatten)]
            inputs: &'a Inputs,
            trace_digest: Digest,
        }
        let mut busiest: Vec<&Event> = trace.events.iter().collect();
        // The sort is stable, so ties stay in the trace's order, which is by name.
        busiest.sort_by_key(|event| std::cmp::Reverse(event.hit_count));
        let trace_summary = TraceSummary {
            syscall_families_observed: trace.syscall_families.clone(),
            hot_symbols: busiest
                .iter()
                .take(inputs.max_hot_symbols as usize)
                .map(|event| event.symbol_id.clone())
                .collect(),
            hot_symbol_count: trace.events.len() as u64,
            unique_call_paths: trace.call_paths.len() as u64 + trace.omitted_call_paths,
            address_canonicalized: true,
        };
        let trace_digest = Digest::of(&trace.to_bytes()?);
        let inputs_digest = Digest::of(&canonical::to_vec(&Frozen { inputs: &inputs, trace_digest })?);
        let summary_digest = Digest::of(&canonical::to_vec(&trace_summary)?);
        let Inputs { kind, max_hot_symbols, producer, replay_seed, timestamp, imported } = inputs;
        Ok(Self {
            artifact_id: trace.artifact_id,
            environment_id: trace.environment_id.clone(),
            trace_source: trace.trace_source,
            observation_window: ObservationWindow {
                start: trace.start,
                end: trace.end,
                duration_ms: millis_between(trace.start, trace.end),
            },
            trace_summary,
            trace_digest,
            determinism: Determinism {
                expected_output_digest: replay_seed.as_ref().map(|_| summary_digest),
                replay_seed,
                inputs_digest,
            },
            timestamp,
            observation: Observation {
                kind,
                hit_count: trace.hit_count(),
                syscalls_rationed: trace.syscalls_rationed,
                max_hot_symbols,
                producer,
                imported,
            },
        })
    }

    /// The inputs that this predicate says it was made from.
    pub fn inputs(&self) -> Inputs {
        let Observation { kind, max_hot_symbols, producer, imported, .. } = self.observation.clone();
        Inputs {
            kind,
            max_hot_symbols,
            producer,
            replay_seed: self.determinism.replay_seed.clone(),
            timestamp: self.timestamp,
            imported,
        }
    }

    /// Whether `trace` and [`Self::inputs`] give this very predicate.
    pub fn follows_from(&self, trace: &Trace) -> bool {
        Self::new(trace, self.inputs()).is_ok_and(|again| again == *self)
    }

    /// The contract's predicate digest: the SHA-256 of the canonical predicate, in hex with no prefix.
    pub fn digest(&self) -> Result<String, JsonError> {
        Ok(Digest::of(&canonical::to_vec(self)?).hex())
    }
}

impl Predicate for ExecutionEvidence {
    const TYPE: &'static str = "stella.ops/executionEvidence@v1";

    fn artifact(&self) -> ArtifactId {
        self.artifact_id
    }

    fn check(&self) -> Result<(), String> {
        let require = |holds: bool, rule: &str| if holds { Ok(()) } else { Err(rule.to_owned()) };
        let ObservationWindow { start, end, duration_ms } = self.observation_window;
        let (summary, observation) = (&self.trace_summary, &self.observation);
        let seed = self.determinism.replay_seed.as_deref().unwrap_or_default();
        require(
            (1..=MAX_TEXT_BYTES).contains(&observation.producer.len()),
            "producer must have 1 to 256 bytes",
        )?;
        require(seed.len() <= MAX_TEXT_BYTES, "replay_seed has more than 256 bytes")?;
        require(
            start <= end && duration_ms == millis_between(start, end),
            "duration_ms is not the time from start to end",
        )?;
        require(
            (summary.hot_symbol_count.max(1)..=MAX_COUNT).contains(&observation.hit_count),
            "hit_count does not fit hot_symbol_count",
        )?;
        let listed = summary.hot_symbol_count.min(observation.max_hot_symbols.into());
        require(
            summary.hot_symbols.len() as u64 == listed,
            "hot_symbols does not fit hot_symbol_count and max_hot_symbols",
        )
    }
}

fn millis_between(start: Timestamp, end: Timestamp) -> u64 {
    (end.unix_millis() - start.unix_millis()).max(0).unsigned_abs()
}

#[cfg(test)]
mod tests;
