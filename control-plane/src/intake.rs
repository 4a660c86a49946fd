//! Judges an uploaded envelope: is it this agent's own word about its own environment?

use execproof_evidence::EnvironmentId;
use execproof_evidence::beacon::{BeaconAttestation, Kind};
use execproof_evidence::dsse::{Envelope, EnvelopeError, Payload, Verified};
use execproof_evidence::execution::{ExecutionEvidence, MAX_TRACE_BYTES, Trace};
use execproof_evidence::keys::PublicKey;
use execproof_evidence::statement::{Predicate, StatementError};
use execproof_evidence::text::quoted;
use execproof_proto::{MAX_UPLOAD_ENVELOPE_BYTES, v1};

use crate::ids::AgentId;
use crate::store::{AgentIdentity, Attestation};

/// Why an envelope will never be accepted. Clocks are not judged: late or skewed evidence is still evidence.
#[derive(Debug, thiserror::Error)]
pub enum Rejection {
    #[error("malformed: {0}")]
    Malformed(String),
    #[error("tampered: the signature does not match, so the envelope was changed after it was signed")]
    Tampered,
    #[error("unknown signer: no signature is by a key that agent {0} enrolled")]
    UnknownSigner(AgentId),
    #[error("wrong environment: it is signed for \"{signed}\", but this agent joined \"{joined}\"")]
    OtherEnvironment { signed: EnvironmentId, joined: EnvironmentId },
    #[error("wrong producer: {} does not start with \"{agent}.\"", quoted(producer))]
    OtherProducer { producer: String, agent: AgentId },
    #[error("not observed: kind \"reported\" is for clients, and an agent signs only what it saw")]
    Reported,
    #[error("not observed: binary_digest is missing, so it does not say which file was probed")]
    NoBinaryDigest,
    #[error("bad trace: {0}")]
    BadTrace(String),
}

pub fn judge(
    upload: &v1::Attestation,
    agent: &AgentIdentity,
    keys: &[PublicKey],
) -> Result<Attestation, Rejection> {
    if upload.envelope.len() > MAX_UPLOAD_ENVELOPE_BYTES {
        let limit = MAX_UPLOAD_ENVELOPE_BYTES >> 10;
        return Err(Rejection::Malformed(format!("the envelope is larger than {limit} KiB")));
    }
    let verified = verify(&Envelope::parse(&upload.envelope).map_err(malformed)?, agent, keys)?;
    match verified.clone().statement::<BeaconAttestation>() {
        Ok(beacon) => {
            let BeaconAttestation { environment_id, observation, .. } = &beacon.content().predicate;
            check_author(agent, environment_id, &observation.producer, observation.kind)?;
            observation.binary_digest.ok_or(Rejection::NoBinaryDigest)?;
            Ok(Attestation::Beacon(beacon))
        }
        Err(StatementError::OtherType { found, .. }) if found == ExecutionEvidence::TYPE => {
            let execution = verified.statement::<ExecutionEvidence>().map_err(malformed)?;
            let predicate @ ExecutionEvidence { environment_id, observation, .. } =
                &execution.content().predicate;
            check_author(agent, environment_id, &observation.producer, observation.kind)?;
            let trace = canonical_trace(predicate, &upload.trace).map_err(Rejection::BadTrace)?;
            Ok(Attestation::Execution(execution, trace))
        }
        Err(error) => Err(malformed(error)),
    }
}

fn check_author(
    agent: &AgentIdentity,
    environment: &EnvironmentId,
    producer: &str,
    kind: Kind,
) -> Result<(), Rejection> {
    if *environment != agent.scope.environment {
        Err(Rejection::OtherEnvironment {
            signed: environment.clone(),
            joined: agent.scope.environment.clone(),
        })
    } else if !agent.id.owns_producer(producer) {
        Err(Rejection::OtherProducer { producer: producer.to_owned(), agent: agent.id.clone() })
    } else if kind == Kind::Reported {
        Err(Rejection::Reported)
    } else {
        Ok(())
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

fn verify(
    envelope: &Envelope,
    agent: &AgentIdentity,
    keys: &[PublicKey],
) -> Result<Verified<Payload>, Rejection> {
    let mut rejection = Rejection::UnknownSigner(agent.id.clone());
    for key in keys {
        match envelope.clone().verify(key) {
            Ok(verified) => return Ok(verified),
            Err(EnvelopeError::Tampered(_)) => rejection = Rejection::Tampered,
            Err(_) => {}
        }
    }
    Err(rejection)
}

fn malformed(error: impl std::error::Error) -> Rejection {
    Rejection::Malformed(error.to_string())
}
