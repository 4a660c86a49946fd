//! The page for a request that cannot be met.

use std::fmt::Display;

use hyper::{Response, StatusCode};
use maud::html;
use tonic::Code;
use tonic::body::Body;

use super::ROOT;
use super::frame::{Page, Viewer, text};
use crate::store::StoreError;

#[derive(Debug)]
pub(super) struct Problem {
    status: StatusCode,
    detail: String,
}

impl Problem {
    pub(super) fn new(status: StatusCode, detail: impl Display) -> Self {
        Self { status, detail: detail.to_string() }
    }

    pub(super) fn not_found(detail: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, detail)
    }

    pub(super) fn internal(error: impl Display) -> Self {
        tracing::error!(%error, "a page failed inside the server");
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "The server failed; see its log.")
    }

    pub(super) fn page(self, viewer: Viewer<'_>) -> Response<Body> {
        let content = html! { p { (text(&self.detail)) } p { a href=(ROOT) { "See all artifacts" } } };
        Page::new(self.status.canonical_reason().unwrap_or_default(), content).respond(self.status, viewer)
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        tracing::error!(%error, "the store failed");
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "The server's store failed. Try again, and see the server's log.",
        )
    }
}

impl From<tonic::Status> for Problem {
    fn from(failure: tonic::Status) -> Self {
        let status = match failure.code() {
            Code::NotFound => StatusCode::NOT_FOUND,
            Code::PermissionDenied => StatusCode::FORBIDDEN,
            Code::InvalidArgument => StatusCode::BAD_REQUEST,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, failure.message())
    }
}
