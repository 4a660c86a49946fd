//! Spending a join token on a new agent, in one transaction.

use std::net::IpAddr;

use execproof_evidence::keys::PublicKey;
use execproof_evidence::{Digest, Timestamp};
use execproof_proto::v1::Host;

use super::audit::{self, Action, Event};
use super::clones::MAX_CLONES;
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
    #[error("this is a copy of a revoked agent; enrol with a join token and an empty data folder")]
    Revoked,
    #[error("agent {0} has {MAX_CLONES} clones already; enrol with a join token and an empty data folder")]
    TooManyClones(AgentId),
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
            let earlier = find_holder(sql, &applicant)?;
            // The answer to the token's last use may have been lost, so its own agents may ask again.
            let repeat = matches!(&earlier, Ok(Some((_, used))) if used == secret.as_bytes());
            if let Some(refusal) = token.spent.filter(|_| !repeat) {
                return Ok(Err(refusal));
            }
            Ok(match earlier {
                Ok(None) => {
                    let spend = "UPDATE tokens SET uses = uses + 1 WHERE secret_hash = ?1";
                    sql.execute(spend, params![secret.as_bytes()])?;
                    Ok(admit(sql, *secret.as_bytes(), token.id, token.scope, applicant, now)?)
                }
                Ok(Some((known, _))) if known.agent.scope == token.scope => Ok(known),
                Ok(Some(_)) => Err(Refusal::OtherEnvironment),
                Err(refusal) => Err(refusal),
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

/// An agent, and the hash of the join token that admitted it or its forebear.
type Holder = (Enrolled, [u8; 32]);

/// The agent that has both of the applicant's keys. One that has only one of them is a refusal.
pub(super) fn find_holder(
    sql: &Sql<'_>,
    applicant: &Applicant,
) -> sql::Result<Result<Option<Holder>, Refusal>> {
    let identity_key_holder = sql.optional(
        "SELECT id FROM agents WHERE identity_key = ?1",
        params![applicant.identity_key.as_der()],
        |row| row.get(0).map(AgentId),
    )?;
    let holder = sql.optional(
        "SELECT id, tenant, environment, certificate, join_token FROM agents WHERE tls_key_id = ?1",
        params![applicant.tls_key_id.as_bytes()],
        |row| Ok((Enrolled { agent: AgentIdentity::from_row(row)?, certificate: row.get(3)? }, row.get(4)?)),
    )?;
    let is_one = holder.as_ref().map(|(known, _)| &known.agent.id) == identity_key_holder.as_ref();
    Ok(if is_one { Ok(holder) } else { Err(Refusal::KeyInUse) })
}

pub(super) fn admit(
    sql: &Sql<'_>,
    join_token: [u8; 32],
    actor: String,
    scope: Scope,
    applicant: Applicant,
    now: Timestamp,
) -> sql::Result<Enrolled> {
    let Applicant { id, tls_key_id, certificate, identity_key, host, address } = applicant;
    sql.execute("INSERT INTO agents (tenant, id, environment, tls_key_id, certificate, join_token,
                             hostname, os, architecture, agent_version, enrolled_at, last_contact, identity_key)
         VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?11, ?12)", params![
        scope.tenant.0,
        id.0,
        scope.environment.as_str(),
        tls_key_id.as_bytes(),
        certificate,
        join_token,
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
