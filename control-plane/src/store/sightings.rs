//! Where each artifact has run, and when first and last. It is a summary to find evidence by, and outlives it.

use std::collections::HashMap;

use execproof_evidence::statement::Predicate;
use execproof_evidence::watch::WatchReport;
use execproof_evidence::{ArtifactId, EnvironmentId, Timestamp};

use super::attestations::Arrival;
use super::roots::IS_REVOKED;
use super::sql::{self, Parameter, Sql, Value, params};
use super::{Store, StoreError, columns};
use crate::ids::{AgentId, TenantId};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Sighting {
    pub environment: EnvironmentId,
    /// With its host's name. `None` for what clients reported.
    pub agent: Option<(AgentId, String)>,
    /// The ends of the first and the last window.
    pub first_at: Timestamp,
    pub last_at: Timestamp,
}

impl Store {
    /// One for each host, by environment and then the latest first. Revoked evidence counts for nothing.
    pub async fn sightings(
        &self,
        tenant: TenantId,
        artifact: ArtifactId,
        environment: Option<EnvironmentId>,
    ) -> Result<Vec<Sighting>, StoreError> {
        let query = "SELECT s.environment, a.id, a.hostname, first_at, last_at
                     FROM sightings s LEFT JOIN agents a ON a.id = s.agent
                     WHERE s.tenant = ?1 AND artifact = ?2 AND (?3 IS NULL OR s.environment = ?3)
                     ORDER BY s.environment, last_at DESC, s.agent";
        self.read(move |sql| {
            sql.all(query, params![tenant, artifact, environment], |row| {
                Ok(Sighting {
                    environment: columns::environment(row, 0)?,
                    agent: row.get::<Option<String>>(1)?.map(AgentId).zip(row.get(2)?),
                    first_at: row.get(3)?,
                    last_at: row.get(4)?,
                })
            })
        })
        .await
    }
}

pub(super) fn note<'a>(
    sql: &Sql<'_>,
    tenant: TenantId,
    runs: impl Iterator<Item = (Arrival<'a>, ArtifactId, Timestamp)>,
) -> sql::Result<()> {
    let mut seen = HashMap::new();
    for (Arrival { scope, agent, .. }, artifact, at) in runs {
        let key = (artifact, &scope.environment, agent.map_or("", |agent| &agent.0));
        let (first, last) = seen.entry(key).or_insert((at, at));
        (*first, *last) = (at.min(*first), at.max(*last));
    }
    sql.execute_bulk(
        "INSERT INTO sightings (tenant, artifact, environment, agent, first_at, last_at) @rows
         ON CONFLICT (tenant, artifact, environment, agent) DO UPDATE
         SET first_at = least(sightings.first_at, excluded.first_at), last_at = greatest(sightings.last_at, excluded.last_at)",
        seen.iter().map(|((artifact, environment, agent), (first, last))| -> [Value<'_>; 6] {
            [tenant.value(), artifact.value(), environment.value(), agent.value(), first.value(), last.value()]
        }),
    )
}

/// Works out again the sightings that an agent's revoked evidence had a part in.
pub(super) fn forget_revoked(sql: &Sql<'_>, tenant: TenantId, agent: &AgentId) -> sql::Result<()> {
    let own = "FROM attestations e INDEXED BY attestations_by_agent WHERE tenant = ?1 AND agent = ?2 AND predicate_type <> ?3 AND reported = 0";
    [
        format!(
            "DELETE FROM sightings WHERE tenant = ?1 AND agent = ?2
               AND (artifact, environment) IN (SELECT artifact, environment {own} AND {IS_REVOKED})"
        ),
        format!(
            "INSERT INTO sightings (tenant, artifact, environment, agent, first_at, last_at)
             SELECT ?1, artifact, environment, ?2, min(dated_at), max(dated_at) {own} AND NOT {IS_REVOKED}
             GROUP BY artifact, environment ON CONFLICT DO NOTHING"
        ),
    ]
    .iter()
    .try_for_each(|statement| sql.execute(statement, params![tenant, agent, WatchReport::TYPE]).map(drop))
}
