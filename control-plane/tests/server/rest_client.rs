//! Calls to the REST routes, and requests that a server should accept.

use execproof_evidence::Digest;
use execproof_evidence::dsse::Envelope;
use execproof_evidence::keys::PublicKey;
use execproof_proto::access::{Secret, Server};
use execproof_proto::client::connect;
use http_body_util::{BodyExt, Full};
use hyper::body::Bytes;
use hyper::{HeaderMap, Request};
use serde_json::{Value, json};
use tonic::body::Body;
use tonic::transport::Channel;
use tower::ServiceExt;

use crate::process::TestServer;

pub const BEACONS: &str = "/signals/beacons";
pub const TRACES: &str = "/signals/execution-evidence";

/// The one that the fake agent signs for.
pub fn artifact() -> Digest {
    Digest::of(b"program")
}

pub fn rate_path() -> String {
    format!("{BEACONS}/rate/{}/prod", artifact())
}

pub fn latest_path() -> String {
    format!("{TRACES}/{}/prod", artifact())
}

pub fn event(sequence: u64) -> Value {
    json!({
        "artifact_id": artifact(),
        "environment_id": "prod",
        "beacon_source": "ebpf_uprobe",
        "beacon_function": "main",
        "nonce": format!("nonce-{sequence}"),
        "sequence": sequence,
    })
}

pub fn events(sequences: impl IntoIterator<Item = u64>) -> Value {
    sequences.into_iter().map(event).collect()
}

pub fn trace(events: Value) -> Value {
    json!({
        "artifact_id": artifact(),
        "environment_id": "prod",
        "trace_source": "ebpf",
        "observation_window": {"start": "2026-02-19T12:00:00Z", "end": "2026-02-19T12:00:10Z"},
        "events": events,
    })
}

pub fn with(mut object: Value, field: &str, value: Value) -> Value {
    object[field] = value;
    object
}

/// The predicate of everything stored, each verified with the key that is listed for it.
pub async fn predicates(server: &TestServer) -> Vec<Value> {
    let verify = |evidence: execproof_proto::v1::Evidence| {
        let key = PublicKey::from_pem(evidence.public_key.as_bytes()).unwrap();
        let verified = Envelope::parse(&evidence.envelope).unwrap().verify(&key).unwrap();
        serde_json::from_slice::<Value>(&verified.content().bytes).unwrap()["predicate"].take()
    };
    server.evidence().await.into_iter().map(verify).collect()
}

#[derive(Clone)]
pub struct Client {
    pub channel: Channel,
    pub bearer: Option<Secret>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    /// A body that is not JSON is a string here.
    pub json: Value,
}

impl Client {
    pub async fn new(server: &Server, bearer: Secret) -> Self {
        Self { channel: connect(server, None).await.unwrap(), bearer: Some(bearer) }
    }

    pub async fn admin(server: &TestServer) -> Self {
        Self::new(&server.context.server, server.context.secret.clone()).await
    }

    pub async fn get(&self, path: &str) -> Reply {
        self.send("GET", path, Vec::new()).await
    }

    pub async fn post(&self, path: &str, json: &Value) -> Reply {
        self.send("POST", path, json.to_string().into_bytes()).await
    }

    pub async fn send(&self, method: &str, path: &str, body: Vec<u8>) -> Reply {
        let mut request = Request::builder().method(method).uri(path);
        if let Some(secret) = &self.bearer {
            request = request.header("authorization", format!("Bearer {}", secret.0));
        }
        let request = request.body(Body::new(Full::new(Bytes::from(body)))).unwrap();
        let (head, body) = self.channel.clone().oneshot(request).await.unwrap().into_parts();
        let body = body.collect().await.unwrap().to_bytes();
        let json = match head.headers["content-type"].to_str().unwrap().contains("json") {
            true => serde_json::from_slice(&body).unwrap(),
            false => String::from_utf8_lossy(&body).into(),
        };
        Reply { status: head.status.as_u16(), headers: head.headers, json }
    }
}

impl Reply {
    /// Accepted, duplicate and rejected.
    #[track_caller]
    pub fn counts(&self) -> [u64; 3] {
        assert_eq!(self.status, 202, "{self:?}");
        ["accepted", "duplicate", "rejected"].map(|name| self.json[name].as_u64().unwrap())
    }

    #[track_caller]
    pub fn assert_problem(&self, status: u16, field: &str) {
        assert_eq!(
            (self.status, self.json["field"].as_str().unwrap_or_default()),
            (status, field),
            "{self:?}"
        );
        assert_eq!(self.headers["content-type"], "application/problem+json");
        assert!(self.json["status"] == status && self.json["detail"].as_str().unwrap().starts_with(field));
    }
}
