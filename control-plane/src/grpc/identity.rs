//! `IdentityService`: one agent is one host, and a copy becomes an agent of its own.

use execproof_evidence::text::printable;
use execproof_proto::v1::identity_service_server::IdentityService;
use execproof_proto::v1::{
    ClaimIdentityRequest, ClaimIdentityResponse, EnrollCloneRequest, EnrollCloneResponse,
};
use tonic::{Request, Response, Status};

use super::guard::caller;
use super::{Api, enrollment, wire};
use crate::store::{AgentIdentity, Claim, Mark};

const MARK_BYTES: usize = 16;
const MAX_GENERATION: u64 = 1 << 53;

#[tonic::async_trait]
impl IdentityService for Api {
    async fn claim_identity(
        &self,
        request: Request<ClaimIdentityRequest>,
    ) -> Result<Response<ClaimIdentityResponse>, Status> {
        let AgentIdentity { id: agent, .. } = caller(&request)?;
        let ClaimIdentityRequest { generation, mark, next_mark } = request.into_inner();
        if generation > MAX_GENERATION
            || [&mark, &next_mark].iter().any(|mark| ![0, MARK_BYTES].contains(&mark.len()))
        {
            return Err(wire::invalid(format!(
                "a mark has {MARK_BYTES} bytes or none, and a generation is at most 2^53"
            )));
        }
        let held = Mark { generation: generation.cast_signed(), value: mark };
        let next = if next_mark.is_empty() {
            held.clone()
        } else {
            Mark { generation: held.generation + 1, value: next_mark }
        };
        let Some(mut certificate) =
            self.store.claim_identity(Claim { agent: agent.clone(), held, next }).await?
        else {
            tracing::warn!(%agent, "a copy of an agent called");
            return Ok(Response::new(ClaimIdentityResponse { is_copy: true, certificate: Vec::new() }));
        };
        if let Some(renewed) =
            self.authority.renew_agent(&agent, &certificate, crate::now()).map_err(wire::internal)?
        {
            self.store.set_tls_certificate(agent.clone(), renewed.clone()).await?;
            tracing::info!(%agent, "renewed an agent's certificate");
            certificate = renewed;
        }
        Ok(Response::new(ClaimIdentityResponse { is_copy: false, certificate }))
    }

    async fn enroll_clone(
        &self,
        request: Request<EnrollCloneRequest>,
    ) -> Result<Response<EnrollCloneResponse>, Status> {
        let parent: AgentIdentity = caller(&request)?;
        let request =
            request.into_inner().enrollment.ok_or_else(|| wire::invalid("enrollment is missing"))?;
        let (applicant, cloned_from) = (self.applicant(request)?, parent.id.clone());
        let hostname = printable(&applicant.host.hostname).into_owned();
        let enrolled =
            self.store.enroll_clone(parent, applicant, crate::now()).await?.map_err(|refusal| {
                tracing::warn!(%cloned_from, %hostname, %refusal, "refused to enrol a clone");
                enrollment::status(&refusal)
            })?;
        tracing::info!(agent = %enrolled.agent.id, %cloned_from, %hostname, "enrolled a clone");
        Ok(Response::new(EnrollCloneResponse { enrollment: Some(self.welcome(enrolled).await?) }))
    }
}
