//! Records and graphs, as agents, tokens and a transparency log meet them.

use std::fs;
use std::process::Command;

use execproof_evidence::graph::{self, Anchor, EvidenceType, Record, VerifiedGraph};
use execproof_evidence::statement::Statement;
use execproof_evidence::transparency::LogKeys;
use execproof_evidence::trust::TrustRoot;
use execproof_evidence::watch::{Reason, Unwatched, WatchReport};
use execproof_evidence::{ArtifactId, Digest, Timestamp};
use execproof_proto::access::Context;
use execproof_proto::client::{OperatorChannel, connect_operator};
use execproof_proto::timestamp_to_wire;
use execproof_proto::v1::graph_service_client::GraphServiceClient;
use execproof_proto::v1::record_service_client::RecordServiceClient;
use execproof_proto::v1::trust_service_client::TrustServiceClient;
use execproof_proto::v1::*;
use serde_json::{Value, json};
use tonic::{Code, Status};

use crate::fake_agent::FakeAgent;
use crate::fake_log::{FakeLog, Version};
use crate::process::{BINARY, TestServer, now};
use crate::rest_client::{Client, TRACES, artifact, trace};

pub fn sbom(packages: usize, subject: Digest) -> Value {
    let components: Vec<_> =
        (0..packages).map(|at| json!({"name": "p", "purl": format!("pkg:npm/p@{at}")})).collect();
    let subject = json!({"type": "container", "name": "shop", "version": subject});
    json!({"bomFormat": "CycloneDX", "specVersion": "1.6", "metadata": {"component": subject}, "components": components})
}

pub async fn put(
    channel: OperatorChannel,
    document: &Value,
    missing: u64,
) -> Result<PutRecordsResponse, Status> {
    let data = document.to_string().into_bytes();
    let request = PutRecordsRequest { size_bytes: data.len() as u64 + missing, data, ..Default::default() };
    Ok(RecordServiceClient::new(channel).put_records(tokio_stream::once(request)).await?.into_inner())
}

/// Every page, two records at a time.
async fn list(channel: OperatorChannel, evidence_type: &str) -> Vec<StoredRecord> {
    let (mut client, mut all) = (RecordServiceClient::new(channel), Vec::new());
    let mut request =
        ListRecordsRequest { evidence_type: evidence_type.into(), page_size: 2, ..Default::default() };
    loop {
        let page = client.list_records(request.clone()).await.unwrap().into_inner();
        all.extend(page.records);
        request.page_token = page.next_page_token;
        if request.page_token.is_empty() {
            return all;
        }
    }
}

