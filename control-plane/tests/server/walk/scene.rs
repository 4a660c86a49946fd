//! A tenant that has some of everything.

use std::time::Duration;

use execproof_proto::access::{JoinToken, Secret};
use execproof_proto::v1::config_service_client::ConfigServiceClient;
use execproof_proto::v1::graph_service_client::GraphServiceClient;
use execproof_proto::v1::replay_service_client::ReplayServiceClient;
use execproof_proto::v1::trust_service_client::TrustServiceClient;
use execproof_proto::v1::*;
use serde_json::json;

use super::caller::{Answer, holds};
use super::cases::{Call, Case};
use super::proof;
use crate::fake_agent::FakeAgent;
use crate::process::{TestServer, now};
use crate::records::{put, sbom};
use crate::rest_client::artifact;

/// In its config, its SBOM and its agent's status.
pub const SECRET_WORD: &str = "confidential";
pub const AGENTS: u32 = 3;

pub struct Scene {
    pub tenant: String,
    pub agent: FakeAgent,
    pub spare_agent_id: String,
    pub spare_token_id: String,
    pub join: JoinToken,
    pub revoked: Secret,
    pub attestation_id: String,
    pub record_id: String,
    pub graph_root: String,
    pub run_id: String,
    /// A line from the middle of its root's certificate.
    pub root_line: String,
}

impl Scene {
    /// `server.context` must be an admin's of that tenant.
    pub async fn stock(server: &TestServer, tenant: &str) -> Self {
        let channel = server.operator().await;
        let config = format!(
            "Signals: {{Beacon: {{Functions: [{{ArtifactPattern: /a, SymbolName: {SECRET_WORD}}}]}}}}"
        );
        for share_percent in [100, 100, 50] {
            let (environment, document) = ("prod".into(), config.clone().into());
            let request = PushConfigRequest { environment, document, share_percent, dry_run: false };
            ConfigServiceClient::new(channel.clone()).push_config(request).await.unwrap();
        }

        let agent = FakeAgent::join(server, "prod").await;
        let mut spare_agent_id = String::new();
        for _ in 1..AGENTS {
            spare_agent_id = FakeAgent::join(server, "prod").await.id;
        }
        let status = Some(AgentStatus { signing_problem: SECRET_WORD.into(), ..Default::default() });
        agent.client().await.report_status(ReportStatusRequest { status }).await.unwrap();
        let mut recent = agent.statement(1);
        recent["predicate"]["window_start"] = json!(agent.signed_at.minus(Duration::from_mins(5)));
        recent["predicate"]["window_end"] = json!(agent.signed_at);
        let UploadResult { id: attestation_id, reason, .. } =
            agent.upload(vec![agent.sign(&recent)]).await.unwrap().remove(0);
        assert_eq!(reason, "");
        assert_eq!(agent.upload_trace(now()).await.outcome(), UploadOutcome::Stored);

        let mut document = sbom(1, artifact());
        document["components"][0]["purl"] = format!("pkg:npm/{SECRET_WORD}@1").into();
        let record_id = put(channel.clone(), &document, 0).await.unwrap().record_ids.remove(0);
        let request = ExportGraphRequest { artifact: artifact().to_string(), ..Default::default() };
        let mut parts =
            GraphServiceClient::new(channel.clone()).export_graph(request).await.unwrap().into_inner();
        let mut graph_root = String::new();
        while let Some(part) = parts.message().await.unwrap() {
            graph_root = part.summary.map_or(graph_root, |summary| summary.root);
        }
        let (run_id, upload) = proof::upload(tenant);
        ReplayServiceClient::new(channel.clone()).upload_proof(tokio_stream::iter(upload)).await.unwrap();

        let revoked = server.try_api_token(Role::Admin, "", 3600).await.unwrap();
        server.revoke_token(&revoked.id).await.unwrap();
        let root = TrustServiceClient::new(channel).get_trust_root(GetTrustRootRequest {}).await.unwrap();
        Self {
            tenant: tenant.into(),
            agent,
            spare_agent_id,
            spare_token_id: server.try_api_token(Role::Reader, "", 3600).await.unwrap().id,
            join: server.token("prod", 0).await,
            revoked: Secret(revoked.token),
            attestation_id,
            record_id,
            graph_root,
            run_id: run_id.to_string(),
            root_line: root.get_ref().pem.lines().nth(5).unwrap().into(),
        }
    }

    /// An answer may repeat what the request said, and nothing else of this tenant.
    pub fn assert_hidden(&self, case: &Case, answer: &Answer) {
        let request = match &case.call {
            Call::Grpc(messages) => messages.concat(),
            Call::FreshGrpc(message) => message(),
            Call::Rest { url, body } => [url.as_bytes(), body].concat(),
        };
        let Self {
            agent,
            spare_agent_id,
            spare_token_id,
            attestation_id,
            record_id,
            graph_root,
            run_id,
            root_line,
            ..
        } = self;
        let names = [
            &agent.id,
            spare_agent_id,
            spare_token_id,
            attestation_id,
            record_id,
            graph_root,
            run_id,
            root_line,
        ];
        let names = names.map(String::as_bytes).into_iter().chain([SECRET_WORD.as_bytes()]);
        for data in names.filter(|name| !holds(&request, name)).chain(case.shows.as_deref()) {
            assert!(!answer.holds(data), "{} leaks {}: {answer:?}", case.name, data.escape_ascii());
        }
    }
}
