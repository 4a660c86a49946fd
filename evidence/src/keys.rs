//! Signing keys. Private keys are PKCS#8 PEM and public keys are SPKI PEM, as OpenSSL writes them.
//!
//! The key decides the algorithm. Nothing in an envelope can change it.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_ASN1, ECDSA_P256_SHA256_ASN1_SIGNING, ECDSA_P256_SHA256_FIXED, EcdsaKeyPair, KeyPair,
    ParsedPublicKey, UnparsedPublicKey,
};
use zeroize::Zeroizing;

use crate::Digest;
use crate::text::{self, did_you_mean, near_matches, quoted};

/// Why a key could not be made, read or used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// No profile has this name.
    #[error("no signing profile {}; this release has {}{}", quoted(.0), Profile::names().join(", "), did_you_mean(&near_matches(.0, Profile::names())))]
    UnknownProfile(String),
    /// The text holds no PEM block of the right kind.
    #[error("{0}")]
    Pem(String),
    /// The key is damaged, or of an algorithm that no profile has.
    #[error("the key is damaged or of an unsupported kind; this release reads {}", Profile::names().join(", "))]
    Unsupported,
    /// The cryptographic library failed.
    #[error("the cryptographic library could not {0}")]
    Library(&'static str),
}

/// A signature algorithm with all of its parameters.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Profile {
    /// ECDSA on P-256 with SHA-256. Signatures are written as DER, and read as DER or raw `r‖s`.
    #[default]
    EcdsaP256,
}

impl Profile {
    /// Every profile of this release.
    pub const ALL: &'static [Self] = &[Self::EcdsaP256];

    /// The name that commands and config files use.
    pub fn name(self) -> &'static str {
        match self {
            Self::EcdsaP256 => "ecdsa-p256",
        }
    }

    fn names() -> Vec<&'static str> {
        Self::ALL.iter().map(|profile| profile.name()).collect()
    }
}

impl FromStr for Profile {
    type Err = KeyError;

    fn from_str(name: &str) -> Result<Self, KeyError> {
        let found = Self::ALL.iter().find(|profile| profile.name().eq_ignore_ascii_case(name));
        found.copied().ok_or_else(|| KeyError::UnknownProfile(name.to_owned()))
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

/// A key that signs. `Debug` shows only its public half.
pub struct PrivateKey {
    pair: EcdsaKeyPair,
    public: PublicKey,
}

impl PrivateKey {
    /// Makes a new key from the system's random source.
    pub fn generate(profile: Profile) -> Result<Self, KeyError> {
        let pair = match profile {
            Profile::EcdsaP256 => EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING),
        };
        Self::from_pair(pair.map_err(|_| KeyError::Library("generate a key"))?)
    }

    /// Reads a `PRIVATE KEY` or `EC PRIVATE KEY` block from the bytes of a PEM file.
    pub fn from_pem(pem: &[u8]) -> Result<Self, KeyError> {
        let der = Zeroizing::new(pem_block(pem, &["PRIVATE KEY", "EC PRIVATE KEY"])?);
        let pair = EcdsaKeyPair::from_private_key_der(&ECDSA_P256_SHA256_ASN1_SIGNING, &der);
        Self::from_pair(pair.map_err(|_| KeyError::Unsupported)?)
    }

    /// The key as PKCS#8 PEM.
    pub fn to_pem(&self) -> Result<Zeroizing<String>, KeyError> {
        let der = self.pair.to_pkcs8v1().map_err(|_| KeyError::Library("export a key"))?;
        let block = pem::Pem::new("PRIVATE KEY", der.as_ref());
        let text = Zeroizing::new(pem_text(&block));
        drop(Zeroizing::new(block.into_contents()));
        Ok(text)
    }

    /// The key that verifies this one's signatures.
    pub fn public_key(&self) -> &PublicKey {
        &self.public
    }

    /// Signs `message`.
    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        let signature =
            self.pair.sign(&SystemRandom::new(), message).map_err(|_| KeyError::Library("sign"))?;
        Ok(signature.as_ref().to_vec())
    }

    fn from_pair(pair: EcdsaKeyPair) -> Result<Self, KeyError> {
        let spki = pair.public_key().as_der().map_err(|_| KeyError::Library("export a key"))?;
        Ok(Self { public: PublicKey::from_der(spki.as_ref())?, pair })
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("PrivateKey").field("public", &self.public).finish_non_exhaustive()
    }
}

/// A key that verifies.
#[derive(Clone)]
pub struct PublicKey {
    parsed: ParsedPublicKey,
    spki: Vec<u8>,
    id: Digest,
}

