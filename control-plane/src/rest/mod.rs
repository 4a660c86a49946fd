//! The REST routes. One table routes a call, says who may make it, and gives the OpenAPI document.

mod beacons;
mod body;
mod call;
mod execution;
mod fields;
mod monitor;
mod openapi;
mod problem;
mod quota;
mod rate;
mod records;
mod replay;
mod trace;

use std::sync::{Arc, LazyLock};
use std::time::Instant;

use execproof_policy::replay::Code;
use hyper::body::Incoming;
use hyper::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Request, Response, StatusCode};
use serde::Serialize;
use serde_json::Value;
use tonic::body::Body;

use crate::access::{self, Denial, Need, Peer, Throttle};
use crate::metrics::{self, Meter};
use crate::shutdown::Shutdown;
use crate::store::Store;
use call::Call;
use problem::Problem;
pub use quota::Quota;

type Answer = Result<Response<String>, Problem>;
/// What a path has in the place of each `{name}`.
type Placeholders<'a> = Vec<(&'static str, &'a str)>;

const OPENAPI_PATH: &str = "/openapi.json";

#[derive(Debug)]
struct Route {
    method: Method,
    path: &'static str,
    /// `None` for a route that holds no data.
    need: Option<Need>,
    /// The names and meanings of the query parameters.
    query: &'static [(&'static str, &'static str)],
    operation: Operation,
}

#[derive(Debug, Clone, Copy)]
enum Operation {
    PostBeacons,
    GetBeaconRate,
    PostExecutionEvidence,
    GetExecutionEvidence,
    PostRecords,
    ListRecords,
    RecordExists,
    GetRecord,
    GetRecordPayload,
    ListReplayProofs,
    DiffReplayProofs,
    GetReplayProof,
    VerifyReplayProof,
    GetReplayBundle,
    GetOpenApi,
    GetHealth,
    GetReadiness,
    GetMetrics,
}

const SUBJECT: (&str, &str) = ("subject", "A node's id, a package URL, or an artifact's digest or tag.");
const TYPE: (&str, &str) = ("type", "A type of record, such as `sbom`.");

