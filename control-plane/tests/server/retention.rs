//! `--retain`. The tests make evidence old by changing its rows.

use std::process::Command;

use execproof_proto::v1::audit_service_client::AuditServiceClient;
use execproof_proto::v1::*;

use crate::fake_agent::FakeAgent;
use crate::fake_log::{FakeLog, Version};
use crate::process::{BINARY, Process, TestServer, eventually, now};
use crate::rest_client::{BEACONS, Client, events};

fn retaining(age: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.args(["--retain", age]);
    command
}

fn age(server: &TestServer, days: i64, condition: &str) {
    let columns =
        ["received_at", "signed_at"].map(|column| format!("{column} = {column} - {}", days * 86_400_000));
    server.database().run(&format!("UPDATE attestations SET {} WHERE {condition}", columns.join(", ")));
}

fn count(server: &TestServer, table: &str) -> i64 {
    server.database().run(&format!("SELECT count(*) FROM {table}")).unwrap()
}

#[tokio::test]
async fn old_attestations_go_with_all_their_rows_and_their_numbers_are_never_taken_again() {
    let mut server = TestServer::start().await;
    server.push("prod", "Signals: {Beacon: {MaxBatchSize: 2}}").await.unwrap();
    let agent = FakeAgent::join(&server, "prod").await;
    // More than one step takes.
    for first in [1, 151] {
        agent.upload((first..first + 150).map(|sequence| agent.envelope(sequence)).collect()).await.unwrap();
    }
    agent.upload_trace(now()).await;
    assert_eq!(Client::admin(&server).await.post(BEACONS, &events([1, 2])).await.counts(), [2, 0, 0]);
    server.database().run("DELETE FROM nonces");
    // 93 days, which is a whole number of the timeline's longest stretches.
    let shift = 30_i64 << 28;
    server.database().run(&format!("UPDATE attestations SET window_end = window_end - {shift}"));
    server
        .database()
        .run(&format!("UPDATE timeline SET stretch = stretch - ({shift} >> CAST(scale AS INTEGER))"));
    age(&server, 93, "1 = 1");
    let sightings = count(&server, "sightings");
    server.crash_and_restart().await;
    assert_eq!(server.evidence().await.len(), 302);

    server.restart_with(retaining("90d")).await;
    server.process.logged("count=302").await;
    assert_eq!(["attestations", "records", "traces", "timeline"].map(|table| count(&server, table)), [0; 4]);
    assert_eq!((sightings, count(&server, "sightings")), (2, 2));
    let request = ListAuditEntriesRequest { action: "evidence.expire".into(), ..Default::default() };
    let entries = AuditServiceClient::new(server.operator().await).list_audit_entries(request).await.unwrap();
    assert!(entries.into_inner().entries.iter().map(|entry| &entry.actor).eq(["server"]));

    let fates = agent.upload([1, 300, 301].map(|sequence| agent.envelope(sequence)).into()).await.unwrap();
    assert!(fates[..2].iter().all(|fate| fate.reason.starts_with("sequence overlap")), "{fates:?}");
    assert_eq!(fates[2].outcome(), UploadOutcome::Stored);
    assert_eq!(Client::admin(&server).await.post(BEACONS, &events([2, 3])).await.counts(), [1, 0, 1]);
}

#[tokio::test]
async fn what_is_young_by_either_clock_stays_and_the_log_gets_each_attestation_once() {
    let log = FakeLog::start(Version::V1).await;
    let command = || {
        let mut command = retaining("90d");
        command.args(log.flags()).arg("--rekor-attestations");
        command
    };
    let all_logged = async |server: &TestServer| {
        let logged =
            async || server.evidence().await.iter().all(|item| !item.log_entry.is_empty()).then_some(());
        eventually("every attestation is logged", logged).await;
    };
    let mut server = TestServer::start_with(command()).await;
    let agent = FakeAgent::join(&server, "prod").await;
    agent.upload((1..=4).map(|sequence| agent.envelope(sequence)).collect()).await.unwrap();
    all_logged(&server).await;
    let before = server.evidence().await;
    age(&server, 89, "1 = 1");
    // The last is the outbox's cursor.
    age(&server, 2, "first_sequence <> 3");
    server.database().run(&format!(
        "UPDATE attestations SET signed_at = {} WHERE first_sequence = 2",
        now().unix_millis()
    ));

    server.restart_with(command()).await;
    server.process.logged("count=2").await;
    assert!(server.evidence().await.iter().map(|item| &item.id).eq(before[1..3].iter().map(|item| &item.id)));
    assert_eq!(["log_outbox", "timeline"].map(|table| count(&server, table)), [2, 3]);
    agent.upload(vec![agent.envelope(5)]).await.unwrap();
    all_logged(&server).await;
    assert_eq!((log.entries(), count(&server, "log_outbox")), (5, 3));
}

#[tokio::test]
async fn an_age_within_which_evidence_may_still_arrive_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    for (age, words) in [("35d", "less than 36d"), ("90", "1m30s is less"), ("soon", "expected a duration")] {
        let mut process = Process::spawn_with(retaining(age), folder.path(), "127.0.0.1:0");
        assert!(process.exit().await.code() == Some(2) && process.log().contains(words), "{}", process.log());
    }
}
