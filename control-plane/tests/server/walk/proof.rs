//! A replay proof that the server will accept.

use std::fs::{self, File};
use std::io::{Read, Seek};
use std::num::NonZeroUsize;

use execproof_evidence::{ArtifactId, Digest};
use execproof_policy::replay::{
    self, BundleReferences, Clock, Document, Engine, Execution, Manifest, Proof, Sources,
};
use execproof_proto::v1::upload_proof_request::Part;
use execproof_proto::v1::{SignedProof, UploadProofRequest};
use serde_json::json;
use uuid::Uuid;

use crate::fake_agent::new_key;
use crate::process::now;
use crate::records::sbom;
use crate::rest_client::artifact;

/// A new run's id, and the messages that upload it.
pub fn upload(tenant: &str) -> (Uuid, Vec<UploadProofRequest>) {
    let feed = tempfile::Builder::new().suffix(".json").tempfile().unwrap();
    let affected = json!([{"package": {"ecosystem": "npm", "name": "p"}, "versions": ["0"]}]);
    fs::write(
        &feed,
        json!({"id": "X-1", "modified": "2024-01-01T00:00:00Z", "affected": affected}).to_string(),
    )
    .unwrap();
    let sboms =
        vec![Document { name: "sbom.json".into(), bytes: sbom(1, artifact()).to_string().into_bytes() }];
    let [scratch, mut input, mut output] = [(); 3].map(|()| tempfile::tempfile().unwrap());
    let (run_id, key, at) = (Uuid::new_v4(), new_key(), now());
    let request = replay::Request {
        subject: ArtifactId(artifact()),
        sources: Sources { sboms, ..Sources::default() },
        feeds: vec![feed.path().to_owned()],
        clock: Clock::At(at),
        threads: NonZeroUsize::MIN,
        scratch,
    };
    let evaluation = replay::evaluate(request, &mut input, &mut output, &mut |_| {}).unwrap();
    let engine = Engine {
        name: replay::ENGINE_NAME.into(),
        version: evaluation.outcome.rules_version.to_string(),
        source_digest: Digest::of(b"test"),
    };
    let mut proof = Proof {
        proof_id: Uuid::new_v4(),
        run_id,
        subject: evaluation.outcome.artifact,
        input_digest: evaluation.input_digest,
        output_digest: evaluation.output_digest,
        execution: Execution {
            started_at: at,
            completed_at: at,
            duration_ms: 0,
            engine,
            host_id: "builder".into(),
            runtime_version: "test".into(),
            platform: "test".into(),
            deterministic_mode: true,
            clock_mode: "frozen".into(),
            random_mode: "seeded".into(),
            frozen_at: at,
        },
        bundles: BundleReferences::new(run_id, evaluation.input_bundle, evaluation.output_bundle),
        signed_at: at,
        signed_by: key.public_key().id(),
    };
    let (manifest, envelope) = Manifest::sign(tenant, &mut proof, &key).unwrap();
    let signed = SignedProof { envelope, manifest, public_key: key.public_key().to_pem() };
    let parts = [Part::Proof(signed), Part::InputData(read(input)), Part::OutputData(read(output))];
    (run_id, parts.map(|part| UploadProofRequest { part: Some(part) }).into())
}

fn read(mut file: File) -> Vec<u8> {
    let mut bytes = Vec::new();
    file.rewind().unwrap();
    file.read_to_end(&mut bytes).unwrap();
    bytes
}
