//! Verified attestations, and the sums that tests take over them.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use execproof_evidence::beacon::BeaconAttestation;
use execproof_evidence::dsse::Envelope;
use execproof_evidence::execution::{ExecutionEvidence, Trace};
use execproof_evidence::keys::PublicKey;
use execproof_evidence::{ArtifactId, Digest};

#[derive(Debug, Clone, Default)]
pub struct Attestations(pub Vec<BeaconAttestation>);

/// Verifies all that `observe` wrote to `folder`.
pub fn read_folder(folder: &Path) -> Attestations {
    let key = std::fs::read(folder.join("public-key.pem")).unwrap();
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let envelopes =
        paths.filter(|path| path.to_string_lossy().ends_with(".dsse.json") && !trace_beside(path).exists());
    Attestations(envelopes.map(|path| verify(&std::fs::read(path).unwrap(), &key)).collect())
}

/// The execution evidence in `folder`, each verified, with the trace beside it that it must follow from.
pub fn read_executions(folder: &Path) -> Vec<(ExecutionEvidence, Trace)> {
    let keys = folder
        .join("keys")
        .read_dir()
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap().path())
        .chain([folder.join("public-key.pem")]);
    let keys: Vec<PublicKey> =
        keys.filter_map(|path| PublicKey::from_pem(&std::fs::read(path).ok()?).ok()).collect();
    let paths = folder.read_dir().into_iter().flatten().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| {
        let envelope = Envelope::parse(&std::fs::read(&path).unwrap()).unwrap();
        let verified = keys.iter().find_map(|key| envelope.clone().verify(key).ok()).unwrap();
        let predicate = verified.statement::<ExecutionEvidence>().unwrap().content().predicate.clone();
        let bytes = std::fs::read(trace_beside(&path)).unwrap();
        assert_eq!(Digest::of(&bytes), predicate.trace_digest);
        let trace = Trace::parse(&bytes).unwrap();
        assert!(predicate.follows_from(&trace));
        (predicate, trace)
    };
    paths
        .filter(|path| path.to_string_lossy().ends_with(".dsse.json") && trace_beside(path).exists())
        .map(read)
        .collect()
}

fn trace_beside(envelope: &Path) -> PathBuf {
    envelope.with_extension("").with_extension("trace.json")
}

pub(crate) fn verify(envelope: &[u8], key_pem: &[u8]) -> BeaconAttestation {
    let verified = Envelope::parse(envelope).unwrap().verify(&PublicKey::from_pem(key_pem).unwrap()).unwrap();
    verified.statement::<BeaconAttestation>().unwrap().content().predicate.clone()
}

impl Attestations {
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
