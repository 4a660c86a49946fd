//! A request's body: from the wire to JSON, and from JSON to a route's type.

use std::sync::LazyLock;
use std::time::Duration;

use execproof_evidence::{canonical, text};
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body, Incoming};
use hyper::header::{CONTENT_ENCODING, EXPECT};
use hyper::http::request::Parts;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::time::timeout;

use super::fields::join;
use super::problem::Problem;
use crate::fairness::Slots;
use crate::limits::{BODY_TIMEOUT, MAX_BODY_BYTES};

const DISCARD_BYTES: usize = 8 * MAX_BODY_BYTES;
const DISCARD_TIMEOUT: Duration = Duration::from_secs(5);
/// A parsed body takes many times its size in memory.
static PARSERS: LazyLock<Slots> = LazyLock::new(|| Slots::per_tenant(4));

/// `Content-Type` is not looked at: `curl -d` calls everything a form.
pub async fn read(head: &Parts, body: &mut Incoming) -> Result<Vec<u8>, Problem> {
    read_within(head, body, MAX_BODY_BYTES, BODY_TIMEOUT).await
}

pub async fn read_within(
    head: &Parts,
    body: &mut Incoming,
    max_bytes: usize,
    patience: Duration,
) -> Result<Vec<u8>, Problem> {
    if head.headers.get(CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity") {
        return Err(Problem::about(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "Content-Encoding",
            "is not supported; send plain JSON",
        ));
    }
    let mut bytes = Vec::new();
    let collect = async {
        let mut coming = body.size_hint().lower();
        while bytes.len() as u64 + coming <= max_bytes as u64 {
            let Some(frame) = body.frame().await else { return Ok(()) };
            let frame = frame.map_err(|_| Problem::invalid("body", "was cut short"))?;
            bytes.extend_from_slice(&frame.into_data().unwrap_or_default());
            coming = 0;
        }
        let limit = max_bytes >> 20;
        Err(Problem::about(StatusCode::PAYLOAD_TOO_LARGE, "body", format!("is larger than {limit} MiB")))
    };
    timeout(patience, collect).await.map_err(|_| {
        let limit = patience.as_secs();
        Problem::about(
            StatusCode::REQUEST_TIMEOUT,
            "body",
            format!("took more than {limit} seconds to arrive"),
        )
    })??;
    Ok(bytes)
}

/// Reads what is left of a refused body, within reason. A client that is cut off while it sends
/// reports a broken connection, and never shows the problem.
pub async fn discard(head: &Parts, mut body: Incoming) {
    // Such a client is waiting for leave to send, and reading would give it.
    if head.headers.contains_key(EXPECT) {
        return;
    }
    let drain = async {
        let mut bytes = 0;
        while bytes < DISCARD_BYTES
            && let Some(Ok(frame)) = body.frame().await
        {
            bytes += frame.data_ref().map_or(0, |data| data.len());
        }
    };
    let _ = timeout(DISCARD_TIMEOUT, drain).await;
}

/// Parses the body and hands it to `interpret`, away from the threads that serve connections.
pub async fn parse<T: Send + 'static>(
    bytes: Vec<u8>,
    interpret: impl FnOnce(&Value) -> Result<T, Problem> + Send + 'static,
) -> Result<T, Problem> {
    let turn = PARSERS.take().await;
    let work = move || {
        let _turn = turn;
        let text =
            text::decode(&bytes).map_err(|_| Problem::invalid("body", "is not UTF-8, UTF-16 or UTF-32"))?;
        let json = canonical::parse_with_wide_integers(text.as_bytes()).map_err(|error| {
            let error = error.to_string();
            // A key can be private too, as in a map of files.
            let place = error.rsplit_once(" at line ").map(|(_, place)| format!(" at line {place}"));
            let error = if error.starts_with("duplicate key") {
                format!("a key is repeated{}", place.unwrap_or_default())
            } else {
                error
            };
            Problem::invalid("body", format!("is not JSON: {error}"))
        })?;
        interpret(&json)
    };
    tokio::task::spawn_blocking(work).await.map_err(Problem::internal)?
}

/// Reads the object at `place`, which is empty for the whole body.
pub fn object<T: DeserializeOwned>(place: &str, json: &Value) -> Result<T, Problem> {
    // serde would fill a struct from a list, field by field.
    if !json.is_object() {
        return Err(Problem::invalid(if place.is_empty() { "body" } else { place }, "must be an object"));
    }
    serde_path_to_error::deserialize(json).map_err(|error| {
        let place = match error.path().iter().next() {
            Some(_) => join(place, &error.path().to_string()),
            None => place.to_owned(),
        };
        // serde quotes the value before it says what was expected, so only the end is kept.
        let message = error.inner().to_string();
        match (message.strip_prefix("duplicate field `"), message.rsplit_once("expected ")) {
            (Some(name), _) => {
                Problem::invalid(&join(&place, name.trim_end_matches('`')), "is given in two spellings")
            }
            (None, Some((_, "a sequence"))) => Problem::invalid(&place, "must be a list"),
            (None, Some((_, wanted))) => Problem::invalid(&place, format!("must be {wanted}")),
            (None, None) => Problem::invalid(&place, "has the wrong shape"),
        }
    })
}
