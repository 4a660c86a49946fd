//! The one record that every kind of evidence is kept in.

mod wire;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

pub(super) use self::wire::Wire;
use super::id::{Canon, hash_sorted};
use super::{GraphError, MAX_INLINE_BYTES, MAX_PAYLOAD_BYTES, check_text, invalid};
use crate::dsse::{MAX_SIGNATURES, pae};
use crate::ids::stored_as_text;
use crate::keys::{PrivateKey, PublicKey};
use crate::text::{self, quoted};
use crate::{Digest, Timestamp, canonical};

const SIGNED_TYPE: &str = "application/vnd.execproof.evidence-id.v1";

/// Evidence about one node. Its id is always the hash of its content: reading its JSON checks that.
#[derive(Debug, Clone)]
pub struct Record {
    id: Digest,
    canon: Canon,
    subject: Digest,
    evidence_type: EvidenceType,
    payload: Option<Arc<RawValue>>,
    payload_digest: Digest,
    payload_schema_version: String,
    provenance: Provenance,
    signatures: Vec<Signature>,
}

/// What kind of evidence a record holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
#[non_exhaustive]
pub enum EvidenceType {
    /// A beacon attestation of ours. Only [`super::Fragment::attested`] makes one that verifies.
    Beacon,
    /// Execution evidence of ours, likewise.
    Execution,
    /// Any other DSSE envelope or in-toto statement.
    Attestation,
    /// A bill of materials.
    Sbom,
    /// A VEX statement.
    Vex,
    /// A scanner's finding.
    Scan,
    /// A reachability result.
    Reachability,
    /// A policy's verdict.
    Policy,
    /// An exception to a policy.
    Exception,
}

/// Who made a record's payload, and when.
// The fields are in the order of their keys.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Provenance {
    /// Ties together the records of one job or document.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub correlation_id: Option<String>,
    /// When it was made.
    pub generated_at: Timestamp,
    /// The tool.
    pub generator_id: String,
    /// The tool's version.
    pub generator_version: String,
    /// The digest of what the tool read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub inputs_digest: Option<Digest>,
}

/// A signature over a record's id.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Signature {
    /// The id of the key. It is only a hint.
    pub keyid: Digest,
    /// The signature, in base64.
    pub sig: String,
}

impl Record {
    /// A record about the node `subject`. `payload` is any strict JSON, and is kept in canonical form.
    pub fn new(
        subject: Digest,
        evidence_type: EvidenceType,
        payload: &[u8],
        payload_schema_version: &str,
        provenance: Provenance,
    ) -> Result<Self, GraphError> {
        let payload = canonical_payload(payload)?;
        Self::of_canonical(subject, evidence_type, payload, payload_schema_version, provenance)
    }

    pub(super) fn of_canonical(
        subject: Digest,
        evidence_type: EvidenceType,
        payload: Arc<RawValue>,
        payload_schema_version: &str,
        provenance: Provenance,
    ) -> Result<Self, GraphError> {
        check_size(payload.get().len())?;
        let payload_digest = Digest::of(payload.get().as_bytes());
        let mut record = Self {
            id: payload_digest,
            canon: Canon::V1,
            subject,
            evidence_type,
            payload: Some(payload),
            payload_digest,
            payload_schema_version: payload_schema_version.to_owned(),
            provenance,
            signatures: Vec::new(),
        };
        record.id = record.checked_hash()?;
        Ok(record)
    }

    /// Its `evidenceId`. It is the same whether the payload is here or elsewhere, and whoever has signed.
    pub fn id(&self) -> Digest {
        self.id
    }

    /// The rule that its id follows.
    pub fn canon(&self) -> Canon {
        self.canon
    }

    /// The id of the node that it is about.
    pub fn subject(&self) -> Digest {
        self.subject
    }

    /// What kind of evidence it is.
    pub fn evidence_type(&self) -> EvidenceType {
        self.evidence_type
    }

    /// The payload's canonical JSON, unless it is kept elsewhere.
    pub fn payload(&self) -> Option<&str> {
        self.payload.as_deref().map(RawValue::get)
    }

    /// The SHA-256 of the payload.
    pub fn payload_digest(&self) -> Digest {
        self.payload_digest
    }

    /// The name and version of the payload's shape.
    pub fn payload_schema_version(&self) -> &str {
        &self.payload_schema_version
    }

    /// The payload's digest, if the record's JSON names the payload instead of holding it: that is, if
    /// the payload is not attached, or is larger than [`MAX_INLINE_BYTES`].
    pub fn external_payload_cid(&self) -> Option<Digest> {
        self.payload().is_none_or(|payload| payload.len() > MAX_INLINE_BYTES).then_some(self.payload_digest)
    }

    /// Who made it, and when.
    pub fn provenance(&self) -> &Provenance {
        &self.provenance
    }

    /// Its signatures, unchecked. See [`Self::is_signed_by`].
    pub fn signatures(&self) -> &[Signature] {
        &self.signatures
    }

    /// Puts back a payload that was kept elsewhere, if it is the one that the record names.
    pub fn attach_payload(&mut self, json: &[u8]) -> Result<(), GraphError> {
        let payload = canonical_payload(json)?;
        if Digest::of(payload.get().as_bytes()) != self.payload_digest {
            return Err(invalid(
                "payload",
                format!("it was changed: its digest is not {}", self.payload_digest),
            ));
        }
        self.payload = Some(payload);
        Ok(())
    }

