//! What the console shows at a glance. Revoked evidence is in none of it, but may have named a function or a tag.

use std::collections::BTreeMap;

use execproof_evidence::{ArtifactId, Digest, EnvironmentId, Timestamp};
use execproof_proto::DigestPrefix;

use super::roots::IS_REVOKED;
use super::sql::{self, Engine, Sql, params};
use super::{Cursor, Store, StoreError, columns};
use crate::ids::TenantId;

const NAMED_FUNCTIONS: u32 = 3;

#[derive(Debug)]
pub struct ArtifactSummary {
    pub artifact: ArtifactId,
    /// The shortest that an image has had.
    pub tag: Option<String>,
    /// A few of those that have had hits.
    pub functions: Vec<String>,
    pub places: BTreeMap<EnvironmentId, Presence>,
}

#[derive(Debug, Clone, Copy)]
pub struct Presence {
    /// Zero if it was only reported.
    pub hosts: u64,
    /// When a host last saw it, or else when it was last reported.
    pub last_at: Timestamp,
}

/// One beacon attestation.
#[derive(Debug)]
pub struct WindowRow {
    pub position: Cursor,
    pub id: Digest,
    pub function: String,
    pub end: Timestamp,
    pub reported: bool,
    pub hits: u64,
    pub gaps: u64,
}

impl Store {
    /// The last to have run first. `search` is the start of a digest, or a part of a tag or of a function's name.
    pub async fn latest_artifacts(
        &self,
        tenant: TenantId,
        environment: Option<EnvironmentId>,
        search: String,
        skip: u32,
        count: u32,
    ) -> Result<Vec<ArtifactSummary>, StoreError> {
        self.read(move |sql| {
            let own = "tenant = ?1 AND (?2 IS NULL OR environment = ?2)";
            let always = params![tenant, environment, count, skip];
            let (mut values, mut test) = (always.to_vec(), String::new());
            let escaped = search.to_ascii_lowercase().replace('!', "!!").replace('%', "!%").replace('_', "!_").replace('\0', "");
            let (pattern, prefix) = (format!("%{escaped}%"), search.parse::<DigestPrefix>().ok());
            let (low, high) = prefix.map(|prefix| (prefix.low, prefix.high)).unzip();
            let wanted = params![pattern, low, high];
            if !search.is_empty() {
                values.extend(wanted);
                test = format!(
                    "AND (artifact BETWEEN ?6 AND ?7 OR artifact IN (
                         SELECT artifact FROM aliases WHERE {own} AND lower(alias) LIKE ?5 ESCAPE '!'
                         UNION SELECT artifact FROM tallies WHERE {own} AND lower(function) LIKE ?5 ESCAPE '!'))"
                );
            }
            let query = format!(
                "SELECT artifact FROM sightings WHERE {own} {test}
                 GROUP BY artifact ORDER BY max(last_at) DESC, artifact LIMIT ?3 OFFSET ?4"
            );
            let artifacts = sql.all(&query, &values, |row| columns::digest(row, 0))?;
            artifacts.into_iter().map(|artifact| summary(sql, tenant, ArtifactId(artifact), &environment)).collect()
        })
        .await
    }

    /// It has no places if it has not run.
    pub async fn artifact_summary(
        &self,
        tenant: TenantId,
        artifact: ArtifactId,
        environment: Option<EnvironmentId>,
    ) -> Result<ArtifactSummary, StoreError> {
        self.read(move |sql| summary(sql, tenant, artifact, &environment)).await
    }

    /// The last to have arrived first, from before a position.
    pub async fn latest_windows(
        &self,
        tenant: TenantId,
        artifact: ArtifactId,
        environment: Option<EnvironmentId>,
        before: Option<Cursor>,
        count: u32,
    ) -> Result<Vec<WindowRow>, StoreError> {
        self.read(move |sql| {
            // As in a listing, PostgreSQL must be kept from walking the whole table by position.
            let (range, order) = match sql.engine() {
                Engine::Sqlite => ("artifact = ?2 AND position < ?4", ""),
                Engine::Postgres => ("(artifact, position) > (?2, 0) AND (artifact, position) < (?2, ?4)", "artifact DESC,"),
            };
            let query = format!(
                "SELECT position, id, function, dated_at, reported, hits, last_sequence - first_sequence + 1 - events
                 FROM attestations e INDEXED BY attestations_by_artifact
                 WHERE tenant = ?1 AND {range} AND (?3 IS NULL OR environment = ?3) AND function IS NOT NULL
                   AND NOT {IS_REVOKED}
                 ORDER BY {order} position DESC LIMIT ?5"
            );
            let before = before.map_or(i64::MAX, |before| before.0);
            sql.all(&query, params![tenant, artifact, environment, before, count], |row| {
                Ok(WindowRow {
                    position: Cursor(row.get(0)?),
                    id: columns::digest(row, 1)?,
                    function: row.get(2)?,
                    end: row.get(3)?,
                    reported: row.get(4)?,
                    hits: columns::count(row, 5)?,
                    gaps: columns::count(row, 6)?,
                })
            })
        })
        .await
    }

    /// Those that have an agent or a config.
    pub async fn environments(
        &self,
        tenant: TenantId,
        only: Option<EnvironmentId>,
    ) -> Result<Vec<EnvironmentId>, StoreError> {
        let query = "SELECT environment FROM agents WHERE tenant = ?1 AND (?2 IS NULL OR environment = ?2)
                     UNION SELECT environment FROM configs WHERE tenant = ?1 AND (?2 IS NULL OR environment = ?2) ORDER BY 1";
        self.read(move |sql| sql.all(query, params![tenant, only], |row| columns::environment(row, 0))).await
    }
}

fn summary(
    sql: &Sql<'_>,
    tenant: TenantId,
    artifact: ArtifactId,
    environment: &Option<EnvironmentId>,
) -> sql::Result<ArtifactSummary> {
    let (own, values) = (
        "tenant = ?1 AND artifact = ?2 AND (?3 IS NULL OR environment = ?3)",
        params![tenant, artifact, environment],
    );
    let places = sql.all(
        &format!(
            "SELECT environment, count(nullif(agent, '')), coalesce(max(CASE WHEN agent <> '' THEN last_at END), max(last_at))
             FROM sightings WHERE {own} GROUP BY environment"
        ),
        values,
        |row| Ok((columns::environment(row, 0)?, Presence { hosts: columns::count(row, 1)?, last_at: row.get(2)? })),
    )?;
    let tags = format!(
        "SELECT alias FROM aliases INDEXED BY aliases_by_artifact
         WHERE {own} AND alias NOT LIKE '%sha256:%' ORDER BY length(alias), alias LIMIT 1"
    );
    // Every host has a row for each function, so a few hundred rows name those that matter.
    let functions = format!(
        "SELECT DISTINCT function FROM (SELECT function FROM tallies INDEXED BY tallies_by_artifact WHERE {own} LIMIT 200) few
         ORDER BY function LIMIT {NAMED_FUNCTIONS}"
    );
    Ok(ArtifactSummary {
        artifact,
        tag: sql.optional(&tags, values, |row| row.get(0))?,
        functions: sql.all(&functions, values, |row| row.get(0))?,
        places: places.into_iter().collect(),
    })
}
