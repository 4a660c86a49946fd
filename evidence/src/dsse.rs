//! DSSE envelopes: a payload, its type, and signatures over both.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::canonical::{self, JsonError};
use crate::keys::{KeyError, PrivateKey, PublicKey};
use crate::{Digest, text};

/// The largest envelope that [`Envelope::parse`] reads.
pub const MAX_ENVELOPE_BYTES: usize = 64 << 20;
/// The most signatures that one envelope may carry.
pub const MAX_SIGNATURES: usize = 32;

/// Why an envelope could not be made, read or verified.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum EnvelopeError {
    /// The bytes are not an envelope, so no signature was judged.
    #[error("not a DSSE envelope: {0}")]
    Malformed(String),
    /// An envelope names this key, and the signature does not match: something was changed.
    #[error("the signature of key {0} does not match: the envelope was changed after it was signed")]
    Tampered(Digest),
    /// No signature is by this key, and none claims to be.
    #[error("no signature verifies with key {0}: another key signed this, or it was changed")]
    NotSignedBy(Digest),
    /// The key failed to sign.
    #[error(transparent)]
    Key(#[from] KeyError),
    /// The payload cannot be written as canonical JSON.
    #[error(transparent)]
    Json(#[from] JsonError),
}

/// An envelope whose signatures have not been checked. It keeps the bytes it was read from.
#[derive(Debug, Clone)]
pub struct Envelope {
    bytes: Vec<u8>,
    payload: Payload,
    signatures: Vec<Signature>,
    certificates: Option<String>,
    seal_chain: Option<String>,
}

/// What an envelope carries.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Payload {
    /// How to read the bytes, such as `application/vnd.in-toto+json`.
    pub payload_type: String,
    /// The signed bytes, exactly.
    pub bytes: Vec<u8>,
}

#[derive(Debug, Clone)]
struct Signature {
    key_hint: Option<Digest>,
    bytes: Vec<u8>,
}

/// Content that a signature covers. Only [`Envelope::verify`] can begin one.
#[derive(Debug, Clone)]
pub struct Verified<T> {
    content: T,
    envelope: Vec<u8>,
    payload_digest: Digest,
    key: PublicKey,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", expecting = "an object with payload, payloadType and signatures")]
struct WireEnvelope {
    payload: String,
    payload_type: String,
    signatures: Vec<WireSignature>,
}

#[derive(Serialize, Deserialize)]
#[serde(expecting = "a signature object")]
struct WireSignature {
    keyid: Option<String>,
    sig: String,
    /// Where cosign puts a certificate too. Other signers may put anything here.
    #[serde(default, skip_serializing_if = "Value::is_null")]
    cert: Value,
    #[serde(default, skip_serializing_if = "Value::is_null")]
    seal: Value,
}

/// DSSE's pre-authentication encoding: the bytes that a signature is made over.
pub fn pae(payload_type: &str, payload: &[u8]) -> Vec<u8> {
    let mut bytes = format!("DSSEv1 {} {payload_type} {} ", payload_type.len(), payload.len()).into_bytes();
    bytes.extend_from_slice(payload);
    bytes
}

impl Envelope {
    /// Signs `payload`. The result has one signature and no extra top-level field, which every verifier reads.
    pub fn sign(payload_type: &str, payload: &[u8], key: &PrivateKey) -> Result<Self, EnvelopeError> {
        Self::sign_certified(payload_type, payload, key, None)
    }

    /// `certificates` is the key's PEM chain.
    pub(crate) fn sign_certified(
        payload_type: &str,
        payload: &[u8],
        key: &PrivateKey,
        certificates: Option<&str>,
    ) -> Result<Self, EnvelopeError> {
        let key_id = key.public_key().id();
        let signature = key.sign(&pae(payload_type, payload))?;
        let wire = WireEnvelope {
            payload: STANDARD.encode(payload),
            payload_type: payload_type.to_owned(),
            signatures: vec![WireSignature {
                keyid: Some(key_id.to_string()),
                sig: STANDARD.encode(&signature),
                cert: certificates.into(),
                seal: key.seal_chain().into(),
            }],
        };
        Ok(Self {
            bytes: serde_json::to_vec(&wire).map_err(JsonError::from)?,
            payload: Payload { payload_type: wire.payload_type, bytes: payload.to_vec() },
            signatures: vec![Signature { key_hint: Some(key_id), bytes: signature }],
            certificates: certificates.map(str::to_owned),
            seal_chain: key.seal_chain().map(str::to_owned),
        })
    }

