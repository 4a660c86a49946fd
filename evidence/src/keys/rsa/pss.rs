//! PSS verification for a salt of any length (RFC 8017, 8.1.2 and 9.1.2). All of its inputs are public.

use aws_lc_rs::digest::{self, Context, Digest};
use x509_parser::asn1_rs::oid;
use x509_parser::num_bigint::BigUint;

use super::NOT_A_KEY;
use crate::keys::KeyError;
use crate::keys::container::Algorithm;
use crate::keys::der::{self, Reader};

const MIN_BITS: u64 = 2048;
const MAX_BITS: u64 = 8192;
/// AWS-LC's limit too. It bounds the work that a stranger's key can ask for.
const MAX_EXPONENT_BITS: u64 = 33;

const MGF1: &[u8] = &oid!(raw 1.2.840.113549.1.1.8);
const SHA256: &[u8] = &oid!(raw 2.16.840.1.101.3.4.2.1);
const SHA384: &[u8] = &oid!(raw 2.16.840.1.101.3.4.2.2);
const SHA512: &[u8] = &oid!(raw 2.16.840.1.101.3.4.2.3);

/// An RSA public key of a size that we accept.
pub struct Numbers {
    modulus: BigUint,
    exponent: BigUint,
}

/// `RSASSA-PSS-params` that use one SHA-2 digest for both the message and the mask.
pub struct Parameters {
    pub digest: &'static digest::Algorithm,
    pub salt: usize,
}

impl Numbers {
    /// Reads an `RSAPublicKey`.
    pub fn from_der(bytes: &[u8]) -> Result<Self, KeyError> {
        Self::read(&mut Reader::of_sequence(bytes).ok_or(NOT_A_KEY)?)
    }

    pub(super) fn read(fields: &mut Reader) -> Result<Self, KeyError> {
        let mut number = || fields.unsigned().map(BigUint::from_bytes_be).ok_or(NOT_A_KEY);
        let (modulus, exponent) = (number()?, number()?);
        match (modulus.bits(), exponent.bits()) {
            (bits @ ..MIN_BITS, _) => {
                Err(KeyError::Weak(format!("RSA needs at least {MIN_BITS} bits, and it has {bits}")))
            }
            (bits, _) if bits > MAX_BITS => {
                Err(KeyError::Unsupported(format!("RSA keys of over {MAX_BITS} bits")))
            }
            (_, ..2) => Err(KeyError::Weak("its RSA exponent is less than 3".to_owned())),
            (_, ..=MAX_EXPONENT_BITS) if modulus.bit(0) && exponent.bit(0) => Ok(Self { modulus, exponent }),
            _ => Err(NOT_A_KEY),
        }
    }

    /// The length of the salt, if the signature is good.
    pub fn verify(
        &self,
        digest: &'static digest::Algorithm,
        message: &[u8],
        signature: &[u8],
    ) -> Option<usize> {
        let encoded_bits = self.modulus.bits() as usize - 1;
        let mut encoded = self.open(signature, encoded_bits)?;
        let (&mut 0xBC, rest) = encoded.split_last_mut()? else { return None };
        let (block, seal) = rest.split_at_mut(rest.len() - digest.output_len());
        for (counter, chunk) in (0u32..).zip(block.chunks_mut(digest.output_len())) {
            let mask = hash(digest, &[seal, &counter.to_be_bytes()]);
            chunk.iter_mut().zip(mask.as_ref()).for_each(|(byte, mask)| *byte ^= mask);
        }
        block[0] &= 0xFF >> (encoded_bits.next_multiple_of(8) - encoded_bits);
        let salt = block[block.iter().position(|byte| *byte != 0)?..].strip_prefix(&[1])?;
        let expected = hash(digest, &[&[0; 8], hash(digest, &[message]).as_ref(), salt]);
        (expected.as_ref() == seal).then_some(salt.len())
    }

    /// The public operation, whose result must fit in `bits`.
    fn open(&self, signature: &[u8], bits: usize) -> Option<Vec<u8>> {
        if signature.len() as u64 != self.modulus.bits().div_ceil(8) {
            return None;
        }
        let signature = Some(BigUint::from_bytes_be(signature)).filter(|number| *number < self.modulus)?;
        let opened = signature.modpow(&self.exponent, &self.modulus);
        let mut bytes = (opened.bits() <= bits as u64).then(|| opened.to_bytes_le())?;
        bytes.resize(bits.div_ceil(8), 0);
        bytes.reverse();
        Some(bytes)
    }
}

impl Parameters {
    /// The digest and the mask default to SHA-1, so they must be present.
    pub fn from_der(bytes: &[u8]) -> Option<Self> {
        let mut fields = Reader::of_sequence(bytes)?;
        let mut field = |number| fields.take(der::field(number)).map(Reader);
        let (digest, mask) = (Algorithm::read(&mut field(0)?)?, Algorithm::read(&mut field(1)?)?);
        if mask.oid != MGF1 || Algorithm::read(&mut Reader(mask.parameters))?.oid != digest.oid {
            return None;
        }
        let salt = match field(2) {
            Some(mut salt) => usize::try_from(BigUint::from_bytes_be(salt.unsigned()?)).ok()?,
            None => 20,
        };
        let digest = match digest.oid {
            SHA256 => &digest::SHA256,
            SHA384 => &digest::SHA384,
            SHA512 => &digest::SHA512,
            _ => return None,
        };
        Some(Self { digest, salt })
    }
}

fn hash(digest: &'static digest::Algorithm, parts: &[&[u8]]) -> Digest {
    let mut context = Context::new(digest);
    parts.iter().for_each(|part| context.update(part));
    context.finish()
}