impl PublicKey {
    /// Reads a DER `SubjectPublicKeyInfo`.
    pub fn from_der(spki: &[u8]) -> Result<Self, KeyError> {
        // The library would also take a bare curve point, which names no algorithm.
        if spki.first() != Some(&0x30) {
            return Err(KeyError::Unsupported);
        }
        let parsed =
            ParsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, spki).map_err(|_| KeyError::Unsupported)?;
        Ok(Self { parsed, spki: spki.to_vec(), id: Digest::of(spki) })
    }

    /// Reads a `PUBLIC KEY` block from the bytes of a PEM file.
    pub fn from_pem(pem: &[u8]) -> Result<Self, KeyError> {
        Self::from_der(&pem_block(pem, &["PUBLIC KEY"])?)
    }

    /// The key as a DER `SubjectPublicKeyInfo`.
    pub fn as_der(&self) -> &[u8] {
        &self.spki
    }

    /// The key as SPKI PEM.
    pub fn to_pem(&self) -> String {
        pem_text(&pem::Pem::new("PUBLIC KEY", self.spki.as_slice()))
    }

    /// The SHA-256 of [`Self::as_der`], which envelopes carry as `keyid`.
    pub fn id(&self) -> Digest {
        self.id
    }

    /// The algorithm that this key verifies.
    pub fn profile(&self) -> Profile {
        Profile::EcdsaP256
    }

    /// Whether `signature` is this key's signature over `message`.
    #[must_use]
    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        self.parsed.verify_sig(message, signature).is_ok()
            || (signature.len() == 64
                && UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, &self.spki)
                    .verify(message, signature)
                    .is_ok())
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
        write!(formatter, "PublicKey({}, {})", self.profile(), self.id)
    }
}

fn pem_text(block: &pem::Pem) -> String {
    pem::encode_config(block, pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF))
}

/// The contents of the first block that has one of `labels`.
fn pem_block(file: &[u8], labels: &[&str]) -> Result<Vec<u8>, KeyError> {
    let text = Zeroizing::new(text::decode(file).map_err(|_| not_pem(labels[0]))?.into_owned());
    let mut blocks = pem::parse_many(text.as_bytes()).map_err(|_| not_pem(labels[0]))?;
    if let Some(index) = blocks.iter().position(|block| labels.contains(&block.tag())) {
        return Ok(blocks.swap_remove(index).into_contents());
    }
    Err(match blocks.first().map(pem::Pem::tag) {
        None => not_pem(labels[0]),
        Some("ENCRYPTED PRIVATE KEY") => {
            KeyError::Pem("the key is encrypted; decrypt it with `openssl pkey -in FILE`".to_owned())
        }
        Some(found) => KeyError::Pem(format!("expected a PEM \"{}\" but found {}", labels[0], quoted(found))),
    })
}

fn not_pem(label: &str) -> KeyError {
    KeyError::Pem(format!("not a PEM file: expected a whole \"-----BEGIN {label}-----\" block"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_survive_pem_however_it_was_saved() {
        let key = PrivateKey::generate(Profile::EcdsaP256).unwrap();
        let windows = |pem: &str| -> Vec<u8> {
            format!("\u{FEFF}{}", pem.replace('\n', "\r\n"))
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect()
        };
        let private = PrivateKey::from_pem(&windows(&key.to_pem().unwrap())).unwrap();
        let public = PublicKey::from_pem(&windows(&key.public_key().to_pem())).unwrap();
        assert_eq!(&public, key.public_key());
        let signature = private.sign(b"message").unwrap();
        assert!(public.verifies(b"message", &signature));
        assert!(!public.verifies(b"massage", &signature));
    }

    #[test]
    fn the_wrong_half_of_a_pair_is_named() {
        let key = PrivateKey::generate(Profile::EcdsaP256).unwrap();
        let error = PublicKey::from_pem(key.to_pem().unwrap().as_bytes()).unwrap_err();
        assert_eq!(error.to_string(), "expected a PEM \"PUBLIC KEY\" but found \"PRIVATE KEY\"");
        assert!(PrivateKey::from_pem(b"hello").unwrap_err().to_string().contains("not a PEM file"));
    }

    #[test]
    fn debug_shows_no_secret() {
        let key = PrivateKey::generate(Profile::EcdsaP256).unwrap();
        let id = key.public_key().id();
        assert_eq!(format!("{key:?}"), format!("PrivateKey {{ public: PublicKey(ecdsa-p256, {id}), .. }}"));
    }
}