    /// Reads an envelope in any Unicode encoding, with standard or URL-safe base64, padded or not.
    pub fn parse(bytes: &[u8]) -> Result<Self, EnvelopeError> {
        fn malformed(cause: impl ToString) -> EnvelopeError {
            EnvelopeError::Malformed(cause.to_string())
        }
        if bytes.len() > MAX_ENVELOPE_BYTES {
            return Err(malformed(format!("it is larger than {} MiB", MAX_ENVELOPE_BYTES >> 20)));
        }
        let json = canonical::parse(text::decode(bytes).map_err(malformed)?.as_bytes()).map_err(malformed)?;
        if !json.is_object() {
            return Err(malformed("expected an object with payload, payloadType and signatures"));
        }
        let wire: WireEnvelope =
            serde_json::from_value(json).map_err(|error| malformed(JsonError::from(error)))?;
        if wire.signatures.len() > MAX_SIGNATURES {
            return Err(malformed(format!("it has more than {MAX_SIGNATURES} signatures")));
        }
        let decode = |field: &str, text: &str| {
            from_base64(text).ok_or_else(|| malformed(format!("{field} is not base64")))
        };
        let signatures = wire.signatures.iter().map(|signature| {
            let key_hint = signature.keyid.as_deref().and_then(|hint| hint.parse().ok());
            Ok(Signature { key_hint, bytes: decode("sig", &signature.sig)? })
        });
        Ok(Self {
            bytes: bytes.to_vec(),
            certificates: wire
                .signatures
                .iter()
                .find_map(|signature| signature.cert.as_str())
                .map(str::to_owned),
            seal_chain: wire
                .signatures
                .iter()
                .find_map(|signature| signature.seal.as_str())
                .map(str::to_owned),
            signatures: signatures.collect::<Result<_, EnvelopeError>>()?,
            payload: Payload { bytes: decode("payload", &wire.payload)?, payload_type: wire.payload_type },
        })
    }

    /// Succeeds if any signature is by `key`, whatever its `keyid` says.
    pub fn verify(self, key: &PublicKey) -> Result<Verified<Payload>, EnvelopeError> {
        let message = pae(&self.payload.payload_type, &self.payload.bytes);
        if self.signatures.iter().any(|signature| key.verifies(&message, &signature.bytes)) {
            let payload_digest = Digest::of(&self.payload.bytes);
            Ok(Verified { content: self.payload, envelope: self.bytes, payload_digest, key: key.clone() })
        } else if self.key_hints().any(|hint| hint == key.id()) {
            Err(EnvelopeError::Tampered(key.id()))
        } else {
            Err(EnvelopeError::NotSignedBy(key.id()))
        }
    }

    /// The `keyid`s that look like ours. They help to pick a key, and prove nothing.
    pub fn key_hints(&self) -> impl Iterator<Item = Digest> + '_ {
        self.signatures.iter().filter_map(|signature| signature.key_hint)
    }

    /// The bytes of each signature.
    pub(crate) fn signatures(&self) -> impl Iterator<Item = &[u8]> {
        self.signatures.iter().map(|signature| signature.bytes.as_slice())
    }

    /// The PEM certificates that came with the signature, signing key first. They have not been checked.
    pub fn certificates(&self) -> Option<&str> {
        self.certificates.as_deref()
    }

    /// The PEM chain of a qualified seal's certificate, if one came with the signature. It has not been checked.
    pub fn seal_chain(&self) -> Option<&str> {
        self.seal_chain.as_deref()
    }

    /// The payload, which anyone may have written.
    pub fn unverified_payload(&self) -> &Payload {
        &self.payload
    }

    /// The envelope exactly as it was read or first written.
    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }
}

impl<T> Verified<T> {
    /// What was signed.
    pub fn content(&self) -> &T {
        &self.content
    }

    /// The envelope exactly as it was received.
    pub fn envelope(&self) -> &[u8] {
        &self.envelope
    }

    /// The SHA-256 of the payload. It identifies the attestation, however often that was signed.
    pub fn payload_digest(&self) -> Digest {
        self.payload_digest
    }

