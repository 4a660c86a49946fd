//! RSASSA-PSS with SHA-256. Only AWS-LC ever computes with the private key.

pub mod pss;

use std::sync::Arc;

use aws_lc_rs::digest::SHA256;
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{KeyPair, ParsedPublicKey, RSA_PSS_2048_8192_SHA256, RSA_PSS_SHA256, RsaKeyPair};

use self::pss::{Numbers, Parameters};
use super::container::{self, Algorithm, Wrapped};
use super::der::Reader;
use super::{KeyError, Secret, Signer, Verifier};

/// The length of the salts that we write: that of the digest.
pub const SALT_BYTES: usize = 32;
const NOT_A_KEY: KeyError = KeyError::Damaged("its numbers are not an RSA key");

struct Public {
    key: ParsedPublicKey,
    numbers: Numbers,
    shortest_salt: usize,
}

pub fn generate() -> Result<Secret, KeyError> {
    let pkcs8 = RsaKeyPair::generate(KeySize::Rsa3072).and_then(|pair| pair.as_der());
    Ok(Secret::new(pkcs8.map_err(|_| KeyError::Library("generate a key"))?.as_ref().to_vec()))
}

pub fn signer(wrapped: &Wrapped) -> Result<Box<dyn Signer>, KeyError> {
    if shortest_salt(wrapped.algorithm)? > SALT_BYTES {
        return Err(KeyError::Unsupported(format!("an RSA key that forbids a salt of {SALT_BYTES} bytes")));
    }
    // The public numbers follow the version. They are read first for the sake of a precise error.
    let mut fields = Reader::of_sequence(wrapped.key).ok_or(NOT_A_KEY)?;
    fields.unsigned().ok_or(NOT_A_KEY)?;
    Numbers::read(&mut fields)?;
    Ok(Box::new(RsaKeyPair::from_der(wrapped.key).map_err(|_| NOT_A_KEY)?))
}

pub fn verifier(wrapped: &Wrapped) -> Result<Arc<dyn Verifier>, KeyError> {
    Ok(Arc::new(Public {
        shortest_salt: shortest_salt(wrapped.algorithm)?,
        numbers: Numbers::from_der(wrapped.key)?,
        key: ParsedPublicKey::new(&RSA_PSS_2048_8192_SHA256, wrapped.key).map_err(|_| NOT_A_KEY)?,
    }))
}

/// A key with the PSS identifier may bind itself to one digest and a least salt (RFC 4055, 3.3).
fn shortest_salt(algorithm: Algorithm) -> Result<usize, KeyError> {
    match (algorithm.oid, algorithm.parameters) {
        (_, []) | (container::RSA, container::NULL) => Ok(0),
        (container::RSA, _) => Err(NOT_A_KEY),
        (_, parameters) => match Parameters::from_der(parameters) {
            Some(Parameters { digest, salt }) if *digest == SHA256 => Ok(salt),
            _ => Err(KeyError::Unsupported(
                "an RSA-PSS key bound to a digest or mask other than SHA-256".to_owned(),
            )),
        },
    }
}

impl Signer for RsaKeyPair {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        let mut signature = vec![0; self.public_modulus_len()];
        RsaKeyPair::sign(self, &RSA_PSS_SHA256, &SystemRandom::new(), message, &mut signature)
            .map_err(|_| KeyError::Library("sign"))?;
        Ok(signature)
    }

    fn public_bits(&self) -> Vec<u8> {
        self.public_key().as_ref().to_vec()
    }
}

impl Verifier for Public {
    /// AWS-LC takes only a salt as long as the digest, while Go's signers use the longest that fits.
    fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        let salt = match self.key.verify_sig(message, signature) {
            Ok(()) => Some(SALT_BYTES),
            Err(_) => self.numbers.verify(&SHA256, message, signature),
        };
        salt.is_some_and(|salt| salt >= self.shortest_salt)
    }
}
