//! Keys that verify.

use std::fmt;
use std::sync::Arc;

use super::container::{self, Algorithm, Wrapped};
use super::{KeyError, Profile, Verifier, armor, ecdsa, ed25519, gost, ml_dsa, rsa, sm2};
use crate::Digest;

/// A key that verifies. Two keys are equal if their DER is.
#[derive(Clone)]
pub struct PublicKey {
    verifier: Arc<dyn Verifier>,
    profile: Profile,
    spki: Arc<[u8]>,
    id: Digest,
}

impl PublicKey {
    /// Reads a DER `SubjectPublicKeyInfo`.
    pub fn from_der(spki: &[u8]) -> Result<Self, KeyError> {
        let wrapped = Wrapped::from_spki(spki)?;
        let profile = wrapped.algorithm.profile()?;
        let verifier = match profile {
            Profile::EcdsaP256 => ecdsa::P256.verifier(spki),
            Profile::EcdsaP384 => ecdsa::P384.verifier(spki),
            Profile::Ed25519 => ed25519::verifier(&wrapped),
            Profile::RsaPss => rsa::verifier(&wrapped),
            Profile::Gost256 => gost::verifier(&wrapped),
            Profile::Sm2 => sm2::verifier(&wrapped),
            Profile::MlDsa65 => ml_dsa::verifier(&wrapped),
            Profile::EidasQsealc => Err(KeyError::HeldInHsm),
        }?;
        Ok(Self { verifier, profile, spki: spki.into(), id: Digest::of(spki) })
    }

    /// Reads the first `PUBLIC KEY`, `RSA PUBLIC KEY` or `CERTIFICATE` block of a PEM file. Of a
    /// certificate only the key is taken: its issuer and dates are not judged.
    pub fn from_pem(pem: &[u8]) -> Result<Self, KeyError> {
        let block = armor::decode(pem, &["PUBLIC KEY", "RSA PUBLIC KEY", "CERTIFICATE"])?.swap_remove(0);
        match block.label.as_str() {
            "PUBLIC KEY" => Self::from_der(&block.der),
            "RSA PUBLIC KEY" => Self::from_der(
                &Algorithm { oid: container::RSA, parameters: container::NULL }.spki(&block.der),
            ),
            _ => match x509_parser::parse_x509_certificate(&block.der) {
                Ok((_, certificate)) => Self::from_der(certificate.public_key().raw),
                Err(_) => Err(KeyError::Damaged("its certificate is not X.509")),
            },
        }
    }

    /// The key as a DER `SubjectPublicKeyInfo`.
    pub fn as_der(&self) -> &[u8] {
        &self.spki
    }

    /// The key as SPKI PEM.
    pub fn to_pem(&self) -> String {
        armor::encode("PUBLIC KEY", &self.spki)
    }

    /// The SHA-256 of [`Self::as_der`], which envelopes carry as `keyid`.
    pub fn id(&self) -> Digest {
        self.id
    }

    /// The algorithm that this key verifies. It is never [`Profile::EidasQsealc`], which only a
    /// certificate can show.
    pub fn profile(&self) -> Profile {
        self.profile
    }

    /// Whether `signature` is this key's signature over `message`.
    #[must_use]
    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        self.verifier.verifies(message, signature)
    }
}

impl PartialEq for PublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.spki == other.spki
    }
}

impl Eq for PublicKey {}

impl fmt::Debug for PublicKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "PublicKey({}, {})", self.profile, self.id)
    }
}
