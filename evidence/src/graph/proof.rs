//! Proof that one node or record is under a signed root, for someone who may not see the rest.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::statement::Head;
use super::tree::{Leaves, Tag, leaf};
use super::{
    Anchor, Graph, GraphError, HEAD_FILE, Node, Record, check_format, from_json, from_versioned_json, invalid,
};
use crate::dsse::Envelope;
use crate::merkle::{inclusion_proof, verify_inclusion};
use crate::{ArtifactId, Digest, Timestamp};

/// The largest inclusion proof.
pub const MAX_PROOF_BYTES: usize = 1 << 20;
const FORMAT: &str = "execproof/graph-proof/v1";
const PLACE: &str = "the proof";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "an inclusion proof")]
struct Proof {
    format: String,
    /// What is proved, or else the record's subject.
    node: Node,
    #[serde(skip_serializing_if = "Option::is_none")]
    record: Option<Record>,
    salt: Digest,
    leaf_index: u64,
    hashes: Vec<Digest>,
    head: Box<RawValue>,
}

/// What an inclusion proof has shown.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Included {
    /// The node, or the one that the record is about.
    pub node: Node,
    /// The record, if the proof is of one.
    pub record: Option<Record>,
    /// The artifact whose graph holds it.
    pub artifact: ArtifactId,
    /// That graph's root.
    pub root: Digest,
    /// When the root was signed.
    pub computed_at: Timestamp,
    /// The key that signed it.
    pub key_id: Digest,
    /// What passed by a legacy rule, or could not be checked.
    pub warnings: Vec<String>,
}

impl Graph {
    /// The JSON of a proof that the node or record `id` is in this graph. `head` is [`super::SignedRoot::head`].
    ///
    /// Of the rest it tells the artifact, the time, the number of entries, and the node that a record is about.
    pub fn prove(&self, id: Digest, head: Envelope) -> Result<Vec<u8>, GraphError> {
        let stated = Head::read(HEAD_FILE, head.unverified_payload())?;
        if stated != self.head(stated.computed_at) {
            return Err(invalid(
                HEAD_FILE,
                format!("it is for the root {}, not {}", stated.root_hash, self.root()),
            ));
        }
        let record = self.record(id).map(Record::unsigned);
        let (tag, subject) =
            record.as_ref().map_or((Tag::Node, id), |record| (Tag::Record, record.subject()));
        let node = self.node(subject).ok_or_else(|| invalid(id, "the graph has no such node or record"))?;
        let leaves = Leaves::of(self);
        let salt = leaves.salt(tag, id);
        let own = leaf(tag, id, salt);
        let leaf_index = leaves.hashes.partition_point(|hash| *hash < own) as u64;
        let proof = Proof {
            format: FORMAT.to_owned(),
            node: node.clone(),
            record,
            salt,
            leaf_index,
            hashes: inclusion_proof(&leaves.hashes, leaf_index).map_err(|error| invalid(PLACE, error))?,
            head: from_json(HEAD_FILE, &head.into_bytes())?,
        };
        serde_json::to_vec(&proof).map_err(|error| invalid(PLACE, error))
    }
}

/// Checks a proof from [`Graph::prove`]. Errors are as for [`super::verify`].
pub fn verify_proof(json: &[u8], anchor: Anchor) -> Result<Included, GraphError> {
    if json.len() > MAX_PROOF_BYTES {
        return Err(invalid(PLACE, format!("it is larger than {} MiB", MAX_PROOF_BYTES >> 20)));
    }
    let Proof { format, node, record, salt, leaf_index, hashes, head } =
        from_versioned_json(PLACE, json, FORMAT)?;
    check_format(format, FORMAT)?;
    let envelope = Envelope::parse(head.get().as_bytes()).map_err(|error| invalid("head", error))?;
    let (head, key_id) = Head::verify("head", envelope, anchor)?;
    let (tag, id) = record.as_ref().map_or((Tag::Node, node.id()), |record| (Tag::Record, record.id()));
    verify_inclusion(leaf(tag, id, salt), leaf_index, head.leaf_count, &hashes, head.root_hash)
        .map_err(|error| invalid(format!("{id} is not shown to be in the graph"), error))?;

    let mut warnings = Vec::new();
    if let Some(record) = &record {
        if record.subject() != node.id() {
            return Err(invalid("node", "it is not the subject of the record"));
        }
        if !record.signatures().is_empty() {
            return Err(invalid("record", "it has signatures, which no root covers"));
        }
        warnings.extend(record.canon().warning().map(str::to_owned));
        if record.payload().is_none() {
            warnings.push(format!(
                "the payload is large, so the proof holds only its digest, {}",
                record.payload_digest()
            ));
        } else if anchor.attested(record, head.artifact)?.is_some_and(|backing| !backing.signature_checked) {
            warnings.push(
                "the attestation is signed by another key, which only a trust root can check".to_owned(),
            );
        }
    }
    let Head { artifact, computed_at, root_hash: root, .. } = head;
    Ok(Included { node, record, artifact, root, computed_at, key_id, warnings })
}
