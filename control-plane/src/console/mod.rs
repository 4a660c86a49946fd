//! The web console: pages that are made here from the store, with no script but the one that signs a link in.
//!
//! Every page that holds data is behind the one check in [`Console::respond`]. All text passes `maud`, which escapes it.

mod artifact;
mod attestation;
mod fleet;
mod frame;
mod overview;
mod problem;
mod session;
mod timeline;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use execproof_evidence::EnvironmentId;
use hyper::body::Incoming;
use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Request, Response, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use tonic::body::Body;

use self::frame::Page;
use self::problem::Problem;
use self::session::Sessions;
use crate::access::{Operator, Peer, Throttle};
use crate::grpc;
use crate::ids::Scope;
use crate::metrics::Meter;
use crate::pki::Authority;
use crate::rest::Quota;
use crate::store::Store;

const ROOT: &str = "/console";
const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; form-action 'self'; \
                      base-uri 'none'; frame-ancestors 'none'";
const HEADERS: [(header::HeaderName, &str); 4] = [
    (header::CONTENT_SECURITY_POLICY, POLICY),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "same-origin"),
    (header::CACHE_CONTROL, "no-store"),
];

type Answer = Result<Response<Body>, Problem>;

#[derive(Debug)]
pub struct Console {
    store: Arc<Store>,
    sessions: Sessions,
    quota: Quota,
    /// It seals bundles.
    grpc: grpc::Router,
}

/// One request of someone who is signed in.
#[derive(Debug)]
struct Visit<'a> {
    store: &'a Arc<Store>,
    operator: &'a Operator,
    query: Query,
}

/// The fields of a URL or a form.
#[derive(Debug)]
struct Query(HashMap<String, String>);

impl Console {
    pub fn new(
        store: Arc<Store>,
        throttle: Arc<Throttle>,
        authority: &Authority,
        grpc: grpc::Router,
    ) -> Self {
        Self {
            sessions: Sessions::new(store.clone(), throttle, authority),
            store,
            quota: Quota::default(),
            grpc,
        }
    }

