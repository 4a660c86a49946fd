//! What one replica changed and all must act on. A row is written with the change itself, so none is missed.

use execproof_evidence::EnvironmentId;

use super::sql::{self, Access, Sql, params};
use super::{Cursor, Store, StoreError, columns};
use crate::ids::{AgentId, TenantId};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Change {
    Config(EnvironmentId),
    Revoked(AgentId),
    NewRoot,
}

pub(super) fn announce(sql: &Sql<'_>, tenant: TenantId, change: &Change) -> sql::Result<()> {
    let (kind, subject) = match change {
        Change::Config(environment) => ("config", environment.as_str()),
        Change::Revoked(agent) => ("revoked", agent.0.as_str()),
        Change::NewRoot => ("root", ""),
    };
    sql.execute(
        "INSERT INTO changes (tenant, kind, subject) VALUES (?, ?, ?)",
        params![tenant, kind, subject],
    )
    .map(drop)
}

impl Store {
    pub async fn last_change(&self) -> Result<Cursor, StoreError> {
        let query = "SELECT coalesce(max(position), 0) FROM changes";
        self.read(move |sql| sql.one(query, params![], |row| row.get(0).map(Cursor))).await
    }

    /// Oldest first. `None` stands for a kind that only a later release knows.
    pub async fn changes(
        &self,
        after: Cursor,
    ) -> Result<Vec<(Cursor, TenantId, Option<Change>)>, StoreError> {
        let read = move |sql: &Sql<'_>| {
            let query =
                "SELECT position, tenant, kind, subject FROM changes WHERE position > ? ORDER BY position";
            Ok(sql.all(query, params![after.0], |row| {
                let change = match row.get(2)? {
                    "config" => Some(Change::Config(columns::environment(row, 3)?)),
                    "revoked" => Some(Change::Revoked(AgentId(row.get(3)?))),
                    "root" => Some(Change::NewRoot),
                    _ => None,
                };
                Ok((Cursor(row.get(0)?), TenantId(row.get(1)?), change))
            })?)
        };
        self.database.transact(Access::Poll, read).await
    }
}
