//! Whose signature counts, on a root and on the attestations under it.

use std::sync::Arc;

use super::runs::Claim;
use super::{Edge, GraphError, Record, invalid};
use crate::dsse::{Envelope, EnvelopeError, Payload, Verified};
use crate::keys::PublicKey;
use crate::transparency::LogKeys;
use crate::trust::{Role, Signer, TrustError, TrustRoot};
use crate::{ArtifactId, Digest, Timestamp};

/// What a verifier trusts.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Anchor<'a> {
    /// A trust root, and the log keys that it pins. Only its server may sign a graph.
    Root(&'a TrustRoot, &'a LogKeys),
    /// Any of these keys. An attestation that none of them signed rests on the word of the graph's signer.
    Keys(&'a [PublicKey]),
}

/// A payload whose signature holds, but whose signing time is yet to be judged.
pub(super) struct Signed {
    pub verified: Verified<Payload>,
    signer: Option<Arc<Signer>>,
}

/// What an attestation in a record stands for.
pub(super) struct Backing {
    /// The digest of its payload, which is the same however its envelope is spelled.
    pub attestation: Digest,
    pub edges: Vec<Edge>,
    pub signature_checked: bool,
}

impl Signed {
    pub fn judge(&self, signed_at: Timestamp) -> Result<(), TrustError> {
        self.signer.as_ref().map_or(Ok(()), |signer| signer.judge(signed_at, None))
    }
}

impl Anchor<'_> {
    pub(super) fn authenticate(&self, place: &str, envelope: Envelope) -> Result<Signed, GraphError> {
        match self {
            Self::Root(root, _) => {
                match root.authenticate(envelope).map_err(|error| invalid(place, error))? {
                    (verified, signer) if signer.role == Role::Server => {
                        Ok(Signed { verified, signer: Some(signer) })
                    }
                    _ => Err(invalid(place, "an agent signed it, and only the server may sign a graph")),
                }
            }
            Self::Keys(keys) => {
                let verified = by_any(keys, &envelope).map_err(|error| invalid(place, error))?;
                let stranger =
                    "no signature verifies with a key that you gave: another signed this, or it was changed";
                Ok(Signed { verified: verified.ok_or_else(|| invalid(place, stranger))?, signer: None })
            }
        }
    }

    /// `None` unless the record holds an attestation of ours.
    pub(super) fn attested(
        &self,
        record: &Record,
        artifact: ArtifactId,
    ) -> Result<Option<Backing>, GraphError> {
        let Some(claim) = Claim::read(record)? else { return Ok(None) };
        let refuse = |cause: &dyn std::fmt::Display| invalid(format!("record {}", record.id()), cause);
        let fragment = claim.fragment()?;
        if claim.artifact() != artifact {
            return Err(refuse(&format!("its attestation is about another artifact, {}", claim.artifact())));
        }
        if fragment.records.iter().any(|due| due.subject() != record.subject()) {
            return Err(refuse(&"its attestation is not about the node that it hangs on"));
        }
        if fragment.records.iter().any(|due| due.provenance() != record.provenance()) {
            return Err(refuse(&"its provenance is not that of its attestation"));
        }
        let attestation = Digest::of(&claim.envelope.unverified_payload().bytes);
        let signature_checked = match self {
            Self::Root(root, _) => {
                root.verify(claim.envelope, Some(claim.received.received_at))
                    .map_err(|error| refuse(&error))?;
                true
            }
            Self::Keys(keys) => by_any(keys, &claim.envelope).map_err(|error| refuse(&error))?.is_some(),
        };
        Ok(Some(Backing { attestation, edges: fragment.edges, signature_checked }))
    }
}

/// `None` if no key signed it and it names none of them.
fn by_any(keys: &[PublicKey], envelope: &Envelope) -> Result<Option<Verified<Payload>>, EnvelopeError> {
    let named = keys.iter().filter(|key| envelope.key_hints().any(|hint| hint == key.id()));
    let mut outcome = Ok(None);
    for key in named.chain(keys) {
        match envelope.clone().verify(key) {
            Ok(verified) => return Ok(Some(verified)),
            Err(error @ EnvelopeError::Tampered(_)) => outcome = Err(error),
            Err(_) => {}
        }
    }
    outcome
}
