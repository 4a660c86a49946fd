//! Really signed evidence, and the other inputs of an evaluation.

use std::sync::LazyLock;
use std::time::Duration;

use execproof_evidence::beacon::window::{Stream, Window};
use execproof_evidence::beacon::{Kind, Source};
use execproof_evidence::dsse::Verified;
use execproof_evidence::execution::{
    self, Capture, ExecutionEvidence, Family, Frame, Sample, Trace, TraceSource,
};
use execproof_evidence::keys::{PrivateKey, Profile};
use execproof_evidence::statement::{Predicate, Statement};
use execproof_evidence::trust::Attestation;
use execproof_evidence::watch::{Reason, Silent, Unwatched, WatchReport};
use execproof_evidence::{ArtifactId, Digest, Timestamp};
use execproof_policy::advisory::Symbol;
use execproof_policy::cvss::{Rating, Severity};
use execproof_policy::engine::{Finding, Inputs, Outcome, evaluate};
use execproof_policy::exception::Exception;
use execproof_policy::matching::{Basis, Match, Matches};
use execproof_policy::rules::Policy;
use execproof_policy::runtime::Witness;
use execproof_policy::sbom::Sbom;
use execproof_policy::vex::Vex;
use serde_json::{Value, json};

pub const PACKAGE: &str = "pkg:golang/example.com/lib@v1.0.0";
const MINUTE: Duration = Duration::from_secs(60);

pub fn artifact() -> ArtifactId {
    ArtifactId(Digest::of(b"shop"))
}

pub fn now() -> Timestamp {
    "2026-03-01T00:00:00Z".parse().unwrap()
}

pub fn policy(text: &str) -> Policy {
    Policy::parse(text.as_bytes()).unwrap()
}

/// Who saw something, where and when. Each window lasts a minute.
#[derive(Clone, Copy)]
pub struct Host {
    pub agent: Option<&'static str>,
    pub producer: &'static str,
    pub artifact: ArtifactId,
    pub environment: &'static str,
    pub kind: Kind,
    pub end: Timestamp,
}

pub fn host(agent: &'static str) -> Host {
    let (artifact, kind) = (artifact(), Kind::FunctionEntry);
    Host { agent: Some(agent), producer: agent, artifact, environment: "staging", kind, end: now() }
}

impl Host {
    pub fn minutes_ago(self, minutes: i64) -> Self {
        Self { end: Timestamp::from_unix_millis(now().unix_millis() - minutes * 60_000), ..self }
    }

    /// Every event from `first` to `last`, with two hits for each.
    pub fn beacon(self, function: &str, first: u64, last: u64) -> Witness {
        let stream = Stream {
            producer: self.producer.into(),
            artifact: self.artifact,
            environment: self.environment.parse().unwrap(),
            function: format!("example.com/lib.{function}"),
            source: Source::EbpfUprobe,
            kind: self.kind,
            binary_digest: None,
        };
        let (start, end, events) = (self.end.minus(MINUTE), self.end, last - first + 1);
        let (first_sequence, last_sequence, hits) = (first, last, 2 * events);
        let window = Window {
            stream,
            start,
            end,
            first_sequence,
            last_sequence,
            events,
            hits,
            exact: true,
            armed_ms: 1,
        };
        self.witness(Attestation::Beacon(signed(window.into_predicate(end))))
    }

    pub fn trace(self, families: &[Family], rationed: bool) -> Witness {
        let mut capture = Capture::default();
        capture.samples.push(Sample::new(vec![Frame::Symbol("example.com/lib.Hot".into())], 9));
        capture.families.extend(families);
        capture.syscalls_rationed = rationed;
        let (environment, window) = (self.environment.parse().unwrap(), self.end.minus(MINUTE)..self.end);
        let trace = Trace::new(self.artifact, environment, TraceSource::Ebpf, window, &capture).unwrap();
        let kind = if self.kind == Kind::Reported { self.kind } else { Kind::SampledInFunction };
        let inputs = execution::Inputs::new(kind, 50, self.producer.into(), self.end);
        self.witness(Attestation::Execution(signed(ExecutionEvidence::new(&trace, inputs).unwrap())))
    }

