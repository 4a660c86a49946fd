//! One window of one stream, and the predicate that it becomes.

use serde::{Deserialize, Serialize};

use super::{BeaconAttestation, Kind, Observation, Source};
use crate::{ArtifactId, Digest, EnvironmentId, Timestamp};

/// All that the windows of one beacon have in common.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Stream {
    pub producer: String,
    pub artifact: ArtifactId,
    pub environment: EnvironmentId,
    pub function: String,
    pub source: Source,
    pub kind: Kind,
    pub binary_digest: Option<Digest>,
}

/// A window that holds at least one event. The agent stores it in this form until it is signed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Window {
    pub stream: Stream,
    pub start: Timestamp,
    pub end: Timestamp,
    pub first_sequence: u64,
    pub last_sequence: u64,
    pub events: u64,
    pub hits: u64,
    pub exact: bool,
    pub armed_ms: u64,
}

impl Window {
    /// Moves the sequence range so that it begins right after `last_signed`, keeping its gaps.
    pub fn renumber_after(&mut self, last_signed: u64) {
        let span = self.last_sequence - self.first_sequence;
        self.first_sequence = last_signed + 1;
        self.last_sequence = self.first_sequence + span;
    }

    /// The predicate, made at `now`. A clock that stepped back cannot date it before its window's end.
    pub fn into_predicate(self, now: Timestamp) -> BeaconAttestation {
        let expected = self.last_sequence - self.first_sequence + 1;
        BeaconAttestation {
            artifact_id: self.stream.artifact,
            environment_id: self.stream.environment,
            beacon_source: self.stream.source,
            beacon_function: self.stream.function,
            window_start: self.start,
            window_end: self.end,
            beacon_count: self.events,
            first_sequence: self.first_sequence,
            last_sequence: self.last_sequence,
            sequence_gaps: expected - self.events,
            verification_rate: self.events as f64 / expected as f64,
            timestamp: now.max(self.end),
            observation: Observation {
                kind: self.stream.kind,
                hit_count: self.hits,
                count_exact: self.exact,
                armed_ms: self.armed_ms,
                binary_digest: self.stream.binary_digest,
                producer: self.stream.producer,
                imported: None,
            },
        }
    }
}
