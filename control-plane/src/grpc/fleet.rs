//! `FleetService`: admitting agents and reporting on them.

use std::num::NonZeroU32;
use std::time::Duration;

use execproof_proto::access::{Context, JoinToken, Server};
use execproof_proto::timestamp_to_wire;
use execproof_proto::v1::fleet_service_server::FleetService;
use execproof_proto::v1::{
    self, Agent, CreateApiTokenRequest, CreateApiTokenResponse, CreateJoinTokenRequest,
    CreateJoinTokenResponse, GetRolloutRequest, GetRolloutResponse, ListAgentsRequest, ListAgentsResponse,
};
use tonic::{Request, Response, Status};

use super::guard::caller;
use super::{Api, wire};
use crate::access::{Operator, Role};
use crate::fleet::Rollout;
use crate::ids::{SecretHash, generate_secret, generate_token_id};
use crate::limits::{DEFAULT_API_TOKEN_LIFETIME, DEFAULT_TOKEN_LIFETIME, MAX_PAGE_SIZE, MAX_TOKEN_LIFETIME};
use crate::store::{AgentRecord, Cursor, NewJoinToken, PageRequest};

#[tonic::async_trait]
impl FleetService for Api {
    async fn create_join_token(
        &self,
        request: Request<CreateJoinTokenRequest>,
    ) -> Result<Response<CreateJoinTokenResponse>, Status> {
        let operator: Operator = caller(&request)?;
        let CreateJoinTokenRequest { environment, lifetime, max_uses } = request.into_inner();
        let scope = wire::scope(&operator, &environment)?;
        let lifetime = token_lifetime(lifetime.map(Duration::try_from), DEFAULT_TOKEN_LIFETIME)?;
        let (secret, now) = (generate_secret().map_err(wire::internal)?, crate::now());
        let expires_at = now.plus(lifetime);
        let token = NewJoinToken {
            secret: SecretHash::of(&secret.0),
            scope,
            max_uses: NonZeroU32::new(max_uses),
            expires_at,
        };
        self.store.add_join_token(token, now).await?;
        tracing::info!(%environment, %expires_at, max_uses, "made a join token");
        Ok(Response::new(CreateJoinTokenResponse {
            token: JoinToken { server: Server::clone(&self.server), secret }.reveal(),
            expires_at: Some(timestamp_to_wire(expires_at)),
        }))
    }

    async fn create_api_token(
        &self,
        request: Request<CreateApiTokenRequest>,
    ) -> Result<Response<CreateApiTokenResponse>, Status> {
        let Operator { tenant, .. } = caller(&request)?;
        let request = request.into_inner();
        let environment = wire::optional(&request.environment)?;
        let role = match request.role() {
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
        let lifetime = token_lifetime(request.lifetime.map(Duration::try_from), DEFAULT_API_TOKEN_LIFETIME)?;
        let (id, secret) =
            (generate_token_id().map_err(wire::internal)?, generate_secret().map_err(wire::internal)?);
        let now = crate::now();
        let (holder, expires_at) =
            (Operator { tenant, token_id: id.clone(), role, environment }, now.plus(lifetime));
        self.store.set_api_token(holder, SecretHash::of(&secret.0), Some(expires_at), now).await?;
        tracing::info!(%id, role = %role.name(), environment = %request.environment, %expires_at, "made an API token");
        Ok(Response::new(CreateApiTokenResponse {
            id,
            token: secret.0.clone(),
            context: Context { server: Server::clone(&self.server), secret }.reveal(),
            expires_at: Some(timestamp_to_wire(expires_at)),
        }))
    }

    async fn list_agents(
        &self,
        request: Request<ListAgentsRequest>,
    ) -> Result<Response<ListAgentsResponse>, Status> {
        let operator: Operator = caller(&request)?;
        let request = request.into_inner();
        let page = wire::page_request(request.page_size, &request.page_token)?;
        let page = self
            .store
            .list_agents(operator.tenant, operator.narrow(wire::optional(&request.environment)?)?, page)
            .await?;
        let agents = page.items.into_iter().map(|record| self.describe(record)).collect();
        Ok(Response::new(ListAgentsResponse { agents, next_page_token: wire::page_token(page.next) }))
    }

    async fn get_rollout(
        &self,
        request: Request<GetRolloutRequest>,
    ) -> Result<Response<GetRolloutResponse>, Status> {
        let operator: Operator = caller(&request)?;
        let GetRolloutRequest { environment, version } = request.into_inner();
        let scope = wire::scope(&operator, &environment)?;
        let latest = self.store.current_config_version(&scope).await?;
        if version > latest {
            return Err(Status::not_found(format!(
                "\"{environment}\" has no version {version}; its latest is {latest}"
            )));
        }
        let mut rollout = Rollout::new(version, latest);
        let mut next = Some(Cursor::default());
        while let Some(after) = next {
            let page = PageRequest { after, size: MAX_PAGE_SIZE };
            let page = self.store.list_agents(operator.tenant, Some(scope.environment.clone()), page).await?;
            for agent in page.items.into_iter().filter(|agent| agent.revoked_from.is_none()) {
                rollout.add(&agent.host.hostname, agent.connected, agent.status);
            }
            next = page.next;
        }
        Ok(Response::new(rollout.finish()))
    }
}

impl Api {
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
            identity_key: record.identity_key.to_pem(),
            revoked_from: record.revoked_from.map(timestamp_to_wire),
        }
    }
}

fn token_lifetime<E>(asked: Option<Result<Duration, E>>, default: Duration) -> Result<Duration, Status> {
    asked
        .map_or(Some(default), Result::ok)
        .filter(|lifetime| (Duration::from_secs(1)..=MAX_TOKEN_LIFETIME).contains(lifetime))
        .ok_or_else(|| wire::invalid("a token's lifetime must be from 1 second to 366 days"))
}
