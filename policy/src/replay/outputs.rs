//! Verdicts and findings as the leaves of two trees, and the bundle that holds them.

use std::collections::BTreeMap;
use std::io::{self, Write};

use execproof_evidence::merkle::{Tree, leaf_hash};
use execproof_evidence::text::quoted;
use execproof_evidence::{Digest, canonical};
use serde::Serialize;
use serde_json::json;

use super::archive::{self, Reader};
use super::documents::held;
use super::{Code, EvaluationError, MAX_HELD_BYTES, OutputDigest, ReplayError};
use crate::engine::Outcome;

pub(super) const LOG: &str = "logs/replay.log";
pub(super) const TRACE: &str = "logs/trace.json";

#[derive(Debug, Clone, Copy)]
pub(super) struct Kind {
    /// The first byte of a leaf, so that a verdict can never pass for a finding.
    tag: u8,
    folder: &'static str,
    tree: &'static str,
}

pub(super) const FINDING: Kind = Kind { tag: b'F', folder: "findings/", tree: "merkle/finding-tree.json" };
const VERDICT: Kind = Kind { tag: b'V', folder: "verdicts/", tree: "merkle/verdict-tree.json" };

impl Kind {
    pub fn leaf(self, canonical_json: &[u8]) -> Digest {
        leaf_hash(&[&[self.tag], canonical_json].concat())
    }
}

/// Canonical JSON by id.
#[derive(Debug)]
pub(super) struct Leaves {
    kind: Kind,
    pub items: BTreeMap<Digest, Vec<u8>>,
}

impl Leaves {
    fn of<T: Serialize>(kind: Kind, items: &[T], id: fn(&T) -> Digest) -> Result<Self, EvaluationError> {
        let items = items
            .iter()
            .map(|item| Ok((id(item), canonical::to_vec(item).map_err(EvaluationError::refused)?)));
        Ok(Self { kind, items: items.collect::<Result<_, EvaluationError>>()? })
    }

    pub fn hashes(&self) -> Vec<Digest> {
        self.items.values().map(|json| self.kind.leaf(json)).collect()
    }

    fn root(&self) -> Digest {
        let mut tree = Tree::default();
        self.hashes().into_iter().for_each(|hash| tree.push_hash(hash));
        tree.root()
    }

    fn tree_file(&self) -> Vec<u8> {
        let leaves = self.items.keys().zip(self.hashes()).map(|(id, hash)| json!({"hash": hash, "id": id}));
        json!({"leaves": leaves.collect::<Vec<_>>(), "root": self.root()}).to_string().into_bytes()
    }

    fn append_to(&self, tar: &mut dyn Write) -> io::Result<()> {
        for (id, json) in &self.items {
            archive::append(tar, &format!("{}{}.json", self.kind.folder, id.hex()), json)?;
        }
        archive::append(tar, self.kind.tree, &self.tree_file())
    }
}

#[derive(Debug)]
pub(super) struct Outputs {
    pub verdicts: Leaves,
    pub findings: Leaves,
}

impl Outputs {
    pub fn of(outcome: &Outcome) -> Result<(Self, OutputDigest), EvaluationError> {
        let verdicts = Leaves::of(VERDICT, &outcome.verdicts, |verdict| verdict.id)?;
        let findings = Leaves::of(FINDING, &outcome.findings, |finding| finding.id)?;
        let digest = OutputDigest {
            verdict_merkle_root: verdicts.root(),
            finding_merkle_root: findings.root(),
            verdict_count: verdicts.items.len() as u64,
            finding_count: findings.items.len() as u64,
            summary: outcome.summary,
            decision: outcome.decision,
        };
        Ok((Self { verdicts, findings }, digest))
    }

    pub fn append_to(&self, tar: &mut dyn Write, log: &[u8], trace: &[u8]) -> io::Result<()> {
        // A leaf takes less than 200 bytes of its tree's file.
        let leaves = self.verdicts.items.values().chain(self.findings.items.values());
        if leaves.map(|json| held(json) + 200).sum::<usize>() + log.len() + trace.len() + 4096
            > MAX_HELD_BYTES
        {
            return Err(io::Error::other(too_large()));
        }
        self.verdicts.append_to(tar)?;
        self.findings.append_to(tar)?;
        archive::append(tar, LOG, log)?;
        archive::append(tar, TRACE, trace)
    }

    /// Reads an output bundle that has the signed roots. Its logs are for people, and are passed over.
    pub fn read(mut reader: Reader<'_>, signed: &OutputDigest) -> Result<Self, ReplayError> {
        let mut both = [VERDICT, FINDING].map(|kind| Leaves { kind, items: BTreeMap::new() });
        let (mut trees, mut total) = (BTreeMap::new(), 0_usize);
        loop {
            let mut bytes = Vec::new();
            let Some(path) = reader.next(MAX_HELD_BYTES - total, &mut bytes)? else { break };
            total += held(&bytes);
            if total > MAX_HELD_BYTES {
                return Err(reader.invalid(too_large()));
            }
            let leaf = both.iter_mut().find_map(|leaves| {
                let id: Digest =
                    path.strip_prefix(leaves.kind.folder)?.strip_suffix(".json")?.parse().ok()?;
                Some((leaves, id))
            });
            let is_new = match leaf {
                Some((leaves, id)) => leaves.items.insert(id, bytes).is_none(),
                None if [VERDICT.tree, FINDING.tree, LOG, TRACE].contains(&path.as_str()) => {
                    trees.insert(path.clone(), Digest::of(&bytes)).is_none()
                }
                None => false,
            };
            if !is_new {
                return Err(reader.invalid(format!("{} does not belong in it", quoted(&path))));
            }
        }
        let stated = [
            (signed.verdict_merkle_root, signed.verdict_count),
            (signed.finding_merkle_root, signed.finding_count),
        ];
        for (leaves, stated) in both.iter().zip(stated) {
            let Kind { folder, tree, .. } = leaves.kind;
            if (leaves.root(), leaves.items.len() as u64) != stated {
                return Err(Code::OutputMismatch
                    .because(format!("{folder} in the output bundle lacks the signed root or count")));
            }
            if trees.get(tree) != Some(&Digest::of(&leaves.tree_file())) {
                return Err(Code::OutputMismatch.because(format!("{tree} is not the tree of {folder}")));
            }
        }
        let [verdicts, findings] = both;
        Ok(Self { verdicts, findings })
    }
}

fn too_large() -> String {
    format!("the outputs come to more than {} MiB", MAX_HELD_BYTES >> 20)
}
