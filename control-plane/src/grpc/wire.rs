//! Request fields into domain types, and failures into statuses.

use std::fmt::Display;
use std::str::FromStr;

use tonic::Status;

use crate::access::{Denial, Operator, OtherEnvironment};
use crate::ids::Scope;
use crate::limits::{DEFAULT_PAGE_SIZE, MAX_FILTER_BYTES, MAX_PAGE_SIZE};
use crate::records::Failure;
use crate::store::{Cursor, PageRequest, StoreError};

impl From<StoreError> for Status {
    /// The caller learns only that it may try again. The cause is for the server's operator.
    fn from(error: StoreError) -> Self {
        tracing::error!(%error, "the store failed");
        Self::unavailable("the server's store failed; try again, and see the server's log")
    }
}

impl From<Denial> for Status {
    fn from(denial: Denial) -> Self {
        match denial {
            Denial::Unauthenticated(problem) => Self::unauthenticated(problem),
            Denial::Role { .. } | Denial::WholeServer => Self::permission_denied(denial.to_string()),
            Denial::Store(error) => error.into(),
        }
    }
}

impl From<OtherEnvironment> for Status {
    fn from(error: OtherEnvironment) -> Self {
        Self::permission_denied(error.to_string())
    }
}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Invalid { cause, .. } => Self::invalid_argument(cause),
            Failure::Denied(cause) => Self::permission_denied(cause),
            Failure::NotFound(cause) => Self::not_found(cause),
            Failure::Unmet(cause) => Self::failed_precondition(cause),
            Failure::Store(error) => error.into(),
        }
    }
}

/// For a failure that the store may have caused.
pub fn unavailable(error: anyhow::Error) -> Status {
    error.downcast::<StoreError>().map_or_else(internal, Status::from)
}

pub fn internal(error: impl Display) -> Status {
    tracing::error!(%error, "a call failed inside the server");
    Status::internal("the server failed; see its log")
}

pub fn invalid(error: impl Display) -> Status {
    Status::invalid_argument(error.to_string())
}

pub fn scope(operator: &Operator, environment: &str) -> Result<Scope, Status> {
    Ok(operator.scope(environment.parse().map_err(invalid)?)?)
}

/// A field that is unset when it is empty.
pub fn optional<T: FromStr<Err: Display>>(text: &str) -> Result<Option<T>, Status> {
    (!text.is_empty()).then(|| text.parse().map_err(invalid)).transpose()
}

/// A name or id to filter by, which is unset when it is empty.
pub fn name(field: &str, text: String) -> Result<Option<String>, Status> {
    if text.len() > MAX_FILTER_BYTES {
        return Err(invalid(format!("{field} may have at most {MAX_FILTER_BYTES} bytes")));
    }
    Ok(Some(text).filter(|text| !text.is_empty()))
}

pub fn page_request(size: u32, token: &str) -> Result<PageRequest, Status> {
    let after = optional(token).map_err(|_| invalid("page_token is not from an earlier page"))?;
    let size = if size == 0 { DEFAULT_PAGE_SIZE } else { MAX_PAGE_SIZE.min(size as usize) };
    Ok(PageRequest { after: after.unwrap_or_default(), size })
}

pub fn page_token(next: Option<Cursor>) -> String {
    next.map(|cursor| cursor.to_string()).unwrap_or_default()
}
