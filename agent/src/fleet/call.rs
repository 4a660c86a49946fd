//! One call to the server, and why a connection ends.

use std::time::Duration;

use tonic::{Code, Response, Status};

const CALL_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub(super) enum Break {
    #[error("{0}")]
    Server(String),
    #[error("{0}")]
    Revoked(String),
    /// The agent must connect anew under another identity.
    #[error("this host needs an identity of its own")]
    Cloned,
    /// Trying again cannot help.
    #[error(transparent)]
    Local(#[from] anyhow::Error),
}

impl From<Status> for Break {
    fn from(status: Status) -> Self {
        let cause = status.message().to_owned();
        if status.code() == Code::PermissionDenied { Self::Revoked(cause) } else { Self::Server(cause) }
    }
}

pub(super) async fn call<T>(request: impl Future<Output = tonic::Result<Response<T>>>) -> tonic::Result<T> {
    let answer = tokio::time::timeout(CALL_TIMEOUT, request).await;
    answer.map_err(|_| Status::deadline_exceeded("the server did not answer"))?.map(Response::into_inner)
}
