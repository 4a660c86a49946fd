//! Spending a join token on a new agent, in one transaction.

use std::net::IpAddr;

use execproof_evidence::keys::PublicKey;
use execproof_evidence::{Digest, Timestamp};
use execproof_proto::v1::Host;

use super::audit::{self, Action, Event};
use super::sql::{self, Sql, params};
use super::tokens::JOIN;
use super::{AgentIdentity, Store, StoreError, columns};
use crate::access::Actor;
use crate::ids::{AgentId, Scope, SecretHash, TenantId};

/// A host that has proved that it holds its two keys. Its id and certificate count only if it is new.
#[derive(Debug, Clone)]
pub struct Applicant {
    pub id: AgentId,
    pub tls_key_id: Digest,
    pub certificate: Vec<u8>,
    pub identity_key: PublicKey,
    pub host: Host,
    /// Where it called from, for the audit log.
    pub address: Option<IpAddr>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Enrolled {
    pub agent: AgentIdentity,
    pub certificate: Vec<u8>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("this server did not issue that join token; make one with `execproof token create`")]
    UnknownToken,
    #[error("the join token expired at {0}; make a new one with `execproof token create`")]
    Expired(Timestamp),
    #[error("the join token is used up (its limit was {0}); make a new one with `execproof token create`")]
    UsedUp(u32),
    #[error("the join token was revoked; make a new one with `execproof token create`")]
    RevokedToken,
    #[error("these keys joined another environment; to move a host, enrol it with an empty data folder")]
    OtherEnvironment,
    #[error("one of these keys belongs to another agent; enrol with an empty data folder")]
    KeyInUse,
}

struct Token {
    id: String,
    scope: Scope,
    /// Why it admits nobody new.
    spent: Option<Refusal>,
}

impl Store {
    /// Admits the applicant, or returns the agent that already has both of its keys.
    pub async fn enroll(
        &self,
        secret: SecretHash,
        applicant: Applicant,
        now: Timestamp,
    ) -> Result<Result<Enrolled, Refusal>, StoreError> {
        self.write(move |sql| {
            let Some(token) = find_token(sql, secret, now)? else { return Ok(Err(Refusal::UnknownToken)) };
            let key_owner = sql.optional(
                "SELECT id FROM agents WHERE identity_key = ?1",
                params![applicant.identity_key.as_der()],
                |row| row.get(0).map(AgentId),
            )?;
            let earlier = find_enrolled(sql, applicant.tls_key_id)?;
            // The answer to the token's last use may have been lost, so its own agents may ask again.
            let repeat = earlier.as_ref().is_some_and(|(_, used)| used == secret.as_bytes());
            if let Some(refusal) = token.spent.filter(|_| !repeat) {
                return Ok(Err(refusal));
            }
            Ok(match (earlier, key_owner) {
                (None, None) => Ok(admit(sql, secret, token.id, token.scope, applicant, now)?),
                (Some((known, _)), Some(owner)) if known.agent.id == owner => {
                    if known.agent.scope == token.scope { Ok(known) } else { Err(Refusal::OtherEnvironment) }
                }
                _ => Err(Refusal::KeyInUse),
            })
        })
        .await
    }
}

fn find_token(sql: &Sql<'_>, secret: SecretHash, now: Timestamp) -> sql::Result<Option<Token>> {
    sql.optional(
        "SELECT tenant, environment, expires_at, max_uses, uses, id, revoked_at IS NOT NULL FROM tokens
         WHERE secret_hash = ? AND role = ?",
        params![secret.as_bytes(), JOIN],
        |row| {
            let scope = Scope { tenant: TenantId(row.get(0)?), environment: columns::environment(row, 1)? };
            let (expires_at, uses): (_, u32) = (columns::time(row, 2)?, row.get(4)?);
            let used_up = row.get::<Option<u32>>(3)?.filter(|&limit| uses >= limit).map(Refusal::UsedUp);
            let revoked = row.get::<bool>(6)?.then_some(Refusal::RevokedToken);
            Ok(Token {
                id: row.get(5)?,
                scope,
                spent: revoked.or((now >= expires_at).then_some(Refusal::Expired(expires_at))).or(used_up),
            })
        },
    )
}

/// The agent with this TLS key, and the hash of the token that admitted it.
fn find_enrolled(sql: &Sql<'_>, tls_key_id: Digest) -> sql::Result<Option<(Enrolled, [u8; 32])>> {
    sql.optional(
        "SELECT id, tenant, environment, certificate, join_token FROM agents WHERE tls_key_id = ?1",
        params![tls_key_id.as_bytes()],
        |row| Ok((Enrolled { agent: AgentIdentity::from_row(row)?, certificate: row.get(3)? }, row.get(4)?)),
    )
}

fn admit(
    sql: &Sql<'_>,
    secret: SecretHash,
    actor: String,
    scope: Scope,
    applicant: Applicant,
    now: Timestamp,
) -> sql::Result<Enrolled> {
    let Applicant { id, tls_key_id, certificate, identity_key, host, address } = applicant;
    sql.execute("UPDATE tokens SET uses = uses + 1 WHERE secret_hash = ?1", params![secret.as_bytes()])?;
    sql.execute("INSERT INTO agents (tenant, id, environment, tls_key_id, certificate, join_token,
                             hostname, os, architecture, agent_version, enrolled_at, last_contact, identity_key)
         VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?11, ?12)", params![
        scope.tenant.0,
        id.0,
        scope.environment.as_str(),
        tls_key_id.as_bytes(),
        certificate,
        secret.as_bytes(),
        host.hostname,
        host.os,
        host.architecture,
        host.agent_version,
        now.unix_millis(),
        identity_key.as_der(),
    ])?;
    let detail = format!("the host \"{}\"", host.hostname);
    let event = Event {
        action: Action::EnrollAgent,
        subject: &id.0,
        environment: Some(&scope.environment),
        detail: &detail,
    };
    audit::record(sql, scope.tenant, &Actor { name: actor, address }, event, now)?;
    Ok(Enrolled { agent: AgentIdentity { id, scope }, certificate })
}
