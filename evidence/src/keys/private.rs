//! Keys that sign.

use std::fmt;

use zeroize::Zeroizing;

use super::container::{self, Algorithm, EcPrivateKey, Wrapped};
#[cfg(feature = "pkcs11")]
use super::pkcs11::SealKey;
use super::{KeyError, Profile, PublicKey, Secret, Signer, armor, ecdsa, ed25519, gost, ml_dsa, rsa, sm2};

const LABELS: &[&str] = &["PRIVATE KEY", "EC PRIVATE KEY", "SM2 PRIVATE KEY", "RSA PRIVATE KEY"];

/// A key that signs. It is wiped when dropped, and `Debug` shows only its public half.
pub struct PrivateKey(Home);

enum Home {
    Memory {
        signer: Box<dyn Signer>,
        public: PublicKey,
        pkcs8: Secret,
    },
    #[cfg(feature = "pkcs11")]
    Hsm(Box<SealKey>),
}

impl PrivateKey {
    /// Makes a new key from the system's random source. It cannot make a [`Profile::EidasQsealc`] key.
    pub fn generate(profile: Profile) -> Result<Self, KeyError> {
        Self::from_pkcs8(match profile {
            Profile::EcdsaP256 => ecdsa::P256.generate(),
            Profile::EcdsaP384 => ecdsa::P384.generate(),
            Profile::Ed25519 => ed25519::generate(),
            Profile::RsaPss => rsa::generate(),
            Profile::Gost256 => gost::generate(),
            Profile::Sm2 => sm2::generate(),
            Profile::MlDsa65 => ml_dsa::generate(),
            Profile::EidasQsealc => Err(KeyError::HeldInHsm),
        }?)
    }

    /// Reads the first `PRIVATE KEY`, `EC PRIVATE KEY` or `RSA PRIVATE KEY` block of a PEM file.
    pub fn from_pem(pem: &[u8]) -> Result<Self, KeyError> {
        let block = armor::decode(pem, LABELS)?.swap_remove(0);
        let algorithm = match block.label.as_str() {
            "PRIVATE KEY" => return Self::from_pkcs8(block.der),
            "RSA PRIVATE KEY" => Algorithm { oid: container::RSA, parameters: container::NULL },
            _ => {
                let curve = EcPrivateKey::read(&block.der)?.curve;
                Algorithm { oid: container::EC, parameters: curve.unwrap_or_default() }
            }
        };
        Self::from_pkcs8(algorithm.pkcs8(&block.der))
    }

    /// Opens the seal key that an RFC 7512 URI names, such as
    /// `pkcs11:token=seals;object=prod?module-path=/usr/lib/hsm.so&pin-source=/etc/hsm.pin`.
    ///
    /// The chain is read from the token unless it is given. Its leaf must be a qualified certificate
    /// for electronic seals, for that key. No clock is read: [`seal::inspect`](super::seal::inspect)
    /// tells whether the chain is valid at some time. This needs the `pkcs11` feature.
    pub fn from_pkcs11(uri: &str, certificate_chain_pem: Option<&[u8]>) -> Result<Self, KeyError> {
        #[cfg(feature = "pkcs11")]
        return Ok(Self(Home::Hsm(Box::new(SealKey::open(uri, certificate_chain_pem)?))));
        #[cfg(not(feature = "pkcs11"))]
        {
            let _ = (uri, certificate_chain_pem);
            Err(KeyError::Pkcs11("this build lacks the pkcs11 feature of execproof-evidence".to_owned()))
        }
    }

    /// The key as PKCS#8 PEM. A key in an HSM cannot be exported.
    pub fn to_pem(&self) -> Result<Zeroizing<String>, KeyError> {
        match &self.0 {
            Home::Memory { pkcs8, .. } => Ok(Zeroizing::new(armor::encode(LABELS[0], pkcs8))),
            #[cfg(feature = "pkcs11")]
            Home::Hsm(_) => Err(KeyError::HeldInHsm),
        }
    }

    /// The key that verifies this one's signatures.
    pub fn public_key(&self) -> &PublicKey {
        match &self.0 {
            Home::Memory { public, .. } => public,
            #[cfg(feature = "pkcs11")]
            Home::Hsm(key) => &key.public,
        }
    }

    /// [`Profile::EidasQsealc`] for a key in an HSM, and otherwise the profile of the public half.
    pub fn profile(&self) -> Profile {
        match &self.0 {
            Home::Memory { public, .. } => public.profile(),
            #[cfg(feature = "pkcs11")]
            Home::Hsm(_) => Profile::EidasQsealc,
        }
    }

    /// The PEM certificates of a seal key, leaf first.
    pub fn seal_chain(&self) -> Option<&str> {
        match &self.0 {
            Home::Memory { .. } => None,
            #[cfg(feature = "pkcs11")]
            Home::Hsm(key) => Some(&key.chain),
        }
    }

    /// Signs `message`. With a key in an HSM, this blocks until the device answers.
    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        match &self.0 {
            Home::Memory { signer, .. } => signer.sign(message),
            #[cfg(feature = "pkcs11")]
            Home::Hsm(key) => key.sign(message),
        }
    }

    fn from_pkcs8(pkcs8: Secret) -> Result<Self, KeyError> {
        let wrapped = Wrapped::from_pkcs8(&pkcs8)?;
        let signer = match wrapped.algorithm.profile()? {
            Profile::EcdsaP256 => ecdsa::P256.signer(&pkcs8),
            Profile::EcdsaP384 => ecdsa::P384.signer(&pkcs8),
            Profile::Ed25519 => ed25519::signer(&pkcs8),
            Profile::RsaPss => rsa::signer(&wrapped),
            Profile::Gost256 => gost::signer(&wrapped),
            Profile::Sm2 => sm2::signer(&wrapped),
            Profile::MlDsa65 => ml_dsa::signer(&pkcs8),
            Profile::EidasQsealc => Err(KeyError::HeldInHsm),
        }?;
        // The same identifier on both halves gives the SPKI, and so the key id, that OpenSSL derives.
        let public = PublicKey::from_der(&wrapped.algorithm.spki(&signer.public_bits()))?;
        Ok(Self(Home::Memory { signer, public, pkcs8 }))
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("PrivateKey").field("public", self.public_key()).finish_non_exhaustive()
    }
}
