//! The routes under `/records`.

use std::sync::Arc;

use execproof_evidence::graph::{Node, Record};
use execproof_policy::MAX_DOCUMENT_BYTES;
use hyper::StatusCode;
use hyper::body::Incoming;
use hyper::http::request::Parts;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value};

use super::call::Call;
use super::problem::Problem;
use super::{Answer, body, json};
use crate::limits::{DEFAULT_PAGE_SIZE, DOCUMENT_TIMEOUT, MAX_PAGE_SIZE};
use crate::records::{self, Upload};
use crate::store::{self, PageRequest, Store};

/// What a document added.
#[derive(Debug, Serialize, JsonSchema)]
pub struct AddedDocument {
    /// For people, such as `CycloneDX JSON 1.6`.
    format: String,
    /// What the document lists, such as `component` or `statement`.
    item: String,
    item_count: u64,
    /// The artifacts that its records hang on, up to 1,000.
    artifact_ids: Vec<String>,
    /// Up to 1,000.
    record_ids: Vec<String>,
    record_count: u64,
    /// Those that were not stored before.
    new_record_count: u64,
    /// The ids of the keys that verified an attestation.
    verified_by: Vec<String>,
    warnings: Vec<String>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct StoredRecord {
    id: String,
    /// The evidence record. A payload over 64 KiB is only named, by `externalPayloadCid`.
    #[schemars(with = "Map<String, Value>")]
    record: Record,
    /// The node that it is about.
    #[schemars(with = "Map<String, Value>")]
    subject: Node,
    received_at: String,
    /// It holds an attestation of a revoked agent, and is in no new graph.
    revoked: bool,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct RecordPage {
    records: Vec<StoredRecord>,
    /// Null on the last page.
    next_page_token: Option<String>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct Existence {
    exists: bool,
}

impl From<store::StoredRecord> for StoredRecord {
    fn from(store::StoredRecord { record, subject, received_at, revoked }: store::StoredRecord) -> Self {
        Self { id: record.id().to_string(), record, subject, received_at: received_at.to_string(), revoked }
    }
}

pub async fn post(store: &Arc<Store>, call: &Call, head: &Parts, body: &mut Incoming) -> Answer {
    let keys = Vec::from_iter(Some(call.text("key")?).filter(|key| !key.is_empty()));
    let upload = Upload::begin(store, &call.operator, call.text("artifact")?, &keys).await?;
    let added =
        upload.finish(body::read_within(head, body, MAX_DOCUMENT_BYTES, DOCUMENT_TIMEOUT).await?).await?;
    let status = if added.new_record_count > 0 { StatusCode::CREATED } else { StatusCode::OK };
    let answer = AddedDocument {
        format: added.format,
        item: added.item,
        item_count: added.item_count,
        artifact_ids: added.artifact_ids,
        record_ids: added.record_ids,
        record_count: added.record_count,
        new_record_count: added.new_record_count,
        verified_by: added.verified_by,
        warnings: added.warnings,
    };
    json(status, &answer)
}

pub async fn list(store: &Store, call: &Call) -> Answer {
    let size = match call.text("page_size")? {
        "" => DEFAULT_PAGE_SIZE,
        size => (size.parse().ok().filter(|size| (1..=MAX_PAGE_SIZE).contains(size)))
            .ok_or_else(|| Problem::invalid("page_size", format!("must be from 1 to {MAX_PAGE_SIZE}")))?,
    };
    let after = match call.text("page_token")? {
        "" => Default::default(),
        token => token.parse().map_err(|_| Problem::invalid("page_token", "is not from an earlier page"))?,
    };
    let filter = records::filter(store, &call.operator, call.text("subject")?, call.text("type")?).await?;
    let page = store.list_records(call.operator.tenant, filter, PageRequest { after, size }).await?;
    let records = page.items.into_iter().map(StoredRecord::from).collect();
    json(StatusCode::OK, &RecordPage { records, next_page_token: page.next.map(|next| next.to_string()) })
}

pub async fn exists(store: &Store, call: &Call) -> Answer {
    let conditions = [call.text("id")?, call.text("subject")?, call.text("type")?];
    json(StatusCode::OK, &Existence { exists: records::exists(store, &call.operator, conditions).await? })
}

pub async fn get(store: &Store, call: &Call) -> Answer {
    json(StatusCode::OK, &StoredRecord::from(records::get(store, &call.operator, call.text("id")?).await?))
}

pub async fn payload(store: &Store, call: &Call) -> Answer {
    let stored = records::get(store, &call.operator, call.text("id")?).await?;
    let payload = store.payload(call.operator.tenant, &stored.record).await?;
    let mut response = super::respond(StatusCode::OK, "application/json", String::new());
    // With no line end, so that the body has the payload's digest.
    *response.body_mut() = String::from_utf8(payload).map_err(Problem::internal)?;
    Ok(response)
}
