//! What is signed: the graph-root statement, and a head that names the same root and lists nothing.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::id::{CANON_VERSION, hash_sorted, write_sorted};
use super::{Anchor, Graph, GraphError, Inputs, Record, from_json, invalid};
use crate::dsse::{Envelope, EnvelopeError, Payload};
use crate::keys::PrivateKey;
use crate::statement::{PAYLOAD_TYPE, STATEMENT_TYPE};
use crate::trust::issue::CertifiedKey;
use crate::{ArtifactId, Digest, Timestamp};

/// The `predicateType` of a graph-root statement.
pub const PREDICATE_TYPE: &str = "https://stella-ops.org/attestation/graph-root/v1";
/// The DSSE payload type of a head.
pub const HEAD_PAYLOAD_TYPE: &str = "application/vnd.execproof.graph-head.v1+json";

/// A graph's root, signed twice by one key.
#[derive(Debug, Clone)]
pub struct SignedRoot {
    /// The graph-root statement, which lists every id.
    pub statement: Envelope,
    /// A few hundred bytes that list none. An inclusion proof carries this one.
    pub head: Envelope,
}

// The fields of these four are in the order of their keys.

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct RootStatement {
    #[serde(rename = "_type")]
    pub statement_type: String,
    pub predicate: Predicate,
    pub predicate_type: String,
    pub subject: Vec<Subject>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Predicate {
    pub canon_version: String,
    pub computed_at: Timestamp,
    pub computed_by: String,
    pub computed_by_version: String,
    pub edge_count: usize,
    pub edge_ids: Vec<Digest>,
    pub evidence_ids: Vec<Digest>,
    pub graph_type: String,
    pub inputs: Inputs,
    pub node_count: usize,
    pub node_ids: Vec<Digest>,
    pub root_hash: Digest,
    /// Records' signatures are outside their ids, and so outside the root.
    pub signatures_digest: Digest,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Subject {
    digest: BTreeMap<String, String>,
    name: String,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Head {
    pub artifact: ArtifactId,
    pub computed_at: Timestamp,
    pub leaf_count: u64,
    pub root_hash: Digest,
}

impl Graph {
    /// Signs the root with a key of your own.
    pub fn sign(&self, key: &PrivateKey, computed_at: Timestamp) -> Result<SignedRoot, GraphError> {
        self.sign_with(computed_at, |payload_type, payload| Envelope::sign(payload_type, payload, key))
    }

    #[doc(hidden)]
    pub fn sign_certified(
        &self,
        key: &CertifiedKey,
        computed_at: Timestamp,
    ) -> Result<SignedRoot, GraphError> {
        self.sign_with(computed_at, |payload_type, payload| key.sign(payload_type, payload))
    }

    fn sign_with(
        &self,
        computed_at: Timestamp,
        sign: impl Fn(&str, &[u8]) -> Result<Envelope, EnvelopeError>,
    ) -> Result<SignedRoot, GraphError> {
        let (mut statement, mut head) = (Vec::new(), Vec::new());
        write_sorted(&self.statement(computed_at), &mut statement);
        write_sorted(&self.head(computed_at), &mut head);
        let sign =
            |payload_type, payload| sign(payload_type, payload).map_err(|error| invalid("signing", error));
        Ok(SignedRoot { statement: sign(PAYLOAD_TYPE, &statement)?, head: sign(HEAD_PAYLOAD_TYPE, &head)? })
    }

    pub(super) fn statement(&self, computed_at: Timestamp) -> RootStatement {
        let signed = self.records().iter().filter(|record| !record.signatures().is_empty());
        let signatures: BTreeMap<_, _> = signed.map(|record| (record.id(), record.signatures())).collect();
        let subject = |digest: Digest| Subject {
            digest: BTreeMap::from([("sha256".to_owned(), digest.hex())]),
            name: digest.to_string(),
        };
        RootStatement {
            statement_type: STATEMENT_TYPE.to_owned(),
            predicate: Predicate {
                canon_version: CANON_VERSION.to_owned(),
                computed_at,
                computed_by: "execproof".to_owned(),
                computed_by_version: env!("CARGO_PKG_VERSION").to_owned(),
                edge_count: self.edges().len(),
                edge_ids: self.edges().iter().map(|(id, _)| *id).collect(),
                evidence_ids: self.records().iter().map(Record::id).collect(),
                graph_type: "ResolvedExecutionGraph".to_owned(),
                inputs: *self.inputs(),
                node_count: self.nodes().len(),
                node_ids: self.nodes().iter().map(|(id, _)| *id).collect(),
                root_hash: self.root(),
                signatures_digest: hash_sorted(&signatures),
            },
            predicate_type: PREDICATE_TYPE.to_owned(),
            subject: vec![subject(self.root()), subject(self.artifact().0)],
        }
    }

    pub(super) fn head(&self, computed_at: Timestamp) -> Head {
        let leaf_count = (self.nodes().len() + self.edges().len() + self.records().len() + 1) as u64;
        Head { artifact: self.artifact(), computed_at, leaf_count, root_hash: self.root() }
    }
}

impl Head {
    pub(super) fn read(place: &str, payload: &Payload) -> Result<Self, GraphError> {
        if payload.payload_type != HEAD_PAYLOAD_TYPE {
            return Err(invalid(place, format!("its payloadType is not {HEAD_PAYLOAD_TYPE}")));
        }
        from_json(place, &payload.bytes)
    }

    /// The head, and the id of the key that signed it.
    pub(super) fn verify(
        place: &str,
        envelope: Envelope,
        anchor: Anchor,
    ) -> Result<(Self, Digest), GraphError> {
        let signed = anchor.authenticate(place, envelope)?;
        let head = Self::read(place, signed.verified.content())?;
        signed.judge(head.computed_at).map_err(|error| invalid(place, error))?;
        Ok((head, signed.verified.key_id()))
    }
}
