//! `RecordService`.

use std::vec::IntoIter;

use execproof_policy::MAX_DOCUMENT_BYTES;
use execproof_proto::timestamp_to_wire;
use execproof_proto::v1::record_service_server::RecordService;
use execproof_proto::v1::{
    self, GetRecordRequest, GetRecordResponse, ListRecordsRequest, ListRecordsResponse, PutRecordsRequest,
    PutRecordsResponse, RecordExistsRequest, RecordExistsResponse,
};
use tokio::time::timeout;
use tokio_stream::Iter;
use tonic::{Request, Response, Status, Streaming};

use super::guard::caller;
use super::{Api, wire};
use crate::access::Operator;
use crate::limits::{DOCUMENT_TIMEOUT, PART_BYTES};
use crate::records::{self, Upload};
use crate::store::StoredRecord;

#[tonic::async_trait]
impl RecordService for Api {
    type GetRecordStream = Iter<IntoIter<Result<GetRecordResponse, Status>>>;

    async fn put_records(
        &self,
        request: Request<Streaming<PutRecordsRequest>>,
    ) -> Result<Response<PutRecordsResponse>, Status> {
        let operator: Operator = caller(&request)?;
        let mut parts = request.into_inner();
        let late = |_| {
            let limit = DOCUMENT_TIMEOUT.as_secs();
            Status::deadline_exceeded(format!("the document took more than {limit} seconds to arrive"))
        };
        let first = timeout(DOCUMENT_TIMEOUT, parts.message()).await.map_err(late)??.unwrap_or_default();
        let PutRecordsRequest { artifact, public_keys, size_bytes, data: mut document } = first;
        if size_bytes > MAX_DOCUMENT_BYTES as u64 {
            return Err(wire::invalid(format!("the file is larger than {} MiB", MAX_DOCUMENT_BYTES >> 20)));
        }
        let upload = Upload::begin(&self.store, &operator, &artifact, &public_keys).await?;
        let receive = async {
            while document.len() as u64 <= size_bytes
                && let Some(part) = parts.message().await?
            {
                document.extend(part.data);
            }
            Ok::<_, Status>(())
        };
        timeout(DOCUMENT_TIMEOUT, receive).await.map_err(late)??;
        // A cancelled stream can look like one that ended, and half a tag-value SBOM still parses.
        if document.len() as u64 != size_bytes {
            return Err(wire::invalid(format!("size_bytes is {size_bytes}, and {} came", document.len())));
        }
        Ok(Response::new(upload.finish(document).await?))
    }

    async fn get_record(
        &self,
        request: Request<GetRecordRequest>,
    ) -> Result<Response<Self::GetRecordStream>, Status> {
        let operator: Operator = caller(&request)?;
        let stored = records::get(&self.store, &operator, &request.get_ref().id).await?;
        let mut answers =
            vec![Ok(GetRecordResponse { record: Some(to_wire(&stored)?), payload: Vec::new() })];
        if stored.record.external_payload_cid().is_some() {
            let payload = self.store.payload(operator.tenant, &stored.record).await?;
            let part = |data: &[u8]| GetRecordResponse { record: None, payload: data.to_vec() };
            answers.extend(payload.chunks(PART_BYTES).map(part).map(Ok));
        }
        Ok(Response::new(tokio_stream::iter(answers)))
    }

    async fn record_exists(
        &self,
        request: Request<RecordExistsRequest>,
    ) -> Result<Response<RecordExistsResponse>, Status> {
        let operator: Operator = caller(&request)?;
        let RecordExistsRequest { id, subject, evidence_type } = request.get_ref();
        let exists = records::exists(&self.store, &operator, [id, subject, evidence_type]).await?;
        Ok(Response::new(RecordExistsResponse { exists }))
    }

    async fn list_records(
        &self,
        request: Request<ListRecordsRequest>,
    ) -> Result<Response<ListRecordsResponse>, Status> {
        let operator: Operator = caller(&request)?;
        let request = request.into_inner();
        let page = wire::page_request(request.page_size, &request.page_token)?;
        let filter =
            records::filter(&self.store, &operator, &request.subject, &request.evidence_type).await?;
        let page = self.store.list_records(operator.tenant, filter, page).await?;
        Ok(Response::new(ListRecordsResponse {
            records: page.items.iter().map(to_wire).collect::<Result<_, _>>()?,
            next_page_token: wire::page_token(page.next),
        }))
    }
}

fn to_wire(stored: &StoredRecord) -> Result<v1::StoredRecord, Status> {
    Ok(v1::StoredRecord {
        id: stored.record.id().to_string(),
        record: serde_json::to_vec(&stored.record).map_err(wire::internal)?,
        subject: serde_json::to_vec(&stored.subject).map_err(wire::internal)?,
        received_at: Some(timestamp_to_wire(stored.received_at)),
        revoked: stored.revoked,
    })
}
