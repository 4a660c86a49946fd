//! GOST R 34.10-2012 signatures on 256-bit curves (RFC 7091), with Streebog-256.
//!
//! The byte orders are those of RFC 9215 and OpenSSL's engine: a signature is `s‖r` big-endian, while
//! the digest, the private key and the public key's `x‖y` are little-endian.

mod curve;
mod parameters;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use crypto_bigint::U256;
use streebog::{Digest, Streebog256};
use zeroize::Zeroizing;

use self::curve::{Curve, Point, Residue};
use super::container::{self, Algorithm, Wrapped};
use super::der::{self, OCTET_STRING, Reader};
use super::{KeyError, Secret, Signer, Verifier};

const BYTES: usize = U256::BYTES;
const NOT_A_SCALAR: KeyError = KeyError::Damaged("its number is not a private key on its curve");

struct Private {
    curve: Curve,
    scalar: Zeroizing<U256>,
    public: (U256, U256),
}

struct Public {
    curve: Curve,
    point: Point,
}

pub fn generate() -> Result<Secret, KeyError> {
    let parameters = parameters::for_new_keys();
    let scalar = random_scalar(&parameters::curve(&parameters)?)?;
    let bytes = Zeroizing::new(<[u8; BYTES]>::from(scalar.to_le_bytes()));
    Ok(Algorithm { oid: container::GOST_256, parameters: &parameters }.pkcs8(&*bytes))
}

pub fn signer(wrapped: &Wrapped) -> Result<Box<dyn Signer>, KeyError> {
    let curve = parameters::curve(wrapped.algorithm.parameters)?;
    Ok(Box::new(Private::new(curve, read_scalar(wrapped.key).ok_or(NOT_A_SCALAR)?)?))
}

pub fn verifier(wrapped: &Wrapped) -> Result<Arc<dyn Verifier>, KeyError> {
    let curve = parameters::curve(wrapped.algorithm.parameters)?;
    let point = der::only(OCTET_STRING, wrapped.key)
        .and_then(|bytes| halves(bytes, U256::from_le_slice))
        .and_then(|[x, y]| curve.point(&x, &y))
        .ok_or(KeyError::Damaged("its point is not on its curve"))?;
    if !curve.is_in_group(&point) {
        return Err(KeyError::Weak("its point is outside the group of prime order".to_owned()));
    }
    Ok(Arc::new(Public { curve, point }))
}

/// Bare bytes, or the `OCTET STRING` or `INTEGER` that older engines wrapped them in.
fn read_scalar(key: &[u8]) -> Option<Zeroizing<U256>> {
    let bare = if key.len() == BYTES { Some(key) } else { der::only(OCTET_STRING, key) };
    if let Some(bytes) = bare {
        return (bytes.len() == BYTES).then(|| Zeroizing::new(U256::from_le_slice(bytes)));
    }
    let (digits, mut bytes) = (Reader(key).unsigned()?, Zeroizing::new([0; BYTES]));
    bytes[BYTES.checked_sub(digits.len())?..].copy_from_slice(digits);
    Some(Zeroizing::new(U256::from_be_slice(&*bytes)))
}

fn halves(bytes: &[u8], read: fn(&[u8]) -> U256) -> Option<[U256; 2]> {
    (bytes.len() == 2 * BYTES).then(|| [read(&bytes[..BYTES]), read(&bytes[BYTES..])])
}

fn is_scalar(curve: &Curve, number: &U256) -> bool {
    *number != U256::ZERO && number < curve.order()
}

/// Draws until a number is in range. Reducing one would bias it, and biased nonces give the key away.
fn random_scalar(curve: &Curve) -> Result<Zeroizing<U256>, KeyError> {
    let mut bytes = Zeroizing::new([0; BYTES]);
    loop {
        aws_lc_rs::rand::fill(&mut *bytes).map_err(|_| KeyError::Library("draw a random number"))?;
        bytes[0] &= 0xFF >> curve.order().leading_zeros();
        let number = Zeroizing::new(U256::from_be_slice(&*bytes));
        if is_scalar(curve, &number) {
            return Ok(number);
        }
    }
}

fn hash(message: &[u8]) -> U256 {
    U256::from_le_slice(&Streebog256::digest(message))
}

/// The standard's `e`, which is never zero.
fn challenge(curve: &Curve, hash: &U256) -> Residue {
    let e = curve.reduce(hash);
    if e.retrieve() == U256::ZERO { curve.reduce(&U256::ONE) } else { e }
}

impl Private {
    fn new(curve: Curve, scalar: Zeroizing<U256>) -> Result<Self, KeyError> {
        let public = curve.sum_of_multiples([(&scalar, &curve.base)]).affine();
        let public = public.filter(|_| is_scalar(&curve, &scalar)).ok_or(NOT_A_SCALAR)?;
        Ok(Self { curve, scalar, public })
    }

    /// `None` if this nonce gives a zero, and another must be drawn.
    fn sign_hash(&self, hash: &U256, nonce: &U256) -> Option<Vec<u8>> {
        let curve = &self.curve;
        let r = curve.reduce(&curve.sum_of_multiples([(nonce, &curve.base)]).affine()?.0);
        let [d, k] = [&*self.scalar, nonce].map(|secret| Zeroizing::new(curve.reduce(secret)));
        let [s, r] = [r * *d + *k * challenge(curve, hash), r].map(|number| number.retrieve());
        (s != U256::ZERO && r != U256::ZERO)
            .then(|| [s.to_be_bytes().as_slice(), r.to_be_bytes().as_slice()].concat())
    }
}

impl Signer for Private {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        let hash = hash(message);
        loop {
            if let Some(signature) = self.sign_hash(&hash, &*random_scalar(&self.curve)?) {
                return Ok(signature);
            }
        }
    }

    fn public_bits(&self) -> Vec<u8> {
        let (x, y) = &self.public;
        der::element(OCTET_STRING, &[x.to_le_bytes().as_slice(), y.to_le_bytes().as_slice()])
    }
}

impl Public {
    fn verifies_hash(&self, hash: &U256, signature: &[u8]) -> bool {
        let curve = &self.curve;
        let numbers = halves(signature, U256::from_be_slice);
        let Some([s, r]) = numbers.filter(|numbers| numbers.iter().all(|number| is_scalar(curve, number)))
        else {
            return false;
        };
        let Some(v) = challenge(curve, hash).invert().into_option() else { return false };
        let [z1, z2] = [curve.reduce(&s) * v, -curve.reduce(&r) * v].map(|number| number.retrieve());
        let point = curve.sum_of_multiples([(&z1, &curve.base), (&z2, &self.point)]);
        point.affine().is_some_and(|(x, _)| curve.reduce(&x).retrieve() == r)
    }
}

impl Verifier for Public {
    fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        self.verifies_hash(&hash(message), signature)
    }
}
