//! `FleetService`: tokens, and reports on the agents.

use std::num::NonZeroU32;
use std::time::Duration;

use execproof_proto::access::{Context, JoinToken, Secret, Server};
use execproof_proto::timestamp_to_wire;
use execproof_proto::v1::fleet_service_server::FleetService;
use execproof_proto::v1::{
    self, Agent, CreateApiTokenRequest, CreateApiTokenResponse, CreateJoinTokenRequest,
    CreateJoinTokenResponse, GetRolloutRequest, GetRolloutResponse, ListAgentsRequest, ListAgentsResponse,
    ListTokensRequest, ListTokensResponse, RevokeTokenRequest, RevokeTokenResponse,
};
use tonic::{Request, Response, Status};

use super::guard::caller;
use super::{Api, tokens, wire};
use crate::access::{Operator, Role};
use crate::fleet::Rollout;
use crate::ids::SecretHash;
use crate::limits::MAX_PAGE_SIZE;
use crate::store::{AgentFilter, AgentRecord, Cursor, Grant, PageRequest, Token};

#[tonic::async_trait]
impl FleetService for Api {
    async fn create_join_token(
        &self,
        request: Request<CreateJoinTokenRequest>,
    ) -> Result<Response<CreateJoinTokenResponse>, Status> {
        let CreateJoinTokenRequest { environment, lifetime, max_uses, name } = request.get_ref().clone();
        let environment = wire::scope(&caller(&request)?, &environment)?.environment;
        let grant = Grant::Join { max_uses: NonZeroU32::new(max_uses) };
        let (token, secret) = tokens::mint(grant, Some(environment), name, lifetime, crate::now())?;
        self.store_token(&request, &token, &secret).await?;
        Ok(Response::new(CreateJoinTokenResponse {
            id: token.id,
            token: JoinToken { server: Server::clone(&self.server), secret }.reveal(),
            expires_at: token.expires_at.map(timestamp_to_wire),
        }))
    }

    async fn create_api_token(
        &self,
        request: Request<CreateApiTokenRequest>,
    ) -> Result<Response<CreateApiTokenResponse>, Status> {
        let wanted = request.get_ref();
        let environment = wire::optional(&wanted.environment)?;
        let role = match wanted.role() {
            v1::Role::Unspecified => return Err(wire::invalid("role must be admin, reader or ingest")),
            // An admin can make tokens, so the limit would not hold.
            v1::Role::Admin if environment.is_some() => {
                return Err(wire::invalid(
                    "an admin token opens every environment; leave the environment out",
                ));
            }
            v1::Role::Admin => Role::Admin,
            v1::Role::Reader => Role::Reader,
            v1::Role::Ingest => Role::Ingest,
        };
        let (token, secret) =
            tokens::mint(Grant::Role(role), environment, wanted.name.clone(), wanted.lifetime, crate::now())?;
        self.store_token(&request, &token, &secret).await?;
        Ok(Response::new(CreateApiTokenResponse {
            id: token.id,
            token: secret.0.clone(),
            context: Context { server: Server::clone(&self.server), secret }.reveal(),
            expires_at: token.expires_at.map(timestamp_to_wire),
        }))
    }

    async fn list_tokens(
        &self,
        request: Request<ListTokensRequest>,
    ) -> Result<Response<ListTokensResponse>, Status> {
        let (Operator { tenant, .. }, request) = (caller(&request)?, request.into_inner());
        let page = wire::page_request(request.page_size, &request.page_token)?;
        let page = self.store.list_tokens(tenant, (!request.include_ended).then(crate::now), page).await?;
        let tokens = page.items.into_iter().map(tokens::to_wire).collect();
        Ok(Response::new(ListTokensResponse { tokens, next_page_token: wire::page_token(page.next) }))
    }

