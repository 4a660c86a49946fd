use serde_json::{Value, json};

use super::rekor::{self, Version};
use super::*;
use crate::keys::{PrivateKey, Profile};

fn key() -> PrivateKey {
    PrivateKey::generate(Profile::EcdsaP256).unwrap()
}

fn pinned(log: &PrivateKey) -> LogKeys {
    LogKeys::from_pem(log.public_key().to_pem().as_bytes()).unwrap()
}

/// The entry for `envelope` as the second of three leaves.
pub(crate) fn logged(log: &PrivateKey, envelope: &Envelope) -> LogEntry {
    let body = json!({"apiVersion": "0.0.2", "kind": "hashedrekord", "spec": {"hashedRekordV002": {
        "data": {"algorithm": "SHA2_256", "digest": STANDARD.encode(body::pae_digest(envelope).as_bytes())},
        "signature": {"content": STANDARD.encode(envelope.signatures().next().unwrap())},
    }}})
    .to_string();
    let (leaves, mut tree) =
        (["first", &body, "third"].map(|leaf| merkle::leaf_hash(leaf.as_bytes())), merkle::Tree::default());
    leaves.iter().for_each(|&leaf| tree.push_hash(leaf));
    let note = format!("log.test\n3\n{}\n", STANDARD.encode(tree.root().as_bytes()));
    let signature = [&log.public_key().id().as_bytes()[..4], &log.sign(note.as_bytes()).unwrap()].concat();
    LogEntry {
        uuid: leaves[1].hex(),
        log_index: 1,
        root_hash: tree.root(),
        inclusion_proof: InclusionProof {
            tree_size: 3,
            hashes: merkle::inclusion_proof(&leaves, 1).unwrap(),
            checkpoint: format!("{note}\n\u{2014} log.test {}\n", STANDARD.encode(signature)),
        },
        canonicalized_body: STANDARD.encode(body),
        stand_in: None,
    }
}

fn as_json(envelope: &Envelope) -> Value {
    serde_json::from_slice(&envelope.clone().into_bytes()).unwrap()
}

#[test]
fn an_entry_holds_for_its_own_envelope_only_directly_or_through_a_stand_in() {
    let (log, signer) = (key(), key());
    let envelope = Envelope::sign("text/plain", b"it ran", &signer).unwrap();
    let stand_in = rekor::stand_in(&envelope).unwrap().0;
    let edited = |edit: &dyn Fn(&mut Value)| {
        let mut json = as_json(&envelope);
        edit(&mut json);
        Envelope::parse(format!("{json:#}\r\n").as_bytes()).unwrap()
    };
    for entry in
        [logged(&log, &envelope), LogEntry { stand_in: Some(as_json(&stand_in)), ..logged(&log, &stand_in) }]
    {
        let entry = LogEntry::parse(&serde_json::to_vec(&entry).unwrap()).unwrap();
        assert_eq!(entry.verify(&pinned(&log), &edited(&|_| ())), Ok(()));
        for other in [
            Envelope::sign("text/plain", b"it ran", &key()).unwrap(),
            edited(&|json| json["payload"] = json!("")),
            edited(&|json| json["payloadType"] = json!("text/html")),
            edited(&|json| json["signatures"].as_array_mut().unwrap().push(json!({"sig": "AAAA"}))),
        ] {
            assert!(matches!(entry.verify(&pinned(&log), &other), Err(TransparencyError::OtherEnvelope(_))));
        }
    }
    let never_logged = LogEntry {
        stand_in: Some(as_json(&rekor::stand_in(&envelope).unwrap().0)),
        ..logged(&log, &stand_in)
    };
    assert!(matches!(
        never_logged.verify(&pinned(&log), &envelope),
        Err(TransparencyError::OtherEnvelope(_))
    ));
}

#[test]
fn a_change_to_any_field_is_caught_and_named() {
    let (log, envelope) = (key(), Envelope::sign("text/plain", b"it ran", &key()).unwrap());
    let entry = logged(&log, &envelope);
    let (note, other) = (&entry.inclusion_proof.checkpoint, Digest::of(b""));
    let signature_line = note.split_once("\n\n").unwrap().1;
    for (field, value, cause) in [
        ("/uuid", json!(other.hex()), "uuid is not the hash"),
        ("/logIndex", json!(0), "leads to the root"),
        ("/logIndex", json!(3), "has no leaf 3"),
        ("/rootHash", json!(other), "leads to the root"),
        ("/canonicalizedBody", json!("e30="), "leads to the root"),
        ("/canonicalizedBody", json!("!"), "not base64"),
        ("/canonicalizedBody", json!("A".repeat(MAX_ENTRY_BYTES + 4)), "larger than 1 MiB"),
        ("/inclusionProof/treeSize", json!(4), "names a tree of 3 leaves"),
        ("/inclusionProof/hashes", json!(vec![other; 65]), "65 hashes where 2"),
        ("/inclusionProof/checkpoint", json!(""), "no signatures"),
        ("/inclusionProof/checkpoint", json!(note.replace("\n3\n", "\n4\n")), "no pinned log key signed"),
        (
            "/inclusionProof/checkpoint",
            json!(note.replace(" log.test", " witness")),
            "no pinned log key signed",
        ),
        (
            "/inclusionProof/checkpoint",
            json!(format!("{note}\u{2014} a AA==\n")),
            "signature line is damaged",
        ),
        (
            "/inclusionProof/checkpoint",
            json!(note.clone() + &signature_line.repeat(100)),
            "more than 100 signatures",
        ),
    ] {
        let mut json = serde_json::to_value(&entry).unwrap();
        *json.pointer_mut(field).unwrap() = value;
        let error =
            LogEntry::deserialize(json).unwrap().verify(&pinned(&log), &envelope).unwrap_err().to_string();
        assert!(error.contains(cause), "{field}: {error}");
    }
    assert_eq!(
        entry.verify(&pinned(&key()), &envelope),
        Err(TransparencyError::NotSignedByLog("log.test".to_owned()))
    );
    assert_eq!(entry.verify(&LogKeys::default(), &envelope), Err(TransparencyError::NoKeys));
}

#[test]
fn keys_are_found_among_certificates_and_a_damaged_one_is_refused() {
    let (first, second) = (key().public_key().to_pem(), key().public_key().to_pem());
    let block = |label: &str| format!("-----BEGIN {label}-----\nMAA=\n-----END {label}-----\n");
    let file =
        [block("CERTIFICATE"), first.clone(), block("X509 CRL"), second.clone(), first.clone()].concat();
    assert_eq!(LogKeys::from_pem(file.as_bytes()).unwrap().to_pem(), first + &second);
    assert!(LogKeys::from_pem(block("CERTIFICATE").as_bytes()).unwrap().is_empty());
    assert!(LogKeys::from_pem(b"").unwrap().is_empty());
    assert!(matches!(LogKeys::from_pem(block("PUBLIC KEY").as_bytes()), Err(TransparencyError::Keys(_))));
    assert!(matches!(LogKeys::from_trusted_root(b"{}"), Err(TransparencyError::Keys(_))));
}

#[test]
fn only_v1_needs_a_stand_in_for_a_large_envelope() {
    let signer = key();
    let (small, large) = ([0; 100], vec![0; 100_000]);
    for (payload, expected) in [(&small[..], [true, true]), (&large, [false, true])] {
        let envelope = Envelope::sign("text/plain", payload, &signer).unwrap();
        assert_eq!(
            [Version::V1, Version::V2].map(|version| rekor::can_check(
                version,
                &envelope,
                signer.public_key()
            )),
            expected
        );
    }
}
