//! The real server publishing its attestations to a fake log.

use std::fs;
use std::process::Command;

use execproof_evidence::dsse::Envelope;
use execproof_evidence::transparency::{LogEntry, LogKeys};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::fake_agent::FakeAgent;
use crate::fake_log::{Behaviour, FakeLog, Version};
use crate::process::{BINARY, Process, TestServer, eventually};

fn publishing_to(log: &FakeLog) -> Command {
    let mut command = Command::new(BINARY);
    command.args(log.flags()).arg("--rekor-attestations");
    command
}

/// Waits until all the evidence has entries, and checks them as an auditor would.
async fn audit(server: &TestServer) -> usize {
    let evidence = eventually("every attestation is logged", async || {
        Some(server.evidence().await)
            .filter(|evidence| evidence.iter().all(|item| !item.log_entry.is_empty()))
    })
    .await;
    let keys = LogKeys::from_pem(&fs::read(server.folder.join("trust-root.pem")).unwrap()).unwrap();
    for item in &evidence {
        LogEntry::parse(&item.log_entry)
            .unwrap()
            .verify(&keys, &Envelope::parse(&item.envelope).unwrap())
            .unwrap();
    }
    evidence.len()
}

#[tokio::test]
async fn attestations_reach_the_log_despite_an_outage_and_a_crash_and_verify_after_it_is_turned_off() {
    for version in [Version::V1, Version::V2] {
        let log = FakeLog::start(version).await;
        log.behave(Behaviour::Refuse(503));
        let mut server = TestServer::start_with(publishing_to(&log)).await;
        let agent = FakeAgent::join(&server, "prod").await;
        agent.upload((1..=70).map(|sequence| agent.envelope(sequence)).collect()).await.unwrap();
        server.process.logged("cannot publish to the transparency log").await;
        assert!(server.evidence().await.iter().all(|item| item.log_entry.is_empty()));

        server.process.stop(Signal::KILL).await;
        server.process =
            Process::spawn_with(publishing_to(&log), &server.folder, &server.context.server.address);
        server.process.logged("listening").await;
        log.behave(Behaviour::Honest);
        assert_eq!((audit(&server).await, log.entries()), (70, 70));

        server.crash_and_restart().await;
        assert_eq!(audit(&server).await, 70);
    }
}

#[tokio::test]
async fn flags_that_cannot_work_stop_the_start_and_say_why() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("empty.pem"), "").unwrap();
    let url = "http://127.0.0.1:1";
    for (flags, words) in [
        (&["--rekor-url", url][..], "--rekor-key <FILE>"),
        (&["--rekor-attestations"], "--rekor-url <URL>"),
        (&["--rekor-url", url, "--rekor-key", "missing.pem"], "cannot use --rekor-key missing.pem"),
        (&["--rekor-url", url, "--rekor-key", "empty.pem"], "holds no ECDSA P-256 or Ed25519 public key"),
    ] {
        let mut command = Command::new(BINARY);
        command.current_dir(folder.path()).args(flags);
        let mut process = Process::spawn_with(command, &folder.path().join("data"), "127.0.0.1:0");
        assert!(!process.exit().await.success());
        assert!(process.log().contains(words), "{}", process.log());
    }
}
