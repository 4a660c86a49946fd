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
mod trace;

use std::sync::Arc;
use std::time::Instant;

use hyper::body::Incoming;
use hyper::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Request, Response, StatusCode};
use serde::Serialize;
use serde_json::Value;

use crate::access::{self, Peer, Role, Throttle};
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
}

static ROUTES: [Route; 4] = [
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

    pub async fn answer(&self, peer: &Peer, request: Request<Incoming>) -> Response<String> {
        let (head, mut body) = request.into_parts();
        match self.route(peer, &head, &mut body).await {
            Ok(response) => response,
            Err(problem) => {
                body::discard(&head, body).await;
                problem.into_response()
            }
        }
    }

    async fn route(&self, peer: &Peer, head: &Parts, body: &mut Incoming) -> Answer {
        if head.uri.path() == OPENAPI_PATH {
            allow_only(&Method::GET, head)?;
            return json(StatusCode::OK, &self.openapi);
        }
        let found =
            ROUTES.iter().find_map(|route| Some((route, call::match_path(route.path, head.uri.path())?)));
        let (route, path) = found.ok_or_else(|| {
            Problem::new(StatusCode::NOT_FOUND, format!("there is no such route; {OPENAPI_PATH} lists them"))
        })?;
        allow_only(&route.method, head)?;
        let secret = access::bearer(&head.headers);
        let operator = access::authorize(&self.store, &self.throttle, peer, secret, route.role).await?;
        self.quota.admit(&operator, Instant::now())?;
        let (store, call) = (&*self.store, Call::new(operator, route, path, head.uri.query())?);
        match route.operation {
            Operation::PostBeacons => beacons::post(store, call, body::read(head, body).await?).await,
            Operation::GetBeaconRate => rate::get(store, &call).await,
            Operation::PostExecutionEvidence => {
                execution::post(store, call, body::read(head, body).await?).await
            }
            Operation::GetExecutionEvidence => execution::get(store, &call).await,
        }
    }
}

fn allow_only(method: &'static Method, head: &Parts) -> Result<(), Problem> {
    if head.method == method {
        return Ok(());
    }
    let problem = Problem::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route takes only {method}"));
    Err(problem.with_header(ALLOW, HeaderValue::from_static(method.as_str())))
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
