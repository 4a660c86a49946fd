//! Someone else's attestation is one record on each of its subjects.
//!
//! Its type is `attestation` whatever its predicate claims, so one that imitates ours shows no run.

use std::collections::BTreeSet;

use execproof_evidence::dsse::{Envelope, EnvelopeError};
use execproof_evidence::graph::{EvidenceType, Node};
use execproof_evidence::keys::PublicKey;
use execproof_evidence::statement::PAYLOAD_TYPE;
use execproof_evidence::{Digest, canonical};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::{Reading, provenance};
use crate::document::{DocumentError, json};

const KIND: (EvidenceType, &str) = (EvidenceType::Attestation, "execproof/imported-attestation/v1");
const MAX_SUBJECTS: usize = 1000;
/// Where SLSA's predicates say who made them, and when.
const MAKERS: [&str; 3] = ["/runDetails/builder/id", "/builder/id", "/verifier/id"];
const TIMES: [&str; 4] =
    ["/runDetails/metadata/finishedOn", "/metadata/buildFinishedOn", "/timeVerified", "/timestamp"];

pub(super) fn read_envelope(text: &str, reading: &mut Reading) -> Result<(), DocumentError> {
    json::read::<serde::de::IgnoredAny>(text)?;
    signed(text, text, reading)
}

/// A Sigstore bundle. Its certificate and log entries are kept, and not judged.
pub(super) fn read_bundle(text: &str, reading: &mut Reading) -> Result<(), DocumentError> {
    #[derive(Deserialize)]
    struct Bundle<'a> {
        #[serde(borrow, rename = "dsseEnvelope")]
        envelope: &'a RawValue,
    }
    signed(text, json::read::<Bundle>(text)?.envelope.get(), reading)
}

pub(super) fn read_statement(text: &str, reading: &mut Reading) -> Result<(), DocumentError> {
    if !reading.keys.is_empty() {
        return Err(DocumentError::whole("the statement has no signature, so no key can verify it"));
    }
    add(text, "in-toto statement", &parse(text)?, &[], reading)
}

fn signed(text: &str, envelope: &str, reading: &mut Reading) -> Result<(), DocumentError> {
    let envelope = Envelope::parse(envelope.as_bytes()).map_err(DocumentError::whole)?;
    let (mut signers, mut refusal) = (Vec::new(), None);
    for key in reading.keys {
        match envelope.clone().verify(key) {
            Ok(_) => signers.push(key),
            Err(error @ EnvelopeError::Tampered(_)) => refusal = Some(error),
            Err(error) => refusal = refusal.or(Some(error)),
        }
    }
    if let Some(refusal) = refusal.filter(|_| signers.is_empty()) {
        return Err(DocumentError::at("signatures", refusal));
    }
    signers.sort_by_key(|key| key.id());
    signers.dedup_by_key(|key| key.id());

    let payload = envelope.unverified_payload();
    let statement = match payload.payload_type.as_str() {
        PAYLOAD_TYPE => str::from_utf8(&payload.bytes)
            .map_err(DocumentError::whole)
            .and_then(parse)
            .map_err(|error| DocumentError::at("payload", error))?,
        _ => Value::Null,
    };
    add(text, "DSSE envelope", &statement, &signers, reading)
}

/// A repeated key could show us one subject and an auditor another.
fn parse(statement: &str) -> Result<Value, DocumentError> {
    json::read::<serde::de::IgnoredAny>(statement)?;
    canonical::parse_with_wide_integers(statement.as_bytes()).map_err(DocumentError::whole)
}

fn add(
    text: &str,
    format: &str,
    statement: &Value,
    signers: &[&PublicKey],
    Reading { import, places, .. }: &mut Reading,
) -> Result<(), DocumentError> {
    let digests = subjects(statement)?;
    let named: BTreeSet<_> = digests.iter().flat_map(|&digest| places.all(digest)).collect();
    let artifacts = match (places.given, digests.first()) {
        (None, Some(_)) => named,
        (Some(given), Some(first)) if !named.contains(&given) && !digests.contains(&given.0) => {
            let cause = format!("{given} is not among the subjects, the first of which is {first}");
            return Err(DocumentError::at("subject", cause));
        }
        (Some(_), _) | (None, None) => {
            BTreeSet::from([places.given.map_or_else(|| places.one(&[], None), Ok)?])
        }
    };

    let keys = signers.iter().map(|key| json!({"keyid": key.id(), "publicKey": key.to_pem()}));
    let payload = json!({
        "document": text,
        "predicateType": statement["predicateType"].as_str(),
        "verified": !signers.is_empty(),
        "verifiedBy": keys.collect::<Vec<_>>(),
    });
    let first = |paths: &[&str]| paths.iter().find_map(|path| statement["predicate"].pointer(path)?.as_str());
    let provenance = provenance(first(&MAKERS), None, first(&TIMES).and_then(|time| time.parse().ok()));
    for artifact in artifacts {
        import.add(Node::Artifact(artifact), KIND, &payload, provenance.clone())?;
    }
    import.verified_by = signers.iter().map(|key| key.id()).collect();
    import.describe(format, "subject", statement["subject"].as_array().map_or(0, Vec::len));
    Ok(())
}

/// The subjects that have a SHA-256.
fn subjects(statement: &Value) -> Result<Vec<Digest>, DocumentError> {
    let subjects = match &statement["subject"] {
        Value::Null => return Ok(Vec::new()),
        Value::Array(subjects) if subjects.len() <= MAX_SUBJECTS => subjects,
        _ => return Err(DocumentError::at("subject", format!("expected a list of at most {MAX_SUBJECTS}"))),
    };
    let digest = |(index, subject): (usize, &Value)| {
        let digest = subject["digest"].get("sha256")?.as_str().and_then(|hex| hex.parse().ok());
        let place = format!("subject[{index}].digest.sha256");
        Some(digest.ok_or_else(|| DocumentError::at(place, "expected 64 hex digits")))
    };
    subjects.iter().enumerate().filter_map(digest).collect()
}
