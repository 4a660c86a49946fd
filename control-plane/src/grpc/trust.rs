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

/// What an agent's open config stream must hear of.
#[derive(Debug, Clone)]
pub(super) enum Notice {
    Revoked(AgentId),
    NewRoot,
}

#[tonic::async_trait]
impl TrustService for Api {
    async fn get_trust_root(
        &self,
        _: Request<GetTrustRootRequest>,
    ) -> Result<Response<GetTrustRootResponse>, Status> {
        Ok(Response::new(GetTrustRootResponse { pem: self.trust.current().pem.clone() }))
    }

    async fn rotate_root(
        &self,
        request: Request<RotateRootRequest>,
    ) -> Result<Response<RotateRootResponse>, Status> {
        let (Operator { tenant, .. }, api) = (caller(&request)?, self.clone());
        to_the_end(async move {
            let digest =
                api.store.rotate_root(tenant, MAX_ROOTS as u32, crate::now()).await?.ok_or_else(|| {
                    Status::failed_precondition(format!("a trust root holds at most {MAX_ROOTS} roots"))
                })?;
            tracing::info!(%digest, "made a new root");
            api.announce(Notice::NewRoot).await?;
            Ok(RotateRootResponse { root_digest: digest.to_string() })
        })
        .await
    }

    async fn revoke_agent(
        &self,
        request: Request<RevokeAgentRequest>,
    ) -> Result<Response<RevokeAgentResponse>, Status> {
        let (Operator { tenant, .. }, api) = (caller(&request)?, self.clone());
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
        to_the_end(async move {
            let agent = AgentId(agent_id);
            let revocation =
                api.store.revoke_agent(tenant, agent.clone(), from, now).await?.ok_or_else(|| {
                    Status::not_found(format!(
                        "there is no agent {}; `execproof agent list` shows their ids",
                        quoted(&agent.0)
                    ))
                })?;
            tracing::warn!(%agent, from = %revocation.from, marked = revocation.marked, "revoked an agent");
            api.announce(Notice::Revoked(agent)).await?;
            Ok(RevokeAgentResponse {
                revoked_from: Some(timestamp_to_wire(revocation.from)),
                marked: revocation.marked,
            })
        })
        .await
    }
}

impl Api {
    async fn announce(&self, notice: Notice) -> Result<(), Status> {
        let refreshed = self.trust.refresh().await;
        // No agent may be connected.
        let _ = self.notices.send(notice);
        refreshed.map(drop).map_err(wire::internal)
    }
}

/// A caller that hangs up must not leave a change stored and unannounced.
async fn to_the_end<T: Send + 'static>(
    work: impl Future<Output = Result<T, Status>> + Send + 'static,
) -> Result<Response<T>, Status> {
    tokio::spawn(work).await.map_err(wire::internal)?.map(Response::new)
}