    /// The id of the key that verified it.
    pub fn key_id(&self) -> Digest {
        self.key.id()
    }

    /// The key that verified it.
    pub fn key(&self) -> &PublicKey {
        &self.key
    }

    /// Reads the signed content as something more exact. Callers must derive it from that content alone.
    pub(crate) fn read<U, E>(self, read: impl FnOnce(T) -> Result<U, E>) -> Result<Verified<U>, E> {
        let Self { content, envelope, payload_digest, key } = self;
        Ok(Verified { content: read(content)?, envelope, payload_digest, key })
    }
}

fn from_base64(text: &str) -> Option<Vec<u8>> {
    let bare = text.strip_suffix("==").or_else(|| text.strip_suffix('=')).unwrap_or(text);
    STANDARD_NO_PAD.decode(bare).or_else(|_| URL_SAFE_NO_PAD.decode(bare)).ok()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::keys::Profile;

    fn signed(payload: &[u8]) -> (PrivateKey, Value) {
        let key = PrivateKey::generate(Profile::EcdsaP256).unwrap();
        let bytes = Envelope::sign("text/plain", payload, &key).unwrap().into_bytes();
        (key, serde_json::from_slice(&bytes).unwrap())
    }

    fn verify(envelope: &Value, key: &PrivateKey) -> Result<Verified<Payload>, EnvelopeError> {
        Envelope::parse(envelope.to_string().as_bytes())?.verify(key.public_key())
    }

    #[test]
    fn every_base64_spelling_verifies_and_keyid_is_only_a_hint() {
        let payload = [0xFB, 0xFF, 0xBF, 0xFF];
        let (key, mut envelope) = signed(&payload);
        assert_eq!(envelope["payload"], "+/+//w==");
        for (spelling, hint) in [("+/+//w", json!("")), ("-_-__w==", json!(null)), ("-_-__w", json!("other"))]
        {
            envelope["payload"] = json!(spelling);
            envelope["signatures"][0]["keyid"] = hint;
            assert_eq!(verify(&envelope, &key).unwrap().content().bytes, payload);
        }
    }

    #[test]
    fn tampering_and_a_stranger_are_told_apart() {
        let (key, envelope) = signed(b"a");
        let (stranger, _) = signed(b"a");
        assert!(matches!(verify(&envelope, &stranger), Err(EnvelopeError::NotSignedBy(_))));
        for (field, value) in [("payload", "Yg=="), ("payloadType", "text/html")] {
            let mut changed = envelope.clone();
            changed[field] = json!(value);
            assert!(matches!(verify(&changed, &key), Err(EnvelopeError::Tampered(_))), "{field}");
        }
        let mut unsigned = envelope;
        unsigned["signatures"] = json!([]);
        assert!(matches!(verify(&unsigned, &key), Err(EnvelopeError::NotSignedBy(_))));
    }

    #[test]
    fn no_changed_byte_yields_another_payload() {
        let (key, envelope) = signed(b"the signed words");
        let clean = envelope.to_string().into_bytes();
        let mut random = fastrand::Rng::with_seed(2);
        for at in 0..clean.len() {
            let mut bytes = clean.clone();
            bytes[at] ^= 1 << random.u8(0..7);
            if let Ok(verified) =
                Envelope::parse(&bytes).and_then(|envelope| envelope.verify(key.public_key()))
            {
                assert_eq!(verified.content().bytes, b"the signed words");
                assert_eq!(verified.content().payload_type, "text/plain");
            }
        }
    }

    #[test]
    fn what_is_not_an_envelope_names_the_cause() {
        let many =
            json!({"payload": "", "payloadType": "", "signatures": vec![json!({"sig": ""}); 33]}).to_string();
        for (text, cause) in [
            (r#"{"payload":"","payload":"","payloadType":"","signatures":[]}"#, "duplicate key \"payload\""),
            (r#"{"payload":"","signatures":[]}"#, "missing field `payloadType`"),
            (r#"{"payload":"!","payloadType":"","signatures":[]}"#, "payload is not base64"),
            (r#"["","",[]]"#, "expected an object"),
            (&many, "more than 32 signatures"),
        ] {
            let error = Envelope::parse(text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
