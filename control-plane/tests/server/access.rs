//! What limits a credential. `walk` shows which opens which route.

use std::time::{Duration, Instant};

use execproof_proto::DESCRIPTORS;
use execproof_proto::access::{Context, JoinToken, Secret};
use execproof_proto::client::{ClientIdentity, connect, connect_operator};
use execproof_proto::v1::config_service_client::ConfigServiceClient;
use execproof_proto::v1::evidence_service_client::EvidenceServiceClient;
use execproof_proto::v1::fleet_service_client::FleetServiceClient;
use execproof_proto::v1::{self, Role};
use prost::Message;
use serde_json::json;
use tonic::transport::Channel;
use tonic::{Code, Request};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::fake_agent::{FakeAgent, Keys};
use crate::process::{TestServer, eventually};
use crate::rest_client::{BEACONS, Client, TRACES, event, latest_path, rate_path, trace, with};

/// The path of every method in the `.proto` files.
fn methods() -> Vec<String> {
    let mut paths = Vec::new();
    for file in prost_types::FileDescriptorSet::decode(DESCRIPTORS).unwrap().file {
        for service in &file.service {
            paths.extend(
                service
                    .method
                    .iter()
                    .map(|method| format!("/{}.{}/{}", file.package(), service.name(), method.name())),
            );
        }
    }
    paths
}

/// Sends an empty message, which every method can decode.
async fn call(channel: &Channel, bearer: Option<&Secret>, path: &str) -> Code {
    let mut request = Request::new(());
    if let Some(secret) = bearer {
        request.metadata_mut().insert("authorization", format!("Bearer {}", secret.0).parse().unwrap());
    }
    let mut client = tonic::client::Grpc::new(channel.clone());
    client.ready().await.unwrap();
    let codec = tonic_prost::ProstCodec::<(), ()>::default();
    client
        .server_streaming(request, path.parse().unwrap(), codec)
        .await
        .map_or_else(|status| status.code(), |_| Code::Ok)
}

#[tokio::test]
async fn a_method_with_no_rule_is_not_served() {
    let server = TestServer::start().await;
    let channel = connect(&server.context.server, None).await.unwrap();
    for path in ["/execproof.v1.Unknown/Call", "/execproof.v1.FleetService/Unknown"] {
        assert_eq!(call(&channel, Some(&server.context.secret), path).await, Code::Unimplemented);
    }
}

#[tokio::test]
async fn a_token_for_one_environment_reaches_no_other() {
    let server = TestServer::start().await;
    let agent = FakeAgent::join(&server, "prod").await;
    agent.upload(vec![agent.envelope(1)]).await.unwrap();
    let ingest = Client::new(&server.context.server, server.api_token(Role::Ingest, "staging").await).await;
    ingest.post(BEACONS, &event(1)).await.assert_problem(403, "environment_id");
    ingest.post(TRACES, &trace(json!([]))).await.assert_problem(403, "environment_id");
    assert_eq!(
        ingest.post(BEACONS, &with(event(1), "environment_id", json!(null))).await.counts(),
        [1, 0, 0]
    );

    let context =
        Context { secret: server.api_token(Role::Reader, "staging").await, ..server.context.clone() };
    let reader = Client::new(&context.server, context.secret.clone()).await;
    for path in [rate_path(), latest_path()] {
        reader.get(&path).await.assert_problem(403, "environmentId");
    }
    let channel = connect_operator(&context).await.unwrap();
    let (mut evidence, mut fleet) =
        (EvidenceServiceClient::new(channel.clone()), FleetServiceClient::new(channel.clone()));
    assert_eq!(
        evidence.list_evidence(v1::ListEvidenceRequest::default()).await.unwrap().into_inner().evidence,
        []
    );
    assert_eq!(fleet.list_agents(v1::ListAgentsRequest::default()).await.unwrap().into_inner().agents, []);
    let prod = || "prod".to_owned();
    let refusals = [
        evidence
            .list_evidence(v1::ListEvidenceRequest { environment: prod(), ..Default::default() })
            .await
            .err(),
        evidence
            .get_beacon_rate(v1::GetBeaconRateRequest { environment: prod(), ..Default::default() })
            .await
            .err(),
        fleet.list_agents(v1::ListAgentsRequest { environment: prod(), ..Default::default() }).await.err(),
        fleet.get_rollout(v1::GetRolloutRequest { environment: prod(), ..Default::default() }).await.err(),
        ConfigServiceClient::new(channel)
            .get_config(v1::GetConfigRequest { environment: prod(), version: 0 })
            .await
            .err(),
    ];
    assert_eq!(refusals.map(|refusal| refusal.unwrap().code()), [Code::PermissionDenied; 5]);
    assert_eq!(
        server.try_api_token(Role::Admin, "prod", 60).await.unwrap_err().code(),
        Code::InvalidArgument
    );
}

