//! Evidence from a recorded Windows trace. It passes the decoder and the batching rules that live events do, and every
//! predicate says that it was imported.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::ensure;
use execproof_evidence::beacon::batch::{Batcher, Moment, Settings};
use execproof_evidence::beacon::window::Stream;
use execproof_evidence::beacon::{BeaconAttestation, Import, Kind};
use execproof_evidence::execution::{ExecutionEvidence, Inputs, Trace};
use execproof_evidence::keys::PrivateKey;
use execproof_evidence::{ArtifactId, EnvironmentId, Timestamp};
use execproof_platform::etw::{Recording, Replayed, Seen};
use execproof_platform::{Captured, Plan, Status};

use crate::observe::folder;
use crate::pipeline::{Keys, Limits};
use crate::store::Entry;

/// How far ahead of ours the recorded host's clock may have been.
const CLOCK_SKEW: Duration = Duration::from_secs(300);
const MAX_ATTESTATIONS: usize = 50_000;

/// What to look for, and how to batch it.
#[derive(Debug, Clone, Default)]
pub struct Rules {
    pub plan: Plan,
    pub settings: Settings,
    pub(crate) limits: Limits,
    /// Copies of files that the recorded host had loaded.
    pub copies: Vec<PathBuf>,
}

/// Predicates that lack only their producer.
#[derive(Debug)]
pub struct Imported {
    pub beacons: Vec<BeaconAttestation>,
    pub traces: Vec<(Trace, Inputs)>,
    pub files: BTreeMap<ArtifactId, Seen>,
    pub status: Status,
}

impl Rules {
    pub fn new(plan: Plan, copies: Vec<PathBuf>) -> Self {
        Self { plan, copies, ..Self::default() }
    }

    pub fn apply(self, recording: &Recording, environment: &EnvironmentId) -> anyhow::Result<Imported> {
        let (now, end) = (Timestamp::from(SystemTime::now()), recording.end());
        ensure!(
            end.since(now) <= CLOCK_SKEW,
            "it ends in the future, at {end}; one of the two clocks is wrong"
        );
        let (mut batcher, mut windows, mut captures) =
            (Batcher::new(self.settings, 1), Vec::new(), Vec::new());
        let mut earlier: Option<Moment> = None;
        let Replayed { status, files } = recording.replay(self.plan, self.copies, |report| {
            // A recording may be silent for hours, and no window is to span that.
            if let Some(then) = earlier
                .replace(report.now)
                .filter(|then| report.now.steady > then.steady + self.settings.window)
            {
                windows.extend(batcher.close_all(then));
            }
            for (subject, reading) in &report.sightings {
                windows.extend(batcher.observe(
                    &crate::pipeline::stream(subject, environment),
                    reading,
                    report.now,
                ));
            }
            windows.extend(batcher.close_due(report.now));
            windows.truncate(MAX_ATTESTATIONS + 1);
            captures.extend(report.captures);
        });
        ensure!(
            windows.len() + captures.len() <= MAX_ATTESTATIONS,
            "it would make over {MAX_ATTESTATIONS} attestations"
        );

        let mark = |artifact| {
            let is_hashed = files.get(&artifact).is_some_and(|file| file.is_hashed);
            Import::new(recording.digest, is_hashed, recording.totals.lost_events)
        };
        let (mut beacons, mut numbered) = (Vec::new(), HashMap::<Stream, u64>::new());
        for mut window in windows {
            let last = numbered.entry(window.stream.clone()).or_default();
            window.renumber_after(*last);
            *last = window.last_sequence;
            let (import, mut beacon) = (mark(window.stream.artifact), window.into_predicate(now));
            beacon.observation.binary_digest.take_if(|_| !import.file_hashed);
            beacon.observation.imported = Some(import);
            beacons.push(beacon);
        }
        let mut traces = Vec::new();
        for Captured { artifact, source, window, capture } in captures {
            let trace = Trace::new(artifact, environment.clone(), source, window, &capture)?;
            if trace.hit_count() >= self.limits.min_events.max(1) {
                let mut inputs = Inputs::new(
                    Kind::SampledInFunction,
                    self.limits.max_hot_symbols,
                    String::new(),
                    now.max(trace.end),
                );
                inputs.imported = Some(mark(artifact));
                traces.push((trace, inputs));
            }
        }
        beacons.sort_by(|one, other| {
            (one.artifact_id, &one.beacon_function).cmp(&(other.artifact_id, &other.beacon_function))
        });
        traces.sort_by_key(|(trace, _)| trace.artifact_id);
        Ok(Imported { beacons, traces, files, status })
    }
}

impl Imported {
    /// Each import numbers its sequences from 1, and so is a producer of its own, below `author`.
    pub(crate) fn sign(&self, author: &str, keys: &mut Keys) -> anyhow::Result<Vec<Entry>> {
        let (producer, mut entries) = (format!("{author}.import-{:016x}", fastrand::u64(..)), Vec::new());
        for mut beacon in self.beacons.iter().cloned() {
            beacon.observation.producer.clone_from(&producer);
            let (artifact, signed_at) = (beacon.artifact_id, beacon.timestamp);
            entries.push(Entry::new(artifact, keys.sign(beacon, signed_at)?, None));
        }
        for (trace, inputs) in &self.traces {
            let mut inputs = inputs.clone();
            inputs.producer.clone_from(&producer);
            let evidence = ExecutionEvidence::new(trace, inputs)?;
            let signed_at = evidence.timestamp;
            entries.push(Entry::new(
                trace.artifact_id,
                keys.sign(evidence, signed_at)?,
                Some(trace.to_bytes()?),
            ));
        }
        Ok(entries)
    }

    /// Writes what `observe` would.
    pub fn write(&self, key: PrivateKey, out: &std::path::Path) -> anyhow::Result<()> {
        folder::prepare(out, key.public_key())?;
        for (number, entry) in (1..).zip(self.sign("trace", &mut Keys::Given(key.into()))?) {
            folder::write(out, number, &entry)?;
        }
        Ok(())
    }
}
