//! What ties a leaf of the log to an envelope: its content and its signatures, not how its JSON is spelled.

use std::collections::BTreeSet;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::{TransparencyError, digest_from_base64, malformed, read_json};
use crate::Digest;
use crate::dsse::{Envelope, Payload, pae};
use crate::text::quoted;

const STAND_IN_TYPE: &str = "application/vnd.execproof.log-stand-in.v1+json";

/// Checks that the leaf `body` records `envelope`.
pub(super) fn check(body: &[u8], envelope: &Envelope) -> Result<(), TransparencyError> {
    let body: Value = read_json(body)?;
    let (digest, expected, signatures) = match (body["kind"].as_str(), body["apiVersion"].as_str()) {
        // This kind omits the payload's type. The signature covers that, and must match too.
        (Some("dsse"), Some("0.0.1")) => {
            let (hash, signatures) = (&body["spec"]["payloadHash"], body["spec"]["signatures"].as_array());
            let digest = hash["value"]
                .as_str()
                .filter(|_| hash["algorithm"] == "sha256")
                .and_then(|hex| hex.parse().ok());
            let signatures = signatures.into_iter().flatten().map(|signature| &signature["signature"]);
            (digest, Digest::of(&envelope.unverified_payload().bytes), signatures.collect())
        }
        (Some("hashedrekord"), Some("0.0.2")) => {
            let record = &body["spec"]["hashedRekordV002"];
            let digest =
                record["data"]["digest"].as_str().filter(|_| record["data"]["algorithm"] == "SHA2_256");
            (digest.and_then(digest_from_base64), pae_digest(envelope), vec![&record["signature"]["content"]])
        }
        (kind, version) => {
            let found = quoted(&format!("{} {}", kind.unwrap_or("?"), version.unwrap_or("?")));
            return Err(malformed(format!(
                "its kind is {found}, not \"dsse 0.0.1\" or \"hashedrekord 0.0.2\""
            )));
        }
    };
    if digest.ok_or_else(|| malformed("its body has no SHA-256 digest"))? != expected {
        return Err(TransparencyError::OtherEnvelope("the content differs"));
    }
    let logged = signatures.iter().map(|signature| STANDARD.decode(signature.as_str()?).ok());
    let logged = logged.collect::<Option<BTreeSet<_>>>().filter(|logged| !logged.is_empty());
    // With "any" in place of "all", a stranger could add a signature and log only that.
    if logged.ok_or_else(|| malformed("its body has no signature in base64"))?
        != envelope.signatures().map(<[u8]>::to_vec).collect()
    {
        return Err(TransparencyError::OtherEnvelope("the signature differs"));
    }
    Ok(())
}

/// What a stand-in for `original` says. Verifiers compare these bytes, so they must never change.
pub(super) fn stand_in_payload(original: &Envelope) -> Payload {
    let signatures: BTreeSet<Digest> = original.signatures().map(Digest::of).collect();
    let names = json!({"paeDigest": pae_digest(original), "signatureDigests": signatures});
    Payload { payload_type: STAND_IN_TYPE.to_owned(), bytes: names.to_string().into_bytes() }
}

pub(super) fn pae_digest(envelope: &Envelope) -> Digest {
    let payload = envelope.unverified_payload();
    Digest::of(&pae(&payload.payload_type, &payload.bytes))
}
