//! Beacon attestations: a signed claim that one function of one artifact ran in one window.

#[doc(hidden)]
pub mod batch;
#[doc(hidden)]
pub mod function;
mod nonces;
#[doc(hidden)]
pub mod rate;
#[doc(hidden)]
pub mod window;

use serde::{Deserialize, Serialize};

use crate::statement::Predicate;
use crate::{ArtifactId, Digest, EnvironmentId, Timestamp};

/// The largest sequence number or count: the last integer before doubles begin to skip some.
pub const MAX_COUNT: u64 = (1 << 53) - 1;
const MAX_PRODUCER_BYTES: usize = 256;

/// The predicate `stella.ops/beaconAttestation@v1`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BeaconAttestation {
    /// The image or file that ran.
    pub artifact_id: ArtifactId,
    /// Where it ran.
    pub environment_id: EnvironmentId,
    /// The instrument that saw it.
    pub beacon_source: Source,
    /// The function's name or address range, as the config spells it.
    pub beacon_function: String,
    /// When the window opened.
    pub window_start: Timestamp,
    /// When it closed.
    pub window_end: Timestamp,
    /// Events that arrived. For calls, see [`Observation::hit_count`].
    pub beacon_count: u64,
    /// The window's lowest sequence number.
    pub first_sequence: u64,
    /// The window's highest sequence number.
    pub last_sequence: u64,
    /// Events in that range that were lost.
    pub sequence_gaps: u64,
    /// `beacon_count` over the size of the range.
    pub verification_rate: f64,
    /// When the predicate was made.
    pub timestamp: Timestamp,
    /// What was seen, and how well.
    pub observation: Observation,
}

/// What execproof adds to the beacon contract.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Observation {
    /// What one hit is.
    pub kind: Kind,
    /// Hits in this window. The windows of a run add up to its total.
    pub hit_count: u64,
    /// False if calls may have gone uncounted, which makes `hit_count` a lower bound.
    pub count_exact: bool,
    /// How long the probe was on in this window.
    pub armed_ms: u64,
    /// The SHA-256 of the very file that was probed. A reported event has none, and an imported one may not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub binary_digest: Option<Digest>,
    /// An opaque id of the agent or client. Sequences run per producer, artifact, environment and function.
    pub producer: String,
    /// Present if this was read from a recording, and not seen live.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub imported: Option<Import>,
}

impl Observation {
    /// The kind by which gates, rates and summaries judge it. See [`Import::standing`].
    pub fn standing(&self) -> Kind {
        Import::standing(self.imported, self.kind)
    }
}

/// The recorded trace that evidence was read from. Its signer vouches for the reading, and not for the recording.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Import {
    /// The SHA-256 of the recording.
    pub recording_digest: Digest,
    /// False if the signer had no copy of the file. `artifact_id` then means something only within this recording.
    pub file_hashed: bool,
    /// The events of any kind that the recording says it dropped.
    pub lost_events: u64,
}

impl Import {
    /// The mark with these fields.
    pub fn new(recording_digest: Digest, file_hashed: bool, lost_events: u64) -> Self {
        Self { recording_digest, file_hashed, lost_events }
    }

    /// Anyone can make up a recording, so what is imported counts as [`Kind::Reported`], whatever its own kind.
    pub fn standing(imported: Option<Self>, kind: Kind) -> Kind {
        if imported.is_some() { Kind::Reported } else { kind }
    }
}

/// The instrument behind a beacon.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Source {
    /// An eBPF uprobe, on Linux.
    EbpfUprobe,
    /// Event Tracing for Windows.
    EtwDynamic,
    /// A dyld interposer, on macOS.
    DyldInterpose,
}

impl Source {
    /// Every source.
    pub const ALL: &'static [Self] = &[Self::EbpfUprobe, Self::EtwDynamic, Self::DyldInterpose];

    /// The name that predicates and config files use.
    pub fn name(self) -> &'static str {
        match self {
            Self::EbpfUprobe => "ebpf_uprobe",
            Self::EtwDynamic => "etw_dynamic",
            Self::DyldInterpose => "dyld_interpose",
        }
    }
}

/// What one hit is. The kinds differ in how much they prove.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Kind {
    /// The kernel saw a call enter the function.
    FunctionEntry,
    /// A library inside the watched process saw a call. That process could forge it.
    InterposedCall,
    /// A CPU sample landed in the function.
    SampledInFunction,
    /// The program wrote an event of its own.
    ProviderEvent,
    /// The file was loaded.
    ImageLoaded,
    /// A client said so. Nothing of ours saw it.
    Reported,
}

impl Predicate for BeaconAttestation {
    const TYPE: &'static str = "stella.ops/beaconAttestation@v1";

    fn artifact(&self) -> ArtifactId {
        self.artifact_id
    }

    fn check(&self) -> Result<(), String> {
        let require = |holds: bool, rule: &str| if holds { Ok(()) } else { Err(rule.to_owned()) };
        let Observation { hit_count, armed_ms, producer, .. } = &self.observation;
        function::check_name(&self.beacon_function).map_err(|error| format!("beacon_function: {error}"))?;
        require((1..=MAX_PRODUCER_BYTES).contains(&producer.len()), "producer must have 1 to 256 bytes")?;
        require(self.window_start <= self.window_end, "window_end is before window_start")?;
        require(self.first_sequence <= self.last_sequence, "last_sequence is below first_sequence")?;
        require(self.last_sequence.max(*hit_count) <= MAX_COUNT, "a count is above 2^53 - 1")?;
        let expected = self.last_sequence - self.first_sequence + 1;
        require((1..=expected).contains(&self.beacon_count), "beacon_count does not fit the sequence range")?;
        require(
            self.sequence_gaps == expected - self.beacon_count,
            "sequence_gaps is not the number of missing events",
        )?;
        let rate = self.beacon_count as f64 / expected as f64;
        require(
            (self.verification_rate - rate).abs() < 1e-9,
            "verification_rate is not beacon_count over the range",
        )?;
        require(*hit_count >= self.beacon_count, "hit_count is below beacon_count")?;
        let length = self.window_end.since(self.window_start).as_millis();
        require(u128::from(*armed_ms) <= length, "armed_ms is longer than the window")
    }
}
