//! A Rekor log on loopback, written from its API definitions. It checks what it is sent, keeps a real
//! tree and signs real checkpoints, and misbehaves on request.

// The crate's unit tests include this file too, and each user needs only part of it.
#![allow(dead_code)]

mod ledger;

use std::convert::Infallible;
use std::ffi::OsString;
use std::fs;
use std::sync::{Arc, Mutex};

use execproof_evidence::transparency::LogKeys;
pub use execproof_evidence::transparency::rekor::Version;
use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;

use self::ledger::Ledger;
pub use self::ledger::Lie;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Behaviour {
    Honest,
    /// Answers with this status, and records nothing.
    Refuse(u16),
    /// Answers 429, and asks for an hour's rest.
    Throttle,
    /// Closes each connection unread.
    HangUp,
    /// Never answers.
    Stall,
    /// Records the next entry but answers 502, as a failing proxy would, and is then honest.
    LoseOneAnswer,
    /// Answers with 2 MiB.
    Flood,
    Lie(Lie),
}

struct State {
    ledger: Ledger,
    behaviour: Behaviour,
    max_request_bytes: usize,
    statuses: Vec<u16>,
}

/// Stops when dropped.
pub struct FakeLog {
    state: Arc<Mutex<State>>,
    flags: Vec<OsString>,
    _files: TempDir,
    _listener: JoinSet<Infallible>,
}

impl FakeLog {
    pub async fn start(version: Version) -> Self {
        Self::listen(version, false).await
    }

    /// With a certificate that only the last two of its [`Self::flags`] vouch for.
    pub async fn start_with_tls(version: Version) -> Self {
        Self::listen(version, true).await
    }

    /// What to give a server so that it publishes here.
    pub fn flags(&self) -> &[OsString] {
        &self.flags
    }

    pub fn keys(&self) -> LogKeys {
        LogKeys::from_pem(self.state.lock().unwrap().ledger.key_pem().as_bytes()).unwrap()
    }

    pub fn behave(&self, behaviour: Behaviour) {
        self.state.lock().unwrap().behaviour = behaviour;
    }

    pub fn limit_requests(&self, bytes: usize) {
        self.state.lock().unwrap().max_request_bytes = bytes;
    }

    /// How many entries it has taken.
    pub fn entries(&self) -> usize {
        self.state.lock().unwrap().ledger.entries()
    }

    /// The status of each answer so far.
    pub fn statuses(&self) -> Vec<u16> {
        self.state.lock().unwrap().statuses.clone()
    }

    async fn listen(version: Version, secure: bool) -> Self {
        let (socket, files) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), TempDir::new().unwrap());
        let file = |name: &str, text: String| {
            fs::write(files.path().join(name), text).unwrap();
            files.path().join(name).into_os_string()
        };
        let ledger = Ledger::new(version);
        let (api, max_request_bytes) = if version == Version::V1 { ("v1", 100_000) } else { ("v2", 4 << 20) };
        let url = format!("{}://{}", if secure { "https" } else { "http" }, socket.local_addr().unwrap());
        let mut flags = ["--rekor-url", &url, "--rekor-api", api, "--rekor-key"].map(OsString::from).to_vec();
        flags.push(file("key.pem", ledger.key_pem()));
        let tls = secure.then(|| {
            let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
            flags.extend(["--rekor-ca".into(), file("ca.pem", identity.cert.pem())]);
            let config = rustls::ServerConfig::builder_with_provider(Arc::new(
                rustls::crypto::aws_lc_rs::default_provider(),
            ));
            let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
            TlsAcceptor::from(Arc::new(
                config.with_single_cert(vec![identity.cert.into()], identity.signing_key.into()).unwrap(),
            ))
        });
        let state = Arc::new(Mutex::new(State {
            ledger,
            behaviour: Behaviour::Honest,
            max_request_bytes,
            statuses: Vec::new(),
        }));
        let mut listener = JoinSet::new();
        listener.spawn(accept(socket, tls, state.clone()));
        Self { state, flags, _files: files, _listener: listener }
    }
}

async fn accept(socket: TcpListener, tls: Option<TlsAcceptor>, state: Arc<Mutex<State>>) -> Infallible {
    let mut connections = JoinSet::new();
    loop {
        let (stream, tls, state) = (socket.accept().await.unwrap().0, tls.clone(), state.clone());
        let behaviour = state.lock().unwrap().behaviour;
        connections.spawn(async move {
            match (behaviour, tls) {
                (Behaviour::HangUp, _) => {}
                (Behaviour::Stall, _) => std::future::pending().await,
                (_, None) => serve(stream, &state).await,
                (_, Some(tls)) => {
                    if let Ok(stream) = tls.accept(stream).await {
                        serve(stream, &state).await;
                    }
                }
            }
        });
    }
}

async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin, state: &Mutex<State>) {
    let service = service_fn(|request: Request<Incoming>| async move {
        let (head, body) = request.into_parts();
        let request = Request::from_parts(head, body.collect().await?.to_bytes());
        let mut state = state.lock().unwrap();
        let response = state.answer(&request);
        state.statuses.push(response.status().as_u16());
        Ok::<_, hyper::Error>(response.map(|json| Full::<Bytes>::from(json.to_string())))
    });
    let _ = hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), service).await;
}

impl State {
    fn answer(&mut self, request: &Request<Bytes>) -> Response<Value> {
        match self.behaviour {
            Behaviour::Refuse(status) => refusal(status, "not now"),
            Behaviour::Throttle => with_header(refusal(429, "slow down"), "retry-after", "3600"),
            Behaviour::Flood => reply(201, json!("x".repeat(2 << 20))),
            _ if request.body().len() > self.max_request_bytes => refusal(413, "too large"),
            Behaviour::LoseOneAnswer => {
                self.behaviour = Behaviour::Honest;
                self.ledger.answer(request, None);
                refusal(502, "bad gateway")
            }
            Behaviour::Lie(lie) => self.ledger.answer(request, Some(lie)),
            _ => self.ledger.answer(request, None),
        }
    }
}

fn reply(status: u16, json: Value) -> Response<Value> {
    Response::builder().status(status).header("content-type", "application/json").body(json).unwrap()
}

fn refusal(status: u16, message: &str) -> Response<Value> {
    reply(status, json!({"code": status, "message": message}))
}

fn with_header(mut response: Response<Value>, name: &'static str, value: &str) -> Response<Value> {
    response.headers_mut().insert(name, value.parse().unwrap());
    response
}
