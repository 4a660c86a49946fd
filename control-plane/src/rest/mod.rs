//! The REST routes. One table routes a call, says who may make it, and gives the OpenAPI document.

mod beacons;
mod body;
mod call;
mod execution;
mod fields;
mod openapi;
mod problem;
mod quota;
mod rate;
mod records;
mod replay;
mod trace;

use std::sync::Arc;
use std::time::Instant;

use execproof_policy::replay::Code;
use hyper::body::Incoming;
use hyper::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Request, Response, StatusCode};
use serde::Serialize;
use serde_json::Value;
use tonic::body::Body;

use crate::access::{self, Denial, Peer, Role, Throttle};
use crate::store::Store;
use call::Call;
use problem::Problem;
use quota::Quota;

type Answer = Result<Response<String>, Problem>;

/// It holds no data, so it needs no credential.
const OPENAPI_PATH: &str = "/openapi.json";

#[derive(Debug)]
struct Route {
    method: Method,
    path: &'static str,
    /// An admin may call every route.
    role: Role,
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
}

const SUBJECT: (&str, &str) = ("subject", "A node's id, a package URL, or an artifact's digest or tag.");
const TYPE: (&str, &str) = ("type", "A type of record, such as `sbom`.");

/// A call goes to the first path that fits.
static ROUTES: [Route; 14] = [
    Route {
        method: Method::POST,
        path: "/signals/beacons",
        role: Role::Ingest,
        query: &[],
        operation: Operation::PostBeacons,
    },
    Route {
        method: Method::GET,
        path: "/signals/beacons/rate/{artifactId}/{environmentId}",
        role: Role::Reader,
        query: &[("function", "Only this symbol name or address range.")],
        operation: Operation::GetBeaconRate,
    },
    Route {
        method: Method::POST,
        path: "/signals/execution-evidence",
        role: Role::Ingest,
        query: &[],
        operation: Operation::PostExecutionEvidence,
    },
    Route {
        method: Method::GET,
        path: "/signals/execution-evidence/{artifactId}/{environmentId}",
        role: Role::Reader,
        query: &[("kind", "`observed` or `reported`. Without it, observed evidence if there is any.")],
        operation: Operation::GetExecutionEvidence,
    },
    Route {
        method: Method::POST,
        path: "/records",
        role: Role::Ingest,
        query: &[
            ("artifact", "The digest or tag of the artifact that the document is about."),
            ("key", "A public key in PEM, which must have signed the attestation."),
        ],
        operation: Operation::PostRecords,
    },
    Route {
        method: Method::GET,
        path: "/records",
        role: Role::Reader,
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
        role: Role::Reader,
        query: &[("id", "A record's id."), SUBJECT, TYPE],
        operation: Operation::RecordExists,
    },
    Route {
        method: Method::GET,
        path: "/records/{id}",
        role: Role::Reader,
        query: &[],
        operation: Operation::GetRecord,
    },
    Route {
        method: Method::GET,
        path: "/records/{id}/payload",
        role: Role::Reader,
        query: &[],
        operation: Operation::GetRecordPayload,
    },
    Route {
        method: Method::GET,
        path: "/api/v1/replay/proofs",
        role: Role::Reader,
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
        role: Role::Reader,
        query: &[("runIdA", "The earlier run. Required."), ("runIdB", "The later run. Required.")],
        operation: Operation::DiffReplayProofs,
    },
    Route {
        method: Method::GET,
        path: "/api/v1/replay/{runId}/proof",
        role: Role::Reader,
        query: &[],
        operation: Operation::GetReplayProof,
    },
    Route {
        method: Method::POST,
        path: "/api/v1/replay/{runId}/verify",
        role: Role::Reader,
        query: &[],
        operation: Operation::VerifyReplayProof,
    },
    Route {
        method: Method::GET,
        path: "/api/v1/replay/{runId}/bundles/{type}",
        role: Role::Reader,
        query: &[],
        operation: Operation::GetReplayBundle,
    },
];

#[derive(Debug)]
pub struct Router {
    store: Arc<Store>,
    throttle: Arc<Throttle>,
    quota: Quota,
    openapi: Value,
}

impl Router {
    pub fn new(store: Arc<Store>, throttle: Arc<Throttle>) -> Self {
        Self { store, throttle, quota: Quota::default(), openapi: openapi::document() }
    }

    pub async fn answer(&self, peer: &Peer, request: Request<Incoming>) -> Response<Body> {
        let (head, mut body) = request.into_parts();
        match self.route(peer, &head, &mut body).await {
            Ok(response) => response,
            Err(problem) => {
                body::discard(&head, body).await;
                problem.into_response().map(Body::new)
            }
        }
    }

    async fn route(&self, peer: &Peer, head: &Parts, body: &mut Incoming) -> Result<Response<Body>, Problem> {
        if head.uri.path() == OPENAPI_PATH {
            if head.method != Method::GET {
                return Err(other_method("GET"));
            }
            return Ok(json(StatusCode::OK, &self.openapi)?.map(Body::new));
        }
        let found =
            ROUTES.iter().find_map(|route| Some((route, call::match_path(route.path, head.uri.path())?)));
        let (first, path) = found.ok_or_else(|| {
            Problem::new(StatusCode::NOT_FOUND, format!("there is no such route; {OPENAPI_PATH} lists them"))
        })?;
        let siblings = || ROUTES.iter().filter(|route| route.path == first.path);
        let route = siblings().find(|route| route.method == head.method).ok_or_else(|| {
            other_method(&siblings().map(|route| route.method.as_str()).collect::<Vec<_>>().join(", "))
        })?;
        let secret = access::bearer(&head.headers);
        let operator = access::authorize(&self.store, &self.throttle, peer, secret, route.role).await;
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
        };
        Ok(answer?.map(Body::new))
    }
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
