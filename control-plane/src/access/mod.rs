//! Who is calling, and what a bearer token allows. gRPC and REST ask the same questions here.

mod throttle;

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};

use execproof_evidence::{Digest, EnvironmentId};
use hyper::HeaderMap;
use hyper::header::AUTHORIZATION;

use crate::ids::{Scope, SecretHash, TenantId};
use crate::store::{Store, StoreError};
pub use throttle::Throttle;

/// The other end of one connection.
#[derive(Debug)]
pub struct Peer {
    pub address: IpAddr,
    pub tls_key_id: Option<Digest>,
    authenticated: AtomicBool,
}

impl Peer {
    pub fn new(address: IpAddr, tls_key_id: Option<Digest>) -> Self {
        Self { address: address.to_canonical(), tls_key_id, authenticated: AtomicBool::new(false) }
    }

    pub fn note_authenticated(&self) {
        self.authenticated.store(true, Ordering::Relaxed);
    }

    /// Whether any call on this connection showed an agent's certificate or a bearer token.
    pub fn has_authenticated(&self) -> bool {
        self.authenticated.load(Ordering::Relaxed)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Admin,
    Reader,
    Ingest,
}

impl Role {
    pub const ALL: [Self; 3] = [Self::Admin, Self::Reader, Self::Ingest];

    pub fn name(self) -> &'static str {
        match self {
            Self::Admin => "admin",
            Self::Reader => "reader",
            Self::Ingest => "ingest",
        }
    }
}

/// What a call asks of a bearer token. An admin has every role.
#[derive(Debug, Clone, Copy)]
pub struct Need {
    pub role: Role,
    /// The call concerns all tenants, so the token must open the whole of the default one.
    pub whole_server: bool,
}

impl Need {
    pub const ADMIN: Self = Self { role: Role::Admin, whole_server: false };
    pub const READER: Self = Self { role: Role::Reader, whole_server: false };
    pub const INGEST: Self = Self { role: Role::Ingest, whole_server: false };

    pub const fn of_whole_server(self) -> Self {
        Self { whole_server: true, ..self }
    }

    fn check(self, operator: &Operator) -> Result<(), Denial> {
        if operator.role != self.role && operator.role != Role::Admin {
            return Err(Denial::Role { held: operator.role, needed: self.role });
        }
        if self.whole_server && (operator.tenant != TenantId::DEFAULT || operator.environment.is_some()) {
            return Err(Denial::WholeServer);
        }
        Ok(())
    }
}

/// The holder of a bearer token.
#[derive(Debug, Clone)]
pub struct Operator {
    pub tenant: TenantId,
    /// The token's public name. It holds no dot.
    pub token_id: String,
    pub role: Role,
    /// `None` opens every environment.
    pub environment: Option<EnvironmentId>,
}

/// Who made a change, for the audit log.
#[derive(Debug, Clone)]
pub struct Actor {
    /// The id of a token or an agent.
    pub name: String,
    pub address: Option<IpAddr>,
}

impl Actor {
    pub fn server() -> Self {
        Self { name: "server".to_owned(), address: None }
    }

    /// A token of the default tenant, as the log of `tenant` names it.
    pub fn seen_from(&self, tenant: TenantId) -> Self {
        let prefix = if tenant == TenantId::DEFAULT { "" } else { "default/" };
        Self { name: format!("{prefix}{}", self.name), address: self.address }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Denial {
    #[error("{0}")]
    Unauthenticated(&'static str),
    #[error("this token has the role {}, and the call needs {}", held.name(), needed.name())]
    Role { held: Role, needed: Role },
    #[error(
        "this call concerns the whole server, and needs a token that opens all of the tenant \"default\""
    )]
    WholeServer,
    #[error(transparent)]
    Store(#[from] StoreError),
}

#[derive(Debug, thiserror::Error)]
#[error("this token opens only the environment \"{0}\"")]
pub struct OtherEnvironment(EnvironmentId);

impl Operator {
    pub fn scope(&self, environment: EnvironmentId) -> Result<Scope, OtherEnvironment> {
        match &self.environment {
            Some(own) if *own != environment => Err(OtherEnvironment(own.clone())),
            _ => Ok(Scope { tenant: self.tenant, environment }),
        }
    }

    /// The filter for a listing. Asking for every environment gives all that the token opens.
    pub fn narrow(&self, wanted: Option<EnvironmentId>) -> Result<Option<EnvironmentId>, OtherEnvironment> {
        match wanted {
            Some(wanted) => Ok(Some(self.scope(wanted)?.environment)),
            None => Ok(self.environment.clone()),
        }
    }

    /// The producer of what this token reports. An agent's starts with hex digits, and a token's id
    /// ends at the second dot, so no `instance` can spell anyone else's.
    pub fn producer(&self, instance: Option<&str>) -> String {
        match instance {
            Some(instance) => format!("client.{}.{instance}", self.token_id),
            None => format!("client.{}", self.token_id),
        }
    }
}

/// Finds the holder of the request's bearer token, who must meet the `need`.
pub async fn authorize(
    store: &Store,
    throttle: &Throttle,
    peer: &Peer,
    secret: Option<SecretHash>,
    need: Need,
) -> Result<Operator, Denial> {
    let problem = match secret {
        None => {
            "this call needs a bearer token: one from `execproof token create --role`, or the last part of admin.context"
        }
        Some(secret) => match store.find_operator(secret, crate::now()).await? {
            Some(operator) => {
                peer.note_authenticated();
                crate::fairness::charge(operator.tenant);
                return need.check(&operator).map(|()| operator);
            }
            None => {
                "this token is not valid, has expired or was revoked; make a new one, or take a fresh copy of the server's admin.context"
            }
        },
    };
    throttle.refuse(peer.address, problem).await;
    Err(Denial::Unauthenticated(problem))
}

pub fn bearer(headers: &HeaderMap) -> Option<SecretHash> {
    let (scheme, secret) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| SecretHash::of(secret.trim()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_a_valid_token_saves_a_connection_from_the_idle_rule() {
        let database = crate::store::testing::TestDatabase::new();
        let (store, throttle) = (database.open().await, Throttle::default());
        store
            .set_folder_token(None, "t".into(), String::new(), SecretHash::of("right"), crate::now())
            .await
            .unwrap();
        let peer = Peer::new([127, 0, 0, 1].into(), None);
        for (secret, valid) in [("wrong", false), ("right", true)] {
            let outcome =
                authorize(&store, &throttle, &peer, Some(SecretHash::of(secret)), Need::INGEST).await;
            assert_eq!((outcome.is_ok(), peer.has_authenticated()), (valid, valid));
        }
    }
}
