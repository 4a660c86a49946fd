//! The routes under `/api/v1/replay`.

use std::sync::Arc;

use execproof_evidence::text;
use execproof_policy::replay::{Code, OutputDigest, Proof, ReplayError};
use http_body_util::StreamBody;
use hyper::body::{Bytes, Frame};
use hyper::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use hyper::{Response, StatusCode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio_stream::StreamExt;
use tonic::body::Body;
use uuid::Uuid;

use super::call::Call;
use super::fields::Field;
use super::problem::Problem;
use super::{Answer, body, json};
use crate::limits::{DEFAULT_PAGE_SIZE, MAX_PAGE_SIZE};
use crate::replay::{self, Auditor, Failure};
use crate::store::{PageRequest, ProofFilter, ProofRecord, Store};

pub const PREFIX: &str = "/api/v1/replay/";
const CORRELATION_ID: HeaderName = HeaderName::from_static("x-correlation-id");
const NEXT_PAGE_TOKEN: HeaderName = HeaderName::from_static("x-next-page-token");

/// A proof whose signature holds, with all that is needed to check that elsewhere.
#[derive(Debug, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct StoredReplayProof {
    #[serde(flatten)]
    proof: Proof,
    /// The DSSE envelope, which `execproof verify --proof` takes.
    envelope: Value,
    /// In PEM. The server knows that it signed, and which token sent it, but not whose it is.
    public_key: String,
    uploaded_by: String,
    uploaded_at: String,
}

#[derive(Debug, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ReplayProofSummary {
    proof_id: String,
    run_id: String,
    subject: String,
    /// This and `outputDigest` are null if the stored proof no longer verifies.
    input_root_digest: Option<String>,
    output_digest: Option<OutputDigest>,
    signed_at: String,
    /// The signing key's id.
    signed_by: String,
    uploaded_by: String,
}

#[derive(Debug, Deserialize, JsonSchema)]
pub struct VerificationRequest {
    /// `quick` or `full`.
    r#type: Option<String>,
}

#[derive(Debug, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct VerificationResult {
    verification_id: String,
    /// The request's `X-Correlation-Id`, or else a new one.
    correlation_id: String,
    run_id: String,
    r#type: &'static str,
    passed: bool,
    /// From `REPLAY_002` to `REPLAY_010`. Null if it passed.
    code: Option<String>,
    failure_reason: Option<String>,
    duration_ms: u64,
    verified_at: String,
    verified_by: String,
    /// The id of the key that the signature was checked with, and the token that uploaded it.
    signed_by: String,
    uploaded_by: String,
}

pub async fn proof(store: &Arc<Store>, call: &Call) -> Answer {
    let record = Auditor::new(store, &call.operator)?.find(run_id(call, "runId")?).await?;
    let proof = replay::opened(&record).map_err(Failure::from)?;
    let envelope = text::decode(&record.signed.envelope).map_err(Problem::internal)?;
    let answer = StoredReplayProof {
        proof,
        envelope: serde_json::from_str(&envelope).map_err(Problem::internal)?,
        public_key: record.signed.public_key.clone(),
        uploaded_by: record.uploaded_by.clone(),
        uploaded_at: record.created_at.to_string(),
    };
    json(StatusCode::OK, &answer)
}