    async fn revoke_token(
        &self,
        request: Request<RevokeTokenRequest>,
    ) -> Result<Response<RevokeTokenResponse>, Status> {
        let (Operator { tenant, .. }, by) = (caller(&request)?, caller(&request)?);
        let id = wire::name("id", request.into_inner().id)?.unwrap_or_default();
        // What was given is not repeated, since it may be the secret.
        let record = self.store.revoke_token(tenant, id, by, crate::now()).await?.ok_or_else(|| {
            Status::not_found("there is no token with that id; `execproof token list` shows their ids")
        })?;
        tracing::warn!(id = %record.token.id, "revoked a token");
        Ok(Response::new(RevokeTokenResponse { token: Some(tokens::to_wire(record)) }))
    }

    async fn list_agents(
        &self,
        request: Request<ListAgentsRequest>,
    ) -> Result<Response<ListAgentsResponse>, Status> {
        let operator: Operator = caller(&request)?;
        let request = request.into_inner();
        let silent_for = request.silent_for.map(Duration::try_from).transpose();
        let silent_for = silent_for.map_err(|_| wire::invalid("silent_for must not be negative"))?;
        let filter = AgentFilter {
            environment: operator.narrow(wire::optional(&request.environment)?)?,
            host: wire::name("host", request.host)?,
            failing: request.failing,
            silent_since: silent_for.map(|time| crate::now().minus(time)),
        };
        let page = wire::page_request(request.page_size, &request.page_token)?;
        let page = self.store.list_agents(operator.tenant, filter, page).await?;
        let agents = page.items.into_iter().map(|record| self.describe(record)).collect();
        Ok(Response::new(ListAgentsResponse { agents, next_page_token: wire::page_token(page.next) }))
    }

    async fn get_rollout(
        &self,
        request: Request<GetRolloutRequest>,
    ) -> Result<Response<GetRolloutResponse>, Status> {
        let operator: Operator = caller(&request)?;
        let GetRolloutRequest { environment, version, counts_only } = request.into_inner();
        let scope = wire::scope(&operator, &environment)?;
        let (share, newest) = self.store.config_reach(&scope, version).await??;
        if counts_only {
            return Ok(Response::new(self.store.count_agents(&scope, share, version..=newest).await?));
        }
        let filter = AgentFilter { environment: Some(scope.environment), ..AgentFilter::default() };
        let (mut rollout, mut outside_share) = (Rollout::new(version, newest), 0);
        let mut next = Some(Cursor::default());
        while let Some(after) = next {
            let page = PageRequest { after, size: MAX_PAGE_SIZE };
            let page = self.store.list_agents(operator.tenant, filter.clone(), page).await?;
            for agent in page.items.into_iter().filter(|agent| agent.revoked_from.is_none()) {
                if share.covers(&agent.id) {
                    rollout.add(&agent.host.hostname, agent.connected, agent.status);
                } else {
                    outside_share += 1;
                }
            }
            next = page.next;
        }
        Ok(Response::new(GetRolloutResponse { outside_share, ..rollout.finish() }))
    }
}

impl Api {
    async fn store_token(
        &self,
        request: &Request<impl Sync>,
        token: &Token,
        secret: &Secret,
    ) -> Result<(), Status> {
        let (Operator { tenant, .. }, by) = (caller(request)?, caller(request)?);
        self.store.add_token(tenant, token.clone(), SecretHash::of(&secret.0), by, crate::now()).await?;
        tracing::info!(id = %token.id, grant = ?token.grant, "made a token");
        Ok(())
    }

    fn describe(&self, record: AgentRecord) -> Agent {
        let connected = record.connected;
        // An open stream is contact: keep-alive pings would have ended it otherwise.
        let last_contact = if connected { crate::now() } else { record.last_contact };
        Agent {
            id: record.id.0,
            environment: record.environment.into(),
            host: Some(record.host),
            connected,
            enrolled_at: Some(timestamp_to_wire(record.enrolled_at)),
            last_contact: Some(timestamp_to_wire(last_contact)),
            status: record.status,
            cloned_from: record.cloned_from.unwrap_or_default(),
            identity_key: record.identity_key.to_pem(),
            revoked_from: record.revoked_from.map(timestamp_to_wire),
        }
    }
}
