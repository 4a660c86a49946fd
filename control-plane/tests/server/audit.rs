//! What the audit log holds, and what it does not.

use execproof_proto::timestamp_to_wire;
use execproof_proto::v1::audit_service_client::AuditServiceClient;
use execproof_proto::v1::config_service_client::ConfigServiceClient;
use execproof_proto::v1::trust_service_client::TrustServiceClient;
use execproof_proto::v1::*;

use crate::fake_agent::Keys;
use crate::process::{TestServer, now};

const DOCUMENT: &str = "Signals: {Beacon: {Enabled: false}}";

/// Every page, three entries at a time.
pub async fn entries(server: &TestServer, mut request: ListAuditEntriesRequest) -> Vec<AuditEntry> {
    let (mut client, mut all) = (AuditServiceClient::new(server.operator().await), Vec::new());
    request.page_size = 3;
    loop {
        let page = client.list_audit_entries(request.clone()).await.unwrap().into_inner();
        all.extend(page.entries);
        request.page_token = page.next_page_token;
        if request.page_token.is_empty() {
            return all;
        }
    }
}

#[tokio::test]
async fn every_change_is_logged_once_with_who_made_it_and_what_changes_nothing_is_not() {
    let mut server = TestServer::start().await;
    let started = now();
    let (mut config, mut trust) =
        (ConfigServiceClient::new(server.operator().await), TrustServiceClient::new(server.operator().await));
    let push =
        PushConfigRequest { environment: "prod".into(), document: DOCUMENT.into(), ..Default::default() };
    config.push_config(push.clone()).await.unwrap();
    config.push_config(PushConfigRequest { dry_run: true, ..push.clone() }).await.unwrap();
    server.push("prod", "Signls:").await.unwrap_err();
    config.push_config(PushConfigRequest { share_percent: 10, ..push }).await.unwrap();
    let (join, keys) = (server.try_token("staging", 3600, 0).await.unwrap(), Keys::new());
    let mut agent = String::new();
    for _ in 0..2 {
        config
            .promote_config(PromoteConfigRequest { environment: "prod".into(), ..Default::default() })
            .await
            .unwrap();
        agent = keys.enroll(&join.token.parse().unwrap()).await.unwrap().agent_id;
        server.revoke_token(&join.id).await.unwrap();
    }
    config
        .roll_back_config(RollBackConfigRequest { environment: "prod".into(), to_version: 0 })
        .await
        .unwrap();
    trust.revoke_agent(RevokeAgentRequest { agent_id: agent.clone(), from: None }).await.unwrap();
    let root = trust.rotate_root(RotateRootRequest {}).await.unwrap().into_inner().root_digest;
    server.create_tenant("payments").await.unwrap();
    server.crash_and_restart().await;

    let all = entries(&server, Default::default()).await;
    let admin = &*all[0].subject;
    let told: Vec<_> =
        all.iter().map(|entry| [&*entry.actor, &entry.action, &entry.subject, &entry.environment]).collect();
    assert_eq!(
        told,
        [
            ["server", "token.create", admin, ""],
            [admin, "config.push", "1", "prod"],
            [admin, "config.push", "2", "prod"],
            [admin, "token.create", &join.id, "staging"],
            [admin, "config.promote", "2", "prod"],
            [&join.id, "agent.enroll", &agent, "staging"],
            [admin, "token.revoke", &join.id, "staging"],
            [admin, "config.rollback", "3", "prod"],
            [admin, "agent.revoke", &agent, "staging"],
            [admin, "root.rotate", &root, ""],
            [admin, "tenant.create", "payments", ""],
        ]
    );
    assert!(all[0].address.is_empty() && all[1..].iter().all(|entry| entry.address == "127.0.0.1"));

    let any = ListAuditEntriesRequest::default;
    let cases = [
        (ListAuditEntriesRequest { action: "config".into(), ..any() }, &[1, 2, 4, 7][..]),
        (ListAuditEntriesRequest { action: "config.push".into(), subject: "2".into(), ..any() }, &[2]),
        (ListAuditEntriesRequest { actor: join.id.clone(), ..any() }, &[5]),
        (ListAuditEntriesRequest { environment: "staging".into(), ..any() }, &[3, 5, 6, 8]),
        (ListAuditEntriesRequest { until: all[0].at, ..any() }, &[]),
        (
            ListAuditEntriesRequest {
                since: Some(timestamp_to_wire(started)),
                action: "root".into(),
                ..any()
            },
            &[9],
        ),
        (ListAuditEntriesRequest { since: Some(timestamp_to_wire(now())), ..any() }, &[]),
    ];
    for (request, wanted) in cases {
        assert!(
            entries(&server, request.clone()).await.iter().eq(wanted.iter().map(|&at| &all[at])),
            "{request:?}"
        );
    }
    let mistyped = ListAuditEntriesRequest { action: "conf".into(), ..any() };
    let refusal =
        AuditServiceClient::new(server.operator().await).list_audit_entries(mistyped).await.unwrap_err();
    assert!(refusal.message().contains("config.push"), "{refusal}");
}
