//! Which credential opens which route.

use std::time::{Duration, Instant};

use execproof_proto::DESCRIPTORS;
use execproof_proto::access::{JoinToken, Secret};
use execproof_proto::client::{ClientIdentity, connect};
use prost::Message;
use tonic::transport::Channel;
use tonic::{Code, Request};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::fake_agent::{FakeAgent, Keys};
use crate::process::TestServer;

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
async fn every_method_opens_to_its_own_kind_of_credential_only() {
    let server = TestServer::start().await;
    let (agent, join) = (FakeAgent::join(&server, "prod").await, server.token("prod", 0).await);
    let anonymous = connect(&server.context.server, None).await.unwrap();
    let certified = connect(&server.context.server, Some(&agent.identity)).await.unwrap();
    let callers = [
        ("nobody", &anonymous, None),
        ("join secret as a bearer", &anonymous, Some(&join.secret)),
        ("agent", &certified, None),
        ("operator", &anonymous, Some(&server.context.secret)),
    ];
    assert!(methods().len() >= 10);
    for path in methods() {
        let entitled = match path.split(['.', '/']).nth(3).unwrap() {
            "AgentService" => "agent",
            "ConfigService" | "EvidenceService" | "FleetService" => "operator",
            "EnrollmentService" => "join secret in the body",
            other => panic!("say here who may call {other}"),
        };
        for (who, channel, bearer) in callers {
            let code = call(channel, bearer, &path).await;
            let expected: &[Code] =
                if who == entitled { &[Code::Ok, Code::InvalidArgument] } else { &[Code::Unauthenticated] };
            assert!(expected.contains(&code), "{who} calling {path} got {code:?}");
        }
    }
    assert_eq!(call(&anonymous, None, "/execproof.v1.Unknown/Call").await, Code::Unimplemented);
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
    let database = rusqlite::Connection::open(server.folder.join("execproof.db")).unwrap();
    database.execute_batch("DELETE FROM signing_keys; DELETE FROM agents").unwrap();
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
