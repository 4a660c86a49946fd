//! When each agent last called, what it said, and whether any replica holds a stream to it.

use std::collections::HashMap;
use std::time::Duration;

use execproof_evidence::Timestamp;
use execproof_proto::v1::{AgentStatus, Host};
use prost::Message;

use super::sql::{self, Engine, Parameter, Sql, Value, params};
use super::{AgentIdentity, Store, StoreError};
use crate::ids::AgentId;

/// A replica that has been silent for this long holds no stream.
const REPLICA_SILENCE: Duration = Duration::from_secs(20);
/// Then its rows go. By that time it has ended its streams itself, if it still runs.
const REPLICA_GONE: Duration = Duration::from_secs(600);

/// Of the agent `a`. An open stream is contact, for as long as its replica was heard from.
pub(super) const LAST_CONTACT: &str = "greatest(a.last_contact, (
    SELECT coalesce(max(r.seen_at), 0) FROM connections c CROSS JOIN replicas r ON r.id = c.replica WHERE c.agent = a.id))";

/// The same for a server each time it starts, and for no two that run at once.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ReplicaId(pub String);

/// One config stream.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Connection {
    pub replica: ReplicaId,
    pub stream: i64,
}

#[derive(Debug, Clone)]
pub enum Contact {
    Opened(Connection, Option<Host>),
    Closed(Connection),
    Reported(AgentStatus),
}

#[derive(Debug)]
pub(super) struct Note {
    agent: AgentIdentity,
    contact: Contact,
    at: Timestamp,
}

impl Store {
    pub async fn record_contact(
        &self,
        agent: &AgentIdentity,
        contact: Contact,
        at: Timestamp,
    ) -> Result<(), StoreError> {
        let weight = match &contact {
            Contact::Reported(status) => 1 + (status.encoded_len() >> 12),
            _ => 1,
        };
        self.contacts.submit(Note { agent: agent.clone(), contact, at }, weight).await
    }

    /// Says that the replica runs, and clears away those that are long gone.
    pub async fn heartbeat(&self, replica: ReplicaId) -> Result<(), StoreError> {
        self.write(move |sql| {
            let now = clock(sql);
            let beat = format!("INSERT INTO replicas VALUES (?, {now}) ON CONFLICT (id) DO UPDATE SET seen_at = excluded.seen_at");
            sql.execute(&beat, params![replica.0])?;
            let gone = format!("SELECT id FROM replicas WHERE seen_at < {now} - {}", REPLICA_GONE.as_millis());
            sql.all(&gone, params![], |row| row.get::<String>(0))?.iter().try_for_each(|id| retire(sql, id))
        })
        .await
    }

    /// Ends the streams that the replica had. On SQLite it is the only one, so any other's end too.
    pub async fn retire_replica(&self, replica: ReplicaId) -> Result<(), StoreError> {
        self.write(move |sql| {
            let all = sql.all("SELECT id FROM replicas", params![], |row| row.get::<String>(0))?;
            let mut ended = all.iter().filter(|id| **id == replica.0 || sql.engine() == Engine::Sqlite);
            ended.try_for_each(|id| retire(sql, id))
        })
        .await
    }
}

/// Whether the agent `a` has a stream to a replica that is alive.
pub(super) fn is_connected(sql: &Sql<'_>) -> String {
    let alive = match sql.engine() {
        Engine::Sqlite => "TRUE".to_owned(),
        Engine::Postgres => format!("r.seen_at > {} - {}", clock(sql), REPLICA_SILENCE.as_millis()),
    };
    format!(
        "(SELECT count(*) FROM connections c CROSS JOIN replicas r ON r.id = c.replica WHERE c.agent = a.id AND {alive}) > 0"
    )
}

/// The database's, since replicas' clocks may be minutes apart.
fn clock(sql: &Sql<'_>) -> &'static str {
    match sql.engine() {
        Engine::Sqlite => "CAST(unixepoch('subsec') * 1000 AS BIGINT)",
        Engine::Postgres => "CAST(extract(epoch FROM statement_timestamp()) * 1000 AS BIGINT)",
    }
}

fn retire(sql: &Sql<'_>, replica: &str) -> sql::Result<()> {
    [
        "UPDATE agents SET last_contact = greatest(last_contact, (SELECT seen_at FROM replicas WHERE id = ?1))
         WHERE id IN (SELECT agent FROM connections WHERE replica = ?1)",
        "DELETE FROM connections WHERE replica = ?1",
        "DELETE FROM replicas WHERE id = ?1",
    ]
    .iter()
    .try_for_each(|statement| sql.execute(statement, params![replica]).map(drop))
}

pub(super) fn record(sql: &Sql<'_>, notes: &[Note]) -> sql::Result<Vec<()>> {
    // Of two notes on the same thing, the later holds.
    let (mut opened, mut closed, mut hosts, mut statuses) =
        (Vec::new(), Vec::new(), HashMap::new(), HashMap::new());
    for Note { agent, contact, .. } in notes {
        let row = |Connection { replica, stream }: &Connection| {
            [Value::of(&agent.id), Value::of(&replica.0), Value::of(stream)]
        };
        match contact {
            Contact::Opened(connection, host) => {
                opened.push(row(connection));
                hosts.extend(host.as_ref().map(|host| (&agent.id, host)));
            }
            Contact::Closed(connection) => closed.push(row(connection)),
            Contact::Reported(status) => drop(statuses.insert(&agent.id, (agent.scope.tenant, status))),
        }
    }
    sql.execute_bulk(
        "INSERT INTO connections (agent, replica, stream) @rows ON CONFLICT DO NOTHING",
        opened,
    )?;
    sql.execute_bulk(
        "WITH closed (agent, replica, stream) AS (@rows)
         DELETE FROM connections WHERE (agent, replica, stream) IN (SELECT agent, replica, stream FROM closed)",
        closed,
    )?;
    sql.execute_bulk(
        "WITH said (id, hostname, os, architecture, agent_version) AS (@rows)
         UPDATE agents AS a SET hostname = s.hostname, os = s.os, architecture = s.architecture, agent_version = s.agent_version
         FROM said s WHERE a.id = s.id
           AND (a.hostname, a.os, a.architecture, a.agent_version) <> (s.hostname, s.os, s.architecture, s.agent_version)",
        hosts.iter().map(|(agent, host)| {
            [agent.value(), host.hostname.value(), host.os.value(), host.architecture.value(), host.agent_version.value()]
        }),
    )?;
    sql.execute_bulk(
        "INSERT INTO agent_statuses (tenant, agent, config_version, failing, status) @rows ON CONFLICT (agent) DO UPDATE
         SET config_version = excluded.config_version, failing = excluded.failing, status = excluded.status",
        statuses.iter().map(|(agent, (tenant, status))| {
            let (version, failing) = (Value::of(status.config_version.cast_signed()), Value::of(status.is_failing()));
            [tenant.value(), agent.value(), version, failing, Value::of(status.encode_to_vec())]
        }),
    )?;
    touch(sql, notes.iter().map(|note| (&note.agent.id, note.at)))?;
    Ok(vec![(); notes.len()])
}

pub(super) fn touch<'a>(
    sql: &Sql<'_>,
    calls: impl Iterator<Item = (&'a AgentId, Timestamp)>,
) -> sql::Result<()> {
    let latest: HashMap<_, _> = calls.collect();
    sql.execute_bulk(
        "WITH called (id, time) AS (@rows) UPDATE agents SET last_contact = called.time FROM called WHERE agents.id = called.id",
        latest.iter().map(|(agent, time)| [agent.value(), time.value()]),
    )
}