/// Exports, and verifies as an auditor would.
async fn export(server: &TestServer, request: ExportGraphRequest) -> (VerifiedGraph, Vec<String>) {
    let (folder, mut warnings) = (tempfile::TempDir::new().unwrap(), Vec::new());
    let request = ExportGraphRequest { artifact: artifact().to_string(), ..request };
    let mut client = GraphServiceClient::new(server.operator().await);
    let mut answers = client.export_graph(request).await.unwrap().into_inner();
    while let Some(answer) = answers.message().await.unwrap() {
        warnings.extend(answer.warnings);
        if !answer.file.is_empty() {
            let path = folder.path().join(answer.file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(&path, [fs::read(&path).unwrap_or_default(), answer.data].concat()).unwrap();
        }
    }
    let pem = fs::read(server.folder.join("trust-root.pem")).unwrap();
    let (root, keys) = (TrustRoot::from_pem(&pem).unwrap(), LogKeys::from_pem(&pem).unwrap());
    (graph::verify(folder.path(), Anchor::Root(&root, &keys)).unwrap(), warnings)
}

async fn as_role(server: &TestServer, role: Role, environment: &str) -> OperatorChannel {
    let secret = server.api_token(role, environment).await;
    connect_operator(&Context { secret, ..server.context.clone() }).await.unwrap()
}

#[tokio::test]
async fn every_run_is_a_record_and_a_revoked_one_leaves_the_graph() {
    let mut server = TestServer::start().await;
    let (honest, stolen) = (FakeAgent::join(&server, "prod").await, FakeAgent::join(&server, "prod").await);
    honest.upload([1, 2, 3, 1].map(|sequence| honest.envelope(sequence)).into()).await.unwrap();
    honest.upload_trace(now()).await;
    // It shows no run, so it must become no record and must not stop an export.
    let (producer, at) = (format!("{}.1", honest.id), honest.signed_at);
    let mut report = WatchReport::new(ArtifactId(artifact()), "prod".parse().unwrap(), producer, at..at);
    report.unwatched.push(Unwatched::new("gone".into(), Reason::NotFound));
    let uploaded = honest.upload(vec![honest.sign(&json!(Statement::new(report)))]).await.unwrap();
    assert_eq!(uploaded[0].outcome(), UploadOutcome::Stored, "{uploaded:?}");
    let reported = trace(json!([{"symbol": "main", "hit_count": 9}]));
    assert_eq!(Client::admin(&server).await.post(TRACES, &reported).await.status, 201);
    let (before, _) = export(&server, Default::default()).await;
    stolen.upload(vec![stolen.envelope(1)]).await.unwrap();
    assert_eq!(export(&server, Default::default()).await.0.attestations_checked, 6);

    let from = Some(timestamp_to_wire(Timestamp::from_unix_millis(stolen.signed_at.unix_millis() - 1)));
    let revocation = RevokeAgentRequest { agent_id: stolen.id.clone(), from };
    TrustServiceClient::new(server.operator().await).revoke_agent(revocation).await.unwrap();
    server.crash_and_restart().await;
    let (after, _) = export(&server, Default::default()).await;
    assert_eq!((after.graph.root(), after.computed_at), (before.graph.root(), before.computed_at));
    let mut graphs = GraphServiceClient::new(server.operator().await);
    let history = graphs.list_graphs(ListGraphsRequest::default()).await.unwrap().into_inner().graphs;
    assert!(history.len() == 3 && history[0].root == history[2].root);

    let mut client = RecordServiceClient::new(server.operator().await);
    let records = list(server.operator().await, "").await;
    assert_eq!((records.len(), list(server.operator().await, "beacon").await.len()), (6, 4));
    for (index, stored) in records.into_iter().enumerate() {
        let record: Record = serde_json::from_slice(&stored.record).unwrap();
        let asked = RecordExistsRequest { id: stored.id, ..Default::default() };
        let exists = client.record_exists(asked).await.unwrap().into_inner().exists;
        assert_eq!([!stored.revoked, exists, after.graph.record(record.id()).is_some()], [index < 5; 3]);
    }
    let since = export_graph_request::Version::Since(timestamp_to_wire(stolen.signed_at));
    let (recent, _) =
        export(&server, ExportGraphRequest { version: Some(since), ..Default::default() }).await;
    assert_eq!(
        recent.graph.records().iter().map(Record::evidence_type).collect::<Vec<_>>(),
        [EvidenceType::Execution]
    );
}

#[tokio::test]
async fn a_document_finds_its_image_by_an_alias_once_that_has_run() {
    let (server, index) = (TestServer::start().await, Digest::of(b"index"));
    let early = put(server.operator().await, &sbom(1, index), 0).await.unwrap();
    assert_eq!((early.artifact_ids, early.warnings.len()), (vec![index.to_string()], 1));

    let agent = FakeAgent::join(&server, "prod").await;
    let upload = UploadAttestationsRequest {
        attestations: vec![Attestation { envelope: agent.envelope(1), trace: Vec::new() }],
        aliases: vec![Aliases { artifact_id: artifact().to_string(), names: vec![index.to_string()] }],
    };
    agent.client().await.upload_attestations(upload).await.unwrap();
    assert!(export(&server, Default::default()).await.1[0].contains(&index.to_string()));
    let again = put(server.operator().await, &sbom(1, index), 0).await.unwrap();
    assert_eq!((again.artifact_ids, again.warnings), (vec![artifact().to_string()], vec![]));
    let (verified, warnings) = export(&server, Default::default()).await;
    assert_eq!((verified.graph.records().len(), warnings), (2, vec![]));
}

#[tokio::test]
async fn a_token_adds_and_sees_only_what_its_role_and_environment_allow() {
    let server = TestServer::start().await;
    let agent = FakeAgent::join(&server, "prod").await;
    agent.upload(vec![agent.envelope(1)]).await.unwrap();
    let (document, ingest) = (sbom(1, artifact()), as_role(&server, Role::Ingest, "").await);
    let exception = json!({
        "format": "execproof/exception/v1", "package": "pkg:npm/p@0", "advisory": "CVE-2026-1", "reason": "r",
        "author": "a", "created": "2026-01-01T00:00:00Z", "expires": "2027-01-01T00:00:00Z",
    });
    assert_eq!(put(ingest.clone(), &document, 1).await.unwrap_err().code(), Code::InvalidArgument);
    assert_eq!(put(ingest.clone(), &document, 0).await.unwrap().new_record_count, 1);

    let staging = as_role(&server, Role::Reader, "staging").await;
    let mut graphs = GraphServiceClient::new(staging.clone());
    let refusals = [
        put(ingest, &exception, 0).await.err(),
        put(as_role(&server, Role::Ingest, "prod").await, &document, 0).await.err(),
        graphs.list_graphs(ListGraphsRequest::default()).await.err(),
        graphs
            .export_graph(ExportGraphRequest { artifact: artifact().to_string(), ..Default::default() })
            .await
            .err(),
    ];
    assert_eq!(refusals.map(|refusal| refusal.unwrap().code()), [Code::PermissionDenied; 4]);
    let all = list(server.operator().await, "").await;
    assert_eq!((all.len(), list(staging.clone(), "").await), (2, all[1..].to_vec()));
    let hidden =
        RecordServiceClient::new(staging).get_record(GetRecordRequest { id: all[0].id.clone() }).await;
    assert_eq!(hidden.unwrap_err().code(), Code::NotFound);
}

#[tokio::test]
async fn a_root_of_any_size_is_published_once_and_keeps_its_entry() {
    for version in [Version::V1, Version::V2] {
        let (log, mut command) = (FakeLog::start(version).await, Command::new(BINARY));
        log.limit_requests(100_000);
        command.args(log.flags());
        let server = TestServer::start_with(command).await;
        // The second statement is near the size at which the head is logged in its place.
        for (packages, entries) in [(1, 1), (300, 2), (1000, 3)] {
            put(server.operator().await, &sbom(packages, artifact()), 0).await.unwrap();
            let mut logged = Vec::new();
            for publish in [false, true, true, false] {
                let request = ExportGraphRequest { publish, ..Default::default() };
                logged.push(export(&server, request).await.0.log_index.is_some());
            }
            assert_eq!((logged, log.entries()), (vec![false, true, true, true], entries));
        }
    }
}