    /// Entries such as `F`, `F:broken`, `F:partly_inlined`, `F:inlined`, `F:not_found` and `F:refused`.
    pub fn watched(self, entries: &str) -> Witness {
        let (environment, window) = (self.environment.parse().unwrap(), self.end.minus(MINUTE)..self.end);
        let mut report = WatchReport::new(self.artifact, environment, self.producer.into(), window);
        for entry in entries.split(' ') {
            let (function, state) = entry.split_once(':').unwrap_or((entry, ""));
            let function = format!("example.com/lib.{function}");
            if let "" | "broken" | "partly_inlined" = state {
                let mut silent = Silent::new(function, Digest::of(entry.as_bytes()), self.kind, 60_000);
                (silent.complete, silent.inlined) = (state.is_empty(), state == "partly_inlined");
                report.silent.push(silent);
            } else {
                let reason: Reason = serde_json::from_value(state.into()).unwrap();
                report.unwatched.push(Unwatched::new(function, reason));
            }
        }
        self.witness(Attestation::Watch(signed(report)))
    }

    fn witness(self, attestation: Attestation) -> Witness {
        Witness { attestation, agent: self.agent.map(str::to_owned) }
    }
}

fn signed<P: Predicate>(predicate: P) -> Verified<Statement<P>> {
    static KEY: LazyLock<PrivateKey> = LazyLock::new(|| PrivateKey::generate(Profile::EcdsaP256).unwrap());
    Statement::new(predicate).sign(&KEY).unwrap().verify(KEY.public_key()).unwrap().statement().unwrap()
}

pub fn matched(advisory: &str, rating: Rating, functions: &[&str]) -> Match {
    let symbol = |name: &&str| Symbol::Go { package: "example.com/lib".into(), name: (*name).into() };
    Match {
        advisory: advisory.into(),
        package: PACKAGE.parse().unwrap(),
        aliases: vec![format!("CVE-{advisory}")],
        upstream: Vec::new(),
        summary: None,
        severity: Severity { rating, ..Severity::default() },
        fixed: Some("v1.0.1".into()),
        functions: functions.iter().map(symbol).collect(),
        whole_packages: Vec::new(),
        informational: None,
        basis: Basis::Package,
        platforms: Vec::new(),
    }
}

/// A document of one statement about `GO-1` in the package, from that day of February, with `more` on top.
pub fn vex(author: &str, day: u32, status: &str, more: Value) -> Vex {
    let mut statement =
        json!({"vulnerability": {"name": "GO-1"}, "products": [{"@id": PACKAGE}], "status": status});
    statement.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    let document = json!({
        "@context": "https://openvex.dev/ns/v0.2.0",
        "author": author,
        "timestamp": format!("2026-02-{day:02}T00:00:00Z"),
        "statements": [statement],
    });
    Vex::parse(document.to_string().as_bytes()).unwrap()
}

#[derive(Clone, Default)]
pub struct Scene {
    pub matches: Matches,
    pub sboms: Vec<Sbom>,
    pub vex: Vec<Vex>,
    pub exceptions: Vec<Exception>,
    pub evidence: Vec<Witness>,
    pub policy: Policy,
}

impl Scene {
    pub fn of(matches: impl IntoIterator<Item = Match>) -> Self {
        let mut scene = Self::default();
        scene.matches.matches.extend(matches);
        scene.matches.counts.packages = 1;
        scene
    }

    pub fn evaluate(&self) -> Outcome {
        let Self { matches, sboms, vex, exceptions, evidence, policy } = self;
        let (artifact, lattice, now) = (artifact(), &policy.lattice, now());
        evaluate(&Inputs { artifact, sboms, matches, vex, exceptions, policy, lattice, now, evidence })
    }

    pub fn finding(&self) -> Finding {
        self.evaluate().findings.remove(0)
    }
}
