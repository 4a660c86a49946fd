//! `POST /signals/execution-evidence`, and the `GET` for the latest.

use execproof_evidence::dsse::Envelope;
use execproof_evidence::{Digest, canonical, text};
use hyper::StatusCode;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;

use super::call::Call;
use super::problem::Problem;
use super::trace::{self, Report};
use super::{Answer, body, json};
use crate::store::{EvidenceRecord, Store, TraceFate};

/// What became of a trace. None of the outcomes is an error.
#[derive(Debug, Serialize, JsonSchema)]
#[serde(tag = "outcome", rename_all = "snake_case")]
#[schemars(rename = "TraceReceipt")]
pub enum Receipt {
    /// It is signed and on disk.
    Stored { id: String, predicate_digest: String, trace_digest: String },
    /// The evidence `id` was reported less than a rate limit window ago, so nothing was signed.
    RateLimited { id: String, retry_after_seconds: u32 },
    /// It has too few hits. The rate limit window is still free.
    BelowThreshold { hit_count: u64, min_events_threshold: u32 },
    /// `Signals.ExecutionEvidence` is off in this environment.
    Disabled,
}

/// Execution evidence, with all that it takes to check it.
#[derive(Debug, Serialize, JsonSchema)]
pub struct LatestEvidence {
    /// The SHA-256 of the envelope's payload.
    id: String,
    /// `observed` by an agent, or `reported` by a client.
    kind: &'static str,
    predicate_type: String,
    predicate: Value,
    predicate_digest: String,
    /// The DSSE envelope.
    envelope: Value,
    /// The canonical trace.
    trace: Value,
    /// The SPKI PEM that verifies the envelope.
    public_key: String,
    received_at: String,
}

pub async fn post(store: &Store, Call { operator, .. }: Call, bytes: Vec<u8>) -> Answer {
    let Report { scope, trace, producer, replay_seed } =
        body::parse(bytes, move |json| trace::read(json, &operator, crate::now())).await?;
    let hit_count = trace.hit_count();
    let receipt = match store.report_trace(scope, trace, producer, replay_seed, crate::now()).await? {
        TraceFate::Stored { id, predicate_digest, trace_digest } => {
            let (id, trace_digest) = (id.to_string(), trace_digest.to_string());
            return json(StatusCode::CREATED, &Receipt::Stored { id, predicate_digest, trace_digest });
        }
        TraceFate::RateLimited(holder) => Receipt::RateLimited {
            id: holder.id.to_string(),
            retry_after_seconds: holder.retry_after_seconds,
        },
        TraceFate::BelowThreshold(min_events_threshold) => {
            Receipt::BelowThreshold { hit_count, min_events_threshold }
        }
        TraceFate::Disabled => Receipt::Disabled,
    };
    json(StatusCode::OK, &receipt)
}

pub async fn get(store: &Store, call: &Call) -> Answer {
    // In this order, so that a client's word never hides what an agent saw.
    const KINDS: [(&str, bool); 2] = [("observed", false), ("reported", true)];
    let (scope, artifact) = call.subject(store).await?;
    let wanted = call.parameter("kind").optional(|field| field.choice(&KINDS))?;
    for (kind, reported) in
        KINDS.into_iter().filter(|&(_, reported)| wanted.is_none_or(|wanted| wanted == reported))
    {
        if let Some(record) = store.latest_execution(&scope, artifact, reported).await? {
            return json(StatusCode::OK, &unpack(record, kind).map_err(Problem::internal)?);
        }
    }
    let detail = format!("there is no such execution evidence for {artifact} in \"{}\"", scope.environment);
    Err(Problem::new(StatusCode::NOT_FOUND, detail))
}

/// The predicate stays plain JSON, so that its digest covers fields which this release does not know.
fn unpack(record: EvidenceRecord, kind: &'static str) -> anyhow::Result<LatestEvidence> {
    let statement = canonical::parse(&Envelope::parse(&record.envelope)?.unverified_payload().bytes)?;
    let predicate = statement["predicate"].clone();
    Ok(LatestEvidence {
        id: record.id.to_string(),
        kind,
        predicate_type: record.predicate_type,
        predicate_digest: Digest::of(&canonical::to_vec(&predicate)?).hex(),
        predicate,
        envelope: canonical::parse(text::decode(&record.envelope)?.as_bytes())?,
        trace: canonical::parse(&record.trace.unwrap_or_default())?,
        public_key: record.signing_key.to_pem(),
        received_at: record.received_at.to_string(),
    })
}
