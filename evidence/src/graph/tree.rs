//! The root: an RFC 6962 tree over tagged, salted ids.
//!
//! A proof shows its leaf's neighbours. Were a leaf only the hash of an id, anyone could try package URLs
//! until a neighbour matched. So each leaf has a salt, derived from the whole graph: the root stays a
//! function of the content, and only one who knows all of that content can test a guess.

use serde::{Deserialize, Serialize};

use super::id::{CANON_VERSION, hash_sorted};
use super::{Graph, Record};
use crate::Digest;
use crate::merkle::{Tree, leaf_hash};

const SECRET_LABEL: &[u8] = b"execproof graph salt v1";

/// Digests of what a graph was computed from. One that played no part is the SHA-256 of no bytes.
// The fields are in the order of their keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Inputs {
    /// The advisory feeds.
    pub feeds_digest: Digest,
    /// The parameters of the export.
    pub params_digest: Digest,
    /// The policy.
    pub policy_digest: Digest,
    /// The tools.
    pub toolchain_digest: Digest,
}

impl Default for Inputs {
    fn default() -> Self {
        let none = Digest::of(b"");
        Self { feeds_digest: none, params_digest: none, policy_digest: none, toolchain_digest: none }
    }
}

impl Inputs {
    /// Each digest with its short name: `policy`, `feeds`, `toolchain` and `params`.
    pub fn named(&self) -> [(&'static str, Digest); 4] {
        [
            ("policy", self.policy_digest),
            ("feeds", self.feeds_digest),
            ("toolchain", self.toolchain_digest),
            ("params", self.params_digest),
        ]
    }

    pub(super) fn id(&self) -> Digest {
        #[derive(Serialize)]
        struct Content<'a> {
            #[serde(rename = "_canonVersion")]
            canon: &'a str,
            #[serde(flatten)]
            inputs: &'a Inputs,
        }
        hash_sorted(&Content { canon: CANON_VERSION, inputs: self })
    }
}

/// The first byte of a leaf.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Tag {
    Edge = b'E',
    Inputs = b'I',
    Node = b'N',
    Record = b'R',
}

#[derive(Debug)]
pub(super) struct Leaves {
    secret: Digest,
    /// Sorted, so that a leaf's place tells nothing of its kind or its neighbours.
    pub hashes: Vec<Digest>,
}

impl Leaves {
    pub fn of(graph: &Graph) -> Self {
        let entries = || {
            let edges = graph.edges().iter().map(|(id, _)| (Tag::Edge, *id));
            let nodes = graph.nodes().iter().map(|(id, _)| (Tag::Node, *id));
            let records = graph.records().iter().map(Record::id).map(|id| (Tag::Record, id));
            edges.chain([(Tag::Inputs, graph.inputs().id())]).chain(nodes).chain(records)
        };
        let mut everything = SECRET_LABEL.to_vec();
        for (tag, id) in entries() {
            everything.push(tag as u8);
            everything.extend_from_slice(id.as_bytes());
        }
        let mut leaves = Self { secret: Digest::of(&everything), hashes: Vec::new() };
        leaves.hashes = entries().map(|(tag, id)| leaf(tag, id, leaves.salt(tag, id))).collect();
        leaves.hashes.sort_unstable();
        leaves
    }

    pub fn salt(&self, tag: Tag, id: Digest) -> Digest {
        Digest::of(&joined(tag, id, self.secret))
    }

    pub fn root(&self) -> Digest {
        let mut tree = Tree::default();
        self.hashes.iter().for_each(|&hash| tree.push_hash(hash));
        tree.root()
    }
}

pub(super) fn leaf(tag: Tag, id: Digest, salt: Digest) -> Digest {
    leaf_hash(&joined(tag, id, salt))
}

fn joined(tag: Tag, id: Digest, tail: Digest) -> [u8; 65] {
    let mut bytes = [tag as u8; 65];
    bytes[1..33].copy_from_slice(id.as_bytes());
    bytes[33..].copy_from_slice(tail.as_bytes());
    bytes
}
