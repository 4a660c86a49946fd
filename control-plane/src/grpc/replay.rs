//! `ReplayService`.

use std::pin::Pin;
use std::time::Duration;

use execproof_evidence::text::quoted;
use execproof_policy::replay::{Bundle, Code};
use execproof_proto::v1::replay_service_server::ReplayService;
use execproof_proto::v1::upload_proof_request::Part;
use execproof_proto::v1::{self, UploadProofRequest};
use execproof_proto::{timestamp_from_wire, timestamp_to_wire};
use tokio_stream::{Stream, StreamExt};
use tonic::{Request, Response, Status, Streaming};
use uuid::Uuid;

use super::guard::caller;
use super::{Api, wire};
use crate::access::Operator;
use crate::limits::MAX_REPLAY_BUNDLE_BYTES;
use crate::replay::{self, Auditor, Failure, Upload};
use crate::store::{ProofFilter, ProofRecord, Verification};

/// An upload holds a turn, so it may neither stall nor trickle for ever.
const MAX_STALL: Duration = Duration::from_secs(60);
const MAX_UPLOAD_TIME: Duration = Duration::from_mins(15);

#[tonic::async_trait]
impl ReplayService for Api {
    type DownloadBundleStream =
        Pin<Box<dyn Stream<Item = Result<v1::DownloadBundleResponse, Status>> + Send>>;

    async fn upload_proof(
        &self,
        request: Request<Streaming<UploadProofRequest>>,
    ) -> Result<Response<v1::UploadProofResponse>, Status> {
        let operator: Operator = caller(&request)?;
        let mut parts = request.into_inner();
        let Some(Part::Proof(signed)) = next_part(&mut parts).await? else {
            return Err(wire::invalid("the first message must be the proof"));
        };
        let upload = Upload::begin(&self.store, &operator, signed).await?;
        let sizes = Bundle::BOTH.map(|bundle| upload.proof.bundles.of(bundle).size);
        if sizes[0].saturating_add(sizes[1]) > MAX_REPLAY_BUNDLE_BYTES {
            let limit = MAX_REPLAY_BUNDLE_BYTES >> 20;
            return Err(wire::invalid(format!(
                "the server keeps bundles of {limit} MiB together; give only the feeds that the SBOM needs"
            )));
        }
        let bundles = tokio::time::timeout(MAX_UPLOAD_TIME, receive(&mut parts, sizes)).await;
        let bundles =
            bundles.map_err(|_| Status::deadline_exceeded("the bundles took too long to arrive"))??;
        let created = upload.finish(self.store.clone(), operator, bundles).await?;
        Ok(Response::new(v1::UploadProofResponse { created }))
    }

    async fn get_proof(
        &self,
        request: Request<v1::GetProofRequest>,
    ) -> Result<Response<v1::GetProofResponse>, Status> {
        let tenant = self.auditor(&request)?.tenant;
        let v1::GetProofRequest { snapshot, subject, at } = request.into_inner();
        if snapshot.is_empty() && subject.is_empty() {
            return Err(wire::invalid("give a snapshot or a subject"));
        }
        let filter = ProofFilter {
            run: snapshot.parse().ok(),
            input_root: snapshot.parse().ok(),
            subject: wire::optional(&subject)?,
            signed_until: at.map(timestamp_from_wire),
        };
        let is_nobodys = !snapshot.is_empty() && filter.run.is_none() && filter.input_root.is_none();
        let found = if is_nobodys { None } else { self.store.find_proof(tenant, filter).await? };
        let record = found.ok_or_else(|| {
            let wanted = [
                (!snapshot.is_empty()).then(|| format!(" known as {}", quoted(&snapshot))),
                filter.subject.map(|subject| format!(" about {subject}")),
                filter.signed_until.map(|time| format!(" signed by {time}")),
            ];
            let wanted: String = wanted.into_iter().flatten().collect();
            Failure::from(Code::ProofNotFound.because(format!("there is no proof{wanted}")))
        })?;
        Ok(Response::new(v1::GetProofResponse { proof: Some(record.into()) }))
    }

    async fn list_proofs(
        &self,
        request: Request<v1::ListProofsRequest>,
    ) -> Result<Response<v1::ListProofsResponse>, Status> {
        let (tenant, request) = (self.auditor(&request)?.tenant, request.into_inner());
        let filter = ProofFilter { subject: wire::optional(&request.subject)?, ..Default::default() };
        let page = self
            .store
            .list_proofs(tenant, filter, wire::page_request(request.page_size, &request.page_token)?)
            .await?;
        Ok(Response::new(v1::ListProofsResponse {
            proofs: page.items.into_iter().map(Into::into).collect(),
            next_page_token: wire::page_token(page.next),
        }))
    }

