//! The agent's Prometheus metrics, served from its main thread.

use std::convert::Infallible;
use std::fmt;
use std::rc::Rc;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::Context;
use execproof_platform::{State, Status};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::store::Health;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const MAX_CONNECTIONS: usize = 16;
const MAX_REQUEST_BYTES: usize = 16 << 10;
const CONNECTION_LIFE: Duration = Duration::from_secs(5);
const ACCEPT_PAUSE: Duration = Duration::from_millis(250);

pub(crate) static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::default);

/// What is counted as it happens, since the agent started.
#[derive(Debug, Default)]
pub(crate) struct Metrics {
    pub connected: Gauge,
    pub connections: Counter,
    pub hits: Counter,
    pub lost_events: Counter,
    pub signed: Counter,
    pub delivered: Counter,
    pub rejected: Counter,
    pub upload_failures: Counter,
}

/// What is read when someone asks.
#[derive(Debug)]
pub(crate) struct Standing {
    pub health: watch::Receiver<Health>,
    pub status: watch::Receiver<Option<Status>>,
    pub spool_limit: u64,
}

impl Collector for Standing {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let (health, status) = (*self.health.borrow(), self.status.borrow());
        let beacons = || status.iter().flat_map(|status| &status.beacons);
        let mut single = |name, help, metric: &dyn EncodeMetric| {
            metric.encode(encoder.encode_descriptor(name, help, None, metric.metric_type())?)
        };
        single(
            "attestations_dropped",
            "Attestations given up in the life of the data folder.",
            &ConstCounter::new(health.dropped),
        )?;
        for (name, help, value) in [
            ("backlog", "Attestations that wait for the server.", health.backlog),
            ("spool_bytes", "The size of the backlog.", health.bytes),
            ("spool_limit_bytes", "The size beyond which the oldest are dropped.", self.spool_limit),
            ("disk_writable", "0 while new evidence is only in memory.", health.writable.into()),
            ("config_version", "The config in force.", status.as_ref().map_or(0, |status| status.version)),
            ("probes", "Probes that are set.", beacons().map(|beacon| beacon.probes.len() as u64).sum()),
        ] {
            single(name, help, &ConstGauge::new(i64::try_from(value).unwrap_or(i64::MAX)))?;
        }
        let mut functions =
            encoder.encode_descriptor("functions", "Functions of the config.", None, MetricType::Gauge)?;
        for state in [State::Attached, State::Waiting, State::Failed, State::NotApplicable] {
            let count = beacons().filter(|beacon| beacon.state == state).count() as i64;
            ConstGauge::new(count)
                .encode(functions.encode_family(&[("state", state.label().replace(' ', "_"))])?)?;
        }
        Ok(())
    }
}

pub(crate) async fn bind(address: &str) -> anyhow::Result<TcpListener> {
    let listener =
        TcpListener::bind(address).await.with_context(|| format!("cannot serve metrics on {address}"))?;
    tracing::info!(address = %listener.local_addr()?, "serving metrics");
    Ok(listener)
}

pub(crate) async fn serve(listener: TcpListener, standing: Standing) {
    let (registry, mut connections) = (Rc::new(registry(standing)), JoinSet::new());
    loop {
        while connections.try_join_next().is_some() {}
        if connections.len() >= MAX_CONNECTIONS {
            connections.join_next().await;
        }
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let registry = registry.clone();
        let service =
            service_fn(move |request| std::future::ready(Ok::<_, Infallible>(answer(&registry, &request))));
        let connection = http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        connections.spawn_local(tokio::time::timeout(CONNECTION_LIFE, connection));
    }
}

fn registry(standing: Standing) -> Registry {
    let mut registry = Registry::with_prefix("execproof_agent");
    registry.register("build", "The agent's release", Info::new([("version", env!("CARGO_PKG_VERSION"))]));
    registry.register("connected", "1 while the agent is connected to its server", METRICS.connected.clone());
    for (name, help, counter) in [
        ("connections", "Connections made to the server", &METRICS.connections),
        ("hits", "Calls of watched functions", &METRICS.hits),
        ("events_lost", "Events that became gaps", &METRICS.lost_events),
        ("attestations_signed", "Attestations signed", &METRICS.signed),
        ("attestations_delivered", "Attestations that the server has or does not need", &METRICS.delivered),
        ("attestations_rejected", "Attestations that the server will not take", &METRICS.rejected),
        ("upload_failures", "Uploads that failed as a whole", &METRICS.upload_failures),
    ] {
        registry.register(name, help, counter.clone());
    }
    registry.register_collector(Box::new(standing));
    registry
}

fn answer<B>(registry: &Registry, request: &Request<B>) -> Response<String> {
    let mut response = Response::new(String::new());
    if request.uri().path() != "/metrics" || ![Method::GET, Method::HEAD].contains(request.method()) {
        *response.status_mut() = StatusCode::NOT_FOUND;
        response.body_mut().push_str("only GET /metrics is served here\n");
    } else if text::encode(response.body_mut(), registry).is_ok() {
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(OPEN_METRICS));
    } else {
        *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
    }
    response
}
