//! An agent that enrols and uploads as a real one does, with windows that are made up. It needs no
//! root, and fills a server faster than any workload.

use std::ops::RangeInclusive;
use std::time::{Duration, SystemTime};

use execproof_evidence::beacon::window::{Stream, Window};
use execproof_evidence::beacon::{Kind, Source};
use execproof_evidence::execution::{Capture, ExecutionEvidence, Frame, Inputs, Sample, Trace, TraceSource};
use execproof_evidence::statement::Statement;
use execproof_evidence::trust::issue::CertifiedKey;
use execproof_evidence::{ArtifactId, Timestamp};
use execproof_proto::MAX_UPLOAD_COUNT;
use execproof_proto::access::JoinToken;
use execproof_proto::v1::agent_service_client::AgentServiceClient;
use execproof_proto::v1::{Aliases, Attestation, UploadAttestationsRequest};
use tokio::runtime::Runtime;

use crate::{ENVIRONMENT, Enrolled, Fleet};

const WINDOW: Duration = Duration::from_secs(300);

#[derive(Debug)]
pub struct ScriptedAgent {
    pub id: String,
    /// The names that it gives each artifact.
    pub tags: Vec<String>,
    agent: Enrolled,
    key: CertifiedKey,
    runtime: Runtime,
}

fn now() -> Timestamp {
    SystemTime::now().into()
}

impl ScriptedAgent {
    pub fn join(fleet: &Fleet) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let token: JoinToken = fleet.token(ENVIRONMENT).parse().unwrap();
        let agent = runtime.block_on(Enrolled::join(&token, "scripted")).unwrap();
        let key = agent.keys().at(now()).unwrap().clone();
        Self { id: agent.id.clone(), tags: Vec::new(), agent, key, runtime }
    }

    /// One window for each number, which is that of its one event. Each ends now.
    pub fn upload_beacons(&self, artifact: ArtifactId, function: &str, sequences: RangeInclusive<u64>) {
        let stream = Stream {
            producer: format!("{}.1", self.id),
            artifact,
            environment: ENVIRONMENT.parse().unwrap(),
            function: function.to_owned(),
            source: Source::EbpfUprobe,
            kind: Kind::FunctionEntry,
            binary_digest: Some(artifact.0),
        };
        let sign = |sequence| {
            let end = now();
            let (start, hits, armed_ms) =
                (end.minus(WINDOW), fastrand::u64(1..100_000), fastrand::u64(..300_000));
            let window = Window {
                stream: stream.clone(),
                start,
                end,
                first_sequence: sequence,
                last_sequence: sequence,
                events: 1,
                hits,
                exact: true,
                armed_ms,
            };
            let envelope =
                Statement::new(window.into_predicate(end)).sign_certified(&self.key).unwrap().into_bytes();
            Attestation { envelope, trace: Vec::new() }
        };
        self.upload(artifact, sequences.map(sign));
    }

    pub fn upload_trace(&self, artifact: ArtifactId) {
        let (mut capture, end) = (Capture::default(), now());
        capture.samples.push(Sample::new(vec![Frame::Symbol("main".into())], 99));
        let trace = Trace::new(
            artifact,
            ENVIRONMENT.parse().unwrap(),
            TraceSource::Ebpf,
            end.minus(WINDOW)..end,
            &capture,
        )
        .unwrap();
        let evidence = ExecutionEvidence::new(
            &trace,
            Inputs::new(Kind::SampledInFunction, 50, format!("{}.1", self.id), end),
        );
        let envelope = Statement::new(evidence.unwrap()).sign_certified(&self.key).unwrap().into_bytes();
        self.upload(artifact, std::iter::once(Attestation { envelope, trace: trace.to_bytes().unwrap() }));
    }

    fn upload(&self, artifact: ArtifactId, attestations: impl Iterator<Item = Attestation>) {
        let mut attestations = attestations.peekable();
        self.runtime.block_on(async {
            let mut client = AgentServiceClient::new(self.agent.connect().await.unwrap());
            while attestations.peek().is_some() {
                let request = UploadAttestationsRequest {
                    attestations: attestations.by_ref().take(MAX_UPLOAD_COUNT).collect(),
                    aliases: vec![Aliases { artifact_id: artifact.to_string(), names: self.tags.clone() }],
                };
                for result in client.upload_attestations(request).await.unwrap().into_inner().results {
                    assert_eq!(result.reason, "");
                }
            }
        });
    }
}
