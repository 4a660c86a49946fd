//! Enrolled agents, their keys and what they last said.

use std::ops::{ControlFlow, RangeInclusive};

use execproof_evidence::keys::PublicKey;
use execproof_evidence::{Digest, EnvironmentId, Timestamp};
use execproof_proto::v1::{AgentStatus, GetRolloutResponse, Host};
use prost::Message;

use super::batches::Batches;
use super::contacts::{self, LAST_CONTACT};
use super::page::{self, Page, PageRequest};
use super::sql::{self, Cell, Parameter, Row, Sql, Value, params};
use super::{Store, StoreError, columns};
use crate::fleet::Share;
use crate::ids::{AgentId, Scope, TenantId};

/// Who an agent is, and the one environment that it may sign for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AgentIdentity {
    pub id: AgentId,
    pub scope: Scope,
}

impl AgentIdentity {
    /// From a row that begins with `id, tenant, environment`.
    pub(super) fn from_row(row: &Row<'_>) -> sql::Result<Self> {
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
    /// It has a config stream open on some replica.
    pub connected: bool,
    pub status: Option<AgentStatus>,
    pub revoked_from: Option<Timestamp>,
    pub identity_key: PublicKey,
    pub cloned_from: Option<String>,
}

#[derive(Debug, Clone, Default)]
pub struct AgentFilter {
    pub environment: Option<EnvironmentId>,
    /// A host's name or an agent's id.
    pub host: Option<String>,
    pub failing: bool,
    /// Disconnected, with no contact after this time.
    pub silent_since: Option<Timestamp>,
}

impl Store {
    /// The agent whose TLS key has this SHA-256, and whether it is revoked.
    pub async fn find_agent(&self, tls_key_id: Digest) -> Result<Option<(AgentIdentity, bool)>, StoreError> {
        self.lookups.submit(tls_key_id, 1).await
    }

    /// In the order of enrolment.
    pub async fn list_agents(
        &self,
        tenant: TenantId,
        filter: AgentFilter,
        request: PageRequest,
    ) -> Result<Page<AgentRecord>, StoreError> {
        self.read(move |sql| {
            let connected = contacts::is_connected(sql);
            // The `+` keeps SQLite off an index that it would then have to sort.
            let own = if filter.environment.is_some() { "a.tenant = ?" } else { "+a.tenant = ?" };
            let silent = format!("a.revoked_from IS NULL AND NOT {connected} AND {LAST_CONTACT} <= ?");
            let tests = [
                (own, Some(Value::of(tenant))),
                ("a.position > ?", Some(Value::of(request.after.0))),
                ("a.environment = ?", filter.environment.map(Value::of)),
                ("lower(?) IN (a.id, lower(a.hostname))", filter.host.map(Value::of)),
                ("a.revoked_from IS NULL AND s.failing = ?", filter.failing.then(|| Value::of(true))),
                (&silent, filter.silent_since.map(Value::of)),
            ];
            let (tests, values): (Vec<_>, Vec<_>) =
                tests.into_iter().filter_map(|(test, value)| Some((test, value?))).unzip();
            let query = format!(
                "SELECT a.position, a.id, a.environment, a.hostname, a.os, a.architecture, a.agent_version,
                        a.enrolled_at, {LAST_CONTACT}, s.status, a.identity_key, a.revoked_from, {connected},
                        a.cloned_from
                 FROM agents a LEFT JOIN agent_statuses s ON s.agent = a.id WHERE {} ORDER BY a.position",
                tests.join(" AND ")
            );
            page::fill(sql, &query, &sql::listed(&values), request, read_agent)
        })
        .await
    }

    /// The counts of a rollout, in one query that reads no status. An agent has reported if it is on one of `versions`.
    pub async fn count_agents(
        &self,
        scope: &Scope,
        share: Share,
        versions: RangeInclusive<u64>,
    ) -> Result<GetRolloutResponse, StoreError> {
        let (scope, (first, last)) = (scope.clone(), versions.into_inner());
        self.read(move |sql| {
            let query = format!(
                "SELECT a.id < ?3, {}, coalesce(s.config_version, -1) BETWEEN ?4 AND ?5, count(*)
                 FROM agents a LEFT JOIN agent_statuses s ON s.agent = a.id
                 WHERE a.tenant = ?1 AND a.environment = ?2 AND a.revoked_from IS NULL GROUP BY 1, 2, 3",
                contacts::is_connected(sql)
            );
            let mut counts = GetRolloutResponse::default();
            let values = params![
                scope.tenant,
                scope.environment,
                share.bound(),
                first.cast_signed(),
                last.cast_signed()
            ];
            sql.all(&query, values, |row| {
                let agents: u32 = row.get(3)?;
                match (row.get(0)?, row.get(1)?, row.get::<bool>(2)?) {
                    (false, ..) => counts.outside_share += agents,
                    (true, false, _) => counts.disconnected += agents,
                    (true, true, reported) => {
                        counts.connected += agents;
                        counts.reported += agents * u32::from(reported);
                    }
                }
                Ok(())
            })?;
            Ok(counts)
        })
        .await
    }
}

/// Every call of an agent asks for its standing, so that a revocation holds at once on all replicas.
pub(super) type Lookups = Batches<Digest, Option<(AgentIdentity, bool)>>;

pub(super) fn look_up(sql: &Sql<'_>, keys: &[Digest]) -> sql::Result<Vec<Option<(AgentIdentity, bool)>>> {
    let mut found = vec![None; keys.len()];
    sql.bulk(
        "WITH wanted (place, key) AS (@rows)
         SELECT id, tenant, environment, revoked_from IS NOT NULL, place
         FROM wanted CROSS JOIN agents ON tls_key_id = wanted.key",
        (0_u32..).zip(keys).map(|(place, key)| [Value::of(place), key.value()]),
        |row| {
            found[row.get::<u32>(4)? as usize] = Some((AgentIdentity::from_row(row)?, row.get(3)?));
            Ok(ControlFlow::Continue(()))
        },
    )?;
    Ok(found)
}

fn read_agent(row: &Row<'_>) -> sql::Result<(AgentRecord, usize)> {
    let reported = row.cell(9)? != Cell::Null;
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
        connected: row.get(12)?,
        cloned_from: row.get(13)?,
        status: reported.then(|| columns::message(row, 9)).transpose()?,
        identity_key: columns::public_key(row, 10)?,
        revoked_from: row.get::<Option<i64>>(11)?.map(Timestamp::from_unix_millis),
    };
    let size = agent.status.as_ref().map_or(0, Message::encoded_len) + agent.identity_key.as_der().len();
    Ok((agent, size))
}
