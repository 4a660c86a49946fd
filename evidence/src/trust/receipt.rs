//! The server's signed word on when it received an attestation.

use serde::{Deserialize, Serialize};

use super::issue::CertifiedKey;
use super::{Attested, Role, TrustError, TrustRoot};
use crate::canonical::{self, JsonError};
use crate::dsse::{Envelope, EnvelopeError};
use crate::statement::StatementError;
use crate::{Digest, Timestamp};

/// When the server received an attestation. A stolen key can choose a signing time, but not this.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Receipt {
    /// The SHA-256 of the attestation's payload.
    pub attestation: Digest,
    /// When it was stored.
    pub received_at: Timestamp,
    /// When its agent's revocation takes effect, if it was revoked by the time of this receipt.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub revoked_from: Option<Timestamp>,
    /// When this receipt was signed.
    pub issued_at: Timestamp,
}

impl Receipt {
    /// The DSSE payload type of a receipt.
    pub const PAYLOAD_TYPE: &'static str = "application/vnd.execproof.receipt.v1+json";

    #[doc(hidden)]
    pub fn sign(
        attestation: Digest,
        received_at: Timestamp,
        revoked_from: Option<Timestamp>,
        key: &CertifiedKey,
        issued_at: Timestamp,
    ) -> Result<Envelope, EnvelopeError> {
        key.sign(
            Self::PAYLOAD_TYPE,
            &canonical::to_vec(&Self { attestation, received_at, revoked_from, issued_at })?,
        )
    }
}

impl TrustRoot {
    /// As [`Self::verify`], with the time of receipt and any revocation that `receipt` tells of.
    pub fn verify_with_receipt(
        &self,
        envelope: Envelope,
        receipt: Envelope,
    ) -> Result<(Attested, Receipt), TrustError> {
        let about_receipt =
            |error: TrustError| TrustError::Unauthorised(format!("its receipt is bad: {error}"));
        let receipt = self.read_receipt(receipt).map_err(about_receipt)?;
        if receipt.attestation != Digest::of(&envelope.unverified_payload().bytes) {
            // The envelope's own fault, if it has one, is the better explanation.
            self.verify(envelope, None)?;
            return Err(TrustError::Unauthorised("its receipt is for another attestation".to_owned()));
        }
        let attested = self.verify(envelope, Some(receipt.received_at))?;
        let mut signer = super::Signer::clone(&attested.signer);
        signer.revoked_from = receipt.revoked_from.into_iter().chain(signer.revoked_from).min();
        signer.judge(attested.attestation.signed_at(), Some(receipt.received_at))?;
        Ok((Attested { signer: signer.into(), ..attested }, receipt))
    }

    fn read_receipt(&self, envelope: Envelope) -> Result<Receipt, TrustError> {
        let (verified, signer) = self.authenticate(envelope)?;
        if signer.role != Role::Server || verified.content().payload_type != Receipt::PAYLOAD_TYPE {
            return Err(TrustError::Unauthorised("it is not a receipt from the server".to_owned()));
        }
        let json = canonical::parse(&verified.content().bytes).map_err(StatementError::from)?;
        let receipt: Receipt =
            serde_json::from_value(json).map_err(|error| StatementError::from(JsonError::from(error)))?;
        signer.judge(receipt.issued_at, None).map(|()| receipt)
    }
}
