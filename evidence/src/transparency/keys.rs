//! The keys of the logs that a verifier has chosen to believe.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1, ED25519, ParsedPublicKey};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::TransparencyError;
use crate::{Digest, canonical, text};

const MAX_KEYS: usize = 64;
/// A trust root also holds certificates and revocation lists.
const MAX_FILE_BYTES: usize = 16 << 20;
/// What comes before the 32 bytes of an Ed25519 key in its `SubjectPublicKeyInfo` (RFC 8410).
const ED25519_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";

/// Pinned log keys: ECDSA P-256, as Rekor v1 uses, or Ed25519, as Rekor v2 does.
#[derive(Debug, Clone, Default)]
pub struct LogKeys(Vec<LogKey>);

#[derive(Debug, Clone)]
struct LogKey {
    spki: Vec<u8>,
    parsed: ParsedPublicKey,
}

impl LogKeys {
    /// Reads every `PUBLIC KEY` block of a PEM file, and passes over the others. There may be none.
    pub fn from_pem(pem: &[u8]) -> Result<Self, TransparencyError> {
        let blocks =
            pem::parse_many(decode(pem)?.as_bytes()).map_err(|_| unreadable("a PEM block is damaged"))?;
        let blocks = blocks.iter().filter(|block| block.tag() == "PUBLIC KEY");
        Self::of(blocks.map(|block| {
            LogKey::from_der(block.contents())
                .ok_or_else(|| unreadable("a PUBLIC KEY is damaged, or neither ECDSA P-256 nor Ed25519"))
        }))
    }

    /// Reads the log keys of a Sigstore `trusted_root.json`, passing over those of other algorithms.
    /// Their periods of validity are not kept, since a checkpoint bears no time.
    pub fn from_trusted_root(json: &[u8]) -> Result<Self, TransparencyError> {
        let root = canonical::parse(decode(json)?.as_bytes()).map_err(unreadable)?;
        let logs = root["tlogs"]
            .as_array()
            .ok_or_else(|| unreadable("expected a trusted_root.json, with \"tlogs\""))?;
        Self::of(logs.iter().filter_map(|log| {
            match log["publicKey"]["rawBytes"].as_str().and_then(|text| STANDARD.decode(text).ok()) {
                Some(der) => LogKey::from_der(&der).map(Ok),
                None => Some(Err(unreadable("a log has no publicKey.rawBytes in base64"))),
            }
        }))
    }

    /// Whether no key is pinned, so that no entry can verify.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The keys as `PUBLIC KEY` blocks.
    pub fn to_pem(&self) -> String {
        let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
        self.0
            .iter()
            .map(|key| pem::encode_config(&pem::Pem::new("PUBLIC KEY", key.spki.as_slice()), config))
            .collect()
    }

    /// Whether one of the keys made `signature`, as a note's signature line gives it.
    pub(super) fn signed(&self, message: &[u8], name: &str, hint: &[u8], signature: &[u8]) -> bool {
        self.0
            .iter()
            .any(|key| key.answers_to(name, hint) && key.parsed.verify_sig(message, signature).is_ok())
    }

    fn of(found: impl Iterator<Item = Result<LogKey, TransparencyError>>) -> Result<Self, TransparencyError> {
        let mut keys: Vec<LogKey> = Vec::new();
        for key in found {
            let key = key?;
            if keys.iter().all(|known| known.spki != key.spki) {
                keys.push(key);
            }
            if keys.len() > MAX_KEYS {
                return Err(unreadable(format!("there are more than {MAX_KEYS}")));
            }
        }
        Ok(Self(keys))
    }
}

impl LogKey {
    fn from_der(spki: &[u8]) -> Option<Self> {
        let parsed = match spki.strip_prefix(ED25519_PREFIX) {
            Some(raw) if raw.len() == 32 => ParsedPublicKey::new(&ED25519, raw),
            // The library would also take a bare curve point, which names no algorithm.
            _ if spki.first() == Some(&0x30) => ParsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, spki),
            _ => return None,
        };
        Some(Self { spki: spki.to_vec(), parsed: parsed.ok()? })
    }

    /// Rekor hints at a key by the hash of its DER, except that v2 hashes an Ed25519 key with its name.
    fn answers_to(&self, name: &str, hint: &[u8]) -> bool {
        let begins = |bytes: &[u8]| Digest::of(bytes).as_bytes().starts_with(hint);
        begins(&self.spki)
            || self
                .spki
                .strip_prefix(ED25519_PREFIX)
                .is_some_and(|raw| begins(&[name.as_bytes(), b"\n\x01", raw].concat()))
    }
}

fn decode(file: &[u8]) -> Result<std::borrow::Cow<'_, str>, TransparencyError> {
    if file.len() > MAX_FILE_BYTES {
        return Err(unreadable(format!("the file is larger than {} MiB", MAX_FILE_BYTES >> 20)));
    }
    text::decode(file).map_err(unreadable)
}

fn unreadable(cause: impl ToString) -> TransparencyError {
    TransparencyError::Keys(cause.to_string())
}
