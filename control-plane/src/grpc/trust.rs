//! `TrustService`: the trust root, its rotation, and revocations.

use execproof_evidence::Timestamp;
use execproof_evidence::text::quoted;
use execproof_evidence::trust::MAX_ROOTS;
use execproof_proto::v1::trust_service_server::TrustService;
use execproof_proto::v1::{
    GetTrustRootRequest, GetTrustRootResponse, RevokeAgentRequest, RevokeAgentResponse, RotateRootRequest,
    RotateRootResponse,
};
use execproof_proto::{timestamp_from_wire, timestamp_to_wire};
use tonic::{Request, Response, Status};

use super::guard::caller;
use super::{Api, wire};
use crate::access::Operator;
use crate::ids::AgentId;

#[tonic::async_trait]
impl TrustService for Api {
    async fn get_trust_root(
        &self,
        request: Request<GetTrustRootRequest>,
    ) -> Result<Response<GetTrustRootResponse>, Status> {
        let Operator { tenant, .. } = caller(&request)?;
        let trust = self.replica.trust.refresh(tenant).await.map_err(wire::unavailable)?;
        Ok(Response::new(GetTrustRootResponse { pem: trust.pem.clone() }))
    }

    async fn rotate_root(
        &self,
        request: Request<RotateRootRequest>,
    ) -> Result<Response<RotateRootResponse>, Status> {
        let Operator { tenant, .. } = caller(&request)?;
        let digest = self
            .store
            .rotate_root(tenant, MAX_ROOTS as u32, caller(&request)?, crate::now())
            .await?
            .ok_or_else(|| {
                Status::failed_precondition(format!("a trust root holds at most {MAX_ROOTS} roots"))
            })?;
        tracing::info!(%digest, "made a new root");
        self.replica.apply_own_change().await;
        Ok(Response::new(RotateRootResponse { root_digest: digest.to_string() }))
    }

    async fn revoke_agent(
        &self,
        request: Request<RevokeAgentRequest>,
    ) -> Result<Response<RevokeAgentResponse>, Status> {
        let Operator { tenant, .. } = caller(&request)?;
        let by = caller(&request)?;
        let (RevokeAgentRequest { agent_id, from }, now) = (request.into_inner(), crate::now());
        // A revocation list counts in seconds. Rounding "now" up spares what arrived a moment ago.
        let second = |time: Timestamp, later: i64| {
            Timestamp::from_unix_millis((time.unix_millis() / 1000 + later) * 1000)
        };
        let from = match from.map(timestamp_from_wire) {
            Some(from) if from > now => {
                return Err(wire::invalid(format!(
                    "{from} is in the future; leave the time out to revoke from now on"
                )));
            }
            Some(from) => second(from, 0),
            None => second(now, 1),
        };
        let agent = AgentId(agent_id);
        let revocation =
            self.store.revoke_agent(tenant, agent.clone(), from, by, now).await?.ok_or_else(|| {
                Status::not_found(format!(
                    "there is no agent {}; `execproof agent list` shows their ids",
                    quoted(&agent.0)
                ))
            })?;
        tracing::warn!(%agent, from = %revocation.from, marked = revocation.marked, "revoked an agent");
        self.replica.apply_own_change().await;
        Ok(Response::new(RevokeAgentResponse {
            revoked_from: Some(timestamp_to_wire(revocation.from)),
            marked: revocation.marked,
            clones: revocation.clones.into_iter().map(|clone| clone.0).collect(),
        }))
    }
}
