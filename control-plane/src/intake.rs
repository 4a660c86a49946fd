//! Judges an uploaded envelope: is it this agent's own word about its own environment?

use execproof_evidence::Timestamp;
use execproof_evidence::dsse::{Envelope, EnvelopeError};
use execproof_evidence::execution::{ExecutionEvidence, MAX_TRACE_BYTES, Trace};
use execproof_evidence::trust::{self, Role, TrustError, TrustRoot};
use execproof_proto::{MAX_UPLOAD_ENVELOPE_BYTES, v1};

use crate::store::{AgentIdentity, Attestation};

/// Why an envelope will never be accepted.
#[derive(Debug, thiserror::Error)]
pub enum Rejection {
    #[error("malformed: {0}")]
    Malformed(String),
    #[error("tampered: the signature does not match, so the envelope was changed after it was signed")]
    Tampered,
    #[error("unknown signer: {0}")]
    UnknownSigner(String),
    #[error("wrong time: {0}")]
    WrongTime(TrustError),
    #[error(transparent)]
    Unauthorised(TrustError),
    #[error("not observed: binary_digest is missing, so it does not say which file was probed")]
    NoBinaryDigest,
    #[error("bad trace: {0}")]
    BadTrace(String),
}

impl From<TrustError> for Rejection {
    fn from(error: TrustError) -> Self {
        match error {
            TrustError::Envelope(EnvelopeError::Tampered(_)) => Self::Tampered,
            TrustError::Statement(_) => malformed(error),
            TrustError::Unauthorised(_) => Self::Unauthorised(error),
            TrustError::OutsideKeyLife { .. } | TrustError::Backdated { .. } | TrustError::Revoked { .. } => {
                Self::WrongTime(error)
            }
            _ => Self::UnknownSigner(error.to_string()),
        }
    }
}

/// The server keeps only what an auditor's check of the same envelope would pass.
pub fn judge(
    upload: &v1::Attestation,
    agent: &AgentIdentity,
    root: &TrustRoot,
    now: Timestamp,
) -> Result<Attestation, Rejection> {
    if upload.envelope.len() > MAX_UPLOAD_ENVELOPE_BYTES {
        let limit = MAX_UPLOAD_ENVELOPE_BYTES >> 10;
        return Err(Rejection::Malformed(format!("the envelope is larger than {limit} KiB")));
    }
    let attested = root.verify(Envelope::parse(&upload.envelope).map_err(malformed)?, Some(now))?;
    if !matches!(&attested.signer.role, Role::Agent { id, .. } if *id == agent.id.0) {
        return Err(Rejection::UnknownSigner(format!("agent {} did not certify its key", agent.id)));
    }
    match attested.attestation {
        trust::Attestation::Beacon(beacon) => {
            let seen = &beacon.content().predicate.observation;
            if seen.binary_digest.is_none() && seen.imported.is_none() {
                return Err(Rejection::NoBinaryDigest);
            }
            Ok(Attestation::Beacon(beacon))
        }
        trust::Attestation::Execution(execution) => {
            let trace = canonical_trace(&execution.content().predicate, &upload.trace)
                .map_err(Rejection::BadTrace)?;
            Ok(Attestation::Execution(execution, trace))
        }
        trust::Attestation::Watch(report) => Ok(Attestation::Watch(report)),
        _ => Err(Rejection::Malformed("this server does not keep attestations of its type".to_owned())),
    }
}

/// The very bytes that `trace_digest` names, however the upload spaced them.
fn canonical_trace(predicate: &ExecutionEvidence, uploaded: &[u8]) -> Result<Vec<u8>, String> {
    if !(1..=MAX_TRACE_BYTES).contains(&uploaded.len()) {
        return Err(format!(
            "execution evidence must come with its trace, of at most {} MiB",
            MAX_TRACE_BYTES >> 20
        ));
    }
    let trace = Trace::parse(uploaded).map_err(|error| error.to_string())?;
    if !predicate.follows_from(&trace) {
        return Err("the predicate does not follow from it".to_owned());
    }
    trace.to_bytes().map_err(|error| error.to_string())
}

fn malformed(error: impl std::error::Error) -> Rejection {
    Rejection::Malformed(error.to_string())
}