    /// Adds a signature by `key`.
    pub fn sign(&mut self, key: &PrivateKey) -> Result<(), GraphError> {
        let sig = key.sign(&self.signed_bytes()).map_err(|error| invalid("signatures", error))?;
        self.add_signatures(vec![Signature { keyid: key.public_key().id(), sig: STANDARD.encode(sig) }])
    }

    /// Whether any of its signatures is by `key`.
    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        let mut signatures = self.signatures.iter().filter_map(|one| STANDARD.decode(&one.sig).ok());
        signatures.any(|signature| key.verifies(&self.signed_bytes(), &signature))
    }

    pub(super) fn unsigned(&self) -> Self {
        Self { signatures: Vec::new(), ..self.clone() }
    }

    /// Takes on what another copy of this record has and this one lacks.
    pub(super) fn merge(&mut self, copy: Self) -> Result<(), GraphError> {
        self.payload = self.payload.take().or(copy.payload);
        self.add_signatures(copy.signatures)
    }

    fn add_signatures(&mut self, mut signatures: Vec<Signature>) -> Result<(), GraphError> {
        signatures.extend_from_slice(&self.signatures);
        signatures.sort();
        signatures.dedup();
        if signatures.len() > MAX_SIGNATURES || signatures.iter().any(|one| one.sig.len() > 16 << 10) {
            return Err(invalid("signatures", format!("the limit is {MAX_SIGNATURES}, of 16 KiB each")));
        }
        self.signatures = signatures;
        Ok(())
    }

    fn signed_bytes(&self) -> Vec<u8> {
        pae(SIGNED_TYPE, self.id.to_string().as_bytes())
    }

    fn checked_hash(&self) -> Result<Digest, GraphError> {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Content<'a> {
            #[serde(rename = "_canonVersion", skip_serializing_if = "Option::is_none")]
            canon: Option<&'a str>,
            evidence_type: &'a str,
            payload_digest: Digest,
            payload_schema_version: &'a str,
            provenance: &'a Provenance,
            subject_node_id: Digest,
        }
        let provenance = &self.provenance;
        check_text("payloadSchemaVersion", &self.payload_schema_version)?;
        check_text("provenance.generatorId", &provenance.generator_id)?;
        check_text("provenance.generatorVersion", &provenance.generator_version)?;
        provenance.correlation_id.iter().try_for_each(|id| check_text("provenance.correlationId", id))?;
        Ok(hash_sorted(&Content {
            canon: self.canon.marker(),
            evidence_type: self.evidence_type.name(),
            payload_digest: self.payload_digest,
            payload_schema_version: &self.payload_schema_version,
            provenance,
            subject_node_id: self.subject,
        }))
    }
}

/// The id stands for all but the signatures.
impl PartialEq for Record {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id && self.signatures == other.signatures
    }
}

impl Eq for Record {}

impl Provenance {
    /// Provenance with no optional field.
    pub fn new(generator_id: &str, generator_version: &str, generated_at: Timestamp) -> Self {
        Self {
            correlation_id: None,
            generated_at,
            generator_id: generator_id.to_owned(),
            generator_version: generator_version.to_owned(),
            inputs_digest: None,
        }
    }
}

impl EvidenceType {
    /// Every type.
    pub const ALL: &'static [Self] = &[
        Self::Beacon,
        Self::Execution,
        Self::Attestation,
        Self::Sbom,
        Self::Vex,
        Self::Scan,
        Self::Reachability,
        Self::Policy,
        Self::Exception,
    ];

    /// The name that records use.
    pub fn name(self) -> &'static str {
        match self {
            Self::Beacon => "beacon",
            Self::Execution => "execution",
            Self::Attestation => "attestation",
            Self::Sbom => "sbom",
            Self::Vex => "vex",
            Self::Scan => "scan",
            Self::Reachability => "reachability",
            Self::Policy => "policy",
            Self::Exception => "exception",
        }
    }
}

impl FromStr for EvidenceType {
    type Err = GraphError;

    fn from_str(text: &str) -> Result<Self, GraphError> {
        Self::ALL.iter().copied().find(|one| one.name().eq_ignore_ascii_case(text)).ok_or_else(|| {
            let names: Vec<&str> = Self::ALL.iter().map(|one| one.name()).collect();
            invalid("evidenceType", format!("{} is not one of {}", quoted(text), names.join(", ")))
        })
    }
}

impl fmt::Display for EvidenceType {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

stored_as_text!(EvidenceType);

fn check_size(bytes: usize) -> Result<(), GraphError> {
    if bytes > MAX_PAYLOAD_BYTES {
        return Err(invalid("payload", format!("it is larger than {} MiB", MAX_PAYLOAD_BYTES >> 20)));
    }
    Ok(())
}

fn canonical_payload(json: &[u8]) -> Result<Arc<RawValue>, GraphError> {
    check_size(json.len())?;
    let text = text::decode(json).map_err(|error| invalid("payload", error))?;
    raw_payload(&canonical::canonicalize(text.as_bytes()).map_err(|error| invalid("payload", error))?)
}

pub(super) fn raw_payload(canonical: &[u8]) -> Result<Arc<RawValue>, GraphError> {
    match serde_json::from_slice::<Option<Box<RawValue>>>(canonical) {
        Ok(Some(payload)) => Ok(payload.into()),
        // In a record's JSON it would read as no payload at all.
        Ok(None) => Err(invalid("payload", "it is null")),
        Err(error) => Err(invalid("payload", error)),
    }
}
