//! Judging evidence by one trust root, at the time it was signed.
//!
//! A root certifies a long-lived key of each agent and of the server. That key signs no evidence: it
//! certifies signing keys that live for hours, and needs no network to do so. An envelope carries both
//! certificates, so it and the root are all that a verifier needs.

mod certificate;
#[doc(hidden)]
pub mod issue;
mod receipt;
mod root;

use std::sync::Arc;
use std::time::Duration;

pub use self::receipt::Receipt;
pub use self::root::TrustRoot;
use crate::beacon::{BeaconAttestation, Kind};
use crate::dsse::{EnvelopeError, Payload, Verified};
use crate::execution::ExecutionEvidence;
use crate::keys::PublicKey;
use crate::keys::seal::Seal;
use crate::statement::{Predicate, Statement, StatementError};
use crate::watch::WatchReport;
use crate::{ArtifactId, EnvironmentId, Timestamp};

/// The most root certificates in one trust root.
pub const MAX_ROOTS: usize = 256;
/// A signing key's certificate must last less than this.
pub const MAX_KEY_LIFE: Duration = Duration::from_secs(24 * 3600);
/// How long after its signing time evidence may reach the server. A stolen key can backdate no further.
pub const MAX_DELIVERY_DELAY: Duration = Duration::from_secs(35 * 24 * 3600);

/// Why evidence is not to be trusted.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TrustError {
    /// The trust root itself cannot be used, so nothing was judged.
    #[error("not a trust root: {0}")]
    Root(String),
    /// The envelope carries no certificate.
    #[error(
        "it carries no certificate, so no root vouches for it; check it with its signer's public key instead"
    )]
    Uncertified,
    /// A certificate is damaged, or not fit for its place in the chain.
    #[error("bad certificate: {0}")]
    Certificate(String),
    /// The chain ends in another root.
    #[error(
        "its certificates do not lead to this trust root; if the root was rotated, get the server's present trust-root.pem"
    )]
    OtherRoot,
    /// The signing time is outside the life of a certificate.
    #[error("it was signed at {signed_at}, outside the life of its key, from {from} to {until}")]
    OutsideKeyLife {
        /// What the evidence says.
        signed_at: Timestamp,
        /// The start of the key's life.
        from: Timestamp,
        /// Its end.
        until: Timestamp,
    },
    /// It was signed or delivered after its agent's revocation took effect.
    #[error("its agent is revoked from {from} on, and it was {what} at {at}")]
    Revoked {
        /// When the revocation takes effect.
        from: Timestamp,
        /// "signed" or "received".
        what: &'static str,
        /// When that was.
        at: Timestamp,
    },
    /// It reached the server too long after its signing time.
    #[error(
        "it is dated {signed_at} but was received at {received_at}, more than 35 days later, so it may be backdated"
    )]
    Backdated {
        /// What the evidence says.
        signed_at: Timestamp,
        /// What the server says.
        received_at: Timestamp,
    },
    /// The signer may not say such a thing.
    #[error("{0}")]
    Unauthorised(String),
    /// The signature does not hold.
    #[error(transparent)]
    Envelope(#[from] EnvelopeError),
    /// What was signed is not a sound attestation.
    #[error(transparent)]
    Statement(#[from] StatementError),
}

/// Whom a root has vouched for.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It may sign what it observed in one environment.
    Agent {
        /// Its id, which begins the `producer` of its evidence.
        id: String,
        /// The environment that it joined.
        environment: EnvironmentId,
    },
    /// It may sign receipts, bundles, and what clients report.
    Server,
}

/// A key whose certificates lead to the trust root.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Signer {
    /// Whose it is.
    pub role: Role,
    /// The key.
    pub key: PublicKey,
    /// When every certificate of the chain has begun.
    pub not_before: Timestamp,
    /// When the first of them ends.
    pub not_after: Timestamp,
    /// When its agent's revocation takes effect, as far as the trust root knows.
    pub revoked_from: Option<Timestamp>,
}

impl Signer {
    /// Whether this key could sign at `signed_at`. That time is the signer's own word, which the
    /// server's time of receipt keeps in check.
    pub fn judge(&self, signed_at: Timestamp, received_at: Option<Timestamp>) -> Result<(), TrustError> {
        if !(self.not_before..=self.not_after).contains(&signed_at) {
            return Err(TrustError::OutsideKeyLife {
                signed_at,
                from: self.not_before,
                until: self.not_after,
            });
        }
        for (what, at) in [("signed", Some(signed_at)), ("received", received_at)] {
            if let Some((from, at)) = self.revoked_from.zip(at).filter(|(from, at)| at >= from) {
                return Err(TrustError::Revoked { from, what, at });
            }
        }
        match received_at.filter(|received_at| received_at.since(signed_at) > MAX_DELIVERY_DELAY) {
            Some(received_at) => Err(TrustError::Backdated { signed_at, received_at }),
            None => Ok(()),
        }
    }

