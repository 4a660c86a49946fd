//! Watch reports: what an agent watched in an artifact and did not see run, and what it could not watch.
//!
//! A report never says that a function did not run, nor that the artifact did.

use serde::{Deserialize, Serialize};

use crate::beacon::Kind;
use crate::statement::Predicate;
use crate::{ArtifactId, Digest, EnvironmentId, Timestamp};

/// Keeps an envelope well below the largest that a server takes.
const LIST_BYTES: usize = 64 << 10;
const ENTRY_BYTES: usize = 224;

/// The predicate `execproof/watchReport@v1`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct WatchReport {
    /// The image or file that was watched.
    pub artifact_id: ArtifactId,
    /// Where.
    pub environment_id: EnvironmentId,
    /// When the first of its functions began to be watched, or the last report ended.
    pub window_start: Timestamp,
    /// When the watch ended, or this report was due.
    pub window_end: Timestamp,
    /// When it was signed.
    pub timestamp: Timestamp,
    /// An opaque id of the agent or the `observe` run.
    pub producer: String,
    /// Functions that had a probe and no hit.
    pub silent: Vec<Silent>,
    /// Functions that were asked for and had no probe.
    pub unwatched: Vec<Unwatched>,
}

/// A function that was not seen while watched.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Silent {
    /// As a beacon attestation would spell it.
    pub function: String,
    /// The SHA-256 of the very file that was probed.
    pub binary_digest: Digest,
    /// How a call would have been seen.
    pub kind: Kind,
    /// How long the probe was on.
    pub armed_ms: u64,
    /// Whether every call since the probe was set in this window would have been seen.
    pub complete: bool,
    /// Whether it was, or may have been, also inlined where no probe sees it. Then it is not complete.
    pub inlined: bool,
}

impl Silent {
    /// A watch that is neither complete nor of an inlined function, until those fields are set.
    pub fn new(function: String, binary_digest: Digest, kind: Kind, armed_ms: u64) -> Self {
        Self { function, binary_digest, kind, armed_ms, complete: false, inlined: false }
    }
}

/// A function that had no probe.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Unwatched {
    /// As a beacon attestation would spell it.
    pub function: String,
    /// Why.
    pub reason: Reason,
}

impl Unwatched {
    /// The entry for a function and a reason.
    pub fn new(function: String, reason: Reason) -> Self {
        Self { function, reason }
    }
}

/// Why a function had no probe.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reason {
    /// It was inlined into all its callers.
    Inlined,
    /// No symbol has that name. Its code may still be there, stripped or inlined with no record.
    NotFound,
    /// A probe would be unsafe or would count wrongly, or the file cannot be read. Reasons of later
    /// releases read as this too.
    #[serde(other)]
    Refused,
}

impl WatchReport {
    /// A report that lists nothing yet, signed at the end of `window`.
    pub fn new(
        artifact_id: ArtifactId,
        environment_id: EnvironmentId,
        producer: String,
        window: std::ops::Range<Timestamp>,
    ) -> Self {
        Self {
            artifact_id,
            environment_id,
            window_start: window.start,
            window_end: window.end,
            timestamp: window.end,
            producer,
            silent: Vec::new(),
            unwatched: Vec::new(),
        }
    }

    /// The same entries, in as many reports as it takes for each to be small.
    #[doc(hidden)]
    pub fn split(mut self) -> Vec<Self> {
        let (silent, unwatched) = (std::mem::take(&mut self.silent), std::mem::take(&mut self.unwatched));
        let (mut reports, mut room) = (Vec::new(), 0);
        let mut place_for = |reports: &mut Vec<Self>, function: &str| {
            let size = ENTRY_BYTES + 2 * function.len();
            if size > room {
                reports.push(self.clone());
                room = LIST_BYTES;
            }
            room = room.saturating_sub(size);
            reports.len() - 1
        };
        for entry in silent {
            let place = place_for(&mut reports, &entry.function);
            reports[place].silent.push(entry);
        }
        for entry in unwatched {
            let place = place_for(&mut reports, &entry.function);
            reports[place].unwatched.push(entry);
        }
        reports
    }
}

impl Predicate for WatchReport {
    const TYPE: &'static str = "execproof/watchReport@v1";

    fn artifact(&self) -> ArtifactId {
        self.artifact_id
    }

    fn check(&self) -> Result<(), String> {
        let length = self.window_end.since(self.window_start).as_millis();
        let problem = if self.window_end < self.window_start {
            "window_end is before window_start"
        } else if self.silent.iter().any(|entry| u128::from(entry.armed_ms) > length) {
            "an armed_ms is longer than the window"
        } else if self.silent.iter().any(|entry| entry.complete && entry.inlined) {
            "the watch of an inlined function cannot be complete"
        } else if self.silent.iter().any(|entry| entry.kind == Kind::Reported) {
            "what clients report is not watched"
        } else {
            return Ok(());
        };
        Err(problem.to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report() -> WatchReport {
        let window = Timestamp::from_unix_millis(1000)..Timestamp::from_unix_millis(3000);
        WatchReport::new(ArtifactId(Digest::of(b"app")), "prod".parse().unwrap(), "a.1".into(), window)
    }

    fn silent(function: String, armed_ms: u64) -> Silent {
        Silent::new(function, Digest::of(b"app"), Kind::FunctionEntry, armed_ms)
    }

    #[test]
    fn a_long_report_is_split_into_small_ones_that_hold_every_entry() {
        let (mut whole, mut random) = (report(), fastrand::Rng::with_seed(8));
        whole.silent = (0..900).map(|_| silent("\"".repeat(random.usize(1..=1024)), 5)).collect();
        whole.unwatched =
            (0..900).map(|number| Unwatched::new(number.to_string(), Reason::NotFound)).collect();
        let parts = whole.clone().split();
        assert!(parts.iter().all(|part| serde_json::to_vec(part).unwrap().len() < LIST_BYTES + 1024));
        assert!(parts.iter().flat_map(|part| &part.silent).eq(&whole.silent));
        assert!(parts.iter().flat_map(|part| &part.unwatched).eq(&whole.unwatched));
        assert_eq!(report().split(), []);
    }

    #[test]
    fn a_report_cannot_claim_more_than_its_window_or_its_probe_allows() {
        let check = |entry| WatchReport { silent: vec![entry], ..report() }.check();
        assert_eq!(check(silent("f".into(), 2000)), Ok(()));
        assert!(check(silent("f".into(), 2001)).is_err());
        assert!(check(Silent { complete: true, inlined: true, ..silent("f".into(), 1) }).is_err());
    }
}
