//! Execution evidence from agents, and the limit that holds across the fleet.

use std::time::Duration;

use execproof_evidence::execution::MAX_TRACE_BYTES;
use execproof_proto::v1::Attestation;
use execproof_proto::v1::UploadOutcome::{Duplicate, RateLimited, Rejected, Stored};
use serde_json::json;
use tokio::task::JoinSet;

use crate::fake_agent::FakeAgent;
use crate::process::{TestServer, now};

const HOUR: Duration = Duration::from_hours(1);

#[tokio::test]
async fn of_many_agents_at_once_one_holds_the_window_and_a_crash_does_not_free_it() {
    let mut server = TestServer::start().await;
    let (mut agents, end) = (Vec::new(), now());
    for _ in 0..8 {
        agents.push(FakeAgent::join(&server, "prod").await);
    }
    let race = agents.into_iter().map(|agent| async move { (agent.upload_trace(end).await, agent) });
    let mut results = race.collect::<JoinSet<_>>().join_all().await;
    results.sort_by_key(|(result, _)| result.outcome());
    let [(held, holder), others @ ..] = &results[..] else { unreachable!() };
    assert_eq!(held.outcome(), Stored);
    for (result, _) in others {
        assert_eq!((result.outcome(), &result.id), (RateLimited, &held.id));
        assert!((3500..=3600).contains(&result.retry_after_seconds), "{result:?}");
    }

    server.crash_and_restart().await;
    assert_eq!(holder.upload_trace(end).await.outcome(), Duplicate);
    assert_eq!(others[0].1.upload_trace(now()).await.outcome(), RateLimited);
    let [stored] = &server.evidence().await[..] else { panic!("expected one attestation") };
    assert_eq!(stored.trace, holder.trace(end).0);
    assert_eq!(FakeAgent::join(&server, "staging").await.upload_trace(end).await.outcome(), Stored);
}

#[tokio::test]
async fn a_window_reaches_both_ways_and_follows_the_config() {
    let server = TestServer::start().await;
    let (agent, end) = (FakeAgent::join(&server, "prod").await, now().minus(HOUR * 10));
    let almost = HOUR - Duration::from_millis(1);
    assert_eq!(agent.upload_trace(end).await.outcome(), Stored);
    for near in [end.minus(almost), end.plus(almost)] {
        let result = agent.upload_trace(near).await;
        assert_eq!((result.outcome(), result.retry_after_seconds), (RateLimited, 0));
    }
    for apart in [end.minus(HOUR), end.plus(HOUR)] {
        assert_eq!(agent.upload_trace(apart).await.outcome(), Stored);
    }
    server.push("prod", "Signals: {ExecutionEvidence: {RateLimitWindowMinutes: 30}}").await.unwrap();
    assert_eq!(agent.upload_trace(end.plus(HOUR / 2)).await.outcome(), Stored);
}

#[tokio::test]
async fn a_clock_that_runs_ahead_holds_only_the_window_in_which_it_arrived() {
    let server = TestServer::start().await;
    let agent = FakeAgent::join(&server, "prod").await;
    assert_eq!(agent.upload_trace(now().plus(HOUR * 9000)).await.outcome(), Stored);
    for end in [now(), now().plus(HOUR * 5000)] {
        let result = agent.upload_trace(end).await;
        assert!(result.outcome() == RateLimited && result.retry_after_seconds <= 3600, "{result:?}");
    }
}

#[tokio::test]
async fn evidence_needs_its_own_trace_and_its_own_author() {
    let server = TestServer::start().await;
    let (agent, end) = (FakeAgent::join(&server, "prod").await, now());
    let (trace, statement) = agent.trace(end);
    let changed = |pointer: &str, value| {
        let mut statement = statement.clone();
        *statement.pointer_mut(pointer).unwrap() = value;
        agent.sign(&statement)
    };
    let good = agent.sign(&statement);
    let cases = [
        (good.clone(), Vec::new(), "bad trace: execution evidence must come with its trace"),
        (good.clone(), [&trace[..], &[b' '; MAX_TRACE_BYTES]].concat(), "bad trace: execution evidence must"),
        (good.clone(), b"{}".to_vec(), "bad trace: not a trace"),
        (good.clone(), agent.trace(end.minus(HOUR)).0, "bad trace: the predicate does not follow"),
        (
            changed("/predicate/trace_summary/hot_symbols/0", json!("x")),
            trace.clone(),
            "bad trace: the predicate",
        ),
        (changed("/predicate/environment_id", json!("staging")), trace.clone(), "wrong environment"),
        (changed("/predicate/observation/producer", json!("other.1")), trace.clone(), "wrong producer"),
        (changed("/predicate/observation/kind", json!("reported")), trace.clone(), "not observed"),
        (
            FakeAgent::join(&TestServer::start().await, "prod").await.sign(&statement),
            trace.clone(),
            "unknown signer",
        ),
    ];
    for (envelope, trace, reason) in cases {
        let result = agent.upload_with_traces(vec![Attestation { envelope, trace }]).await.unwrap().remove(0);
        assert!(result.outcome() == Rejected && result.reason.starts_with(reason), "{reason}: {result:?}");
    }
    let spaced = Attestation { envelope: good, trace: [b" ", &trace[..]].concat() };
    assert_eq!(agent.upload_with_traces(vec![spaced]).await.unwrap()[0].outcome(), Stored);
    assert_eq!(server.evidence().await[0].trace, trace);
}
