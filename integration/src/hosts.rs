//! What the hosts of a made-up fleet run, and the envelopes that their agents would sign for it.
//!
//! Each host has ten beacons: three functions in each of three services, and one in a proxy. Ten hosts
//! share their services, and the proxy runs on all.

use std::ops::Range;
use std::time::Duration;

use execproof_evidence::beacon::window::{Stream, Window};
use execproof_evidence::beacon::{Kind, Source};
use execproof_evidence::execution::{Capture, ExecutionEvidence, Frame, Inputs, Sample, Trace, TraceSource};
use execproof_evidence::statement::Statement;
use execproof_evidence::trust::issue::RotatingKey;
use execproof_evidence::{ArtifactId, Digest, EnvironmentId, Timestamp};
use execproof_proto::v1::{Aliases, Attestation, UploadAttestationsRequest, UploadOutcome, UploadResult};

use crate::{Enrolled, Swarm};

pub const WINDOW: Duration = Duration::from_secs(300);
pub const BEACONS: usize = 10;
pub const GROUP: usize = 10;
pub const PROXY: &str = "proxy";
/// What the default token bucket admits in a window.
const EVENTS: u64 = 1000;

pub fn service(number: usize) -> String {
    format!("service-{number}")
}

pub fn artifact(image: &str) -> ArtifactId {
    ArtifactId(Digest::of(image.as_bytes()))
}

pub fn tag(image: &str) -> String {
    format!("registry.example/shop/{image}:v1")
}

pub fn function(image: &str, number: usize) -> String {
    format!("{}_handler_{number}", image.replace('-', "_"))
}

#[derive(Debug)]
pub struct Host {
    pub index: usize,
    producer: String,
    environment: EnvironmentId,
    keys: RotatingKey,
    /// When window 0 begins.
    origin: Timestamp,
}

impl Host {
    pub fn all(swarm: &Swarm, origin: Timestamp) -> Vec<Self> {
        let host = |(index, agent): (usize, &Enrolled)| Self {
            index,
            producer: format!("{}.{:016x}", agent.id, fastrand::u64(..)),
            environment: agent.environment.clone(),
            keys: agent.keys(),
            // Hosts do not close their windows in step.
            origin: origin.minus(WINDOW.mul_f64((index * 37 % 100) as f64 / 100.0)),
        };
        swarm.agents().enumerate().map(host).collect()
    }

    /// Its services, and last the proxy.
    pub fn images(&self) -> Vec<String> {
        (0..3).map(|own| service(self.index / GROUP * 3 + own)).chain([PROXY.to_owned()]).collect()
    }

    /// An attestation for each of its beacons in each of these windows, oldest first.
    pub fn beacons(&mut self, windows: Range<u32>) -> Vec<Attestation> {
        let images = self.images();
        let mut signed = Vec::new();
        for (number, beacon) in windows.flat_map(|number| (0..BEACONS).map(move |beacon| (number, beacon))) {
            let (image, start) = (&images[beacon / 3], self.origin.plus(WINDOW * number));
            let (end, before) = (start.plus(WINDOW), u64::from(number) * EVENTS);
            let window = Window {
                stream: Stream {
                    producer: self.producer.clone(),
                    artifact: artifact(image),
                    environment: self.environment.clone(),
                    function: function(image, beacon % 3),
                    source: Source::EbpfUprobe,
                    kind: Kind::FunctionEntry,
                    binary_digest: Some(Digest::of(tag(image).as_bytes())),
                },
                start,
                end,
                first_sequence: before + 1,
                last_sequence: before + EVENTS,
                events: EVENTS,
                hits: fastrand::u64(EVENTS..1_000_000),
                exact: true,
                armed_ms: WINDOW.as_millis() as u64,
            };
            let envelope =
                Statement::new(window.into_predicate(end)).sign_certified(self.keys.at(end).unwrap());
            signed.push(Attestation { envelope: envelope.unwrap().into_bytes(), trace: Vec::new() });
        }
        signed
    }

    /// Execution evidence from the last ten seconds before this window, with a trace of 50 functions.
    pub fn execution(&mut self, image: &str, window: u32) -> Attestation {
        let (mut capture, end) = (Capture::default(), self.origin.plus(WINDOW * window));
        let stack =
            |number| [function(image, number), "serve".into(), "main".into()].map(Frame::Symbol).into();
        capture.samples.extend((0..50).map(|number| Sample::new(stack(number), fastrand::u64(1..100))));
        let during = end.minus(Duration::from_secs(10))..end;
        let trace =
            Trace::new(artifact(image), self.environment.clone(), TraceSource::Ebpf, during, &capture)
                .unwrap();
        let inputs = Inputs::new(Kind::SampledInFunction, 50, self.producer.clone(), end);
        let statement = Statement::new(ExecutionEvidence::new(&trace, inputs).unwrap());
        let envelope = statement.sign_certified(self.keys.at(end).unwrap()).unwrap().into_bytes();
        Attestation { envelope, trace: trace.to_bytes().unwrap() }
    }

    /// As a real agent does, it names its images anew in every upload.
    pub fn upload(&self, attestations: Vec<Attestation>) -> UploadAttestationsRequest {
        let aliases = |image: &String| Aliases {
            artifact_id: artifact(image).to_string(),
            names: vec![Digest::of(format!("config of {image}").as_bytes()).to_string(), tag(image)],
        };
        UploadAttestationsRequest { attestations, aliases: self.images().iter().map(aliases).collect() }
    }
}

/// The uploads of each host, signed on all cores.
pub fn sign(
    hosts: &mut [Host],
    uploads: impl Fn(&mut Host) -> Vec<UploadAttestationsRequest> + Sync,
) -> Vec<Vec<UploadAttestationsRequest>> {
    let share = hosts.len().div_ceil(std::thread::available_parallelism().unwrap().get());
    std::thread::scope(|scope| {
        let start = |hosts| scope.spawn(|| <[Host]>::iter_mut(hosts).map(&uploads).collect::<Vec<_>>());
        let threads: Vec<_> = hosts.chunks_mut(share).map(start).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

/// A duplicate comes of an upload that was sent again, since no two envelopes here are alike.
pub fn assert_kept(results: &[UploadResult]) {
    for result in results {
        assert!(matches!(result.outcome(), UploadOutcome::Stored | UploadOutcome::Duplicate), "{result:?}");
    }
}
