use std::collections::HashSet;

use super::tampering::each_change;
use super::*;
use crate::graph::tree::Leaves;
use crate::keys::{PrivateKey, Profile};

#[test]
fn every_node_and_record_has_a_proof_that_names_no_other() {
    let (mut random, key) = (Rng::with_seed(5), PrivateKey::generate(Profile::Ed25519).unwrap());
    for _ in 0..8 {
        let graph = build(&random_parts(&mut random), Inputs::default()).unwrap();
        let head = graph.sign(&key, minute(0)).unwrap().head;
        let ids: Vec<Digest> =
            graph.nodes().iter().map(|(id, _)| *id).chain(graph.records().iter().map(Record::id)).collect();
        for &id in &ids {
            let proof = graph.prove(id, head.clone()).unwrap();
            let included = verify_proof(&proof, Anchor::Keys(&[key.public_key().clone()])).unwrap();
            assert_eq!(
                (included.root, included.record.as_ref().map_or(included.node.id(), Record::id)),
                (graph.root(), id)
            );

            let shown = String::from_utf8([&proof[..], &head.unverified_payload().bytes].concat()).unwrap();
            let named: HashSet<Digest> =
                ids.iter().copied().filter(|other| shown.contains(&other.hex())).collect();
            assert_eq!(named, HashSet::from([id, included.node.id()]));
        }
        assert_invalid(graph.prove(package("absent").id(), head.clone()), "no such node or record");
        assert_invalid(
            build(&Fragment::default(), Inputs::default()).unwrap().prove(ids[0], head),
            "is for the root",
        );
    }
}

#[test]
fn knowing_all_but_one_entry_gives_no_leaf_to_test_a_guess_with() {
    let mut parts = random_parts(&mut Rng::with_seed(6));
    let leaves = |parts: &Fragment| Leaves::of(&build(parts, Inputs::default()).unwrap()).hashes;
    let whole = leaves(&parts);
    parts.edges.pop();
    assert!(leaves(&parts).iter().all(|leaf| !whole.contains(leaf)));
}

#[test]
fn a_change_to_any_value_of_a_proof_fails() {
    let sample = Sample::new();
    let (graph, head) = (sample.verify().unwrap().graph, Envelope::parse(&sample.file(HEAD_FILE)).unwrap());
    let check = |proof: &Value| sample.trusting(|anchor| verify_proof(proof.to_string().as_bytes(), anchor));
    for id in graph.records().iter().map(Record::id).chain([package("left").id()]) {
        let mut proof: Value = serde_json::from_slice(&graph.prove(id, head.clone()).unwrap()).unwrap();
        check(&proof).unwrap();
        // A key's id is only a hint, and PEM allows text before a certificate.
        let is_slack = |pointer: &str| pointer.ends_with("/keyid") || pointer.ends_with("/cert");
        for (pointer, changed) in each_change(&proof).filter(|(pointer, _)| !is_slack(pointer)) {
            assert!(check(&changed).is_err(), "{pointer}");
        }
        proof["node"] = json!(package("absent"));
        assert_invalid(
            check(&proof),
            if graph.record(id).is_some() { "not the subject" } else { "not shown to be" },
        );
    }
}
