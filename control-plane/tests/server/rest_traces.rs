//! Posted traces, and the route that gives the latest execution evidence.

use std::time::Duration;

use execproof_evidence::{Digest, canonical};
use execproof_proto::v1::UploadOutcome::Stored;
use serde_json::{Value, json};

use crate::fake_agent::FakeAgent;
use crate::process::{TestServer, now};
use crate::rest_client::{Client, TRACES, artifact, latest_path, predicates, trace, with};

fn hits(count: u64) -> Value {
    trace(json!([{"symbol_id": "main", "hit_count": count}]))
}

#[tokio::test]
async fn the_threshold_the_limit_and_the_switch_give_results_and_not_errors() {
    let mut server = TestServer::start().await;
    let client = Client::admin(&server).await;
    let small = client.post(TRACES, &hits(4)).await;
    assert_eq!(
        (small.status, small.json),
        (200, json!({"outcome": "below_threshold", "hit_count": 4, "min_events_threshold": 5}))
    );
    let stored = client.post(TRACES, &hits(5)).await;
    assert_eq!((stored.status, &stored.json["outcome"]), (201, &json!("stored")));

    server.crash_and_restart().await;
    let client = Client::admin(&server).await;
    let limited = client.post(TRACES, &hits(6)).await;
    assert_eq!(
        (limited.status, &limited.json["outcome"], &limited.json["id"]),
        (200, &json!("rate_limited"), &stored.json["id"])
    );
    assert!((3500..=3600).contains(&limited.json["retry_after_seconds"].as_u64().unwrap()));

    server.push("prod", "Signals: {ExecutionEvidence: {Enabled: false}}").await.unwrap();
    assert_eq!(client.post(TRACES, &hits(6)).await.json, json!({"outcome": "disabled"}));
    assert_eq!(predicates(&server).await.len(), 1);
}

#[tokio::test]
async fn reported_evidence_neither_blocks_nor_hides_what_an_agent_saw() {
    let server = TestServer::start().await;
    let (client, agent) = (Client::admin(&server).await, FakeAgent::join(&server, "prod").await);
    let reported = client.post(TRACES, &hits(5)).await.json;
    let latest = client.get(&latest_path()).await.json;
    assert_eq!((&latest["id"], &latest["kind"]), (&reported["id"], &json!("reported")));
    assert_eq!(latest["predicate_digest"], reported["predicate_digest"]);
    assert_eq!(json!(Digest::of(&canonical::to_vec(&latest["trace"]).unwrap())), reported["trace_digest"]);
    client.get(&format!("{}?kind=observed", latest_path())).await.assert_problem(404, "");

    let observed = agent.upload_trace(now().minus(Duration::from_mins(30))).await;
    let backlog = agent.upload_trace(now().minus(Duration::from_hours(5))).await;
    assert_eq!([observed.outcome(), backlog.outcome()], [Stored; 2]);
    assert_eq!(client.get(&latest_path()).await.json["id"], observed.id);
    assert_eq!(client.get(&format!("{}?kind=reported", latest_path())).await.json["id"], reported["id"]);
}

#[tokio::test]
async fn order_load_address_and_spelling_do_not_change_the_trace() {
    let plain = trace(json!([
        {"address": "0x401020", "loader_base": "0x400000", "hit_count": 3},
        {"symbol_id": "parse", "stack": ["parse", {"address": "0x400100", "loader_base": "0x400000"}], "hit_count": 5},
        {"symbol_id": "idle"},
        {"syscall": "connect"},
    ]));
    let base = 0xFFFF_FFFF_8100_0000_u64;
    let other = json!({
        "artifactId": artifact().hex().to_uppercase(), "environmentId": "prod", "traceSource": "ebpf",
        "loaderBase": base, "syscalls": ["futex"],
        "events": [
            {"syscallFamily": "network", "timestamp": "2026-02-19T13:00:10+01:00"},
            {"symbolId": "idle", "timestamp": "2026-02-19T07:00:00-05:00"},
            {"symbol": "parse", "frames": [base + 0x100], "hitCount": 5},
            {"address": base + 0x1020},
            {"symbolId": format!("{:#x}", base + 0x1020), "hitCount": 2},
        ],
    });
    let mut digests = Vec::new();
    for request in [plain, other] {
        let server = TestServer::start().await;
        server.push("prod", "Signals: {ExecutionEvidence: {MaxHotSymbols: 2}}").await.unwrap();
        assert_eq!(Client::admin(&server).await.post(TRACES, &request).await.status, 201);
        let mut predicate = predicates(&server).await.remove(0);
        let summary = json!({
            "syscall_families_observed": ["network"], "hot_symbols": ["parse", "0x1020"], "hot_symbol_count": 3,
            "unique_call_paths": 3, "address_canonicalized": true,
        });
        assert_eq!(predicate["trace_summary"], summary);
        digests.push(predicate["trace_digest"].take());
    }
    assert_eq!(digests[0], digests[1]);
}

#[tokio::test]
async fn nothing_private_in_a_posted_trace_is_stored_logged_or_answered() {
    let server = TestServer::start().await;
    let client = Client::admin(&server).await;
    let private = trace(json!([
        {"syscall": "openat", "path": "/srv/planted-path/key.pem", "args": ["--planted-argument"]},
        {"syscall": "read", "socket_address": "203.0.113.77:914159", "port": 914_159},
        {"process_name": "planted-process", "argv": ["--planted-argument"], "env": {"PLANTED_VARIABLE": "planted-value"}},
        {"symbol_id": "/srv/planted-path/lib.so!kept_symbol", "stack": ["caller (/srv/planted-path/a.py:1)"]},
        {"address": "0x7f5ec2e71234", "loader_base": "0x7f5ec2e70000"},
        {"symbol_id": "0x7f5ec2e71234", "loader_base": 0x7f5e_c2e7_0000_u64},
    ]));
    let refused = [
        with(private.clone(), "events", json!("/srv/planted-path")).to_string(),
        with(private.clone(), "loader_base", json!("planted-value")).to_string(),
        trace(json!([{"address": "0x7f5ec2e71234"}])).to_string(),
        r#"{"PLANTED_VARIABLE": 1, "PLANTED_VARIABLE": 2}"#.to_owned(),
    ];
    let mut seen = String::new();
    for (body, status) in refused.map(|body| (body, 400)).into_iter().chain([(private.to_string(), 201)]) {
        let reply = client.send("POST", TRACES, body.into_bytes()).await;
        assert_eq!(reply.status, status, "{reply:?}");
        seen += &format!("{reply:?}");
    }
    // The envelope is base64, which would hide a secret from a search of the files.
    let predicate = predicates(&server).await.remove(0);
    assert_eq!(
        predicate["trace_summary"]["syscall_families_observed"],
        json!(["filesystem", "network", "process"])
    );
    seen += &format!("{predicate}{:?}{}", client.get(&latest_path()).await, server.process.log());
    let files = String::from_utf8_lossy(&server.database().contents()).into_owned();
    assert!(files.contains(r#"["kept_symbol","caller"]"#) && files.contains("\"0x1234\""));

    let seen = (seen + &files).to_lowercase();
    let base = (0x7f5e_c2e7_0000_u64 / 100_000).to_string();
    for secret in ["planted", "key.pem", "203.0.113", "914159", "7f5ec2e7", &base] {
        assert!(!seen.contains(secret), "found {secret}");
    }
}
