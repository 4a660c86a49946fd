//! Calls to a gRPC runtime over its Unix socket.
//!
//! The published bindings need `protoc` to build, so the few messages that we use are declared
//! beside their callers, with only the fields that are read.

use std::path::Path;

use hyper_util::rt::TokioIo;
use prost::Message;
use tokio::net::UnixStream;
use tonic::client::Grpc;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Status, Streaming};
use tonic_prost::ProstCodec;

use super::{MAX_ANSWER_BYTES, Outcome};

#[derive(Debug, Clone)]
pub(super) struct Client {
    grpc: Grpc<Channel>,
    /// containerd's namespace, which goes with every call.
    namespace: Option<String>,
}

impl Client {
    pub(super) async fn connect(socket: &Path) -> Outcome<Self> {
        let socket = socket.to_owned();
        let dial = tower::service_fn(move |_| {
            let socket = socket.clone();
            async move { UnixStream::connect(socket).await.map(TokioIo::new) }
        });
        let channel = Endpoint::from_static("http://localhost").connect_with_connector(dial).await?;
        Ok(Self { grpc: Grpc::new(channel).max_decoding_message_size(MAX_ANSWER_BYTES), namespace: None })
    }

    pub(super) fn in_namespace(&self, namespace: &str) -> Self {
        Self { grpc: self.grpc.clone(), namespace: Some(namespace.to_owned()) }
    }

    pub(super) async fn call<A: Message + Default + 'static>(
        &self,
        method: &'static str,
        message: impl Message + 'static,
    ) -> Result<A, Status> {
        self.stream(method, message)
            .await?
            .message()
            .await?
            .ok_or_else(|| Status::internal("an empty answer"))
    }

    pub(super) async fn stream<A: Message + Default + 'static>(
        &self,
        method: &'static str,
        message: impl Message + 'static,
    ) -> Result<Streaming<A>, Status> {
        let mut request = Request::new(message);
        if let Some(namespace) = &self.namespace {
            request.metadata_mut().insert(
                "containerd-namespace",
                namespace.parse().map_err(|_| Status::invalid_argument("a bad namespace"))?,
            );
        }
        let mut grpc = self.grpc.clone();
        grpc.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
        let path = hyper::http::uri::PathAndQuery::from_static(method);
        Ok(grpc.server_streaming(request, path, ProstCodec::default()).await?.into_inner())
    }
}

/// Things vanish between a listing and the next call, and that is no failure.
pub(super) fn if_found<T>(result: Result<T, Status>) -> Result<Option<T>, Status> {
    match result {
        Err(status) if status.code() == Code::NotFound => Ok(None),
        other => other.map(Some),
    }
}
