use super::*;
use crate::canonical;
use crate::keys::{PrivateKey, Profile};

fn without(mut json: Value, field: &str) -> Value {
    json.as_object_mut().unwrap().remove(field).unwrap();
    json
}

#[test]
fn the_fast_path_writes_what_the_general_canonicaliser_writes() {
    let mut random = Rng::with_seed(1);
    let (key, mut kinds) = (
        PrivateKey::generate(Profile::Ed25519).unwrap(),
        [Kind::Reported, Kind::FunctionEntry].into_iter().cycle(),
    );
    for _ in 0..40 {
        let mut parts = random_parts(&mut random);
        let mut provenance =
            Provenance::new(&awkward_text(&mut random), &awkward_text(&mut random), minute(2));
        (provenance.correlation_id, provenance.inputs_digest) =
            (Some(awkward_text(&mut random)), Some(artifact().0));
        parts
            .records
            .push(Record::new(parts.nodes[0].id(), EvidenceType::Vex, b"[1.0]", "v\n1", provenance).unwrap());
        parts.records[0].sign(&key).unwrap();

        let run = Edge::new(artifact().0, EdgeKind::RanIn(kinds.next().unwrap()), artifact().0);
        let entries = parts.nodes.iter().map(|node| (node.id(), json!(node)));
        for (id, json) in entries.chain(parts.edges.iter().chain([&run]).map(|edge| (edge.id(), json!(edge))))
        {
            assert_eq!(content_id(&without(json, "id")).unwrap(), id);
        }
        for record in &parts.records {
            let content = json!({
                "subjectNodeId": record.subject(),
                "evidenceType": record.evidence_type(),
                "payloadDigest": Digest::of(&canonical::to_vec(&json!(record)["payload"]).unwrap()),
                "payloadSchemaVersion": record.payload_schema_version(),
                "provenance": record.provenance(),
            });
            assert_eq!(content_id(&content).unwrap(), record.id());
        }
        let graph = build(&parts, Inputs::default()).unwrap();
        assert_eq!(content_id(graph.inputs()).unwrap(), graph.inputs().id());
        let SignedRoot { statement, head } = graph.sign(&key, minute(3)).unwrap();
        for payload in [&statement.unverified_payload().bytes, &head.unverified_payload().bytes] {
            assert_eq!(&canonical::canonicalize(payload).unwrap(), payload);
        }
        assert_eq!(Graph::from_json(&graph.to_json().unwrap()).unwrap(), graph);
    }
}

#[test]
fn an_id_without_a_version_is_legacy_and_an_unknown_version_is_named() {
    let id = content_id(&json!({"b": 1.0, "a": "é"})).unwrap();
    assert_eq!(id, Digest::of(r#"{"_canonVersion":"stella:canon:v1","a":"é","b":1}"#.as_bytes()));
    let versioned = |version: &str| json!({"_canonVersion": version, "a": "é", "b": 1});
    assert_eq!(check_content_id(&versioned(CANON_VERSION), id).unwrap().warning(), None);

    let legacy = without(versioned(""), "_canonVersion");
    assert_eq!(
        check_content_id(&legacy, Digest::of(r#"{"a":"é","b":1}"#.as_bytes())).unwrap(),
        Canon::Legacy
    );
    assert_invalid(check_content_id(&legacy, id), "not the hash");
    for error in [
        check_content_id(&versioned("stella:canon:v2"), id).err(),
        content_id(&versioned("stella:canon:v2")).err(),
    ] {
        assert!(error.unwrap().to_string().starts_with("unknown _canonVersion \"stella:canon:v2\""));
    }
    assert_invalid(content_id(&[1]), "only a JSON object");
}

#[test]
fn a_legacy_record_verifies_with_a_warning() {
    let mut sample = Sample::new();
    let record = note(&package("left"), EvidenceType::Scan, &json!(1));
    let mut json = without(json!(record), "_canonVersion");
    assert!(
        serde_json::from_value::<Record>(json.clone()).is_err(),
        "dropping the marker must change the id"
    );
    let mut content = ["evidenceId", "payload", "signatures"].into_iter().fold(json.clone(), without);
    content["payloadDigest"] = json!(record.payload_digest());
    json["evidenceId"] = json!(Digest::of(&canonical::to_vec(&content).unwrap()));
    sample.parts.records.push(serde_json::from_value(json).unwrap());
    sample.write(&sample.parts);
    let warnings = sample.verify().unwrap().warnings;
    assert!(matches!(warnings.as_slice(), [only] if only.contains("legacy")), "{warnings:?}");
}

#[test]
fn a_record_keeps_its_id_wherever_its_payload_is_and_whoever_signs() {
    let inline = note(&package("a"), EvidenceType::Scan, &json!({"b": 2, "a": 1}));
    let mut json = without(json!(inline), "payload");
    json["externalPayloadCid"] = json!(Digest::of(br#"{"a":1,"b":2}"#));
    let mut external: Record = serde_json::from_value(json).unwrap();
    assert_eq!((external.id(), external.payload()), (inline.id(), None));
    assert_invalid(external.attach_payload(b"{}"), "it was changed");
    external.attach_payload("\u{FEFF}{\"b\": 2,\r\n\"a\": 1.0}".as_bytes()).unwrap();
    assert_eq!(external.payload(), inline.payload());

    let [key, other] = [(); 2].map(|()| PrivateKey::generate(Profile::EcdsaP256).unwrap());
    external.sign(&key).unwrap();
    assert!(external.is_signed_by(key.public_key()) && !external.is_signed_by(other.public_key()));
    let parts =
        Fragment { nodes: vec![package("a")], edges: vec![], records: vec![inline, external.clone()] };
    assert_eq!(build(&parts, Inputs::default()).unwrap().records(), [external]);
}

#[test]
fn a_bad_payload_or_text_is_refused() {
    let record = |payload: &[u8], tool: &str| {
        Record::new(artifact().0, EvidenceType::Scan, payload, "v1", Provenance::new(tool, "1", minute(0)))
    };
    assert_invalid(record(br#"{"a":1,"a":2}"#, "t"), "payload: duplicate key");
    assert_invalid(record(b"null", "t"), "payload: it is null");
    assert_invalid(record("[".repeat(200).as_bytes(), "t"), "127 levels");
    assert_invalid(record(&vec![b' '; MAX_PAYLOAD_BYTES + 1], "t"), "larger than 64 MiB");
    assert_invalid(record(b"1", ""), "generatorId");
    assert_invalid(Node::package(None, &"x".repeat(MAX_TEXT_BYTES + 1), None).check(), "name");
}

#[test]
fn the_deepest_payload_survives_the_file_and_a_proof() {
    let mut sample = Sample::new();
    let deep = (1..127).fold(json!([]), |inner, _| json!([inner]));
    let record = note(&package("left"), EvidenceType::Scan, &deep);
    sample.parts.records.push(record.clone());
    sample.write(&sample.parts);
    let proof =
        sample.verify().unwrap().graph.prove(record.id(), Envelope::parse(&sample.file(HEAD_FILE)).unwrap());
    assert_eq!(sample.trusting(|anchor| verify_proof(&proof.unwrap(), anchor)).unwrap().record, Some(record));
}
