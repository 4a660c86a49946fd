//! Gathers what stayed silent, and what had no probe, into a watch report for each artifact.

use std::collections::BTreeMap;

use execproof_evidence::beacon::batch::Moment;
use execproof_evidence::watch::{Silent, WatchReport};
use execproof_evidence::{ArtifactId, EnvironmentId};
use execproof_platform::{Silence, Watched};

pub(super) fn reports(watched: Watched, now: Moment, environment: &EnvironmentId) -> Vec<WatchReport> {
    let mut reports: BTreeMap<ArtifactId, WatchReport> = BTreeMap::new();
    let empty = |artifact| WatchReport::new(artifact, environment.clone(), String::new(), now.wall..now.wall);
    for Silence { subject, since, armed, complete, inlined } in watched.silences {
        let report = reports.entry(subject.artifact).or_insert_with(|| empty(subject.artifact));
        let start = now.wall.minus(now.steady.saturating_sub(since));
        report.window_start = report.window_start.min(start);
        let armed_ms = armed.min(now.wall.since(start)).as_millis() as u64;
        let mut entry =
            Silent::new(subject.function.to_string(), subject.binary_digest, subject.kind, armed_ms);
        (entry.complete, entry.inlined) = (complete, inlined);
        report.silent.push(entry);
    }
    for (artifact, entry) in watched.unwatched {
        reports.entry(artifact).or_insert_with(|| empty(artifact)).unwatched.push(entry);
    }
    let finish = |mut report: WatchReport| {
        report.silent.sort_by(|one, other| {
            (&one.function, one.binary_digest).cmp(&(&other.function, other.binary_digest))
        });
        report.split()
    };
    reports.into_values().flat_map(finish).collect()
}
