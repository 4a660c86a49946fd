//! Verifying the runtime evidence of a bundle with the keys that lie beside it.

use std::collections::{BTreeMap, HashMap};
use std::num::NonZeroUsize;

use execproof_evidence::dsse::{Envelope, EnvelopeError, Payload, Verified};
use execproof_evidence::execution::ExecutionEvidence;
use execproof_evidence::keys::PublicKey;
use execproof_evidence::statement::{Predicate, StatementError};
use execproof_evidence::trust::{Attestation, Receipt, TrustRoot};
use execproof_evidence::watch::WatchReport;
use execproof_evidence::{ArtifactId, Digest};
use serde_json::Value;

use super::EvaluationError;
use super::documents::{ATTESTATIONS, Documents, KEYS, RECEIPTS, TRUST_ROOT};
use super::workers::Workers;
use crate::runtime::Witness;

/// An envelope that names none of the keys is tried with this many, so the work stays linear.
const MAX_GUESSED_KEYS: usize = 64;
const JOB_ENVELOPES: usize = 256;

/// What became of the evidence.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct EvidenceReport {
    pub verified: u64,
    /// Of those that verified.
    pub about_other_artifacts: u64,
    /// Each file that does not count, and why.
    pub rejected: Vec<(String, String)>,
}

#[derive(Debug, Default)]
pub(super) struct Evidence {
    pub witnesses: Vec<Witness>,
    /// By their paths in the bundle.
    pub rejected: Vec<(String, String)>,
}

enum Anchor<'a> {
    /// With the receipts, by the attestation that each claims to be for.
    Root(TrustRoot, HashMap<Digest, Vec<&'a [u8]>>),
    Keys(BTreeMap<Digest, PublicKey>),
}

impl Evidence {
    pub fn verify(documents: &Documents, threads: NonZeroUsize) -> Result<Self, EvaluationError> {
        let mut evidence = Self::default();
        let anchor = Anchor::read(documents, &mut evidence.rejected)?;
        let files: Vec<_> = documents.under(ATTESTATIONS).collect();
        let check =
            |files: &[(&str, &[u8])]| files.iter().map(|(_, bytes)| anchor.verify(bytes)).collect::<Vec<_>>();
        let results = std::thread::scope(|scope| {
            let (mut workers, mut results) = (Workers::new(scope, threads), Vec::new());
            for job in files.chunks(JOB_ENVELOPES) {
                results.extend(workers.start(0, move || check(job)).map_err(EvaluationError::refused)?);
            }
            results.extend(std::iter::from_fn(|| workers.next_result()));
            Ok::<_, EvaluationError>(results)
        })?;
        for ((path, _), result) in files.iter().zip(results.into_iter().flatten()) {
            match result {
                Ok(witness) => evidence.witnesses.push(witness),
                Err(reason) => evidence.rejected.push(((*path).to_owned(), reason)),
            }
        }
        Ok(evidence)
    }

    pub fn report(&self, documents: &Documents, subject: ArtifactId) -> EvidenceReport {
        let others = self.witnesses.iter().filter(|witness| witness.attestation.artifact() != subject);
        EvidenceReport {
            verified: self.witnesses.len() as u64,
            about_other_artifacts: others.count() as u64,
            rejected: self.rejections(documents),
        }
    }

    /// Each file that did not verify, by the name that its user knows, with the reason.
    pub fn rejections(&self, documents: &Documents) -> Vec<(String, String)> {
        let named = |(path, reason): &(String, String)| {
            (documents.name((path, documents.get(path).unwrap_or_default())), reason.clone())
        };
        self.rejected.iter().map(named).collect()
    }
}

impl<'a> Anchor<'a> {
    fn read(documents: &'a Documents, rejected: &mut Vec<(String, String)>) -> Result<Self, EvaluationError> {
        let Some(pem) = documents.get(TRUST_ROOT) else {
            let keys = documents.under(KEYS).map(|file| {
                PublicKey::from_pem(file.1)
                    .map(|key| (key.id(), key))
                    .map_err(|error| documents.fault(file, error))
            });
            return keys.collect::<Result<_, _>>().map(Self::Keys);
        };
        let root = TrustRoot::from_pem(pem).map_err(|error| documents.fault((TRUST_ROOT, pem), error))?;
        let mut receipts = HashMap::<_, Vec<_>>::new();
        for (path, bytes) in documents.under(RECEIPTS) {
            let envelope = Envelope::parse(bytes).ok();
            match envelope
                .and_then(|one| serde_json::from_slice::<Receipt>(&one.unverified_payload().bytes).ok())
            {
                Some(receipt) => receipts.entry(receipt.attestation).or_default().push(bytes),
                None => rejected.push((path.to_owned(), "it is not a receipt".to_owned())),
            }
        }
        Ok(Self::Root(root, receipts))
    }

    fn verify(&self, bytes: &[u8]) -> Result<Witness, String> {
        let envelope = Envelope::parse(bytes).map_err(|error| error.to_string())?;
        match self {
            Self::Root(root, receipts) => {
                let receipts = receipts.get(&Digest::of(&envelope.unverified_payload().bytes));
                under_root(root, envelope, receipts.map_or(&[], Vec::as_slice))
            }
            Self::Keys(keys) => {
                let attestation = read(with_keys(keys, &envelope)?).map_err(|error| error.to_string())?;
                Ok(Witness { attestation, agent: None })
            }
        }
    }
}

/// Every receipt must hold, since a later one may tell of a revocation.
fn under_root(root: &TrustRoot, envelope: Envelope, receipts: &[&[u8]]) -> Result<Witness, String> {
    let mut received = None;
    for receipt in receipts {
        let receipt = Envelope::parse(receipt).map_err(|error| error.to_string())?;
        received =
            Some(root.verify_with_receipt(envelope.clone(), receipt).map_err(|error| error.to_string())?.0);
    }
    if let Some(attested) = received {
        return Ok(attested.into());
    }
    let attested = root.verify(envelope, None).map_err(|error| error.to_string())?;
    match attested.signer.revoked_from {
        // Whoever stole the agent's key can write any signing time.
        Some(from) => {
            Err(format!("its agent is revoked from {from} on, and no receipt shows that it came earlier"))
        }
        None => Ok(attested.into()),
    }
}

fn with_keys(keys: &BTreeMap<Digest, PublicKey>, envelope: &Envelope) -> Result<Verified<Payload>, String> {
    let named = envelope.key_hints().filter_map(|hint| keys.get(&hint));
    let mut reason = "none of the keys signed it".to_owned();
    for key in named.chain(keys.values().take(MAX_GUESSED_KEYS)) {
        match envelope.clone().verify(key) {
            Ok(verified) => return Ok(verified),
            Err(error @ EnvelopeError::Tampered(_)) => reason = error.to_string(),
            Err(_) => {}
        }
    }
    Err(reason)
}

fn read(verified: Verified<Payload>) -> Result<Attestation, StatementError> {
    let json: Value = serde_json::from_slice(&verified.content().bytes).unwrap_or_default();
    match json["predicateType"].as_str() {
        Some(ExecutionEvidence::TYPE) => verified.statement().map(Attestation::Execution),
        Some(WatchReport::TYPE) => verified.statement().map(Attestation::Watch),
        _ => verified.statement().map(Attestation::Beacon),
    }
}
