//! The JSON that Rekor's two APIs take and give.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{InclusionProof, LogEntry, TransparencyError, body, digest_from_base64, malformed, read_json};
use crate::dsse::{Envelope, EnvelopeError};
use crate::keys::{PrivateKey, Profile, PublicKey};
use crate::{Digest, merkle};

/// The public v1 log takes requests of 100 KB, and the envelope travels in one as an escaped string.
const MAX_V1_ENVELOPE_BYTES: usize = 90_000;

/// Which of Rekor's APIs a log speaks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    /// Takes the whole envelope, as kind `dsse`.
    V1,
    /// Takes the digest of the signed bytes, as kind `hashedrekord`.
    V2,
}

/// Whether a log of this version can check `envelope` itself. If not, it is given a [`stand_in`].
pub fn can_check(version: Version, envelope: &Envelope, signer: &PublicKey) -> bool {
    let [signature] = envelope.signatures().collect::<Vec<_>>()[..] else { return false };
    let is_known = match signer.profile() {
        // Rekor reads DER only, and a raw signature has 64 bytes.
        Profile::EcdsaP256 => signature.len() != 64,
        // It cannot be checked from a digest.
        Profile::Ed25519 => version == Version::V1,
        _ => false,
    };
    is_known && (version == Version::V2 || bare(envelope).len() <= MAX_V1_ENVELOPE_BYTES)
}

/// An envelope that names `original`, and its key. The key is used once: it only gets the digests past
/// the log's door, and vouches for nothing.
pub fn stand_in(original: &Envelope) -> Result<(Envelope, PublicKey), EnvelopeError> {
    let (key, payload) = (PrivateKey::generate(Profile::EcdsaP256)?, body::stand_in_payload(original));
    Ok((Envelope::sign(&payload.payload_type, &payload.bytes, &key)?, key.public_key().clone()))
}

/// The request that logs an envelope which the log [`can_check`]. The same envelope gives the same request.
pub fn request(version: Version, envelope: &Envelope, signer: &PublicKey) -> Value {
    match version {
        Version::V1 => json!({
            "apiVersion": "0.0.1",
            "kind": "dsse",
            "spec": {"proposedContent": {"envelope": bare(envelope), "verifiers": [STANDARD.encode(signer.to_pem())]}},
        }),
        Version::V2 => json!({"hashedRekordRequestV002": {
            "digest": STANDARD.encode(body::pae_digest(envelope).as_bytes()),
            "signature": {
                "content": envelope.signatures().next().map(|signature| STANDARD.encode(signature)),
                "verifier": {"keyDetails": "PKIX_ECDSA_P256_SHA_256", "publicKey": {"rawBytes": STANDARD.encode(signer.as_der())}},
            },
        }}),
    }
}

/// The envelope without its certificates, which name agents and environments, and which the log has no use for.
fn bare(envelope: &Envelope) -> String {
    let payload = envelope.unverified_payload();
    let signatures: Vec<_> =
        envelope.signatures().map(|signature| json!({"sig": STANDARD.encode(signature)})).collect();
    json!({"payload": STANDARD.encode(&payload.bytes), "payloadType": payload.payload_type, "signatures": signatures}).to_string()
}

/// Reads a log's answer, unverified. That of v2 is also what a Sigstore bundle holds, for either version.
pub fn answer(version: Version, json: &[u8]) -> Result<LogEntry, TransparencyError> {
    let (entry, body, proof, checkpoint, hash): (Value, _, _, _, fn(&str) -> Option<Digest>) = match version {
        Version::V1 => {
            let by_uuid: BTreeMap<String, Value> = read_json(json)?;
            let entry = by_uuid.into_values().next().ok_or_else(|| malformed("the answer holds no entry"))?;
            (entry, "body", "/verification/inclusionProof", "/checkpoint", |hex| hex.parse().ok())
        }
        Version::V2 => (
            read_json(json)?,
            "canonicalizedBody",
            "/inclusionProof",
            "/checkpoint/envelope",
            digest_from_base64,
        ),
    };
    let lacks = |what: &str| malformed(format!("its {what} is missing or damaged"));
    let proof =
        entry.pointer(proof).filter(|proof| proof.is_object()).ok_or_else(|| lacks("inclusion proof"))?;
    let hash = |value: &Value| value.as_str().and_then(hash).ok_or_else(|| lacks("proof's hash"));
    // Protobuf's JSON writes 64-bit numbers as text, and leaves out zeros and empty lists.
    let number = |name: &str| match &proof[name] {
        Value::Null => Ok(0),
        Value::String(text) => text.parse().map_err(|_| lacks(name)),
        other => other.as_u64().ok_or_else(|| lacks(name)),
    };
    let hashes = Option::<Vec<Value>>::deserialize(&proof["hashes"]).map_err(|_| lacks("list of hashes"))?;
    let leaf =
        entry[body].as_str().and_then(|text| STANDARD.decode(text).ok()).ok_or_else(|| lacks("body"))?;
    Ok(LogEntry {
        uuid: merkle::leaf_hash(&leaf).hex(),
        log_index: number("logIndex")?,
        root_hash: hash(&proof["rootHash"])?,
        inclusion_proof: InclusionProof {
            tree_size: number("treeSize")?,
            hashes: hashes.iter().flatten().map(hash).collect::<Result<_, _>>()?,
            checkpoint: proof
                .pointer(checkpoint)
                .and_then(Value::as_str)
                .ok_or_else(|| lacks("checkpoint"))?
                .to_owned(),
        },
        canonicalized_body: STANDARD.encode(leaf),
        stand_in: None,
    })
}
