//! Posted beacon events, and the rate over them.

use std::time::Duration;

use execproof_proto::access::Secret;
use execproof_proto::v1::Role;
use serde_json::{Value, json};
use tokio::task::JoinSet;

use crate::fake_agent::FakeAgent;
use crate::process::{TestServer, eventually, now};
use crate::rest_client::{BEACONS, Client, event, events, predicates, rate_path, with};

async fn configure(server: &TestServer, setting: &str) {
    server.push("prod", &format!("Signals: {{Beacon: {{{setting}}}}}")).await.unwrap();
}

fn numbers(predicate: &Value) -> [u64; 4] {
    ["first_sequence", "last_sequence", "beacon_count", "sequence_gaps"]
        .map(|name| predicate[name].as_u64().unwrap())
}

#[tokio::test]
async fn accepted_events_survive_a_crash_in_any_order_and_are_signed_once() {
    let mut server = TestServer::start().await;
    let seen = || (1..=50).filter(|sequence| ![7, 8, 31].contains(sequence));
    let client = Client::admin(&server).await;
    assert_eq!(client.post(BEACONS, &events(seen().skip(20))).await.counts(), [27, 0, 0]);
    assert_eq!(client.post(BEACONS, &events(seen().rev())).await.counts(), [20, 27, 0]);

    server.crash_and_restart().await;
    let client = Client::admin(&server).await;
    assert_eq!(client.post(BEACONS, &event(1)).await.counts(), [0, 1, 0]);
    let waiting = client.get(&rate_path()).await.json;
    assert_eq!((&waiting["pending_events"], &waiting["reported"]), (&json!(47), &Value::Null));
    configure(&server, "BatchWindowSeconds: 1").await;
    eventually("the window is signed", async || predicates(&server).await.pop()).await;

    server.crash_and_restart().await;
    let client = Client::admin(&server).await;
    let late = client.post(BEACONS, &events([50, 7])).await;
    assert_eq!((late.counts(), &late.json["rejections"][0]["index"]), ([0, 1, 1], &json!(1)));
    let [only] = &predicates(&server).await[..] else { panic!("expected one attestation") };
    assert_eq!((numbers(only), &only["verification_rate"]), ([1, 50, 47, 3], &json!(0.94)));
    assert_eq!(only["observation"]["kind"], "reported");
    assert_eq!(client.get(&rate_path()).await.json["pending_events"], 0);
}

#[tokio::test]
async fn a_full_window_is_signed_before_the_answer_and_a_repeated_request_counts_once() {
    let server = TestServer::start().await;
    configure(&server, "MaxBatchSize: 4").await;
    let client = Client::admin(&server).await;
    let posts = (0..6)
        .map(|_| client.clone())
        .map(|client| async move { client.post(BEACONS, &events((1..=10).rev())).await.counts() });
    let mut counts = posts.collect::<JoinSet<_>>().join_all().await;
    counts.sort();
    assert_eq!(counts, [vec![[0, 10, 0]; 5], vec![[10, 0, 0]]].concat());
    assert_eq!(client.post(BEACONS, &events([12, 13])).await.counts(), [2, 0, 0]);
    let signed: Vec<_> = predicates(&server).await.iter().map(numbers).collect();
    assert_eq!(signed, [[1, 4, 4, 0], [5, 8, 4, 0], [9, 13, 4, 1]]);
}

#[tokio::test]
async fn a_failure_while_signing_keeps_what_was_accepted_and_takes_nothing_new() {
    let server = TestServer::start().await;
    configure(&server, "MaxBatchSize: 2").await;
    let client = Client::admin(&server).await;
    client.post(BEACONS, &event(1)).await.counts();
    server.database().fail_attestations("TRUE");
    client.post(BEACONS, &event(2)).await.assert_problem(503, "");
    server.database().mend();
    assert_eq!(client.post(BEACONS, &event(2)).await.counts(), [1, 0, 0]);
    assert_eq!(numbers(&predicates(&server).await[0]), [1, 2, 2, 0]);
}

#[tokio::test]
async fn the_pushed_settings_govern_nonces_and_the_switch() {
    let server = TestServer::start().await;
    configure(&server, "NonceTtlSeconds: 1").await;
    let client = Client::admin(&server).await;
    client.post(BEACONS, &event(1)).await.counts();
    let reused = with(event(1), "sequence", json!(2));
    eventually("the nonce is forgotten", async || {
        (client.post(BEACONS, &reused).await.counts()[0] == 1).then_some(())
    })
    .await;

    configure(&server, "Enabled: false").await;
    let mixed =
        client.post(BEACONS, &json!([event(3), with(event(3), "environment_id", json!("staging"))])).await;
    assert_eq!(mixed.counts(), [1, 0, 1]);
    assert!(mixed.json["rejections"][0]["reason"].as_str().unwrap().contains("disabled"));
}

#[tokio::test]
async fn a_client_cannot_name_another_as_its_producer() {
    let server = TestServer::start().await;
    configure(&server, "MaxBatchSize: 1").await;
    let agent = FakeAgent::join(&server, "prod").await;
    let token = server.try_api_token(Role::Ingest, "prod", 3600).await.unwrap();
    let client = Client::new(&server.context.server, Secret(token.token)).await;
    for (sequence, claimed) in [(1, format!("{}.1", agent.id)), (2, "client.admin".to_owned())] {
        let posing = with(with(event(sequence), "producer", json!(claimed)), "kind", json!("function_entry"));
        assert_eq!(client.post(BEACONS, &posing).await.counts(), [1, 0, 0]);
        let observation = predicates(&server).await.pop().unwrap()["observation"].take();
        assert_eq!(observation["producer"], format!("client.{}.{claimed}", token.id));
        assert_eq!(observation["kind"], "reported");
    }
    assert_eq!(server.evidence().await[0].agent_id, "");
}

#[tokio::test]
async fn the_rate_counts_holes_between_windows_and_keeps_the_two_kinds_apart() {
    let server = TestServer::start().await;
    configure(&server, "MaxBatchSize: 2, VerificationRateLookbackHours: 2").await;
    let (client, agent) = (Client::admin(&server).await, FakeAgent::join(&server, "prod").await);
    let empty = client.get(&rate_path()).await;
    assert_eq!(
        (empty.status, &empty.json["observed"], &empty.json["reported"]),
        (200, &Value::Null, &Value::Null)
    );

    let window = |sequence, hours_ago| {
        let (mut statement, end) = (agent.statement(sequence), now().minus(Duration::from_hours(hours_ago)));
        statement["predicate"]["window_start"] = json!(end.minus(Duration::from_secs(1)));
        statement["predicate"]["window_end"] = json!(end);
        agent.sign(&statement)
    };
    // Number 1 is too old to count. Number 12 has a wrong date, and did arrive.
    agent.upload(vec![window(1, 3), window(11, 1), window(12, 99), window(14, 0)]).await.unwrap();
    client.post(BEACONS, &events([1, 2, 7, 8])).await.counts();

    let rates = client.get(&rate_path()).await.json;
    let summary = |kind: &str| {
        json!(
            ["verification_rate", "beacon_count", "sequence_gaps", "windows"].map(|name| &rates[kind][name])
        )
    };
    assert_eq!((summary("observed"), summary("reported")), (json!([0.75, 3, 1, 3]), json!([0.5, 4, 4, 2])));
    assert_eq!(
        client.get(&format!("{}?function=main", rate_path())).await.json["observed"],
        rates["observed"]
    );
    assert_eq!(client.get(&format!("{}?function=other", rate_path())).await.json["observed"], Value::Null);
}
