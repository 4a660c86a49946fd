//! `TenantService`: making tenants, and letting one back in.

use std::time::Duration;

use execproof_proto::access::{Context, Server};
use execproof_proto::timestamp_to_wire;
use execproof_proto::v1::tenant_service_server::TenantService;
use execproof_proto::v1::{
    CreateTenantRequest, CreateTenantResponse, CreateTenantTokenRequest, CreateTenantTokenResponse,
    ListTenantsRequest, ListTenantsResponse, Tenant, TenantAdmin,
};
use tonic::{Code, Request, Response, Status};

use super::guard::caller;
use super::{Api, tokens, wire};
use crate::access::Role;
use crate::ids::SecretHash;
use crate::pki::Authority;
use crate::store::{Grant, TenantRecord, TenantRefusal, Token};

#[tonic::async_trait]
impl TenantService for Api {
    async fn create_tenant(
        &self,
        request: Request<CreateTenantRequest>,
    ) -> Result<Response<CreateTenantResponse>, Status> {
        let (by, CreateTenantRequest { name, lifetime }) = (caller(&request)?, request.into_inner());
        let ((stored, admin), now) = (self.new_admin("first admin", lifetime)?, crate::now());
        let root = Authority::generate(now).map_err(wire::internal)?;
        self.store.add_tenant(name.parse().map_err(wire::invalid)?, root, stored, by, now).await??;
        tracing::info!(%name, "made a tenant");
        Ok(Response::new(CreateTenantResponse { admin: Some(admin) }))
    }

    async fn create_tenant_token(
        &self,
        request: Request<CreateTenantTokenRequest>,
    ) -> Result<Response<CreateTenantTokenResponse>, Status> {
        let (by, CreateTenantTokenRequest { name, lifetime }) = (caller(&request)?, request.into_inner());
        let (stored, admin) = self.new_admin("made by an admin of the default tenant", lifetime)?;
        self.store.add_tenant_admin(name.parse().map_err(wire::invalid)?, stored, by, crate::now()).await??;
        tracing::warn!(tenant = %name, id = %admin.token_id, "made an admin's token from outside a tenant");
        Ok(Response::new(CreateTenantTokenResponse { admin: Some(admin) }))
    }

    async fn list_tenants(
        &self,
        _: Request<ListTenantsRequest>,
    ) -> Result<Response<ListTenantsResponse>, Status> {
        let tenants = self.store.list_tenants(crate::now()).await?.into_iter();
        let tenants =
            tenants.map(|TenantRecord { name, agents, admin_tokens }| Tenant { name, agents, admin_tokens });
        Ok(Response::new(ListTenantsResponse { tenants: tenants.collect() }))
    }
}

impl Api {
    /// What to store, and what to answer.
    fn new_admin(
        &self,
        name: &str,
        lifetime: Option<impl TryInto<Duration>>,
    ) -> Result<((Token, SecretHash), TenantAdmin), Status> {
        let (token, secret) =
            tokens::mint(Grant::Role(Role::Admin), None, name.to_owned(), lifetime, crate::now())?;
        let hash = SecretHash::of(&secret.0);
        let admin = TenantAdmin {
            token_id: token.id.clone(),
            context: Context { server: Server::clone(&self.server), secret }.reveal(),
            expires_at: token.expires_at.map(timestamp_to_wire),
        };
        Ok(((token, hash), admin))
    }
}

impl From<TenantRefusal> for Status {
    fn from(refusal: TenantRefusal) -> Self {
        let code = match refusal {
            TenantRefusal::Taken => Code::AlreadyExists,
            TenantRefusal::TooMany => Code::FailedPrecondition,
            TenantRefusal::Unknown => Code::NotFound,
        };
        Self::new(code, refusal.to_string())
    }
}
