//! One connection with a bearer token, for gRPC and REST calls that should not cost a process each.

use std::time::Duration;

use execproof_proto::access::Context;
use execproof_proto::client::{OperatorChannel, connect_operator};
use execproof_proto::v1::evidence_service_client::EvidenceServiceClient;
use execproof_proto::v1::{Evidence, ListEvidenceRequest};
use http_body_util::{BodyExt, Full};
use hyper::Request;
use hyper::body::Bytes;
use hyper::http::request::Builder;
use hyper::http::response::Parts;
use serde_json::Value;
use tokio::runtime::Runtime;
use tonic::body::Body;
use tower::ServiceExt;

#[derive(Debug)]
pub struct Client {
    /// How long a call waits for its answer.
    pub timeout: Duration,
    channel: OperatorChannel,
    runtime: Runtime,
}

impl Client {
    pub fn connect(context: &Context) -> Result<Self, String> {
        // Its thread answers the server's pings between calls.
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let channel = runtime.block_on(connect_operator(context)).map_err(|error| error.to_string())?;
        Ok(Self { timeout: Duration::from_secs(120), channel, runtime })
    }

    /// The answer of a gRPC call that must succeed.
    #[track_caller]
    pub fn call<T>(&self, call: impl AsyncFnOnce(OperatorChannel) -> tonic::Result<tonic::Response<T>>) -> T {
        self.try_call(call).unwrap()
    }

    pub fn try_call<T>(
        &self,
        call: impl AsyncFnOnce(OperatorChannel) -> tonic::Result<tonic::Response<T>>,
    ) -> tonic::Result<T> {
        let answer = self
            .runtime
            .block_on(async { tokio::time::timeout(self.timeout, call(self.channel.clone())).await });
        Ok(answer.map_err(|_| tonic::Status::deadline_exceeded("the server did not answer"))??.into_inner())
    }

    /// Every stored attestation but watch reports, a page at a time.
    pub fn evidence(&self) -> impl Iterator<Item = Evidence> {
        let mut next = Some(String::new());
        let pages = std::iter::from_fn(move || {
            let request =
                ListEvidenceRequest { page_size: 1000, page_token: next.take()?, ..Default::default() };
            let page =
                self.call(async |channel| EvidenceServiceClient::new(channel).list_evidence(request).await);
            next = Some(page.next_page_token).filter(|token| !token.is_empty());
            Some(page.evidence)
        });
        pages.flatten()
    }

    /// The status and the body, or why there was no answer.
    pub fn get(&self, path: &str) -> Result<(u16, Value), String> {
        self.send("GET", path, String::new())
    }

    pub fn post(&self, path: &str, body: &Value) -> Result<(u16, Value), String> {
        self.send("POST", path, body.to_string())
    }

    fn send(&self, method: &str, path: &str, body: String) -> Result<(u16, Value), String> {
        let (head, body) = self.exchange(Request::builder().method(method).uri(path), body)?;
        Ok((head.status.as_u16(), serde_json::from_slice(&body).unwrap()))
    }

    pub fn exchange(&self, request: Builder, body: String) -> Result<(Parts, Bytes), String> {
        let request = request.body(Body::new(Full::new(Bytes::from(body))));
        let exchange = async {
            let response = self.channel.clone().oneshot(request.unwrap()).await;
            let (head, body) = response.map_err(|error| format!("{error:?}"))?.into_parts();
            let body = body.collect().await.map_err(|error| error.to_string())?.to_bytes();
            Ok((head, body))
        };
        let answer = self.runtime.block_on(async { tokio::time::timeout(self.timeout, exchange).await });
        answer.map_err(|error| error.to_string())?
    }
}
