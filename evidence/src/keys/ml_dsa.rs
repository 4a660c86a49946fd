//! Pure ML-DSA-65 (FIPS 204) with an empty context, by AWS-LC. Key files follow RFC 9881.

use std::sync::Arc;

use aws_lc_rs::signature::{KeyPair, ML_DSA_65, ML_DSA_65_SIGNING, ParsedPublicKey, PqdsaKeyPair};

use super::container::Wrapped;
use super::{KeyError, Secret, Signer, Verifier};

const PUBLIC_KEY_BYTES: usize = 1952;
const NOT_A_KEY: KeyError = KeyError::Damaged("it is not an ML-DSA-65 key");

struct Public(ParsedPublicKey);

pub fn generate() -> Result<Secret, KeyError> {
    let pkcs8 = PqdsaKeyPair::generate(&ML_DSA_65_SIGNING).and_then(|pair| pair.to_pkcs8v1());
    Ok(Secret::new(pkcs8.map_err(|_| KeyError::Library("generate a key"))?.as_ref().to_vec()))
}

pub fn signer(pkcs8: &[u8]) -> Result<Box<dyn Signer>, KeyError> {
    Ok(Box::new(PqdsaKeyPair::from_pkcs8(&ML_DSA_65_SIGNING, pkcs8).map_err(|_| NOT_A_KEY)?))
}

pub fn verifier(wrapped: &Wrapped) -> Result<Arc<dyn Verifier>, KeyError> {
    if wrapped.key.len() != PUBLIC_KEY_BYTES || !wrapped.algorithm.parameters.is_empty() {
        return Err(NOT_A_KEY);
    }
    Ok(Arc::new(Public(ParsedPublicKey::new(&ML_DSA_65, wrapped.key).map_err(|_| NOT_A_KEY)?)))
}

impl Signer for PqdsaKeyPair {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        let mut signature = vec![0; ML_DSA_65_SIGNING.signature_len()];
        PqdsaKeyPair::sign(self, message, &mut signature).map_err(|_| KeyError::Library("sign"))?;
        Ok(signature)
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