/// A call goes to the first path that fits.
static ROUTES: [Route; 18] = [
    Route {
        method: Method::POST,
        path: "/signals/beacons",
        need: Some(Need::INGEST),
        query: &[],
        operation: Operation::PostBeacons,
    },
    Route {
        method: Method::GET,
        path: "/signals/beacons/rate/{artifactId}/{environmentId}",
        need: Some(Need::READER),
        query: &[("function", "Only this symbol name or address range.")],
        operation: Operation::GetBeaconRate,
    },
    Route {
        method: Method::POST,
        path: "/signals/execution-evidence",
        need: Some(Need::INGEST),
        query: &[],
        operation: Operation::PostExecutionEvidence,
    },
    Route {
        method: Method::GET,
        path: "/signals/execution-evidence/{artifactId}/{environmentId}",
        need: Some(Need::READER),
        query: &[("kind", "`observed` or `reported`. Without it, observed evidence if there is any.")],
        operation: Operation::GetExecutionEvidence,
    },
    Route {
        method: Method::POST,
        path: "/records",
        need: Some(Need::INGEST),
        query: &[
            ("artifact", "The digest or tag of the artifact that the document is about."),
            ("key", "A public key in PEM, which must have signed the attestation."),
        ],
        operation: Operation::PostRecords,
    },
    Route {
        method: Method::GET,
        path: "/records",
        need: Some(Need::READER),
        query: &[
            SUBJECT,
            TYPE,
            ("page_size", "From 1 to 1,000; by default 100."),
            ("page_token", "The last page's `next_page_token`."),
        ],
        operation: Operation::ListRecords,
    },
    Route {
        method: Method::GET,
        path: "/records/exists",
        need: Some(Need::READER),
        query: &[("id", "A record's id."), SUBJECT, TYPE],
        operation: Operation::RecordExists,
    },
    Route {
        method: Method::GET,
        path: "/records/{id}",
        need: Some(Need::READER),
        query: &[],
        operation: Operation::GetRecord,
    },
    Route {
        method: Method::GET,
        path: "/records/{id}/payload",
        need: Some(Need::READER),
        query: &[],
        operation: Operation::GetRecordPayload,
    },
    Route {
        method: Method::GET,
        path: "/api/v1/replay/proofs",
        need: Some(Need::READER),
        query: &[
            ("subject", "Only those about this digest."),
            ("tenant", "Refused unless it is the token's own."),
            ("page_size", "From 1 to 1,000; by default 100."),
            ("page_token", "The last page's `X-Next-Page-Token` header."),
        ],
        operation: Operation::ListReplayProofs,
    },
    Route {
        method: Method::GET,
        path: "/api/v1/replay/diff",
        need: Some(Need::READER),
        query: &[("runIdA", "The earlier run. Required."), ("runIdB", "The later run. Required.")],
        operation: Operation::DiffReplayProofs,
    },
    Route {
        method: Method::GET,
        path: "/api/v1/replay/{runId}/proof",
        need: Some(Need::READER),
        query: &[],
        operation: Operation::GetReplayProof,
    },
    Route {
        method: Method::POST,
        path: "/api/v1/replay/{runId}/verify",
        need: Some(Need::READER),
        query: &[],
        operation: Operation::VerifyReplayProof,
    },
    Route {
        method: Method::GET,
        path: "/api/v1/replay/{runId}/bundles/{type}",
        need: Some(Need::READER),
        query: &[],
        operation: Operation::GetReplayBundle,
    },
    Route {
        method: Method::GET,
        path: OPENAPI_PATH,
        need: None,
        query: &[],
        operation: Operation::GetOpenApi,
    },
    Route {
        method: Method::GET,
        path: monitor::HEALTH_PATH,
        need: None,
        query: &[],
        operation: Operation::GetHealth,
    },
    Route {
        method: Method::GET,
        path: monitor::READINESS_PATH,
        need: None,
        query: &[],
        operation: Operation::GetReadiness,
    },
    Route {
        method: Method::GET,
        path: monitor::METRICS_PATH,
        need: Some(Need::READER.of_whole_server()),
        query: &[],
        operation: Operation::GetMetrics,
    },
];

/// Each route's `operationId`.
static NAMES: LazyLock<[String; ROUTES.len()]> =
    LazyLock::new(|| ROUTES.each_ref().map(|route| format!("{:?}", route.operation)));

#[derive(Debug)]
pub struct Router {
    store: Arc<Store>,
    throttle: Arc<Throttle>,
    quota: Quota,
    openapi: Value,
    shutdown: Shutdown,
}

impl Router {
    pub fn new(store: Arc<Store>, throttle: Arc<Throttle>, shutdown: Shutdown) -> Self {
        Self { store, throttle, quota: Quota::default(), openapi: openapi::document(), shutdown }
    }

    pub async fn answer(&self, peer: &Peer, request: Request<Incoming>) -> Response<Body> {
        let (head, mut body) = request.into_parts();
        let found = find(&head);
        let mut meter = Meter::rest(found.as_ref().map_or(metrics::UNKNOWN, |(index, _)| &NAMES[*index]));
        let answer = match found {
            Ok((index, path)) => self.call(&ROUTES[index], path, peer, &head, &mut body).await,
            Err(problem) => Err(problem),
        };
        let response = match answer {
            Ok(response) => response,
            Err(problem) => {
                body::discard(&head, body).await;
                problem.into_response().map(Body::new)
            }
        };
        meter.answer_began();
        meter.set_code(response.status().as_u16());
        response
    }

