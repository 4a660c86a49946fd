//! The streaming code against the recursive definitions of RFC 6962, section 2.1.

use super::*;

fn split(leaves: &[Digest]) -> (&[Digest], &[Digest]) {
    leaves.split_at(leaves.len().next_power_of_two() / 2)
}

fn defined_root(leaves: &[Digest]) -> Digest {
    match leaves {
        [leaf] => *leaf,
        _ => node_hash(defined_root(split(leaves).0), defined_root(split(leaves).1)),
    }
}

fn defined_consistency(old: usize, leaves: &[Digest], whole: bool) -> Vec<Digest> {
    if old == leaves.len() {
        return if whole { vec![] } else { vec![defined_root(leaves)] };
    }
    let (left, right) = split(leaves);
    match old.checked_sub(left.len() + 1) {
        None => [defined_consistency(old, left, whole), vec![defined_root(right)]].concat(),
        Some(_) => [defined_consistency(old - left.len(), right, false), vec![defined_root(left)]].concat(),
    }
}

/// Every small tree, then larger ones of random size.
fn trees() -> impl Iterator<Item = (Vec<Digest>, fastrand::Rng)> {
    (1..=120).map(|seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let size = if seed <= 70 { seed } else { random.u64(71..700) };
        ((0..size).map(|_| leaf_hash(&random.u128(..).to_le_bytes())).collect(), random)
    })
}

/// The proof with each hash changed or left out in turn, and with one more.
fn spoiled(proof: &[Digest]) -> Vec<Vec<Digest>> {
    let other = [Digest::of(b"other")];
    let edits = (0..proof.len())
        .flat_map(|at| [&other[..], &[]].map(|with| [&proof[..at], with, &proof[at + 1..]].concat()));
    edits.chain([[proof, &other].concat()]).collect()
}

#[test]
fn the_streamed_root_is_the_defined_one_at_every_size_in_logarithmic_memory() {
    let (mut tree, mut leaves) = (Tree::default(), Vec::new());
    assert_eq!((tree.root(), tree.is_empty()), (Digest::of(b""), true));
    for size in 1..=260_u64 {
        tree.push(&size.to_le_bytes());
        leaves.push(leaf_hash(&size.to_le_bytes()));
        assert_eq!((tree.len(), tree.root()), (size, defined_root(&leaves)));
        assert_eq!(tree.peaks.len(), size.count_ones() as usize);
    }
}

#[test]
fn an_inclusion_proof_holds_only_unchanged_and_for_its_own_leaf_and_place() {
    for (leaves, mut random) in trees() {
        let (size, root) = (leaves.len() as u64, defined_root(&leaves));
        assert_eq!(inclusion_proof(&leaves, size), Err(ProofError::NoSuchLeaf { index: size, size }));
        for index in [0, random.u64(..size), size - 1] {
            let (leaf, proof) = (leaves[index as usize], inclusion_proof(&leaves, index).unwrap());
            assert_eq!(verify_inclusion(leaf, index, size, &proof, root), Ok(()), "{index} of {size}");
            assert!(verify_inclusion(leaf_hash(b"other"), index, size, &proof, root).is_err());
            assert!(verify_inclusion(leaf, index ^ 1, size, &proof, root).is_err());
            assert!(
                spoiled(&proof).iter().all(|proof| verify_inclusion(leaf, index, size, proof, root).is_err())
            );
        }
    }
}

#[test]
fn a_consistency_proof_holds_only_unchanged_and_for_a_true_prefix() {
    for (leaves, mut random) in trees() {
        for old in [1, random.usize(1..=leaves.len()), leaves.len()] {
            let (old_root, root) = (defined_root(&leaves[..old]), defined_root(&leaves));
            let verify = |old_root, proof: &[Digest]| {
                verify_consistency(old as u64, old_root, leaves.len() as u64, root, proof)
            };
            let proof = defined_consistency(old, &leaves, true);
            assert_eq!(verify(old_root, &proof), Ok(()), "{old} to {}", leaves.len());
            assert!(spoiled(&proof).iter().all(|proof| verify(old_root, proof).is_err()));

            let mut rewritten = leaves[..old].to_vec();
            rewritten[random.usize(..old)] = leaf_hash(b"other");
            assert!(verify(defined_root(&rewritten), &proof).is_err());
        }
    }
}

#[test]
fn the_largest_sizes_do_not_overflow() {
    let hash = leaf_hash(b"");
    assert_eq!(
        verify_inclusion(hash, 0, u64::MAX, &[], hash),
        Err(ProofError::Length { expected: 64, found: 0 })
    );
    assert_eq!(
        verify_inclusion(hash, u64::MAX - 1, u64::MAX, &[], hash),
        Err(ProofError::Length { expected: 63, found: 0 })
    );
    assert_eq!(
        verify_consistency(1 << 63, hash, u64::MAX, hash, &[]),
        Err(ProofError::Length { expected: 1, found: 0 })
    );
}
