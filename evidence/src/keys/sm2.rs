//! SM2 signatures (GB/T 32918.2) with SM3, by RustCrypto.

use std::sync::Arc;

use sm2::SecretKey;
use sm2::dsa::signature::{Signer as _, Verifier as _};
use sm2::dsa::{Signature, SigningKey, VerifyingKey};
use sm2::elliptic_curve::sec1::ToSec1Point;
use zeroize::Zeroizing;

use super::container::{self, Algorithm, EcPrivateKey, Wrapped};
use super::der::{self, BIT_STRING, INTEGER, OCTET_STRING, OID, SEQUENCE};
use super::{KeyError, Secret, Signer, Verifier};

/// The signer's id, which is hashed into every signature. This is the default of GM/T 0009.
const ID: &str = "1234567812345678";
const NOT_A_PAIR: KeyError = KeyError::Damaged("its numbers are not a key pair on its curve");

/// Not a `SigningKey`, which does not wipe itself.
struct Private(SecretKey);

struct Public(VerifyingKey);

pub fn generate() -> Result<Secret, KeyError> {
    let mut scalar = Zeroizing::new([0; 32]);
    let key = loop {
        aws_lc_rs::rand::fill(&mut *scalar).map_err(|_| KeyError::Library("generate a key"))?;
        if let Ok(key) = SecretKey::from_slice(&*scalar) {
            break Private(key);
        }
    };
    let point = der::element(der::field(1), &[&der::element(BIT_STRING, &[&[0], &key.public_bits()])]);
    let sec1 = Secret::new(der::element(SEQUENCE, &[&[INTEGER, 1, 1, OCTET_STRING, 32], &*scalar, &point]));
    Ok(Algorithm { oid: container::EC, parameters: &der::element(OID, &[container::SM2]) }.pkcs8(&sec1))
}

pub fn signer(wrapped: &Wrapped) -> Result<Box<dyn Signer>, KeyError> {
    let EcPrivateKey { scalar, point, .. } = EcPrivateKey::read(wrapped.key)?;
    let key = SecretKey::from_slice(scalar).map_err(|_| NOT_A_PAIR)?;
    if point.is_some_and(|point| sm2::PublicKey::from_sec1_bytes(point) != Ok(key.public_key())) {
        return Err(NOT_A_PAIR);
    }
    Ok(Box::new(Private(key)))
}

pub fn verifier(wrapped: &Wrapped) -> Result<Arc<dyn Verifier>, KeyError> {
    let key = VerifyingKey::from_sec1_bytes(ID, wrapped.key);
    Ok(Arc::new(Public(key.map_err(|_| KeyError::Damaged("its point is not on its curve"))?)))
}

impl Signer for Private {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        let signature = SigningKey::new(ID, &self.0).and_then(|key| key.try_sign(message));
        Ok(der::from_raw_signature(&signature.map_err(|_| KeyError::Library("sign"))?.to_bytes()))
    }

    fn public_bits(&self) -> Vec<u8> {
        self.0.public_key().to_sec1_point(false).as_bytes().to_vec()
    }
}

impl Verifier for Public {
    fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        let signature = der::to_raw_signature(signature).and_then(|raw| Signature::from_slice(&raw).ok());
        signature.is_some_and(|signature| self.0.verify(message, &signature).is_ok())
    }
}
