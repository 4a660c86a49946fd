//! ECDSA on P-256 and P-384, by AWS-LC.

use std::sync::Arc;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    self, EcdsaKeyPair, EcdsaSigningAlgorithm, EcdsaVerificationAlgorithm, KeyPair, ParsedPublicKey,
    UnparsedPublicKey,
};

use super::container::Wrapped;
use super::{KeyError, Secret, Signer, Verifier};

pub static P256: Curve = Curve {
    signing: &signature::ECDSA_P256_SHA256_ASN1_SIGNING,
    der: &signature::ECDSA_P256_SHA256_ASN1,
    raw: &signature::ECDSA_P256_SHA256_FIXED,
    raw_length: 64,
};

pub static P384: Curve = Curve {
    signing: &signature::ECDSA_P384_SHA384_ASN1_SIGNING,
    der: &signature::ECDSA_P384_SHA384_ASN1,
    raw: &signature::ECDSA_P384_SHA384_FIXED,
    raw_length: 96,
};

pub struct Curve {
    signing: &'static EcdsaSigningAlgorithm,
    der: &'static EcdsaVerificationAlgorithm,
    raw: &'static EcdsaVerificationAlgorithm,
    raw_length: usize,
}

struct Public {
    curve: &'static Curve,
    key: ParsedPublicKey,
}

impl Curve {
    pub fn generate(&self) -> Result<Secret, KeyError> {
        let pkcs8 = EcdsaKeyPair::generate(self.signing).and_then(|pair| pair.to_pkcs8v1());
        Ok(Secret::new(pkcs8.map_err(|_| KeyError::Library("generate a key"))?.as_ref().to_vec()))
    }

    pub fn signer(&self, pkcs8: &[u8]) -> Result<Box<dyn Signer>, KeyError> {
        let pair = EcdsaKeyPair::from_pkcs8(self.signing, pkcs8);
        Ok(Box::new(pair.map_err(|_| KeyError::Damaged("its numbers are not a key pair on its curve"))?))
    }

    pub fn verifier(&'static self, spki: &[u8]) -> Result<Arc<dyn Verifier>, KeyError> {
        // RFC 5480 forbids the hybrid form, which AWS-LC reads, and which would give one key another id.
        if matches!(Wrapped::from_spki(spki)?.key, [6 | 7, ..]) {
            return Err(KeyError::Damaged("its point is neither compressed nor uncompressed"));
        }
        let key = ParsedPublicKey::new(self.der, spki);
        Ok(Arc::new(Public {
            curve: self,
            key: key.map_err(|_| KeyError::Damaged("its point is not on its curve"))?,
        }))
    }
}

impl Signer for EcdsaKeyPair {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        let signature = EcdsaKeyPair::sign(self, &SystemRandom::new(), message);
        Ok(signature.map_err(|_| KeyError::Library("sign"))?.as_ref().to_vec())
    }

    fn public_bits(&self) -> Vec<u8> {
        self.public_key().as_ref().to_vec()
    }
}

impl Verifier for Public {
    fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        self.key.verify_sig(message, signature).is_ok()
            || (signature.len() == self.curve.raw_length
                && UnparsedPublicKey::new(self.curve.raw, &self.key).verify(message, signature).is_ok())
    }
}
