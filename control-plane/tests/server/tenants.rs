//! Making tenants, and getting back into one. `walk` shows that they see nothing of each other.

use execproof_evidence::dsse::Envelope;
use execproof_evidence::trust::TrustRoot;
use execproof_proto::v1::tenant_service_client::TenantServiceClient;
use execproof_proto::v1::trust_service_client::TrustServiceClient;
use execproof_proto::v1::*;
use tonic::Code;

use crate::audit::entries;
use crate::fake_agent::FakeAgent;
use crate::process::{TestServer, eventually};

async fn root(server: &TestServer) -> TrustRoot {
    let answer =
        TrustServiceClient::new(server.operator().await).get_trust_root(GetTrustRootRequest {}).await;
    TrustRoot::from_pem(answer.unwrap().get_ref().pem.as_bytes()).unwrap()
}

#[tokio::test]
async fn a_tenants_evidence_verifies_under_its_own_root_and_no_other() {
    let mut server = TestServer::start().await;
    let default_root = root(&server).await;
    server.context = server.create_tenant("payments").await.unwrap();
    let agent = FakeAgent::join(&server, "prod").await;
    server.crash_and_restart().await;
    assert_eq!(agent.upload(vec![agent.envelope(1)]).await.unwrap()[0].outcome(), UploadOutcome::Stored);
    let envelope = Envelope::parse(&server.evidence().await[0].envelope).unwrap();
    assert!(root(&server).await.verify(envelope.clone(), None).is_ok());
    assert!(default_root.verify(envelope, None).is_err());
}

#[tokio::test]
async fn a_name_is_plain_and_is_taken_once() {
    let server = TestServer::start().await;
    server.create_tenant("team-1").await.unwrap();
    for name in ["team-1", "default"] {
        assert_eq!(server.create_tenant(name).await.unwrap_err().code(), Code::AlreadyExists);
    }
    for name in ["", "Team", "-a", "a/b", "a'; --", "a\0", &"a".repeat(64)] {
        assert_eq!(server.create_tenant(name).await.unwrap_err().code(), Code::InvalidArgument, "{name}");
    }
}

#[tokio::test]
async fn a_tenant_whose_admin_has_expired_gets_another_in_plain_sight() {
    let mut server = TestServer::start().await;
    let mut client = TenantServiceClient::new(server.operator().await);
    let lifetime = Some(prost_types::Duration { seconds: 1, nanos: 0 });
    client.create_tenant(CreateTenantRequest { name: "payments".into(), lifetime }).await.unwrap();
    eventually("the tenant has no admin", async || {
        let tenants = client.list_tenants(ListTenantsRequest {}).await.unwrap().into_inner().tenants;
        (tenants[1] == Tenant { name: "payments".into(), agents: 0, admin_tokens: 0 }).then_some(())
    })
    .await;

    let ask = |name: &str| CreateTenantTokenRequest { name: name.into(), lifetime: None };
    assert_eq!(client.create_tenant_token(ask("absent")).await.unwrap_err().code(), Code::NotFound);
    let admin = client.create_tenant_token(ask("payments")).await.unwrap().into_inner().admin.unwrap();
    let hosts = entries(&server, Default::default()).await.pop().unwrap();
    server.context = admin.context.parse().unwrap();
    let own = entries(&server, Default::default()).await;
    assert!(own.iter().map(|entry| &*entry.action).eq(["tenant.create", "token.create", "token.create"]));
    assert_eq!((&own[2].actor, &own[2].subject), (&format!("default/{}", hosts.actor), &admin.token_id));
    assert!(hosts.subject == admin.token_id && hosts.detail.contains("payments"), "{hosts:?}");
}
