//! Failures as RFC 9457 problem documents.
//!
//! A problem names a field and never quotes its value, which may be a private part of a trace. The
//! record routes take no traces, and do quote.

use std::fmt::Display;

use execproof_policy::replay::Code;
use hyper::header::{HeaderName, HeaderValue, RETRY_AFTER, WWW_AUTHENTICATE};
use hyper::{Response, StatusCode};
use schemars::JsonSchema;
use serde::Serialize;

use crate::access::Denial;
use crate::records::Failure;
use crate::store::StoreError;

#[derive(Debug)]
pub struct Problem {
    status: StatusCode,
    detail: String,
    field: Option<String>,
    code: Option<Code>,
    header: Option<Box<(HeaderName, HeaderValue)>>,
}

/// Why a call failed (RFC 9457). A call that gets one has changed nothing.
#[derive(Debug, Serialize, JsonSchema)]
#[schemars(rename = "Problem")]
pub struct Document {
    /// Always `about:blank`: the status says what kind of problem it is.
    r#type: &'static str,
    title: &'static str,
    status: u16,
    detail: String,
    /// The part of the request at fault, such as `events[3].sequence`, `artifactId` or `body`.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
    /// On the replay routes, one of `REPLAY_001` to `REPLAY_010`.
    #[serde(skip_serializing_if = "Option::is_none")]
    code: Option<String>,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Display) -> Self {
        Self { status, detail: detail.to_string(), field: None, code: None, header: None }
    }

    /// `complaint` follows the field's name, as in "is missing".
    pub fn about(status: StatusCode, field: &str, complaint: impl Display) -> Self {
        Self { field: Some(field.to_owned()), ..Self::new(status, format!("{field} {complaint}")) }
    }

    pub fn invalid(field: &str, complaint: impl Display) -> Self {
        Self::about(StatusCode::BAD_REQUEST, field, complaint)
    }

    pub fn too_many(detail: impl Display, retry_after_seconds: u32) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, detail).with_header(RETRY_AFTER, retry_after_seconds.into())
    }

    pub fn internal(error: impl Display) -> Self {
        tracing::error!(%error, "a call failed inside the server");
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "the server failed; see its log")
    }

    pub fn with_header(self, name: HeaderName, value: HeaderValue) -> Self {
        Self { header: Some(Box::new((name, value))), ..self }
    }

    pub fn with_code(self, code: Option<Code>) -> Self {
        Self { code, ..self }
    }

    pub fn into_response(self) -> Response<String> {
        let Self { status, detail, field, code, header } = self;
        let code = code.map(|code| code.to_string());
        let title = status.canonical_reason().unwrap_or_default();
        let document =
            Document { r#type: "about:blank", title, status: status.as_u16(), detail, field, code };
        let mut response =
            super::respond(status, "application/problem+json", serde_json::json!(document).to_string());
        response.headers_mut().extend(header.map(|header| *header));
        response
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        tracing::error!(%error, "the store failed");
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "the server's store failed; try again, and see the server's log",
        )
    }
}

impl From<Denial> for Problem {
    fn from(denial: Denial) -> Self {
        match denial {
            Denial::Unauthenticated(detail) => Self::new(StatusCode::UNAUTHORIZED, detail)
                .with_header(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")),
            Denial::Role { .. } | Denial::WholeServer => Self::new(StatusCode::FORBIDDEN, denial),
            Denial::Store(error) => error.into(),
        }
    }
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Invalid { field, cause } => Self::invalid(field, format!("is refused: {cause}")),
            Failure::Denied(cause) => Self::new(StatusCode::FORBIDDEN, cause),
            Failure::NotFound(cause) => Self::new(StatusCode::NOT_FOUND, cause),
            Failure::Unmet(cause) => Self::new(StatusCode::CONFLICT, cause),
            Failure::Store(error) => error.into(),
        }
    }
}
