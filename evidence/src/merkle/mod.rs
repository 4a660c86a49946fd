//! Merkle trees over SHA-256, as RFC 6962 defines them.
//!
//! ```
//! use execproof_evidence::merkle::{Tree, inclusion_proof, leaf_hash, verify_inclusion};
//!
//! let leaves = [b"a", b"b", b"c"];
//! let mut tree = Tree::default();
//! leaves.iter().for_each(|leaf| tree.push(*leaf));
//!
//! let hashes = leaves.map(|leaf| leaf_hash(leaf));
//! let proof = inclusion_proof(&hashes, 1)?;
//! verify_inclusion(hashes[1], 1, tree.len(), &proof, tree.root())?;
//! # Ok::<(), execproof_evidence::merkle::ProofError>(())
//! ```

use crate::Digest;

/// Why a proof could not be made, or does not hold.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProofError {
    /// The index is past the tree's end.
    #[error("a tree of {size} leaves has no leaf {index}")]
    NoSuchLeaf {
        /// The leaf's place, counted from 0.
        index: u64,
        /// The number of leaves.
        size: u64,
    },
    /// The older tree is empty, which proves nothing, or larger than the newer.
    #[error("no proof leads from a tree of {old} leaves to one of {new}")]
    Sizes {
        /// The older tree's size.
        old: u64,
        /// The newer tree's.
        new: u64,
    },
    /// The proof is not of the length that its place in the tree calls for.
    #[error("the proof has {found} hashes where {expected} are needed")]
    Length {
        /// How many it needs.
        expected: usize,
        /// How many it has.
        found: usize,
    },
    /// The proof leads to another root.
    #[error("the proof leads to the root {found}, not {expected}")]
    Root {
        /// The root that was claimed.
        expected: Digest,
        /// Where the proof leads.
        found: Digest,
    },
}

/// A tree that takes its leaves one at a time, and keeps at most 64 hashes.
#[derive(Debug, Clone, Default)]
pub struct Tree {
    /// The roots of the full subtrees, largest first: one for each set bit of `len`.
    peaks: Vec<Digest>,
    len: u64,
}

impl Tree {
    /// Appends a leaf.
    pub fn push(&mut self, leaf_bytes: &[u8]) {
        self.push_hash(leaf_hash(leaf_bytes));
    }

    /// Appends a leaf by its [`leaf_hash`], which other threads may have computed.
    pub fn push_hash(&mut self, leaf_hash: Digest) {
        let kept = self.peaks.len() - self.len.trailing_ones() as usize;
        let peak = self.peaks.drain(kept..).rfold(leaf_hash, |right, left| node_hash(left, right));
        self.peaks.push(peak);
        self.len += 1;
    }

    /// The number of leaves.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether there is no leaf.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The root over the leaves so far. That of no leaves is the SHA-256 of no bytes.
    pub fn root(&self) -> Digest {
        let root = self.peaks.iter().copied().rev().reduce(|right, left| node_hash(left, right));
        root.unwrap_or_else(|| Digest::of(b""))
    }
}

/// The hash of a leaf. Its prefix keeps a leaf from passing for an inner node.
pub fn leaf_hash(leaf_bytes: &[u8]) -> Digest {
    Digest::of(&[&[0], leaf_bytes].concat())
}

/// The proof that leaf `index` is in the tree of `leaf_hashes`, lowest hash first. It takes linear time.
pub fn inclusion_proof(leaf_hashes: &[Digest], index: u64) -> Result<Vec<Digest>, ProofError> {
    let size = leaf_hashes.len() as u64;
    if index >= size {
        return Err(ProofError::NoSuchLeaf { index, size });
    }
    let siblings = path(index, 0, size).map(|(level, node)| {
        let mut subtree = Tree::default();
        let leaves = leaf_hashes[(node << level) as usize..].iter().take(1 << level);
        leaves.for_each(|&leaf| subtree.push_hash(leaf));
        subtree.root()
    });
    Ok(siblings.collect())
}

/// Checks that `leaf_hash` is leaf `index`, counted from 0, of the tree that has `size` leaves and `root`.
pub fn verify_inclusion(
    leaf_hash: Digest,
    index: u64,
    size: u64,
    proof: &[Digest],
    root: Digest,
) -> Result<(), ProofError> {
    if index >= size {
        return Err(ProofError::NoSuchLeaf { index, size });
    }
    expect_length(path(index, 0, size).count(), proof)?;
    let found = path(index, 0, size).zip(proof).fold(leaf_hash, |hash, ((_, node), &sibling)| {
        if is_left(node) { node_hash(sibling, hash) } else { node_hash(hash, sibling) }
    });
    expect_root(root, found)
}

/// Checks that the newer tree is the older one with leaves appended, and nothing changed.
pub fn verify_consistency(
    old_size: u64,
    old_root: Digest,
    new_size: u64,
    new_root: Digest,
    proof: &[Digest],
) -> Result<(), ProofError> {
    if old_size == 0 || old_size > new_size {
        return Err(ProofError::Sizes { old: old_size, new: new_size });
    }
    if old_size == new_size {
        expect_length(0, proof)?;
        return expect_root(new_root, old_root);
    }
    // The proof climbs from the old tree's last full subtree, whose hash it leaves out if that is the old root.
    let climb = || path(old_size - 1, old_size.trailing_zeros(), new_size);
    let carried = usize::from(!old_size.is_power_of_two());
    expect_length(carried + climb().count(), proof)?;
    let (start, siblings) = proof.split_at(carried);
    let start = start.first().copied().unwrap_or(old_root);
    let (old, new) = climb().zip(siblings).fold((start, start), |(old, new), ((_, node), &sibling)| {
        if is_left(node) {
            (node_hash(sibling, old), node_hash(sibling, new))
        } else {
            (old, node_hash(new, sibling))
        }
    });
    expect_root(old_root, old)?;
    expect_root(new_root, new)
}

/// The level and number of each sibling on the way from leaf `index` to the root. A node on the tree's
/// right edge may have none.
fn path(index: u64, from_level: u32, size: u64) -> impl Iterator<Item = (u32, u64)> {
    let siblings = (from_level..u64::BITS).map(move |level| (level, (index >> level) ^ 1));
    siblings.filter(move |&(level, node)| node <= (size - 1) >> level)
}

fn is_left(node: u64) -> bool {
    node.is_multiple_of(2)
}

fn node_hash(left: Digest, right: Digest) -> Digest {
    let mut bytes = [1; 65];
    bytes[1..33].copy_from_slice(left.as_bytes());
    bytes[33..].copy_from_slice(right.as_bytes());
    Digest::of(&bytes)
}

fn expect_length(expected: usize, proof: &[Digest]) -> Result<(), ProofError> {
    if proof.len() == expected { Ok(()) } else { Err(ProofError::Length { expected, found: proof.len() }) }
}

fn expect_root(expected: Digest, found: Digest) -> Result<(), ProofError> {
    if expected == found { Ok(()) } else { Err(ProofError::Root { expected, found }) }
}

#[cfg(test)]
mod tests;
