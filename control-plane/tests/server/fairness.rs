//! An agent or a tenant that holds all its turns holds nobody else's.

use execproof_proto::client::connect;
use execproof_proto::v1::{UploadAttestationsRequest, UploadAttestationsResponse, UploadOutcome};
use tokio::task::JoinSet;
use tonic::{Code, Request};

use crate::fake_agent::FakeAgent;
use crate::process::{TestServer, eventually};

/// Starts three uploads whose body never comes. One has the agent's turn, one waits, and one is refused.
async fn stall(server: &TestServer, agent: &FakeAgent) -> JoinSet<Code> {
    let (channel, mut calls) =
        (connect(&server.context.server, Some(&agent.identity)).await.unwrap(), JoinSet::new());
    for _ in 0..3 {
        let mut client = tonic::client::Grpc::new(channel.clone());
        calls.spawn(async move {
            client.ready().await.unwrap();
            let path = "/execproof.v1.AgentService/UploadAttestations".parse().unwrap();
            let codec =
                tonic_prost::ProstCodec::<UploadAttestationsRequest, UploadAttestationsResponse>::default();
            client
                .client_streaming(Request::new(tokio_stream::pending()), path, codec)
                .await
                .unwrap_err()
                .code()
        });
    }
    assert_eq!(calls.join_next().await.unwrap().unwrap(), Code::ResourceExhausted);
    calls
}

async fn assert_stores(agent: &FakeAgent) {
    assert_eq!(agent.upload(vec![agent.envelope(1)]).await.unwrap()[0].outcome(), UploadOutcome::Stored);
}

#[tokio::test]
async fn an_agent_that_floods_uploads_delays_only_itself() {
    let server = TestServer::start().await;
    let (greedy, modest) = (FakeAgent::join(&server, "prod").await, FakeAgent::join(&server, "prod").await);
    let mut stalled = stall(&server, &greedy).await;
    assert_stores(&modest).await;
    assert!(stalled.try_join_next().is_none());

    drop(stalled);
    eventually("it has its turn back", async || greedy.upload(vec![]).await.ok()).await;
}

#[tokio::test]
async fn a_tenant_with_every_upload_turn_taken_delays_no_other() {
    let mut server = TestServer::start().await;
    let mut stalled = Vec::new();
    for _ in 0..65 {
        stalled.push(stall(&server, &FakeAgent::join(&server, "prod").await).await);
    }
    let same = FakeAgent::join(&server, "prod").await;
    server.context = server.create_tenant("other").await.unwrap();
    let other = async { assert_stores(&FakeAgent::join(&server, "prod").await).await };
    let mut queued = std::pin::pin!(assert_stores(&same));
    tokio::select! {
        () = &mut queued => panic!("a tenant had more uploads under way than its limit"),
        () = other => {}
    }
    drop(stalled);
    queued.await;
}
