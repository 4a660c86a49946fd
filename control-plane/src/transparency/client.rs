//! One attempt to get an envelope into the log, and a verified entry back.

use std::time::Duration;

use anyhow::{Context as _, bail};
use execproof_evidence::dsse::Envelope;
use execproof_evidence::keys::PublicKey;
use execproof_evidence::text::quoted;
use execproof_evidence::transparency::rekor::{self, Version};
use execproof_evidence::transparency::{LogEntry, LogKeys};
use hyper::body::Bytes;
use hyper::header::{LOCATION, RETRY_AFTER};
use hyper::{Method, Response, StatusCode};
use serde_json::Value;

use super::http::Transport;

/// An answer that is not an entry.
#[derive(Debug, thiserror::Error)]
#[error("the log answered {status}: {message}")]
pub struct Refusal {
    status: StatusCode,
    message: String,
    pub retry_after: Option<Duration>,
}

#[derive(Debug)]
pub struct Client {
    transport: Transport,
    version: Version,
    keys: LogKeys,
}

impl Client {
    pub fn new(transport: Transport, version: Version, keys: LogKeys) -> Self {
        Self { transport, version, keys }
    }

    pub fn keys(&self) -> &LogKeys {
        &self.keys
    }

    pub async fn log(&self, envelope: &Envelope, signer: &PublicKey) -> anyhow::Result<LogEntry> {
        let direct = if rekor::can_check(self.version, envelope, signer) {
            Some(self.submit(envelope, signer).await?)
        } else {
            None
        };
        // A conflict in v2 means that an earlier answer was lost, and brings no proof. A stand-in is a
        // new leaf, so it gets one.
        let direct = direct.filter(|answer| {
            !matches!(answer.status(), StatusCode::CONFLICT | StatusCode::PAYLOAD_TOO_LARGE)
        });
        let entry = match direct {
            Some(answer) => self.read(&answer)?,
            None => {
                let (stand_in, key) = rekor::stand_in(envelope)?;
                let mut entry = self.read(&self.submit(&stand_in, &key).await?)?;
                entry.stand_in = Some(serde_json::from_slice(&stand_in.into_bytes())?);
                entry
            }
        };
        entry.verify(&self.keys, envelope).context("the log's answer does not verify")?;
        Ok(entry)
    }

    async fn submit(&self, envelope: &Envelope, signer: &PublicKey) -> anyhow::Result<Response<Bytes>> {
        let entries = match self.version {
            Version::V1 => "/api/v1/log/entries",
            Version::V2 => "/api/v2/log/entries",
        };
        let request = rekor::request(self.version, envelope, signer).to_string();
        let answer = self.transport.send(Method::POST, entries, request).await?;
        if (self.version, answer.status()) != (Version::V1, StatusCode::CONFLICT) {
            return Ok(answer);
        }
        // Only the id is taken from the location, so the log cannot send us elsewhere.
        let location = answer.headers().get(LOCATION).and_then(|value| value.to_str().ok());
        let Some(id) = location.and_then(|location| location.rsplit('/').next()).filter(|id| is_entry_id(id))
        else {
            bail!("the log says that it has the entry, but not where");
        };
        self.transport.send(Method::GET, &format!("{entries}/{id}"), String::new()).await
    }

    fn read(&self, answer: &Response<Bytes>) -> anyhow::Result<LogEntry> {
        if answer.status().is_success() {
            return rekor::answer(self.version, answer.body()).context("the log's answer cannot be read");
        }
        let json: Value = serde_json::from_slice(answer.body()).unwrap_or_default();
        let mut message = quoted(json["message"].as_str().unwrap_or(&String::from_utf8_lossy(answer.body())));
        if answer.status() == StatusCode::NOT_FOUND {
            message += "; check --rekor-url and --rekor-api";
        }
        let seconds = answer.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
        Err(Refusal { status: answer.status(), message, retry_after: seconds.map(Duration::from_secs) }
            .into())
    }
}

/// A leaf's hash, perhaps after the number of its tree.
fn is_entry_id(id: &str) -> bool {
    matches!(id.len(), 64 | 80) && id.bytes().all(|digit| digit.is_ascii_hexdigit())
}