    async fn download_bundle(
        &self,
        request: Request<v1::DownloadBundleRequest>,
    ) -> Result<Response<Self::DownloadBundleStream>, Status> {
        let (auditor, request) = (self.auditor(&request)?, request.into_inner());
        let (_, chunks) = replay::download(auditor, run_id(&request.run_id)?, &request.r#type).await?;
        Ok(Response::new(Box::pin(chunks.map(|chunk| Ok(v1::DownloadBundleResponse { data: chunk? })))))
    }

    async fn verify_proof(
        &self,
        request: Request<v1::VerifyProofRequest>,
    ) -> Result<Response<v1::VerifyProofResponse>, Status> {
        let (auditor, request) = (self.auditor(&request)?, request.into_inner());
        let (_, entry) =
            auditor.verify(run_id(&request.run_id)?, request.full, &request.correlation_id).await?;
        Ok(Response::new(v1::VerifyProofResponse { verification: Some(entry.into()) }))
    }

    async fn list_verifications(
        &self,
        request: Request<v1::ListVerificationsRequest>,
    ) -> Result<Response<v1::ListVerificationsResponse>, Status> {
        let (auditor, request) = (self.auditor(&request)?, request.into_inner());
        let proof = auditor.find(run_id(&request.run_id)?).await?.proof_id;
        let wanted = wire::page_request(request.page_size, &request.page_token)?;
        let page = self.store.list_verifications(auditor.tenant, proof, wanted).await?;
        Ok(Response::new(v1::ListVerificationsResponse {
            verifications: page.items.into_iter().map(Into::into).collect(),
            next_page_token: wire::page_token(page.next),
        }))
    }
}

impl Api {
    fn auditor(&self, request: &Request<impl Sized>) -> Result<Auditor, Status> {
        Ok(Auditor::new(&self.store, &caller(request)?)?)
    }
}

fn run_id(text: &str) -> Result<Uuid, Status> {
    text.parse().map_err(|_| wire::invalid(format!("{} is not a run's id", quoted(text))))
}

async fn next_part(parts: &mut Streaming<UploadProofRequest>) -> Result<Option<Part>, Status> {
    let stalled = |_| Status::deadline_exceeded("the request stalled; close its stream after the last piece");
    let message = tokio::time::timeout(MAX_STALL, parts.message()).await.map_err(stalled)??;
    message.map(|message| message.part.ok_or_else(|| wire::invalid("a message is empty"))).transpose()
}

async fn receive(parts: &mut Streaming<UploadProofRequest>, sizes: [u64; 2]) -> Result<[Vec<u8>; 2], Status> {
    let mut bundles = sizes.map(|size| Vec::with_capacity(size as usize));
    while let Some(part) = next_part(parts).await? {
        let (bundle, data) = match part {
            Part::InputData(data) => (Bundle::Input, data),
            Part::OutputData(data) => (Bundle::Output, data),
            Part::Proof(_) => return Err(wire::invalid("after the proof come only its bundles")),
        };
        let bytes = &mut bundles[bundle as usize];
        if (bytes.len() + data.len()) as u64 > sizes[bundle as usize] {
            let cause = format!("{} is longer than the proof says", bundle.file_name());
            return Err(Failure::from(Code::BundleMismatch.because(cause)).into());
        }
        bytes.extend(data);
    }
    Ok(bundles)
}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        let message = failure.to_string();
        match failure {
            Failure::Replay(error) => match error.code {
                Code::ProofNotFound | Code::BundleNotFound => Self::not_found(message),
                Code::Forbidden => Self::permission_denied(message),
                Code::EngineMismatch => Self::failed_precondition(message),
                _ => Self::invalid_argument(message),
            },
            Failure::Invalid(..) => Self::invalid_argument(message),
            Failure::Conflict(_) => Self::already_exists(message),
            Failure::Busy => Self::resource_exhausted(message),
            Failure::Store(error) => error.into(),
        }
    }
}

impl From<ProofRecord> for v1::StoredProof {
    fn from(record: ProofRecord) -> Self {
        Self {
            run_id: record.run_id.to_string(),
            proof: Some(record.signed),
            uploaded_by: record.uploaded_by,
            uploaded_at: Some(timestamp_to_wire(record.created_at)),
        }
    }
}

impl From<Verification> for v1::ProofVerification {
    fn from(entry: Verification) -> Self {
        Self {
            verification_id: entry.id.to_string(),
            correlation_id: entry.correlation_id,
            full: entry.full,
            failure_reason: entry.failure.unwrap_or_default(),
            duration_ms: entry.duration_ms,
            verified_at: Some(timestamp_to_wire(entry.verified_at)),
            verified_by: entry.verified_by,
        }
    }
}
