//! Listing and revoking tokens.

use std::fs;
use std::process::Command;

use execproof_integration::postgres::{Postgres, has_postgres};
use execproof_proto::access::{JoinToken, Secret};
use execproof_proto::v1::fleet_service_client::FleetServiceClient;
use execproof_proto::v1::*;
use rustix::process::Signal;
use tonic::Code;

use crate::fake_agent::Keys;
use crate::process::{BINARY, Process, TestServer, eventually, read_context};
use crate::rest_client::{Client, rate_path};

/// Every page, two tokens at a time.
async fn list(server: &TestServer, include_ended: bool) -> Vec<Token> {
    let (mut client, mut all) = (FleetServiceClient::new(server.operator().await), Vec::new());
    let mut request = ListTokensRequest { include_ended, page_size: 2, page_token: String::new() };
    loop {
        let page = client.list_tokens(request.clone()).await.unwrap().into_inner();
        all.extend(page.tokens);
        request.page_token = page.next_page_token;
        if request.page_token.is_empty() {
            return all;
        }
    }
}

#[tokio::test]
async fn a_revoked_token_fails_its_next_call_on_an_open_connection() {
    let server = TestServer::start().await;
    let created = server.try_api_token(Role::Reader, "", 3600).await.unwrap();
    let reader = Client::new(&server.context.server, Secret(created.token)).await;
    assert_eq!(reader.get(&rate_path()).await.status, 200);
    let revoked = server.revoke_token(&created.id).await.unwrap();
    assert_eq!(reader.get(&rate_path()).await.status, 401);
    assert_eq!(server.revoke_token(&created.id).await.unwrap(), revoked);
    assert_eq!(server.revoke_token("absent").await.unwrap_err().code(), Code::NotFound);
    // A secret that is given in place of an id must not come back in an error, which may be logged.
    let mistake = server.revoke_token(&server.context.secret.0).await.unwrap_err();
    assert!(!mistake.message().contains(&server.context.secret.0[..16]));
}

#[tokio::test]
async fn a_revoked_join_token_admits_nobody_new() {
    let server = TestServer::start().await;
    let created = server.try_token("prod", 3600, 0).await.unwrap();
    let token: JoinToken = created.token.parse().unwrap();
    Keys::new().enroll(&token).await.unwrap();
    assert_eq!(server.revoke_token(&created.id).await.unwrap().uses, 1);
    let refusal = Keys::new().enroll(&token).await.unwrap_err();
    assert!(refusal.code() == Code::Unauthenticated && refusal.message().contains("revoked"), "{refusal}");
    assert_eq!(server.agents().await.len(), 1);
}

#[tokio::test]
async fn the_list_leaves_out_what_has_ended_unless_asked() {
    let server = TestServer::start().await;
    let live = server.try_token("prod", 3600, 2).await.unwrap();
    let used_up = server.try_token("prod", 3600, 1).await.unwrap();
    Keys::new().enroll(&used_up.token.parse().unwrap()).await.unwrap();
    let expired = server.try_api_token(Role::Ingest, "prod", 1).await.unwrap();
    let revoked = server.try_api_token(Role::Admin, "", 3600).await.unwrap();
    server.revoke_token(&revoked.id).await.unwrap();

    let working =
        eventually("one expires", async || Some(list(&server, false).await).filter(|all| all.len() == 2))
            .await;
    assert!(working[0].name.starts_with("admin.context of ") && working[0].expires_at.is_none());
    assert_eq!((&working[1].id, working[1].join, working[1].max_uses), (&live.id, true, 2));
    let all = list(&server, true).await;
    assert!(all[1..].iter().map(|token| &token.id).eq([&live.id, &used_up.id, &expired.id, &revoked.id]));
    assert_eq!((all[3].role(), &*all[3].environment), (Role::Ingest, "prod"));

    let wordy =
        CreateApiTokenRequest { role: Role::Reader.into(), name: "n".repeat(257), ..Default::default() };
    let refusal = FleetServiceClient::new(server.operator().await).create_api_token(wordy).await.unwrap_err();
    assert_eq!(refusal.code(), Code::InvalidArgument);
}

#[tokio::test]
async fn a_revoked_admin_context_is_replaced_at_the_next_start_and_stays_revoked() {
    let mut server = TestServer::start().await;
    let (old, id) = (Client::admin(&server).await, list(&server, false).await.remove(0).id);
    server.revoke_token(&id).await.unwrap();
    // The file is deleted too, as it would be after a leak.
    fs::remove_file(server.folder.join("admin.context")).unwrap();
    server.crash_and_restart().await;
    server.context = read_context(&server.folder);
    let old = Client::new(&server.context.server, old.bearer.unwrap()).await;
    assert_eq!(old.get(&rate_path()).await.status, 401);
    let all = list(&server, true).await;
    assert_eq!(
        all.iter().map(|token| (token.id == id, token.revoked_at.is_some())).collect::<Vec<_>>(),
        [(true, true), (false, false)]
    );
}

#[tokio::test]
async fn each_replica_has_its_own_admin_and_a_revocation_holds_on_all_at_once() {
    if !has_postgres() {
        return;
    }
    let database = Postgres::start();
    let command = || {
        let mut command = Command::new(BINARY);
        command.args(["--database-url", &database.url()]);
        command
    };
    let (one, mut two) = tokio::join!(TestServer::start_with(command()), TestServer::start_with(command()));
    let status = async |server: &TestServer, secret: &Secret| {
        Client::new(&server.context.server, secret.clone()).await.get(&rate_path()).await.status
    };
    assert_eq!([status(&one, &two.context.secret).await, status(&two, &one.context.secret).await], [200; 2]);
    let own = format!(":{}", two.folder.display());
    let id = list(&one, true).await.into_iter().find(|token| token.name.ends_with(&own)).unwrap().id;

    two.process.stop(Signal::KILL).await;
    fs::remove_file(two.folder.join("admin.context")).unwrap();
    two.process = Process::spawn_with(command(), &two.folder, "127.0.0.1:0");
    two.process.logged("listening").await;
    let leaked = std::mem::replace(&mut two.context, read_context(&two.folder)).secret;
    assert_eq!([status(&one, &leaked).await, status(&two, &one.context.secret).await], [401, 200]);
    assert_eq!(list(&two, true).await.len(), 2);

    one.revoke_token(&id).await.unwrap();
    assert_eq!(
        [status(&two, &two.context.secret).await, status(&two, &one.context.secret).await],
        [401, 200]
    );
}