#[tokio::test]
async fn a_token_expires_and_its_secret_is_in_no_file_or_log() {
    let server = TestServer::start().await;
    let secret = server.try_api_token(Role::Reader, "", 1).await.unwrap().token;
    let client = Client::new(&server.context.server, Secret(secret.clone())).await;
    eventually("the token expires", async || (client.get(&rate_path()).await.status == 401).then_some(()))
        .await;
    assert!(!server.process.log().contains(&secret));
    for entry in server.folder.read_dir().unwrap() {
        assert!(!String::from_utf8_lossy(&std::fs::read(entry.unwrap().path()).unwrap()).contains(&secret));
    }
}

#[tokio::test]
async fn a_certificate_counts_only_while_the_store_has_its_agent() {
    let (server, other) = (TestServer::start().await, TestServer::start().await);
    let foreign: ClientIdentity = FakeAgent::join(&other, "prod").await.identity;
    // In TLS 1.3 the client learns of the refusal only after its own half of the handshake.
    if let Ok(channel) = connect(&server.context.server, Some(&foreign)).await {
        assert!(HealthClient::new(channel).check(HealthCheckRequest::default()).await.is_err());
    }

    let agent = FakeAgent::join(&server, "prod").await;
    assert_eq!(agent.upload(vec![]).await.unwrap(), []);
    server.database().run("DELETE FROM agents");
    assert_eq!(agent.upload(vec![]).await.unwrap_err().code(), Code::Unauthenticated);
}

#[tokio::test]
async fn repeated_failures_are_slowed_and_do_not_lock_out_the_same_address() {
    let server = TestServer::start().await;
    let channel = connect(&server.context.server, None).await.unwrap();
    let wrong = Secret("0".repeat(64));
    for _ in 0..30 {
        assert_eq!(
            call(&channel, Some(&wrong), "/execproof.v1.FleetService/ListAgents").await,
            Code::Unauthenticated
        );
    }
    let started = Instant::now();
    let refusal = Keys::new()
        .enroll(&JoinToken { server: server.context.server.clone(), secret: wrong })
        .await
        .unwrap_err();
    assert!(started.elapsed() >= Duration::from_secs(1) && refusal.message().contains("did not issue"));
    assert_eq!(server.process.log().matches("refused a credential").count(), 30);

    let agent = FakeAgent::join(&server, "prod").await;
    assert_eq!(agent.upload(vec![]).await.unwrap(), []);
}

#[tokio::test]
async fn health_and_both_versions_of_reflection_need_no_credential() {
    let server = TestServer::start().await;
    let channel = connect(&server.context.server, None).await.unwrap();
    macro_rules! list_services {
        ($version:ident) => {{
            use tonic_reflection::pb::$version::*;
            let message_request =
                Some(server_reflection_request::MessageRequest::ListServices(String::new()));
            let requests =
                tokio_stream::once(ServerReflectionRequest { host: String::new(), message_request });
            let mut client = server_reflection_client::ServerReflectionClient::new(channel.clone());
            let mut answers = client.server_reflection_info(requests).await.unwrap().into_inner();
            match answers.message().await.unwrap().unwrap().message_response {
                Some(server_reflection_response::MessageResponse::ListServicesResponse(list)) => {
                    list.service.into_iter().map(|service| service.name).collect::<Vec<_>>()
                }
                other => panic!("{other:?}"),
            }
        }};
    }
    let services = list_services!(v1);
    assert_eq!(services, list_services!(v1alpha));
    assert!(
        methods().iter().all(|path| services.iter().any(|name| path[1..].starts_with(name))),
        "{services:?}"
    );
    for service in services.into_iter().chain([String::new()]) {
        let answer = HealthClient::new(channel.clone()).check(HealthCheckRequest { service }).await.unwrap();
        assert_eq!(answer.into_inner().status(), ServingStatus::Serving);
    }
}
