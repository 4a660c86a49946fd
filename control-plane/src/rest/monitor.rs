//! Health, readiness and metrics: on the TLS port, and in plain HTTP on `--metrics-listen`.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use schemars::JsonSchema;
use serde::Serialize;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::problem::Problem;
use super::{Answer, Router, json, other_method};
use crate::ids::TenantId;
use crate::metrics::{self, METRICS};

pub const HEALTH_PATH: &str = "/healthz";
pub const READINESS_PATH: &str = "/readyz";
pub const METRICS_PATH: &str = "/metrics";

const DATABASE_PATIENCE: Duration = Duration::from_secs(2);
/// The plain port asks for no credential, so its callers must not be able to use up the descriptors.
const MAX_PLAIN_CONNECTIONS: usize = 64;
const PLAIN_CONNECTION_LIFE: Duration = Duration::from_secs(10);
const ACCEPT_PAUSE: Duration = Duration::from_millis(250);

#[derive(Debug, Serialize, JsonSchema)]
pub struct Health {
    /// Always `ok`.
    status: &'static str,
}

pub fn health() -> Answer {
    json(StatusCode::OK, &Health { status: "ok" })
}

pub fn metrics() -> Response<String> {
    let mut response = Response::new(METRICS.text());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(metrics::CONTENT_TYPE));
    response
}

impl Router {
    pub(super) async fn readiness(&self) -> Answer {
        let not_ready = |reason| Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, reason));
        tokio::select! {
            biased;
            () = self.shutdown.requested() => not_ready("the server is stopping"),
            answer = timeout(DATABASE_PATIENCE, self.store.tenant_name(TenantId::DEFAULT)) => match answer {
                Ok(Ok(_)) => health(),
                Ok(Err(error)) => Err(error.into()),
                Err(_) => not_ready("the database does not answer"),
            },
        }
    }

    /// Goes on until the process ends, so that a load balancer can learn that the server is stopping.
    pub async fn serve_plain(self: Arc<Self>, socket: TcpListener) {
        let places = Arc::new(Semaphore::new(MAX_PLAIN_CONNECTIONS));
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok((stream, _)) = socket.accept().await else {
                sleep(ACCEPT_PAUSE).await;
                continue;
            };
            let router = self.clone();
            tokio::spawn(async move {
                let service = service_fn(async |request: hyper::Request<_>| {
                    let answer = router.answer_plain(request.method(), request.uri().path()).await;
                    Ok::<_, Infallible>(answer.unwrap_or_else(Problem::into_response))
                });
                let connection =
                    http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
                // A caller that broke off or stalled has nothing to be told.
                let _ = timeout(PLAIN_CONNECTION_LIFE, connection).await;
                drop(place);
            });
        }
    }

    async fn answer_plain(&self, method: &Method, path: &str) -> Answer {
        match path {
            _ if method != Method::GET => Err(other_method("GET")),
            HEALTH_PATH => health(),
            READINESS_PATH => self.readiness().await,
            METRICS_PATH => Ok(metrics()),
            _ => Err(Problem::new(
                StatusCode::NOT_FOUND,
                format!("this port has only {HEALTH_PATH}, {READINESS_PATH} and {METRICS_PATH}"),
            )),
        }
    }
}
