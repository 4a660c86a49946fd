//! What this process has done since it started, for Prometheus.
//!
//! Every label's value is a constant of the server, so no caller can add a series.

use std::sync::LazyLock;
use std::time::Instant;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
/// The `method` of a call that names no method or route.
pub const UNKNOWN: &str = "unknown";
const SECONDS: [f64; 10] = [0.001, 0.005, 0.02, 0.05, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0];

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

type Labels<const N: usize> = [(&'static str, &'static str); N];
type CodeLabel = [(&'static str, u16); 1];

#[derive(Debug)]
pub struct Metrics {
    registry: Registry,
    calls: Family<(Labels<2>, CodeLabel), Counter>,
    durations: Family<Labels<2>, Histogram>,
    attestations: Family<Labels<1>, Counter>,
    pub connected_agents: Gauge,
    pub database_failures: Counter,
}

impl Metrics {
    fn new() -> Self {
        let mut metrics = Self {
            registry: Registry::with_prefix("execproof_server"),
            calls: Family::default(),
            durations: Family::new_with_constructor(|| Histogram::new(SECONDS)),
            attestations: Family::default(),
            connected_agents: Gauge::default(),
            database_failures: Counter::default(),
        };
        let Self { registry, calls, durations, attestations, connected_agents, database_failures } =
            &mut metrics;
        registry.register("build", "The release", Info::new([("version", env!("CARGO_PKG_VERSION"))]));
        registry.register("calls", "Calls that have ended, by gRPC code or HTTP status", calls.clone());
        registry.register("call_duration_seconds", "Time until an answer began", durations.clone());
        registry.register("attestations", "Attestations that agents uploaded", attestations.clone());
        registry.register(
            "connected_agents",
            "Agents with a stream to this replica",
            connected_agents.clone(),
        );
        registry.register("database_failures", "Work that the database failed", database_failures.clone());
        // A series that appears with its first event shows no increase, and so raises no alert.
        for outcome in ["stored", "duplicate", "rejected", "rate_limited"] {
            drop(attestations.get_or_create(&[("outcome", outcome)]));
        }
        metrics
    }

    pub fn count_attestation(&self, outcome: execproof_proto::v1::UploadOutcome) {
        use execproof_proto::v1::UploadOutcome::*;
        let outcome = match outcome {
            Stored => "stored",
            Duplicate => "duplicate",
            Rejected | Unspecified => "rejected",
            RateLimited => "rate_limited",
        };
        self.attestations.get_or_create(&[("outcome", outcome)]).inc();
    }

    pub fn text(&self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.registry);
        text
    }
}

/// Counts one call when it is dropped, so that a caller who hangs up is counted too.
#[derive(Debug)]
pub struct Meter {
    labels: Labels<2>,
    started: Instant,
    code: u16,
}

impl Meter {
    pub fn grpc(method: &'static str) -> Self {
        Self::start("grpc", method, tonic::Code::Cancelled as u16)
    }

    /// 499 is the status that proxies log for a client that left.
    pub fn rest(operation: &'static str) -> Self {
        Self::start("rest", operation, 499)
    }

    fn start(protocol: &'static str, method: &'static str, code: u16) -> Self {
        Self { labels: [("protocol", protocol), ("method", method)], started: Instant::now(), code }
    }

    pub fn answer_began(&self) {
        METRICS.durations.get_or_create(&self.labels).observe(self.started.elapsed().as_secs_f64());
    }

    pub fn set_code(&mut self, code: u16) {
        self.code = code;
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        METRICS.calls.get_or_create(&(self.labels, [("code", self.code)])).inc();
    }
}