    pub fn serves(path: &str) -> bool {
        path == "/" || path.strip_prefix(ROOT).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    pub async fn answer(&self, peer: &Peer, request: Request<Incoming>) -> Response<Body> {
        let (mut meter, (head, body)) = (Meter::rest("Console"), request.into_parts());
        let mut response = self.respond(peer, &head, body).await.unwrap_or_else(|problem| problem.page(None));
        response.headers_mut().extend(HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
        meter.answer_began();
        meter.set_code(response.status().as_u16());
        response
    }

    async fn respond(&self, peer: &Peer, head: &Parts, body: Incoming) -> Answer {
        let Some(path) = head.uri.path().strip_prefix(ROOT) else { return Ok(redirect(ROOT)) };
        let path: Vec<&str> = path.split('/').filter(|part| !part.is_empty()).collect();
        let is_foreign = head.headers.get("sec-fetch-site").is_some_and(|site| site != "same-origin");
        match (&head.method, &path[..]) {
            (&Method::POST, _) if is_foreign => {
                return Err(Problem::new(
                    StatusCode::FORBIDDEN,
                    "Only the console's own pages may send this form.",
                ));
            }
            (&Method::GET, ["style.css"]) => {
                return Ok(typed("text/css; charset=utf-8", include_str!("style.css")));
            }
            (&Method::GET, ["link.js"]) => return Ok(typed("text/javascript", include_str!("link.js"))),
            (&Method::GET, ["icon.svg"]) => return Ok(typed("image/svg+xml", include_str!("icon.svg"))),
            (&Method::POST, ["sign-in"]) => return self.sessions.sign_in(peer, head, body).await,
            (&Method::POST, ["sign-out"]) => return Ok(session::sign_out()),
            _ => {}
        }
        let Some(operator) = self.sessions.find(peer, head).await? else {
            let wanted = head.uri.path_and_query().filter(|_| head.method == Method::GET);
            return Ok(session::form(wanted.map_or(ROOT, |wanted| wanted.as_str()), None));
        };
        if self.quota.admit(&operator, Instant::now()).is_err() {
            return Err(Problem::new(
                StatusCode::TOO_MANY_REQUESTS,
                "This token asks too often. Try again in a moment.",
            ));
        }
        let query = Query::parse(head.uri.query().unwrap_or_default());
        let visit = Visit { store: &self.store, operator: &operator, query };
        let page = match (&head.method, &path[..]) {
            (&Method::GET, [] | ["sign-in"]) => overview::page(&visit).await,
            (&Method::GET, ["artifacts", id]) => artifact::page(&visit, id).await,
            (&Method::GET, ["artifacts", id, "graph.svg"]) => return artifact::graph(&visit, id).await,
            (&Method::POST, ["artifacts", id, "bundle"]) => {
                return artifact::bundle(&visit, id, &self.grpc).await;
            }
            (&Method::GET, ["attestations", id]) => attestation::page(&visit, id).await,
            (&Method::GET, ["attestations", id, "envelope"]) => {
                return attestation::envelope(&visit, id).await;
            }
            (&Method::GET, ["fleet"]) => fleet::page(&visit).await,
            (&Method::GET, ["agents"]) => fleet::agents(&visit).await,
            _ => Err(Problem::not_found("There is no such page.")),
        };
        let tenant = self.store.tenant_name(operator.tenant).await?;
        let viewer = Some((&operator, tenant.as_str()));
        Ok(page
            .map_or_else(|problem| problem.page(viewer), |page: Page| page.respond(StatusCode::OK, viewer)))
    }
}

impl Query {
    fn parse(text: &str) -> Self {
        let decoded =
            |part: &str| percent_decode_str(&part.replace('+', " ")).decode_utf8_lossy().into_owned();
        let pairs = text.split('&').filter_map(|pair| pair.split_once('='));
        Self(pairs.map(|(name, value)| (decoded(name), decoded(value))).collect())
    }

    /// Empty if it is absent.
    fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", |value| value.trim())
    }

    fn parsed<T: std::str::FromStr>(&self, name: &str) -> Result<Option<T>, Problem> {
        let wrong = |_| Problem::new(StatusCode::BAD_REQUEST, format!("The address has a wrong \"{name}\"."));
        Some(self.text(name)).filter(|text| !text.is_empty()).map(str::parse).transpose().map_err(wrong)
    }
}

impl Visit<'_> {
    fn scope(&self, environment: &EnvironmentId) -> Scope {
        Scope { tenant: self.operator.tenant, environment: environment.clone() }
    }

    /// The one that the URL or the token limits the page to.
    fn environment(&self) -> Result<Option<EnvironmentId>, Problem> {
        let narrowed = self.operator.narrow(self.query.parsed("environment")?);
        narrowed.map_err(|error| Problem::new(StatusCode::FORBIDDEN, error))
    }
}

/// A page's address, with those of `fields` that are not empty.
fn link(path: &str, fields: &[(&str, &str)]) -> String {
    let given = fields.iter().filter(|(_, value)| !value.is_empty());
    let query = Vec::from_iter(
        given.map(|(name, value)| format!("{name}={}", utf8_percent_encode(value, NON_ALPHANUMERIC))),
    );
    format!("{ROOT}{path}{}{}", if query.is_empty() { "" } else { "?" }, query.join("&"))
}

fn typed(content_type: &'static str, text: impl Into<bytes::Bytes>) -> Response<Body> {
    let mut response = Response::new(Body::new(http_body_util::Full::new(text.into())));
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

/// `name` holds only hex digits and what an environment's name may.
fn saved_as(name: &str, mut response: Response<Body>) -> Response<Body> {
    let disposition = HeaderValue::from_str(&format!("attachment; filename=\"{name}\""));
    response.headers_mut().extend(disposition.ok().map(|value| (header::CONTENT_DISPOSITION, value)));
    response
}

fn redirect(place: &str) -> Response<Body> {
    let mut response = Response::new(Body::empty());
    *response.status_mut() = StatusCode::SEE_OTHER;
    response.headers_mut().insert(header::LOCATION, place.parse().unwrap_or(HeaderValue::from_static(ROOT)));
    response
}
