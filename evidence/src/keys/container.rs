//! The structures that wrap a key of any algorithm: SPKI, PKCS#8 and their `AlgorithmIdentifier`.

use x509_parser::asn1_rs::oid;

use super::der::{self, BIT_STRING, INTEGER, OCTET_STRING, OID, Reader, SEQUENCE};
use super::{KeyError, Profile, Secret};

pub const EC: &[u8] = &oid!(raw 1.2.840.10045.2.1);
pub const P256: &[u8] = &oid!(raw 1.2.840.10045.3.1.7);
pub const P384: &[u8] = &oid!(raw 1.3.132.0.34);
pub const SM2: &[u8] = &oid!(raw 1.2.156.10197.1.301);
pub const ED25519: &[u8] = &oid!(raw 1.3.101.112);
pub const RSA: &[u8] = &oid!(raw 1.2.840.113549.1.1.1);
pub const RSA_PSS: &[u8] = &oid!(raw 1.2.840.113549.1.1.10);
pub const GOST_256: &[u8] = &oid!(raw 1.2.643.7.1.1.1.1);
pub const ML_DSA_65: &[u8] = &oid!(raw 2.16.840.1.101.3.4.3.18);
pub const NULL: &[u8] = &[0x05, 0x00];

/// What people are likely to bring, so that the error can name it.
const UNSUPPORTED: &[(&[u8], &str)] = &[
    (&oid!(raw 1.3.132.0.35), "P-521"),
    (&oid!(raw 1.3.132.0.10), "secp256k1"),
    (&oid!(raw 1.3.101.110), "X25519"),
    (&oid!(raw 1.3.101.113), "Ed448"),
    (&oid!(raw 1.2.840.10040.4.1), "DSA"),
    (&oid!(raw 1.2.643.2.2.19), "GOST R 34.10-2001"),
    (&oid!(raw 1.2.643.7.1.1.1.2), "512-bit GOST"),
    (&oid!(raw 2.16.840.1.101.3.4.3.17), "ML-DSA-44"),
    (&oid!(raw 2.16.840.1.101.3.4.3.19), "ML-DSA-87"),
];

/// An `AlgorithmIdentifier`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Algorithm<'a> {
    pub oid: &'a [u8],
    /// A whole element, or nothing.
    pub parameters: &'a [u8],
}

/// A key and its algorithm: the content of an SPKI, or of a PKCS#8 file.
pub struct Wrapped<'a> {
    pub algorithm: Algorithm<'a>,
    pub key: &'a [u8],
}

impl<'a> Algorithm<'a> {
    pub fn read(reader: &mut Reader<'a>) -> Option<Self> {
        let mut fields = reader.sequence()?;
        Some(Self { oid: fields.take(OID)?, parameters: fields.0 })
    }

    pub fn profile(self) -> Result<Profile, KeyError> {
        match (self.oid, der::only(OID, self.parameters)) {
            (EC, Some(P256)) => Ok(Profile::EcdsaP256),
            (EC, Some(P384)) => Ok(Profile::EcdsaP384),
            // Some releases of OpenSSL 3.0 name the curve in both places.
            (EC | SM2, Some(SM2)) => Ok(Profile::Sm2),
            (EC, Some(curve)) => Err(unsupported(curve)),
            (EC, None) => Err(KeyError::Unsupported(
                "a curve that is not named (convert the key with `openssl ec -param_enc named_curve`)"
                    .to_owned(),
            )),
            (ED25519, _) => Ok(Profile::Ed25519),
            (RSA | RSA_PSS, _) => Ok(Profile::RsaPss),
            (GOST_256, _) => Ok(Profile::Gost256),
            (ML_DSA_65, _) => Ok(Profile::MlDsa65),
            (other, _) => Err(unsupported(other)),
        }
    }

    pub fn spki(self, key: &[u8]) -> Vec<u8> {
        der::element(SEQUENCE, &[&self.to_der(), &der::element(BIT_STRING, &[&[0], key])])
    }

    pub fn pkcs8(self, key: &[u8]) -> Secret {
        let key = Secret::new(der::element(OCTET_STRING, &[key]));
        Secret::new(der::element(SEQUENCE, &[&[INTEGER, 1, 0], &self.to_der(), &key]))
    }

    fn to_der(self) -> Vec<u8> {
        der::element(SEQUENCE, &[&der::element(OID, &[self.oid]), self.parameters])
    }
}

impl<'a> Wrapped<'a> {
    pub fn from_spki(spki: &'a [u8]) -> Result<Self, KeyError> {
        let read = || {
            let mut fields = Reader::of_sequence(spki)?;
            let algorithm = Algorithm::read(&mut fields)?;
            Some(Self { algorithm, key: der::only(BIT_STRING, fields.0)?.strip_prefix(&[0])? })
        };
        read().ok_or(KeyError::Damaged("it is not a SubjectPublicKeyInfo"))
    }

    /// Attributes and a copy of the public key may follow the key, and are not needed.
    pub fn from_pkcs8(pkcs8: &'a [u8]) -> Result<Self, KeyError> {
        let read = || {
            let mut fields = Reader::of_sequence(pkcs8)?;
            fields.unsigned().filter(|version| matches!(version, [] | [1]))?;
            Some(Self { algorithm: Algorithm::read(&mut fields)?, key: fields.take(OCTET_STRING)? })
        };
        read().ok_or(KeyError::Damaged("it is not PKCS#8"))
    }
}

/// The `ECPrivateKey` of SEC 1.
pub struct EcPrivateKey<'a> {
    pub scalar: &'a [u8],
    pub curve: Option<&'a [u8]>,
    pub point: Option<&'a [u8]>,
}

impl<'a> EcPrivateKey<'a> {
    pub fn read(bytes: &'a [u8]) -> Result<Self, KeyError> {
        let read = || {
            let mut fields = Reader::of_sequence(bytes)?;
            fields.unsigned().filter(|version| *version == [1])?;
            let (scalar, curve) = (fields.take(OCTET_STRING)?, fields.take(der::field(0)));
            let point = match fields.take(der::field(1)) {
                Some(bits) => Some(der::only(BIT_STRING, bits)?.strip_prefix(&[0])?),
                None => None,
            };
            fields.is_empty().then_some(Self { scalar, curve, point })
        };
        read().ok_or(KeyError::Damaged("it is not an ECPrivateKey"))
    }
}

pub fn unsupported(oid: &[u8]) -> KeyError {
    KeyError::Unsupported(match UNSUPPORTED.iter().find(|(known, _)| *known == oid) {
        Some((_, name)) => format!("{name} keys"),
        None => format!("keys of type {}", der::dotted(oid)),
    })
}
