//! Judges an uploaded envelope: is it this agent's own word about its own environment?

use execproof_evidence::EnvironmentId;
use execproof_evidence::beacon::{BeaconAttestation, Kind};
use execproof_evidence::dsse::{Envelope, EnvelopeError, Payload, Verified};
use execproof_evidence::keys::PublicKey;
use execproof_evidence::statement::Statement;
use execproof_evidence::text::quoted;
use execproof_proto::MAX_UPLOAD_ENVELOPE_BYTES;

use crate::ids::AgentId;
use crate::store::AgentIdentity;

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
}

pub fn judge(
    envelope: &[u8],
    agent: &AgentIdentity,
    keys: &[PublicKey],
) -> Result<Verified<Statement<BeaconAttestation>>, Rejection> {
    if envelope.len() > MAX_UPLOAD_ENVELOPE_BYTES {
        let limit = MAX_UPLOAD_ENVELOPE_BYTES >> 10;
        return Err(Rejection::Malformed(format!("the envelope is larger than {limit} KiB")));
    }
    let envelope = Envelope::parse(envelope).map_err(malformed)?;
    let verified = verify(&envelope, agent, keys)?.statement::<BeaconAttestation>().map_err(malformed)?;
    let BeaconAttestation { environment_id, observation, .. } = &verified.content().predicate;
    if *environment_id != agent.scope.environment {
        Err(Rejection::OtherEnvironment {
            signed: environment_id.clone(),
            joined: agent.scope.environment.clone(),
        })
    } else if !agent.id.owns_producer(&observation.producer) {
        Err(Rejection::OtherProducer { producer: observation.producer.clone(), agent: agent.id.clone() })
    } else if observation.kind == Kind::Reported {
        Err(Rejection::Reported)
    } else if observation.binary_digest.is_none() {
        Err(Rejection::NoBinaryDigest)
    } else {
        Ok(verified)
    }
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
