//! The spellings that the routes accept, and the input that they refuse.

use serde_json::{Value, json};

use crate::process::TestServer;
use crate::rest_client::{
    BEACONS, Client, TRACES, artifact, event, events, latest_path, rate_path, trace, with,
};

#[tokio::test]
async fn ordinary_spellings_name_the_same_stream() {
    let server = TestServer::start().await;
    server.push("prod", "Signals: {Beacon: {MaxBatchSize: 7}}").await.unwrap();
    let (client, upper) = (Client::admin(&server).await, artifact().hex().to_uppercase());
    let camel = json!({
        "artifactId": format!("SHA256:{upper}"), "environmentId": "prod", "beaconSource": "EBPF_UPROBE",
        "beaconFunction": "main", "nonce": 1, "beaconSequence": "1", "observedAt": "2026-02-19T14:00:00+02:00",
    });
    let marked = |sequence| format!("\u{FEFF}{:#}\r\n", event(sequence));
    let bodies = [
        camel.to_string().into_bytes(),
        events([2]).to_string().into_bytes(),
        json!({"events": [event(3)]}).to_string().into_bytes(),
        with(event(0), "events", json!([{"nonce": "n", "sequence": 4}])).to_string().into_bytes(),
        marked(5).into_bytes(),
        marked(6).encode_utf16().flat_map(u16::to_le_bytes).collect(),
        event(7).to_string().encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for body in bodies {
        assert_eq!(client.send("POST", BEACONS, body).await.counts(), [1, 0, 0]);
    }
    assert_eq!(client.post(BEACONS, &json!([])).await.counts(), [0, 0, 0]);
    for name in [format!("sha256%3A{upper}"), format!("sha256%3a{upper}"), upper] {
        let rates = client.get(&format!("{BEACONS}/rate/{name}/prod/")).await.json;
        assert_eq!(
            (&rates["artifact_id"], &rates["reported"]["beacon_count"]),
            (&json!(artifact()), &json!(7))
        );
    }
}

#[tokio::test]
async fn a_bad_event_names_its_field_and_nothing_of_its_request_is_kept() {
    let server = TestServer::start().await;
    let client = Client::admin(&server).await;
    let cases = [
        ("artifact_id", json!("sha256:abc")),
        ("artifact_id", json!(7)),
        ("artifact_id", Value::Null),
        ("environment_id", json!("a/b")),
        ("beacon_source", json!("strace")),
        ("beacon_function", json!("a\nb")),
        ("beacon_function", json!("f".repeat(1025))),
        ("nonce", json!("")),
        ("nonce", json!("n".repeat(257))),
        ("nonce", Value::Null),
        ("sequence", json!(-1)),
        ("sequence", json!(1.5)),
        ("sequence", json!(1_u64 << 53)),
        ("sequence", json!(1e30)),
        ("sequence", json!(1_000_000_002)),
        ("timestamp", json!("2999-01-01T00:00:00Z")),
        ("timestamp", json!("2026-02-19T12:00:00")),
        ("producer", json!("p".repeat(129))),
    ];
    for (field, value) in cases {
        let reply = client.post(BEACONS, &json!({"events": [event(1), with(event(2), field, value)]})).await;
        reply.assert_problem(400, &format!("events[1].{field}"));
    }
    client
        .post(BEACONS, &with(event(1), "artifactId", json!(artifact())))
        .await
        .assert_problem(400, "artifact_id");
    client.post(BEACONS, &json!([event(1), 2])).await.assert_problem(400, "[1]");
    client.post(BEACONS, &json!({"events": 1})).await.assert_problem(400, "events");
    client.post(BEACONS, &events(0..=10_000)).await.assert_problem(413, "body");
    assert_eq!(client.get(&rate_path()).await.json["pending_events"], 0);
    assert_eq!(client.post(BEACONS, &events(1..=10_000)).await.counts(), [10_000, 0, 0]);
}

#[tokio::test]
async fn a_bad_trace_names_its_field_and_does_not_use_up_the_window() {
    let server = TestServer::start().await;
    let client = Client::admin(&server).await;
    let good = trace(json!([{"symbol_id": "main", "hit_count": 9}]));
    let window = |end| json!({"start": "2026-02-19T12:00:00Z", "end": end});
    let most = (1_u64 << 53) - 1;
    let cases = [
        ("artifact_id", json!("md5:00"), "artifact_id"),
        ("trace_source", json!("perf"), "trace_source"),
        ("observation_window", Value::Null, "observation_window.start"),
        ("observation_window", window("2999-01-01T00:00:00Z"), "observation_window.end"),
        ("observation_window", window("2026-02-19T11:00:00Z"), "observation_window.end"),
        ("syscall_families", json!(["memory"]), "syscall_families[0]"),
        ("replay_seed", json!("s".repeat(257)), "replay_seed"),
        ("events", Value::Null, "events"),
        ("events", json!("main"), "events"),
        ("events", json!([{}, {"hit_count": -1}]), "events[1].hit_count"),
        ("events", json!([{"hit_count": most}, {"hit_count": most}]), "events"),
        ("events", json!([{"address": "0x7f00"}]), "events[0].loader_base"),
        ("events", json!([{"address": "0x10", "loader_base": "0x20"}]), "events[0].address"),
        ("events", json!([{"stack": ["main", true]}]), "events[0].stack[1]"),
    ];
    for (field, value, named) in cases {
        client.post(TRACES, &with(good.clone(), field, value)).await.assert_problem(400, named);
    }
    client.post(TRACES, &trace(json!(vec![json!({}); 100_001]))).await.assert_problem(413, "events");
    client.get(&latest_path()).await.assert_problem(404, "");
    assert_eq!(client.post(TRACES, &good).await.status, 201);
}

#[tokio::test]
async fn a_bad_body_or_url_gets_a_problem_document() {
    let server = TestServer::start().await;
    let client = Client::admin(&server).await;
    for path in [BEACONS, TRACES] {
        for body in [&b""[..], b"{", b"7", b"{} {}", b"{\"a\":1,\"a\":2}", b"\"\xFF\"", &[b'['; 9999]] {
            client.send("POST", path, body.to_vec()).await.assert_problem(400, "body");
        }
        client.send("POST", path, vec![b' '; (4 << 20) + 1]).await.assert_problem(413, "body");
    }
    let cases = [
        (format!("{BEACONS}/rate/sha256:abc/prod"), 400, "artifactId"),
        (format!("{TRACES}/{}/a%2Fb", artifact()), 400, "environmentId"),
        (format!("{}?funtion=main", rate_path()), 400, "query"),
        (format!("{}?function=", rate_path()), 400, "function"),
        (format!("{}?kind=all", latest_path()), 400, "kind"),
        (format!("{}/more", latest_path()), 404, ""),
        ("/consoles".to_owned(), 404, ""),
    ];
    for (path, status, field) in cases {
        client.get(&path).await.assert_problem(status, field);
    }
    let reply = client.get(BEACONS).await;
    assert_eq!((reply.status, reply.headers["allow"].to_str().unwrap()), (405, "POST"));
}

#[tokio::test]
async fn every_reference_in_the_openapi_document_resolves() {
    let server = TestServer::start().await;
    let document = Client { bearer: None, ..Client::admin(&server).await }.get("/openapi.json").await.json;
    let text = document.to_string();
    let references: Vec<&str> =
        text.split("\"$ref\":\"#").skip(1).filter_map(|rest| rest.split('"').next()).collect();
    assert!(references.len() > 10);
    assert_eq!(references.iter().find(|pointer| document.pointer(pointer).is_none()), None);
    assert!(document["components"]["schemas"]["BeaconEvent"]["properties"]["nonce"].is_object());
}
