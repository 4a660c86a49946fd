//! Verified attestations, and the sums that tests take over them.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use execproof_evidence::beacon::BeaconAttestation;
use execproof_evidence::dsse::Envelope;
use execproof_evidence::execution::{ExecutionEvidence, Trace};
use execproof_evidence::keys::PublicKey;
use execproof_evidence::statement::{Predicate, StatementError};
use execproof_evidence::watch::WatchReport;
use execproof_evidence::{ArtifactId, Digest};

#[derive(Debug, Clone, Default)]
pub struct Attestations(pub Vec<BeaconAttestation>);

/// The beacon attestations that `observe` or `evidence export` wrote to `folder`, each verified.
pub fn read_folder(folder: &Path) -> Attestations {
    Attestations(read_all(folder).map(|(_, beacon)| beacon).collect())
}

pub fn read_watch_reports(folder: &Path) -> Vec<WatchReport> {
    read_all(folder).map(|(_, report)| report).collect()
}

/// The execution evidence in `folder`, each verified, with the trace beside it that it must follow from.
pub fn read_executions(folder: &Path) -> Vec<(ExecutionEvidence, Trace)> {
    let with_trace = |(path, predicate): (PathBuf, ExecutionEvidence)| {
        let bytes = std::fs::read(trace_beside(&path)).unwrap();
        assert_eq!(Digest::of(&bytes), predicate.trace_digest);
        let trace = Trace::parse(&bytes).unwrap();
        assert!(predicate.follows_from(&trace));
        (predicate, trace)
    };
    read_all(folder).map(with_trace).collect()
}

/// Verifies every envelope in `folder` with the keys there, and gives those of one type.
fn read_all<P: Predicate + Clone>(folder: &Path) -> impl Iterator<Item = (PathBuf, P)> {
    let entries = |folder: &Path| folder.read_dir().into_iter().flatten().map(|entry| entry.unwrap().path());
    let keys = entries(&folder.join("keys")).chain([folder.join("public-key.pem")]);
    let keys: Vec<PublicKey> =
        keys.filter_map(|path| PublicKey::from_pem(&std::fs::read(path).ok()?).ok()).collect();
    entries(folder).filter(|path| path.to_string_lossy().ends_with(".dsse.json")).filter_map(move |path| {
        let envelope = Envelope::parse(&std::fs::read(&path).unwrap()).unwrap();
        match keys.iter().find_map(|key| envelope.clone().verify(key).ok()).unwrap().statement::<P>() {
            Err(StatementError::OtherType { field: "predicateType", .. }) => None,
            statement => Some((path, statement.unwrap().content().predicate.clone())),
        }
    })
}

fn trace_beside(envelope: &Path) -> PathBuf {
    envelope.with_extension("").with_extension("trace.json")
}

pub fn verify_beacon(envelope: &[u8], key_pem: &[u8]) -> BeaconAttestation {
    let verified = Envelope::parse(envelope).unwrap().verify(&PublicKey::from_pem(key_pem).unwrap()).unwrap();
    verified.statement::<BeaconAttestation>().unwrap().content().predicate.clone()
}

impl Attestations {
    /// Verifies what `evidence list --json --type beacon` printed.
    pub fn from_listing(listed: &serde_json::Value) -> Self {
        let check = |item: &serde_json::Value| {
            verify_beacon(
                item["envelope"].to_string().as_bytes(),
                item["public_key"].as_str().unwrap().as_bytes(),
            )
        };
        Self(listed.as_array().unwrap().iter().map(check).collect())
    }

    pub fn of_function(&self, function: &str) -> Self {
        Self(self.0.iter().filter(|beacon| beacon.beacon_function == function).cloned().collect())
    }

    pub fn of_artifact(&self, artifact: ArtifactId) -> Self {
        Self(self.0.iter().filter(|beacon| beacon.artifact_id == artifact).cloned().collect())
    }

    pub fn hits(&self) -> u64 {
        self.0.iter().map(|beacon| beacon.observation.hit_count).sum()
    }

    pub fn events(&self) -> u64 {
        self.0.iter().map(|beacon| beacon.beacon_count).sum()
    }

    pub fn gaps(&self) -> u64 {
        self.0.iter().map(|beacon| beacon.sequence_gaps).sum()
    }

    /// The hits, and whether every window calls its count exact.
    pub fn count(&self) -> (u64, bool) {
        (self.hits(), self.0.iter().all(|beacon| beacon.observation.count_exact))
    }

    /// Checks that each sequence runs from 1 with no number signed twice and no attestation missing.
    #[track_caller]
    pub fn assert_whole_sequences(&self) {
        let mut sorted: Vec<_> = self.0.iter().collect();
        sorted.sort_by_key(|beacon| beacon.first_sequence);
        let mut last = HashMap::new();
        for beacon in sorted {
            let sequence = (&beacon.observation.producer, beacon.artifact_id, &beacon.beacon_function);
            assert_eq!(
                beacon.first_sequence,
                last.insert(sequence, beacon.last_sequence).unwrap_or(0) + 1,
                "{beacon:?}"
            );
        }
    }
}
