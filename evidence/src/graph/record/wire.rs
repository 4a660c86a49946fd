//! A record as JSON.

use std::borrow::Cow;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::value::RawValue;

use super::{EvidenceType, Provenance, Record, Signature, canonical_payload};
use crate::Digest;
use crate::graph::id::{Canon, expect_id};
use crate::graph::{GraphError, invalid};

/// The fields are in the order of their keys.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "an evidence record")]
pub(in crate::graph) struct Wire<'a> {
    #[serde(rename = "_canonVersion", skip_serializing_if = "Option::is_none")]
    canon: Option<Cow<'a, str>>,
    evidence_id: Digest,
    evidence_type: EvidenceType,
    #[serde(skip_serializing_if = "Option::is_none")]
    external_payload_cid: Option<Digest>,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload: Option<Cow<'a, RawValue>>,
    payload_schema_version: Cow<'a, str>,
    provenance: Cow<'a, Provenance>,
    #[serde(default)]
    signatures: Cow<'a, [Signature]>,
    subject_node_id: Digest,
}

impl Wire<'_> {
    pub(in crate::graph) fn read(self) -> Result<Record, GraphError> {
        let canon = Canon::named(self.canon.as_deref())?;
        let payload = self.payload.map(|json| canonical_payload(json.get().as_bytes())).transpose()?;
        let payload_digest = match (&payload, self.external_payload_cid) {
            (Some(payload), None) => Digest::of(payload.get().as_bytes()),
            (None, Some(cid)) => cid,
            _ => return Err(invalid("payload", "a record has either this or externalPayloadCid")),
        };
        let mut record = Record {
            id: self.evidence_id,
            canon,
            subject: self.subject_node_id,
            evidence_type: self.evidence_type,
            payload,
            payload_digest,
            payload_schema_version: self.payload_schema_version.into_owned(),
            provenance: self.provenance.into_owned(),
            signatures: Vec::new(),
        };
        record.add_signatures(self.signatures.into_owned())?;
        expect_id(record.id, record.checked_hash()?).map(|()| record)
    }
}

/// A large payload is left out: see [`Record::external_payload_cid`].
impl Serialize for Record {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let external_payload_cid = self.external_payload_cid();
        Wire {
            canon: self.canon.marker().map(Cow::Borrowed),
            evidence_id: self.id,
            evidence_type: self.evidence_type,
            external_payload_cid,
            payload: self.payload.as_deref().filter(|_| external_payload_cid.is_none()).map(Cow::Borrowed),
            payload_schema_version: Cow::Borrowed(&self.payload_schema_version),
            provenance: Cow::Borrowed(&self.provenance),
            signatures: Cow::Borrowed(&self.signatures),
            subject_node_id: self.subject,
        }
        .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Record {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Wire::deserialize(deserializer)?.read().map_err(de::Error::custom)
    }
}
