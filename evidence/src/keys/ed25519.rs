//! Pure Ed25519, by AWS-LC.

use std::sync::Arc;

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, ParsedPublicKey};
use x509_parser::num_bigint::BigUint;

use super::container::Wrapped;
use super::{KeyError, Secret, Signer, Verifier};

const NOT_A_POINT: KeyError = KeyError::Damaged("its point is not on its curve");

struct Public(ParsedPublicKey);

pub fn generate() -> Result<Secret, KeyError> {
    // OpenSSL 3.0 cannot read version 2, which adds the public key.
    let pkcs8 = Ed25519KeyPair::generate().and_then(|pair| pair.to_pkcs8v1());
    Ok(Secret::new(pkcs8.map_err(|_| KeyError::Library("generate a key"))?.as_ref().to_vec()))
}

pub fn signer(pkcs8: &[u8]) -> Result<Box<dyn Signer>, KeyError> {
    let pair = Ed25519KeyPair::from_pkcs8(pkcs8);
    Ok(Box::new(pair.map_err(|_| KeyError::Damaged("it is not an Ed25519 key"))?))
}

pub fn verifier(wrapped: &Wrapped) -> Result<Arc<dyn Verifier>, KeyError> {
    if !wrapped.algorithm.parameters.is_empty() {
        return Err(KeyError::Damaged("an Ed25519 key has no parameters"));
    }
    check_point(wrapped.key.try_into().map_err(|_| NOT_A_POINT)?)?;
    Ok(Arc::new(Public(ParsedPublicKey::new(&ED25519, wrapped.key).map_err(|_| NOT_A_POINT)?)))
}

/// AWS-LC takes any 32 bytes as a key, but under a point of small order anyone can sign anything.
fn check_point(mut encoded: [u8; 32]) -> Result<(), KeyError> {
    // The top bit only chooses between x and -x.
    encoded[31] &= 0x7F;
    let (y, p) = (BigUint::from_bytes_le(&encoded), (BigUint::from(1u8) << 255u8) - 19u8);
    let y2 = &y * &y % &p;
    // x² = u / v, from -x² + y² = 1 - (121665 / 121666) x² y².
    let u = (&y2 + &p - 1u8) * 121_666u32 % &p;
    let v = ((&p - &y2) * 121_665u32 + 121_666u32) % &p;
    // The orders 1 and 2 have x = 0, order 4 has y = 0, and order 8 has x² + y² = 0.
    if &u * &y2 * (&u + &y2 * &v) % &p == BigUint::ZERO {
        return Err(KeyError::Weak("its point has a small order".to_owned()));
    }
    // Euler's criterion: x exists if u v is a square.
    if y >= p || (u * v).modpow(&(&p >> 1u8), &p) != BigUint::from(1u8) {
        return Err(NOT_A_POINT);
    }
    Ok(())
}

impl Signer for Ed25519KeyPair {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        Ok(self.try_sign(message).map_err(|_| KeyError::Library("sign"))?.as_ref().to_vec())
    }

    fn public_bits(&self) -> Vec<u8> {
        self.public_key().as_ref().to_vec()
    }
}

impl Verifier for Public {
    fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        self.0.verify_sig(message, signature).is_ok()
    }
}