    /// Whether this signer may make that claim. Only an agent observes, and only in its own environment.
    fn authorise(&self, attestation: &Attestation) -> Result<(), TrustError> {
        let (signed_for, (kind, producer)) = (attestation.environment(), attestation.author());
        let refusal = match &self.role {
            Role::Server if kind == Kind::Reported => return Ok(()),
            Role::Server => "not observed: the server signs only what clients report".to_owned(),
            Role::Agent { .. } if kind == Kind::Reported => {
                "not observed: kind \"reported\" is for clients, and an agent signs only what it saw"
                    .to_owned()
            }
            Role::Agent { environment, .. } if environment != signed_for => {
                format!(
                    "wrong environment: it is signed for \"{signed_for}\", but this agent joined \"{environment}\""
                )
            }
            Role::Agent { id, .. }
                if !producer.strip_prefix(id.as_str()).is_some_and(|rest| rest.starts_with('.')) =>
            {
                format!("wrong producer: {} does not start with \"{id}.\"", crate::text::quoted(producer))
            }
            Role::Agent { .. } => return Ok(()),
        };
        Err(TrustError::Unauthorised(refusal))
    }
}

/// Runtime evidence of any kind, whose signature holds.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Attestation {
    /// A function ran.
    Beacon(Verified<Statement<BeaconAttestation>>),
    /// An artifact behaved so.
    Execution(Verified<Statement<ExecutionEvidence>>),
    /// Functions were watched and not seen to run.
    Watch(Verified<Statement<WatchReport>>),
}

impl Attestation {
    /// Reads whichever kind the payload is.
    #[doc(hidden)]
    pub fn read(verified: Verified<Payload>) -> Result<Self, StatementError> {
        #[derive(serde::Deserialize)]
        struct Typed {
            #[serde(rename = "predicateType")]
            predicate_type: String,
        }
        match serde_json::from_slice(&verified.content().bytes) {
            Ok(Typed { predicate_type }) if predicate_type == ExecutionEvidence::TYPE => {
                verified.statement().map(Self::Execution)
            }
            Ok(Typed { predicate_type }) if predicate_type == WatchReport::TYPE => {
                verified.statement().map(Self::Watch)
            }
            _ => verified.statement().map(Self::Beacon),
        }
    }

    /// What ran.
    pub fn artifact(&self) -> ArtifactId {
        match self {
            Self::Beacon(beacon) => beacon.content().predicate.artifact_id,
            Self::Execution(execution) => execution.content().predicate.artifact_id,
            Self::Watch(report) => report.content().predicate.artifact_id,
        }
    }

    /// Where it ran.
    pub fn environment(&self) -> &EnvironmentId {
        match self {
            Self::Beacon(beacon) => &beacon.content().predicate.environment_id,
            Self::Execution(execution) => &execution.content().predicate.environment_id,
            Self::Watch(report) => &report.content().predicate.environment_id,
        }
    }

    /// The predicate's `timestamp`, which is when it was signed.
    pub fn signed_at(&self) -> Timestamp {
        match self {
            Self::Beacon(beacon) => beacon.content().predicate.timestamp,
            Self::Execution(execution) => execution.content().predicate.timestamp,
            Self::Watch(report) => report.content().predicate.timestamp,
        }
    }

    fn author(&self) -> (Kind, &str) {
        match self {
            // No client's word is ever a watch report.
            Self::Watch(report) => (Kind::FunctionEntry, &report.content().predicate.producer),
            Self::Beacon(beacon) => (
                beacon.content().predicate.observation.kind,
                &beacon.content().predicate.observation.producer,
            ),
            Self::Execution(execution) => (
                execution.content().predicate.observation.kind,
                &execution.content().predicate.observation.producer,
            ),
        }
    }
}

/// An attestation that has passed every check of [`TrustRoot::verify`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Attested {
    /// What it says.
    pub attestation: Attestation,
    /// Who says so.
    pub signer: Arc<Signer>,
    /// The qualified certificate of its key, if it was signed as an eIDAS seal.
    pub seal: Option<Seal>,
}

#[cfg(test)]
mod tests;
