//! An agent that speaks the protocol and signs whatever a test tells it to.

use std::sync::Arc;
use std::time::Duration;

use execproof_evidence::beacon::{BeaconAttestation, Kind};
use execproof_evidence::execution::{Capture, ExecutionEvidence, Frame, Inputs, Sample, Trace, TraceSource};
use execproof_evidence::keys::{PrivateKey, Profile};
use execproof_evidence::statement::{PAYLOAD_TYPE, Predicate, STATEMENT_TYPE, Statement};
use execproof_evidence::trust::issue::{CertifiedKey, Certifier};
use execproof_evidence::{ArtifactId, Digest, Timestamp, canonical};
use execproof_proto::access::{JoinToken, Server};
use execproof_proto::client::{ClientIdentity, connect};
use execproof_proto::enrollment_proof_message;
use execproof_proto::v1::agent_service_client::AgentServiceClient;
use execproof_proto::v1::enrollment_service_client::EnrollmentServiceClient;
use execproof_proto::v1::*;
use rcgen::{CertificateParams, KeyPair};
use serde_json::{Value, json};
use tonic::transport::Channel;
use tonic::{Status, Streaming};

use crate::process::{TestServer, now};

pub fn new_key() -> Arc<PrivateKey> {
    Arc::new(PrivateKey::generate(Profile::EcdsaP256).unwrap())
}

pub struct Keys {
    pub tls: KeyPair,
    pub identity: Arc<PrivateKey>,
}

impl Keys {
    pub fn new() -> Self {
        Self { tls: KeyPair::generate().unwrap(), identity: new_key() }
    }

    pub fn request(&self, token: &JoinToken, wishes: &CertificateParams) -> EnrollRequest {
        EnrollRequest { secret: token.secret.0.clone(), ..self.request_without_secret(wishes) }
    }

    pub fn request_without_secret(&self, wishes: &CertificateParams) -> EnrollRequest {
        let certificate_request = wishes.serialize_request(&self.tls).unwrap().der().to_vec();
        EnrollRequest {
            secret: String::new(),
            identity_key: self.identity.public_key().as_der().to_vec(),
            identity_key_proof: self.identity.sign(&enrollment_proof_message(&certificate_request)).unwrap(),
            certificate_request,
            host: Some(Host { hostname: "web-1".into(), ..Host::default() }),
        }
    }

    pub async fn enroll(&self, token: &JoinToken) -> Result<EnrollResponse, Status> {
        send(&token.server, self.request(token, &CertificateParams::default())).await
    }
}

pub async fn send(server: &Server, request: EnrollRequest) -> Result<EnrollResponse, Status> {
    let mut client = EnrollmentServiceClient::new(connect(server, None).await.unwrap());
    Ok(client.enroll(request).await?.into_inner())
}

pub struct FakeAgent {
    pub id: String,
    pub keys: Keys,
    pub identity: ClientIdentity,
    pub key: CertifiedKey,
    /// The signing time of its statements.
    pub signed_at: Timestamp,
    environment: String,
    server: Server,
}

impl FakeAgent {
    pub async fn join(server: &TestServer, environment: &str) -> Self {
        let (keys, token) = (Keys::new(), server.token(environment, 1).await);
        let EnrollResponse { agent_id: id, environment, certificate, identity_certificate } =
            keys.enroll(&token).await.unwrap();
        let identity =
            ClientIdentity { certificate: certificate.into(), key: keys.tls.serialize_der().into() };
        let certifier = Certifier::new(keys.identity.clone(), &identity_certificate).unwrap();
        let key = certifier.certify(new_key(), now().minus(Duration::from_hours(1))).unwrap();
        Self { id, keys, identity, key, signed_at: now(), environment, server: token.server }
    }

    pub fn sign(&self, statement: &Value) -> Vec<u8> {
        self.key.sign(PAYLOAD_TYPE, &canonical::to_vec(statement).unwrap()).unwrap().into_bytes()
    }

    pub async fn client(&self) -> AgentServiceClient<Channel> {
        AgentServiceClient::new(connect(&self.server, Some(&self.identity)).await.unwrap())
    }

    pub async fn watch(&self) -> Streaming<WatchConfigResponse> {
        self.client().await.watch_config(WatchConfigRequest::default()).await.unwrap().into_inner()
    }

    pub async fn upload(&self, envelopes: Vec<Vec<u8>>) -> Result<Vec<UploadResult>, Status> {
        let attestations =
            envelopes.into_iter().map(|envelope| Attestation { envelope, trace: Vec::new() }).collect();
        self.upload_with_traces(attestations).await
    }

    pub async fn upload_with_traces(
        &self,
        attestations: Vec<Attestation>,
    ) -> Result<Vec<UploadResult>, Status> {
        let answer = self
            .client()
            .await
            .upload_attestations(UploadAttestationsRequest { attestations, aliases: Vec::new() })
            .await?;
        Ok(answer.into_inner().results)
    }

    /// A statement that the server should accept, for one event.
    pub fn statement(&self, sequence: u64) -> Value {
        let artifact = Digest::of(b"program");
        json!({
            "_type": STATEMENT_TYPE,
            "subject": [{"name": "artifact", "digest": {"sha256": artifact.hex()}}],
            "predicateType": BeaconAttestation::TYPE,
            "predicate": {
                "artifact_id": artifact,
                "environment_id": self.environment,
                "beacon_source": "ebpf_uprobe",
                "beacon_function": "main",
                "window_start": "2026-02-19T12:00:00Z",
                "window_end": "2026-02-19T12:05:00Z",
                "beacon_count": 1,
                "first_sequence": sequence,
                "last_sequence": sequence,
                "sequence_gaps": 0,
                "verification_rate": 1,
                "timestamp": self.signed_at,
                "observation": {
                    "kind": "function_entry",
                    "hit_count": 1,
                    "count_exact": true,
                    "armed_ms": 1000,
                    "binary_digest": artifact,
                    "producer": format!("{}.1", self.id),
                },
            },
        })
    }

    /// A trace of `program` that ended at `end`, and the statement that follows from it.
    pub fn trace(&self, end: Timestamp) -> (Vec<u8>, Value) {
        let mut capture = Capture::default();
        capture.samples.push(Sample::new(vec![Frame::Symbol("main".into())], 9));
        let (artifact, environment) = (ArtifactId(Digest::of(b"program")), self.environment.parse().unwrap());
        let trace = Trace::new(artifact, environment, TraceSource::Ebpf, end..end, &capture).unwrap();
        let inputs = Inputs::new(Kind::SampledInFunction, 50, format!("{}.1", self.id), self.signed_at);
        (trace.to_bytes().unwrap(), json!(Statement::new(ExecutionEvidence::new(&trace, inputs).unwrap())))
    }

    pub async fn upload_trace(&self, end: Timestamp) -> UploadResult {
        let (trace, statement) = self.trace(end);
        let upload = Attestation { envelope: self.sign(&statement), trace };
        self.upload_with_traces(vec![upload]).await.unwrap().remove(0)
    }

    pub fn envelope(&self, sequence: u64) -> Vec<u8> {
        self.sign(&self.statement(sequence))
    }
}
