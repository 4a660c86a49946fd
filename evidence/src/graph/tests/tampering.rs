use super::*;
use crate::keys::{PrivateKey, Profile};
use crate::statement::PAYLOAD_TYPE;
use crate::transparency::tests::logged;

/// The JSON pointer of every value that holds no other.
fn leaves(json: &Value, at: String) -> Vec<String> {
    match json {
        Value::Object(fields) => {
            fields.iter().flat_map(|(key, value)| leaves(value, format!("{at}/{key}"))).collect()
        }
        Value::Array(items) => {
            (0..).zip(items).flat_map(|(index, value)| leaves(value, format!("{at}/{index}"))).collect()
        }
        _ => vec![at],
    }
}

/// Each copy of `json` with one value changed, in a way that keeps its shape where it can.
pub(super) fn each_change(json: &Value) -> impl Iterator<Item = (String, Value)> {
    leaves(json, String::new()).into_iter().map(|pointer| {
        let mut copy = json.clone();
        let value = copy.pointer_mut(&pointer).unwrap();
        *value = match value.as_str() {
            Some(text) if text.starts_with("sha256:") => json!(Digest::of(text.as_bytes())),
            Some(text) if text.starts_with("2026-") => json!(text.replace("2026-", "2027-")),
            Some(text) => json!(format!("x{text}")),
            None => json!(value.as_u64().unwrap() ^ 1),
        };
        (pointer, copy)
    })
}

#[test]
fn a_change_to_any_value_of_the_graph_fails() {
    let sample = Sample::new();
    let json: Value = serde_json::from_slice(&sample.file(GRAPH_FILE)).unwrap();
    assert!(each_change(&json).count() > 100);
    for (pointer, changed) in each_change(&json) {
        sample.replace(GRAPH_FILE, changed.to_string());
        assert!(matches!(sample.verify(), Err(GraphError::Invalid { .. })), "{pointer}");
    }
    let wide = format!("\u{FEFF}{json:#}").replace('\n', "\r\n");
    sample.replace(GRAPH_FILE, wide.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    sample.verify().unwrap();
}

#[test]
fn a_failure_names_its_place_and_cause() {
    let sample = Sample::new();
    let json: Value = serde_json::from_slice(&sample.file(GRAPH_FILE)).unwrap();
    fn list<'a>(json: &'a mut Value, name: &str) -> &'a mut Vec<Value> {
        json[name].as_array_mut().unwrap()
    }
    type Edit = fn(&mut Value);
    let edits: [(Edit, &str); 10] = [
        (|json| list(json, "nodes").push(json!(package("new"))), "was added"),
        (
            |json| list(json, "nodes").retain(|node| *node != json!(package("right"))),
            "is not a node of the graph",
        ),
        (|json| list(json, "nodes").retain(|node| node["type"] != "artifact"), "is not among its nodes"),
        (|json| drop(list(json, "edges").pop()), "is missing"),
        (|json| drop(list(json, "evidence").pop()), "is missing"),
        (|json| list(json, "nodes").extend_from_within(..1), "nodes[5]: duplicate id"),
        (|json| json["evidence"][1]["payloadSchemaVersion"] = json!("v2"), "evidence[1]: id sha256:"),
        (|json| json["edges"][2]["_canonVersion"] = json!("v9"), "edges[2]: unknown _canonVersion \"v9\""),
        (|json| json["nodes"][0]["approved"] = json!(true), "unknown field `approved`"),
        (
            |json| list(json, "evidence").iter_mut().for_each(|record| record["signatures"] = json!([])),
            "signatures differ",
        ),
    ];
    for (edit, words) in edits {
        let mut changed = json.clone();
        edit(&mut changed);
        sample.replace(GRAPH_FILE, changed.to_string());
        assert_invalid(sample.verify(), words);
    }

    let graph = sample.write(&sample.parts);
    let payload = payload_file(*graph.external_payloads().unwrap().keys().next().unwrap());
    sample.replace(&payload, "\"y\"");
    assert_invalid(sample.verify(), &format!("{payload}: payload: it was changed"));
    let head = sample.file(HEAD_FILE);
    sample.write(&Fragment::default());
    assert!(!sample.folder.path().join(&payload).exists());
    sample.replace(HEAD_FILE, head);
    assert_invalid(sample.verify(), "it is not the head of");
    sample.write(&sample.parts);
    std::fs::remove_file(sample.folder.path().join(&payload)).unwrap();
    assert_invalid(sample.verify(), &format!("{payload}: it is missing"));
}