    async fn call(
        &self,
        route: &Route,
        path: Placeholders<'_>,
        peer: &Peer,
        head: &Parts,
        body: &mut Incoming,
    ) -> Result<Response<Body>, Problem> {
        let Some(need) = route.need else {
            return Ok(self.answer_anyone(route.operation).await?.map(Body::new));
        };
        let secret = access::bearer(&head.headers);
        let operator = access::authorize(&self.store, &self.throttle, peer, secret, need).await;
        let operator = operator.map_err(|denial| {
            let has_code = route.path.starts_with(replay::PREFIX) && !matches!(denial, Denial::Store(_));
            Problem::from(denial).with_code(has_code.then_some(Code::Forbidden))
        })?;
        self.quota.admit(&operator, Instant::now())?;
        let (store, call) = (&*self.store, Call::new(operator, route, path, head.uri.query())?);
        let answer = match route.operation {
            Operation::PostBeacons => beacons::post(store, call, body::read(head, body).await?).await,
            Operation::GetBeaconRate => rate::get(store, &call).await,
            Operation::PostExecutionEvidence => {
                execution::post(store, call, body::read(head, body).await?).await
            }
            Operation::GetExecutionEvidence => execution::get(store, &call).await,
            Operation::PostRecords => records::post(&self.store, &call, head, body).await,
            Operation::ListRecords => records::list(store, &call).await,
            Operation::RecordExists => records::exists(store, &call).await,
            Operation::GetRecord => records::get(store, &call).await,
            Operation::GetRecordPayload => records::payload(store, &call).await,
            Operation::ListReplayProofs => replay::list(&self.store, &call).await,
            Operation::DiffReplayProofs => replay::diff(&self.store, &call).await,
            Operation::GetReplayProof => replay::proof(&self.store, &call).await,
            Operation::VerifyReplayProof => {
                replay::verify(&self.store, &call, &head.headers, body::read(head, body).await?).await
            }
            Operation::GetReplayBundle => return replay::bundle(&self.store, &call).await,
            Operation::GetMetrics => Ok(monitor::metrics()),
            Operation::GetOpenApi | Operation::GetHealth | Operation::GetReadiness => {
                self.answer_anyone(route.operation).await
            }
        };
        Ok(answer?.map(Body::new))
    }

    async fn answer_anyone(&self, operation: Operation) -> Answer {
        match operation {
            Operation::GetOpenApi => json(StatusCode::OK, &self.openapi),
            Operation::GetHealth => monitor::health(),
            Operation::GetReadiness => self.readiness().await,
            _ => Err(Problem::internal(format!("{operation:?} holds data, and its route has no rule"))),
        }
    }
}

/// The place in [`ROUTES`] of the one that a request is for.
fn find(head: &Parts) -> Result<(usize, Placeholders<'_>), Problem> {
    let found = ROUTES.iter().find_map(|route| Some((route, call::match_path(route.path, head.uri.path())?)));
    let (first, path) = found.ok_or_else(|| {
        Problem::new(StatusCode::NOT_FOUND, format!("there is no such route; {OPENAPI_PATH} lists them"))
    })?;
    let index = ROUTES.iter().position(|route| route.path == first.path && route.method == head.method);
    index.map(|index| (index, path)).ok_or_else(|| {
        let siblings = ROUTES.iter().filter(|route| route.path == first.path);
        other_method(&siblings.map(|route| route.method.as_str()).collect::<Vec<_>>().join(", "))
    })
}

fn other_method(allowed: &str) -> Problem {
    let problem = Problem::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route takes only {allowed}"));
    HeaderValue::from_str(allowed).map_or_else(Problem::internal, |value| problem.with_header(ALLOW, value))
}

fn json(status: StatusCode, content: &impl Serialize) -> Answer {
    let text = serde_json::to_string(content).map_err(Problem::internal)?;
    Ok(respond(status, "application/json", text))
}

fn respond(status: StatusCode, content_type: &'static str, text: String) -> Response<String> {
    let mut response = Response::new(text + "\n");
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
