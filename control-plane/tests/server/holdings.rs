//! Fills a server with one of everything that it keeps, and reads it all back.

use std::collections::BTreeMap;
use std::io::{Read, Seek};
use std::num::NonZeroUsize;

use execproof_evidence::{ArtifactId, Digest};
use execproof_policy::replay::{self, BundleReferences, Clock, Document, Manifest, Proof, Sources};
use execproof_proto::client::OperatorChannel;
use execproof_proto::v1::graph_service_client::GraphServiceClient;
use execproof_proto::v1::record_service_client::RecordServiceClient;
use execproof_proto::v1::replay_service_client::ReplayServiceClient;
use execproof_proto::v1::upload_proof_request::Part;
use execproof_proto::v1::*;
use serde_json::json;
use tonic::Status;
use uuid::Uuid;

use crate::fake_agent::new_key;
use crate::process::{TestServer, now};
use crate::rest_client::artifact;

pub type Files = BTreeMap<String, Vec<u8>>;

/// An SBOM of the tests' artifact, with this many hex digits that no other has.
pub fn sbom(digits: usize) -> Vec<u8> {
    let mut noise = vec![0; digits / 2];
    aws_lc_rs::rand::fill(&mut noise).unwrap();
    let subject = json!({"type": "container", "name": "shop", "version": artifact()});
    let package = json!({"name": "p", "purl": "pkg:npm/p@1.0.0"});
    let sbom = json!({"bomFormat": "CycloneDX", "specVersion": "1.6", "metadata": {"component": subject}, "components": [package]});
    format!(r#"{{"noise":"{}",{}"#, hex::encode(noise), &sbom.to_string()[1..]).into_bytes()
}

pub async fn put_document(channel: OperatorChannel, document: &[u8]) -> Result<(), Status> {
    let mut parts: Vec<_> = document
        .chunks(1 << 20)
        .map(|data| PutRecordsRequest { data: data.into(), ..Default::default() })
        .collect();
    parts[0].size_bytes = document.len() as u64;
    RecordServiceClient::new(channel).put_records(tokio_stream::iter(parts)).await.map(drop)
}

/// Exports the artifact's graph.
pub async fn graph(channel: OperatorChannel) -> Result<Files, Status> {
    let request = ExportGraphRequest { artifact: artifact().to_string(), ..Default::default() };
    let mut answers = GraphServiceClient::new(channel).export_graph(request).await?.into_inner();
    let mut files = Files::new();
    while let Some(answer) = answers.message().await? {
        files.entry(answer.file).or_default().extend(answer.data);
    }
    Ok(files)
}

/// Evaluates and uploads a run whose input bundle takes several chunks. Gives its id and that bundle.
pub async fn put_proof(server: &TestServer) -> (String, Vec<u8>) {
    let (feed, key, at) = (tempfile::tempdir().unwrap(), new_key(), now());
    let affected = json!({"package": {"ecosystem": "npm", "name": "p"}, "versions": ["1.0.0"]});
    let advisory = json!({"id": "A-1", "modified": "2024-01-01T00:00:00Z", "affected": [affected]});
    std::fs::write(feed.path().join("a.json"), advisory.to_string()).unwrap();
    let request = replay::Request {
        subject: ArtifactId(artifact()),
        sources: Sources {
            sboms: vec![Document { name: "sbom".into(), bytes: sbom(5 << 19) }],
            ..Default::default()
        },
        feeds: vec![feed.path().into()],
        clock: Clock::At(at),
        threads: NonZeroUsize::MIN,
        scratch: tempfile::tempfile().unwrap(),
    };
    let [mut input, mut output] = [(); 2].map(|()| tempfile::tempfile().unwrap());
    let run = replay::evaluate(request, &mut input, &mut output, &mut |_| {}).unwrap();
    let version = run.outcome.rules_version.to_string();
    let execution = json!({
        "startedAt": at, "completedAt": at, "durationMs": 0, "frozenAt": run.outcome.evaluated_at,
        "engine": {"name": replay::ENGINE_NAME, "version": version, "sourceDigest": Digest::of(b"")},
        "hostId": "h", "runtimeVersion": "r", "platform": "p",
        "deterministicMode": true, "clockMode": "frozen", "randomMode": "seeded",
    });
    let run_id = Uuid::new_v4();
    let mut proof = Proof {
        proof_id: Uuid::new_v4(),
        run_id,
        subject: ArtifactId(artifact()),
        input_digest: run.input_digest,
        output_digest: run.output_digest,
        execution: serde_json::from_value(execution).unwrap(),
        bundles: BundleReferences::new(run_id, run.input_bundle, run.output_bundle),
        signed_at: at,
        signed_by: key.public_key().id(),
    };
    let (manifest, envelope) = Manifest::sign("default", &mut proof, &key).unwrap();
    let [input, output] = [input, output].map(|mut file| {
        let mut bytes = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut bytes)).map(|_| bytes).unwrap()
    });
    let signed = SignedProof { envelope, manifest, public_key: key.public_key().to_pem() };
    let parts = [Part::Proof(signed), Part::InputData(input.clone()), Part::OutputData(output)];
    let requests = tokio_stream::iter(parts.map(|part| UploadProofRequest { part: Some(part) }));
    ReplayServiceClient::new(server.operator().await).upload_proof(requests).await.unwrap();
    (run_id.to_string(), input)
}

/// The pieces of a run's input bundle, as they arrive.
pub async fn download(server: &TestServer, run: &str) -> Result<Vec<Vec<u8>>, Status> {
    let request = DownloadBundleRequest { run_id: run.into(), r#type: "input".into() };
    let mut answers =
        ReplayServiceClient::new(server.operator().await).download_bundle(request).await?.into_inner();
    let mut pieces = Vec::new();
    while let Some(answer) = answers.message().await? {
        pieces.push(answer.data);
    }
    Ok(pieces)
}