#[test]
fn a_statement_that_the_graph_does_not_give_fails_though_the_server_signed_it() {
    let sample = Sample::new();
    let statement = crate::bundle::tests::fixture::statement(&sample.file(ROOT_FILE));
    for (pointer, changed) in each_change(&statement) {
        sample.replace(
            ROOT_FILE,
            sample.key.sign(PAYLOAD_TYPE, changed.to_string().as_bytes()).unwrap().into_bytes(),
        );
        match pointer.as_str() {
            "/predicate/computedBy" | "/predicate/computedByVersion" => drop(sample.verify().unwrap()),
            "/predicate/canonVersion" => {
                assert!(matches!(sample.verify(), Err(GraphError::UnknownVersion { .. })))
            }
            _ => assert!(matches!(sample.verify(), Err(GraphError::Invalid { .. })), "{pointer}"),
        }
    }
}

#[test]
fn only_the_server_may_sign_and_only_while_its_key_lives() {
    let sample = Sample::new();
    let graph = sample.write(&sample.parts);
    let own = PrivateKey::generate(Profile::Ed25519).unwrap();
    for (signed, words) in [
        (graph.sign_certified(&sample.world.agents[0], minute(60)), "only the server"),
        (graph.sign_certified(&sample.key, minute(3000)), "outside the life of its key"),
        (graph.sign_certified(&World::new().server_key(SigningProfile::Fips), minute(60)), "this trust root"),
        (graph.sign(&own, minute(60)), "no certificate"),
    ] {
        graph.write(sample.folder.path(), signed.unwrap(), None).unwrap();
        assert_invalid(sample.verify(), words);
    }
    let keys = [sample.world.agents[0].public_key().clone(), own.public_key().clone()];
    assert_invalid(verify(sample.folder.path(), Anchor::Keys(&keys[..1])), "no signature verifies");
    let verified = verify(sample.folder.path(), Anchor::Keys(&keys)).unwrap();
    assert!(verified.attestations_checked == 3 && verified.warnings[0].starts_with("1 of the attestations"));
}

#[test]
fn not_even_the_server_can_invent_move_or_upgrade_a_run() {
    let mut sample = Sample::new();
    let fails = |edit: &dyn Fn(&mut Fragment), words: &str| {
        let mut parts = sample.parts.clone();
        edit(&mut parts);
        sample.write(&parts);
        assert_invalid(sample.verify(), words);
    };
    let is_seen = |record: &Record| record.run().unwrap().is_some_and(|run| run.kind == Kind::FunctionEntry);
    fails(
        &|parts| parts.records.retain(|record| !is_seen(record)),
        "no attestation in the graph shows this run",
    );
    fails(
        &|parts| parts.edges.retain(|edge| edge.kind != EdgeKind::RanIn(Kind::Reported)),
        "lacks the ran_in edge",
    );

    let seen = sample.parts.records.iter().find(|record| is_seen(record)).unwrap();
    let copy = |subject, payload: &str, provenance: &Provenance| {
        let schema = seen.payload_schema_version();
        Record::new(subject, EvidenceType::Beacon, payload.as_bytes(), schema, provenance.clone()).unwrap()
    };
    assert_eq!(&copy(seen.subject(), seen.payload().unwrap(), seen.provenance()), seen);
    let moved = copy(package("left").id(), seen.payload().unwrap(), seen.provenance());
    fails(&|parts| parts.records.push(moved.clone()), "not about the node that it hangs on");
    let mut again: Value = serde_json::from_str(seen.payload().unwrap()).unwrap();
    again["receivedAt"] = json!(minute(7));
    let again = copy(seen.subject(), &again.to_string(), seen.provenance());
    fails(&|parts| parts.records.push(again.clone()), "would count twice");
    let forged = window(&sample.key, "a0.x".into(), Kind::FunctionEntry, 7).envelope;
    let forged = json!({"envelope": String::from_utf8(forged).unwrap(), "receivedAt": minute(6)}).to_string();
    fails(&|parts| parts.records.push(copy(seen.subject(), &forged, seen.provenance())), "not observed");

    sample.write(&sample.parts);
    sample.world.revoke(0, minute(7));
    sample.verify().unwrap();
    sample.world.revoke(0, minute(6));
    assert_invalid(sample.verify(), "revoked");
}

#[test]
fn a_log_entry_must_be_of_this_statement_or_its_head() {
    let (mut sample, log) = (Sample::new(), PrivateKey::generate(Profile::EcdsaP256).unwrap());
    sample.world.pem += &log.public_key().to_pem();
    let graph = sample.write(&sample.parts);
    let sign = |time| graph.sign_certified(&sample.key, minute(time)).unwrap();
    let signed = sign(60);
    for (envelope, passes) in [(&signed.statement, true), (&signed.head, true), (&sign(61).head, false)] {
        graph.write(sample.folder.path(), signed.clone(), Some(&logged(&log, envelope))).unwrap();
        if passes {
            assert_eq!(sample.verify().unwrap().log_index, Some(1));
        } else {
            assert_invalid(sample.verify(), "records another envelope");
        }
    }
    sample.write(&sample.parts);
    assert_eq!(sample.verify().unwrap().log_index, None);
}
