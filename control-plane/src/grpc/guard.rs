//! Who may call what. The check runs before a request's body is read, and a service that has no
//! rule here cannot be reached at all.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use execproof_evidence::Digest;
use execproof_proto::v1;
use hyper::HeaderMap;
use hyper::header::AUTHORIZATION;
use tonic::{Request, Status};

use super::Api;
use crate::ids::{SecretHash, TenantId};
use crate::store::AgentIdentity;

pub const RULES: &[(&str, Rule)] = &[
    (tonic_health::pb::health_server::SERVICE_NAME, Rule::Open),
    (tonic_reflection::pb::v1::server_reflection_server::SERVICE_NAME, Rule::Open),
    (tonic_reflection::pb::v1alpha::server_reflection_server::SERVICE_NAME, Rule::Open),
    (v1::enrollment_service_server::SERVICE_NAME, Rule::JoinToken),
    (v1::agent_service_server::SERVICE_NAME, Rule::Agent),
    (v1::config_service_server::SERVICE_NAME, Rule::Operator),
    (v1::evidence_service_server::SERVICE_NAME, Rule::Operator),
    (v1::fleet_service_server::SERVICE_NAME, Rule::Operator),
];

#[derive(Debug, Clone, Copy)]
pub enum Rule {
    /// It neither reads nor changes data.
    Open,
    /// The secret is in the body, so the service checks it.
    JoinToken,
    Agent,
    Operator,
}

/// The other end of one connection.
#[derive(Debug)]
pub struct Peer {
    pub address: IpAddr,
    tls_key_id: Option<Digest>,
    authenticated: AtomicBool,
}

impl Peer {
    pub fn new(address: IpAddr, tls_key_id: Option<Digest>) -> Self {
        Self { address: address.to_canonical(), tls_key_id, authenticated: AtomicBool::new(false) }
    }

    /// Whether any call on this connection came from an agent or an operator.
    pub fn has_authenticated(&self) -> bool {
        self.authenticated.load(Ordering::Relaxed)
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Operator {
    pub tenant: TenantId,
}

/// Checks the credential that the route needs, and leaves the caller in the request for [`caller`].
pub(super) async fn admit<B>(
    api: &Api,
    peer: Arc<Peer>,
    request: &mut hyper::Request<B>,
) -> Result<(), Status> {
    let service = request.uri().path().split('/').nth(1).unwrap_or_default();
    let rule = RULES.iter().find(|(name, _)| *name == service).map(|(_, rule)| *rule);
    match rule.ok_or_else(|| Status::unimplemented("this server has no such service"))? {
        Rule::Open => return Ok(()),
        Rule::JoinToken => {
            request.extensions_mut().insert(peer);
            return Ok(());
        }
        Rule::Agent => {
            request.extensions_mut().insert(agent(api, &peer).await?);
        }
        Rule::Operator => {
            let operator = operator(api, &peer, bearer(request.headers())).await?;
            request.extensions_mut().insert(operator);
        }
    }
    peer.authenticated.store(true, Ordering::Relaxed);
    Ok(())
}

/// The [`Operator`], [`AgentIdentity`] or [`Peer`] that the guard found. A service under the wrong rule gets none.
pub fn caller<C: Clone + Send + Sync + 'static>(request: &Request<impl Sized>) -> Result<C, Status> {
    request
        .extensions()
        .get()
        .cloned()
        .ok_or_else(|| Status::unauthenticated("this call needs another credential"))
}

async fn agent(api: &Api, peer: &Peer) -> Result<AgentIdentity, Status> {
    let problem = match peer.tls_key_id {
        None => "this call needs an enrolled agent's client certificate",
        Some(key) => match api.store.find_agent(key).await? {
            Some(agent) => return Ok(agent),
            None => "no enrolled agent has this certificate; enrol again with a new join token",
        },
    };
    Err(api.throttle.refuse(peer.address, Status::unauthenticated(problem)).await)
}

async fn operator(api: &Api, peer: &Peer, secret: Option<SecretHash>) -> Result<Operator, Status> {
    let problem = match secret {
        None => "this call needs an operator's bearer token, which is the last part of admin.context",
        Some(secret) => match api.store.find_operator(secret).await? {
            Some(tenant) => return Ok(Operator { tenant }),
            None => "this operator token is not valid; take a fresh copy of the server's admin.context",
        },
    };
    Err(api.throttle.refuse(peer.address, Status::unauthenticated(problem)).await)
}

fn bearer(headers: &HeaderMap) -> Option<SecretHash> {
    let (scheme, secret) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| SecretHash::of(secret.trim()))
}
