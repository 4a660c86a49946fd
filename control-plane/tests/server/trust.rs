//! Revocations and new roots, as an agent and a reader meet them.

use std::time::Duration;

use execproof_evidence::Digest;
use execproof_evidence::dsse::Envelope;
use execproof_evidence::trust::TrustRoot;
use execproof_evidence::trust::issue::Certifier;
use execproof_proto::v1::evidence_service_client::EvidenceServiceClient;
use execproof_proto::v1::trust_service_client::TrustServiceClient;
use execproof_proto::v1::*;
use execproof_proto::{timestamp_from_wire, timestamp_to_wire};
use tonic::Code;

use crate::fake_agent::{FakeAgent, new_key};
use crate::process::{TestServer, now};

fn trust_root(server: &TestServer) -> Vec<u8> {
    std::fs::read(server.folder.join("trust-root.pem")).unwrap()
}

#[tokio::test]
async fn a_revocation_ends_the_stream_at_once_and_what_it_covers_counts_for_nothing() {
    let mut server = TestServer::start().await;
    let (agent, colleague) = (FakeAgent::join(&server, "prod").await, FakeAgent::join(&server, "prod").await);
    let mut statement = agent.statement(1);
    statement["predicate"]["window_end"] = serde_json::json!(now());
    agent.upload(vec![agent.sign(&statement)]).await.unwrap();
    assert_eq!(agent.upload_trace(now()).await.outcome(), UploadOutcome::Stored);
    let mut stream = agent.watch().await;
    stream.message().await.unwrap();

    let client = TrustServiceClient::new(server.operator().await);
    let revoke = async |agent_id: &str, from: Option<_>| {
        let request = RevokeAgentRequest { agent_id: agent_id.to_owned(), from: from.map(timestamp_to_wire) };
        client
            .clone()
            .revoke_agent(request)
            .await
            .map(tonic::Response::into_inner)
            .map_err(|status| status.code())
    };
    let queries = EvidenceServiceClient::new(server.operator().await);
    let has_rate = async || {
        let request = GetBeaconRateRequest {
            artifact: Digest::of(b"program").to_string(),
            environment: "prod".into(),
            ..Default::default()
        };
        queries.clone().get_beacon_rate(request).await.unwrap().into_inner().observed.is_some()
    };
    let hour = Duration::from_hours(1);
    assert_eq!(revoke("nobody", None).await, Err(Code::NotFound));
    assert_eq!(revoke(&agent.id, Some(now().plus(hour))).await, Err(Code::InvalidArgument));
    assert_eq!(revoke(&agent.id, None).await.unwrap().marked, 0);
    assert_eq!(stream.message().await.unwrap_err().code(), Code::PermissionDenied);
    assert_eq!(agent.upload(vec![]).await.unwrap_err().code(), Code::PermissionDenied);
    assert_eq!(
        agent.keys.enroll(&server.token("prod", 1).await).await.unwrap_err().code(),
        Code::PermissionDenied
    );
    assert!(has_rate().await);

    let earlier = revoke(&agent.id, Some(now().minus(hour))).await.unwrap();
    assert_eq!((earlier.marked, revoke(&agent.id, None).await.unwrap()), (2, earlier.clone()));
    assert!(timestamp_from_wire(earlier.revoked_from.unwrap()) <= now().minus(hour));
    assert!(!has_rate().await && server.evidence().await.iter().all(|item| item.revoked));
    assert_eq!(colleague.upload_trace(now()).await.outcome(), UploadOutcome::Stored, "it holds no window");

    let before = trust_root(&server);
    server.crash_and_restart().await;
    assert_eq!(trust_root(&server), before);
    assert_eq!(agent.upload(vec![]).await.unwrap_err().code(), Code::PermissionDenied);
}

#[tokio::test]
async fn a_new_root_reaches_connected_agents_and_a_backlog_under_any_old_one_is_taken() {
    let mut server = TestServer::start().await;
    let mut agent = FakeAgent::join(&server, "prod").await;
    let (mut stream, mut backlog, mut roots) = (agent.watch().await, Vec::new(), Vec::new());
    for sequence in 1..=3 {
        let certificate = stream.message().await.unwrap().unwrap().identity_certificate;
        let certifier = Certifier::new(agent.keys.identity.clone(), &certificate).unwrap();
        agent.key = certifier.certify(new_key(), agent.signed_at).unwrap();
        backlog.push(agent.envelope(sequence));
        roots.push(TrustRoot::from_pem(&trust_root(&server)).unwrap());
        TrustServiceClient::new(server.operator().await).rotate_root(RotateRootRequest {}).await.unwrap();
    }
    for (age, root) in roots.iter().enumerate() {
        let passes = |envelope: &&Vec<u8>| root.verify(Envelope::parse(envelope).unwrap(), None).is_ok();
        assert_eq!(backlog.iter().filter(passes).count(), age + 1);
    }
    server.crash_and_restart().await;
    assert!(
        agent.upload(backlog).await.unwrap().iter().all(|result| result.outcome() == UploadOutcome::Stored)
    );

    let keys = ["*", "private_key"]
        .map(|what| server.database().run(&format!("SELECT count({what}) FROM authorities")));
    assert_eq!(keys, [Some(4), Some(2)], "only the CA for TLS and the present root keep their keys");
}
