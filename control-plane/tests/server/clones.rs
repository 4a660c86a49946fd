//! Which holder of an agent's keys is the agent, and how far copies can multiply.

use execproof_proto::client::{ClientIdentity, connect};
use execproof_proto::v1::identity_service_client::IdentityServiceClient;
use execproof_proto::v1::trust_service_client::TrustServiceClient;
use execproof_proto::v1::*;
use futures_util::future::join_all;
use tonic::transport::Channel;
use tonic::{Code, Status};

use crate::fake_agent::{FakeAgent, Keys};
use crate::process::TestServer;

type Client = IdentityServiceClient<Channel>;

async fn client(server: &TestServer, identity: &ClientIdentity) -> Client {
    IdentityServiceClient::new(connect(&server.context.server, Some(identity)).await.unwrap())
}

/// A mark is 16 times its byte, and 0 stands for none.
async fn holds(client: &Client, generation: u64, mark: u8, next_mark: u8) -> bool {
    let bytes = |byte| if byte == 0 { Vec::new() } else { vec![byte; 16] };
    let request = ClaimIdentityRequest { generation, mark: bytes(mark), next_mark: bytes(next_mark) };
    !client.clone().claim_identity(request).await.unwrap().into_inner().is_copy
}

async fn enroll(parent: &Client, keys: &Keys) -> Result<EnrollResponse, Status> {
    let request = EnrollCloneRequest { enrollment: Some(keys.request_without_secret(&Default::default())) };
    Ok(parent.clone().enroll_clone(request).await?.into_inner().enrollment.unwrap())
}

async fn clone_of(server: &TestServer, parent: &Client) -> (String, Client) {
    let keys = Keys::new();
    let EnrollResponse { agent_id, certificate, .. } = enroll(parent, &keys).await.unwrap();
    let identity = ClientIdentity { certificate: certificate.into(), key: keys.tls.serialize_der().into() };
    (agent_id, client(server, &identity).await)
}

#[tokio::test]
async fn the_first_to_replace_the_mark_is_the_agent_and_a_lost_answer_or_a_restore_is_harmless() {
    let server = TestServer::start().await;
    let mut agent = client(&server, &FakeAgent::join(&server, "prod").await.identity).await;
    let race = join_all((1..=20).map(|mark| holds(&agent, 0, 0, mark))).await;
    let winners: Vec<u8> = (1..).zip(race).filter_map(|(mark, holds)| holds.then_some(mark)).collect();
    let [winner] = winners[..] else { panic!("{winners:?}") };
    assert!(holds(&agent, 0, 0, winner).await && holds(&agent, 1, winner, 0).await);
    assert!(
        !holds(&agent, 0, 0, 0).await && !holds(&agent, 1, 99, 0).await && !holds(&agent, 1, 99, 98).await
    );

    // An agent is ahead of a database that was restored.
    assert!(holds(&agent, 7, 50, 0).await);
    assert!(!holds(&agent, 1, winner, 0).await);

    for (generation, mark) in [(u64::MAX, vec![1; 16]), (7, vec![1; 17])] {
        let request = ClaimIdentityRequest { generation, mark, next_mark: vec![1; 16] };
        assert_eq!(agent.claim_identity(request).await.unwrap_err().code(), Code::InvalidArgument);
    }
}

#[tokio::test]
async fn a_revocation_reaches_all_descendants_and_no_other_kin() {
    let server = TestServer::start().await;
    let first = FakeAgent::join(&server, "prod").await;
    let origin = client(&server, &first.identity).await;
    let (child, sibling) = (clone_of(&server, &origin).await, clone_of(&server, &origin).await);
    let grandchild = clone_of(&server, &child.1).await;
    let last = clone_of(&server, &grandchild.1).await;

    let keys = Keys::new();
    assert_eq!(enroll(&origin, &keys).await.unwrap(), enroll(&origin, &keys).await.unwrap());
    for taken in [&keys, &first.keys] {
        assert!(enroll(&child.1, taken).await.unwrap_err().message().contains("belongs to another agent"));
    }

    let request = RevokeAgentRequest { agent_id: child.0, from: None };
    let answer = TrustServiceClient::new(server.operator().await).revoke_agent(request).await.unwrap();
    assert_eq!(answer.into_inner().clones, [grandchild.0, last.0]);
    for revoked in [child.1, grandchild.1, last.1] {
        assert_eq!(enroll(&revoked, &Keys::new()).await.unwrap_err().code(), Code::PermissionDenied);
    }
    assert!(holds(&origin, 0, 0, 0).await && holds(&sibling.1, 0, 0, 0).await);
}
