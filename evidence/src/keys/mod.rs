//! Signing keys. Private keys are PKCS#8 PEM and public keys are SPKI PEM, as OpenSSL writes them.
//!
//! The key decides the algorithm. Nothing in an envelope can change it.

mod armor;
mod container;
mod der;
mod ecdsa;
mod ed25519;
mod gost;
mod ml_dsa;
#[cfg(feature = "pkcs11")]
mod pkcs11;
mod private;
mod profile;
mod public;
mod rsa;
pub mod seal;
mod sm2;
#[cfg(test)]
mod tests;

use zeroize::Zeroizing;

pub use self::private::PrivateKey;
pub use self::profile::Profile;
pub use self::public::PublicKey;
use crate::text::{did_you_mean, near_matches, quoted};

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
    /// The key is of an algorithm, or has parameters, that no profile has.
    #[error("no signing profile takes {0}; this release has {names}", names = Profile::names().join(", "))]
    Unsupported(String),
    /// The bytes are not a valid key.
    #[error("the key is damaged: {0}")]
    Damaged(&'static str),
    /// Signatures under this key could be forged.
    #[error("the key is too weak to trust: {0}")]
    Weak(String),
    /// A seal key cannot be made or exported here.
    #[error(
        "an eidas-qsealc key is made inside an HSM, never leaves it, and needs a certificate from a qualified trust service provider; make it with the HSM's tools, and name it by a URI such as pkcs11:token=LABEL;object=LABEL?module-path=FILE&pin-source=FILE"
    )]
    HeldInHsm,
    /// The PKCS#11 URI is wrong, or its token failed.
    #[error("PKCS#11: {0}")]
    Pkcs11(String),
    /// The certificate chain does not make the key a qualified seal.
    #[error("not a valid qualified seal: {0}")]
    Seal(String),
    /// The cryptographic library failed.
    #[error("the cryptographic library could not {0}")]
    Library(&'static str),
}

/// Bytes that are wiped when they are dropped.
type Secret = Zeroizing<Vec<u8>>;

/// The private half of one algorithm.
trait Signer: Send + Sync {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, KeyError>;

    /// The `subjectPublicKey` bits of the public half.
    fn public_bits(&self) -> Vec<u8>;
}

/// The public half of one algorithm.
trait Verifier: Send + Sync {
    fn verifies(&self, message: &[u8], signature: &[u8]) -> bool;
}