pub async fn verify(store: &Arc<Store>, call: &Call, headers: &HeaderMap, bytes: Vec<u8>) -> Answer {
    let (auditor, run) = (Auditor::new(store, &call.operator)?, run_id(call, "runId")?);
    let request: VerificationRequest = body::parse(bytes, |json| body::object("", json)).await?;
    let full = Field::new("", "type", request.r#type.as_ref()).choice(&[("quick", false), ("full", true)])?;
    let given = headers.get(CORRELATION_ID).map(|value| String::from_utf8_lossy(value.as_bytes()));
    let (record, entry) = auditor.verify(run, full, &given.unwrap_or_default()).await?;
    let error = entry.failure.as_deref().and_then(ReplayError::parse);
    let answer = VerificationResult {
        verification_id: entry.id.to_string(),
        correlation_id: entry.correlation_id.clone(),
        run_id: run.to_string(),
        r#type: entry.kind(),
        passed: entry.failure.is_none(),
        code: error.as_ref().map(|error| error.code.to_string()),
        failure_reason: error.map(|error| error.detail),
        duration_ms: entry.duration_ms,
        verified_at: entry.verified_at.to_string(),
        verified_by: entry.verified_by,
        signed_by: record.signed_by.to_string(),
        uploaded_by: record.uploaded_by,
    };
    with_header(json(StatusCode::OK, &answer)?, CORRELATION_ID, Some(entry.correlation_id))
}

pub async fn list(store: &Arc<Store>, call: &Call) -> Answer {
    let (tenant, named) = (Auditor::new(store, &call.operator)?.tenant, call.text("tenant")?);
    if !named.is_empty() && named != store.tenant_name(tenant).await? {
        return Err(Failure::from(Code::Forbidden.because("this token is another tenant's")).into());
    }
    let filter =
        ProofFilter { subject: call.parameter("subject").optional(Field::artifact)?, ..Default::default() };
    let size = match call.text("page_size")? {
        "" => Some(DEFAULT_PAGE_SIZE),
        text => text.parse().ok().filter(|size| (1..=MAX_PAGE_SIZE).contains(size)),
    };
    let size =
        size.ok_or_else(|| Problem::invalid("page_size", format!("must be from 1 to {MAX_PAGE_SIZE}")))?;
    let after = Some(call.text("page_token")?).filter(|text| !text.is_empty()).map(str::parse).transpose();
    let after = after.map_err(|_| Problem::invalid("page_token", "is not from an earlier page"))?;
    let page =
        store.list_proofs(tenant, filter, PageRequest { after: after.unwrap_or_default(), size }).await?;
    let summarise = move || page.items.into_iter().map(summary).collect::<Vec<_>>();
    let summaries = tokio::task::spawn_blocking(summarise).await.map_err(Problem::internal)?;
    with_header(json(StatusCode::OK, &summaries)?, NEXT_PAGE_TOKEN, page.next.map(|next| next.to_string()))
}

pub async fn bundle(store: &Arc<Store>, call: &Call) -> Result<Response<Body>, Problem> {
    let auditor = Auditor::new(store, &call.operator)?;
    let (size, chunks) = replay::download(auditor, run_id(call, "runId")?, call.text("type")?).await?;
    let frames =
        chunks.map(|chunk| chunk.map(|bytes| Frame::data(Bytes::from(bytes))).map_err(tonic::Status::from));
    let response = Response::builder()
        .header(CONTENT_TYPE, "application/zstd")
        .header(CONTENT_LENGTH, size)
        .header(CACHE_CONTROL, "no-store");
    response.body(Body::new(StreamBody::new(frames))).map_err(Problem::internal)
}

pub async fn diff(store: &Arc<Store>, call: &Call) -> Answer {
    let auditor = Auditor::new(store, &call.operator)?;
    json(StatusCode::OK, &auditor.diff(run_id(call, "runIdA")?, run_id(call, "runIdB")?).await?)
}

fn run_id(call: &Call, name: &str) -> Result<Uuid, Problem> {
    call.text(name)?.parse().map_err(|_| Problem::invalid(name, "must be a run's id, which is a UUID"))
}

fn summary(record: ProofRecord) -> ReplayProofSummary {
    let proof = replay::opened(&record).ok();
    ReplayProofSummary {
        proof_id: record.proof_id.to_string(),
        run_id: record.run_id.to_string(),
        subject: record.subject.to_string(),
        input_root_digest: proof.as_ref().map(|proof| proof.input_digest.root_digest.to_string()),
        output_digest: proof.map(|proof| proof.output_digest),
        signed_at: record.signed_at.to_string(),
        signed_by: record.signed_by.to_string(),
        uploaded_by: record.uploaded_by,
    }
}

fn with_header(mut response: Response<String>, name: HeaderName, value: Option<String>) -> Answer {
    if let Some(value) = value {
        response.headers_mut().insert(name, HeaderValue::try_from(value).map_err(Problem::internal)?);
    }
    Ok(response)
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Replay(ReplayError { code, detail }) => {
                let status = match code {
                    Code::ProofNotFound | Code::BundleNotFound => StatusCode::NOT_FOUND,
                    Code::Forbidden => StatusCode::FORBIDDEN,
                    // The request is sound, and what is stored is not.
                    _ => StatusCode::CONFLICT,
                };
                Self::new(status, detail).with_code(Some(code))
            }
            Failure::Invalid(field, complaint) => Self::invalid(field, complaint),
            Failure::Conflict(_) => Self::new(StatusCode::CONFLICT, failure),
            Failure::Busy => Self::too_many(failure, 60),
            Failure::Store(error) => error.into(),
        }
    }
}
