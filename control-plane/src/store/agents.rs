//! Enrolled agents, their keys and what they last said.

use execproof_evidence::keys::PublicKey;
use execproof_evidence::{Digest, EnvironmentId, Timestamp};
use execproof_proto::v1::{AgentStatus, Host};
use prost::Message;
use rusqlite::types::ValueRef;
use rusqlite::{OptionalExtension, Row, Transaction, params};

use super::page::{self, Page, PageRequest};
use super::{Store, StoreError, columns};
use crate::ids::{AgentId, Scope, TenantId};

/// Who an agent is, and the one environment that it may sign for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AgentIdentity {
    pub id: AgentId,
    pub scope: Scope,
}

impl AgentIdentity {
    /// From a row that begins with `id, tenant, environment`.
    pub(super) fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        let scope = Scope { tenant: TenantId(row.get(1)?), environment: columns::environment(row, 2)? };
        Ok(Self { id: AgentId(row.get(0)?), scope })
    }
}

#[derive(Debug)]
pub struct AgentRecord {
    pub id: AgentId,
    pub environment: EnvironmentId,
    pub host: Host,
    pub enrolled_at: Timestamp,
    pub last_contact: Timestamp,
    pub status: Option<AgentStatus>,
    pub revoked_from: Option<Timestamp>,
    pub identity_key: PublicKey,
}

impl Store {
    /// The agent whose TLS key has this SHA-256, and whether it is revoked.
    pub async fn find_agent(&self, tls_key_id: Digest) -> Result<Option<(AgentIdentity, bool)>, StoreError> {
        self.read(move |sql| {
            sql.prepare_cached(
                "SELECT id, tenant, environment, revoked_from IS NOT NULL FROM agents WHERE tls_key_id = ?1",
            )?
            .query_row([tls_key_id.as_bytes()], |row| Ok((AgentIdentity::from_row(row)?, row.get(3)?)))
            .optional()
        })
        .await
    }

    /// Notes that the agent called, and what it now says about its host, if anything.
    pub async fn record_contact(
        &self,
        agent: &AgentIdentity,
        host: Option<Host>,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let agent = agent.clone();
        self.write(move |sql| {
            if let Some(Host { hostname, os, architecture, agent_version }) = host {
                sql.prepare_cached(
                    "UPDATE agents SET hostname = ?3, os = ?4, architecture = ?5, agent_version = ?6
                     WHERE tenant = ?1 AND id = ?2",
                )?
                .execute(params![
                    agent.scope.tenant.0,
                    agent.id.0,
                    hostname,
                    os,
                    architecture,
                    agent_version
                ])?;
            }
            touch(sql, &agent, now)
        })
        .await
    }

    pub async fn set_status(
        &self,
        agent: &AgentIdentity,
        status: AgentStatus,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let agent = agent.clone();
        self.write(move |sql| {
            sql.prepare_cached(
                "INSERT INTO agent_statuses (tenant, agent, status) VALUES (?1, ?2, ?3)
                 ON CONFLICT (agent) DO UPDATE SET status = ?3",
            )?
            .execute(params![agent.scope.tenant.0, agent.id.0, status.encode_to_vec()])?;
            touch(sql, &agent, now)
        })
        .await
    }

    /// In the order of enrolment.
    pub async fn list_agents(
        &self,
        tenant: TenantId,
        environment: Option<EnvironmentId>,
        request: PageRequest,
    ) -> Result<Page<AgentRecord>, StoreError> {
        self.read(move |sql| {
            // The `+` keeps SQLite off an index that it would then have to sort.
            let filter = match environment {
                Some(_) => "a.tenant = ?1 AND a.environment = ?2",
                None => "+a.tenant = ?1 AND ?2 IS NULL",
            };
            let mut query = sql.prepare_cached(&format!(
                "SELECT a.position, a.id, a.environment, a.hostname, a.os, a.architecture, a.agent_version,
                        a.enrolled_at, a.last_contact, s.status, a.identity_key, a.revoked_from
                 FROM agents a LEFT JOIN agent_statuses s ON s.agent = a.id
                 WHERE {filter} AND a.position > ?3 ORDER BY a.position"
            ))?;
            let environment = environment.as_ref().map(EnvironmentId::as_str);
            page::fill(query.query(params![tenant.0, environment, request.after.0])?, request, read_agent)
        })
        .await
    }
}

pub(super) fn touch(sql: &Transaction<'_>, agent: &AgentIdentity, now: Timestamp) -> rusqlite::Result<()> {
    sql.prepare_cached("UPDATE agents SET last_contact = ?3 WHERE tenant = ?1 AND id = ?2")?
        .execute(params![agent.scope.tenant.0, agent.id.0, now.unix_millis()])
        .map(drop)
}

fn read_agent(row: &Row<'_>) -> rusqlite::Result<(AgentRecord, usize)> {
    let reported = !matches!(row.get_ref(9)?, ValueRef::Null);
    let agent = AgentRecord {
        id: AgentId(row.get(1)?),
        environment: columns::environment(row, 2)?,
        host: Host {
            hostname: row.get(3)?,
            os: row.get(4)?,
            architecture: row.get(5)?,
            agent_version: row.get(6)?,
        },
        enrolled_at: columns::time(row, 7)?,
        last_contact: columns::time(row, 8)?,
        status: reported.then(|| columns::message(row, 9)).transpose()?,
        identity_key: columns::public_key(row, 10)?,
        revoked_from: row.get::<_, Option<i64>>(11)?.map(Timestamp::from_unix_millis),
    };
    let size = agent.status.as_ref().map_or(0, Message::encoded_len) + agent.identity_key.as_der().len();
    Ok((agent, size))
}
