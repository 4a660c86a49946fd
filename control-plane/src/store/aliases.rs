//! The other names of artifacts: tags, and the digests of indexes and configs.
//!
//! They are an agent's unsigned word, so each holds only in that agent's environment, and they help
//! to find evidence without ever being part of it.

use std::collections::HashSet;

use execproof_evidence::pattern::reference_spellings;
use execproof_evidence::text::quoted;
use execproof_evidence::{ArtifactId, Digest, EnvironmentId};
use execproof_proto::DigestPrefix;
use execproof_proto::MAX_ALIAS_BYTES;

use super::sql::{self, Parameter, Row, Sql, Value, params};
use super::{Store, StoreError, columns};
use crate::ids::{Scope, TenantId};

/// What a person calls an artifact, in the spelling that aliases are stored in.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ArtifactName(pub(super) String);

impl ArtifactName {
    pub fn new(text: &str) -> Self {
        Self(text.parse::<Digest>().map_or_else(|_| text.to_owned(), |digest| digest.to_string()))
    }

    /// For what a caller typed.
    pub fn checked(text: &str) -> Result<Self, String> {
        let broken_digest = text.starts_with("sha256:") && text.parse::<DigestPrefix>().is_err();
        if broken_digest || text.len() > MAX_ALIAS_BYTES || text.contains(char::is_whitespace) {
            return Err(format!(
                "{} is not a digest of 8 to 64 hex digits, nor an image's name",
                quoted(text)
            ));
        }
        Ok(Self::new(text))
    }

    /// The artifact that has this very digest, or is the only one whose digest begins so.
    pub(super) fn as_artifact(&self, sql: &Sql<'_>, tenant: TenantId) -> sql::Result<Option<ArtifactId>> {
        let Ok(DigestPrefix { low, high }) = self.0.parse() else { return Ok(None) };
        let end = |order: &str| {
            let query = format!(
                "SELECT artifact FROM attestations WHERE tenant = ?1 AND artifact BETWEEN ?2 AND ?3 ORDER BY artifact {order} LIMIT 1"
            );
            sql.optional(&query, params![tenant, low, high], |row| columns::digest(row, 0))
        };
        let (first, last) = (end("ASC")?, end("DESC")?);
        Ok(first.filter(|_| first == last).map(ArtifactId))
    }
}

impl Store {
    /// The artifact with this digest or start of one, or else up to two that have had this name.
    pub async fn find_artifacts(
        &self,
        scope: &Scope,
        name: ArtifactName,
    ) -> Result<Vec<ArtifactId>, StoreError> {
        let scope = scope.clone();
        self.read(move |sql| match name.as_artifact(sql, scope.tenant)? {
            Some(artifact) => Ok(vec![artifact]),
            None => sql.all(
                "SELECT artifact FROM aliases WHERE tenant = ?1 AND alias = ?2 AND environment = ?3 LIMIT 2",
                params![scope.tenant.0, name.0, scope.environment.as_str()],
                |row| columns::digest(row, 0).map(ArtifactId),
            ),
        })
        .await
    }

    /// The artifacts with this digest or start of one, or else each that has had this name, with the
    /// environment in which it had it.
    pub async fn where_named(
        &self,
        tenant: TenantId,
        name: ArtifactName,
        environment: Option<EnvironmentId>,
        limit: u32,
    ) -> Result<Vec<(ArtifactId, Option<EnvironmentId>)>, StoreError> {
        self.read(move |sql| {
            // Sightings outlive the attestations that they were made from.
            if let Ok(DigestPrefix { low, high }) = name.0.parse() {
                let query = "SELECT DISTINCT artifact FROM sightings WHERE tenant = ? AND artifact BETWEEN ? AND ?
                             ORDER BY artifact LIMIT ?";
                let read = |row: &Row<'_>| Ok((ArtifactId(columns::digest(row, 0)?), environment.clone()));
                let found = sql.all(query, params![tenant, low, high, limit], read)?;
                if !found.is_empty() {
                    return Ok(found);
                }
            }
            sql.all(
                "SELECT artifact, environment FROM aliases WHERE tenant = ?1 AND alias = ?2 AND (?3 IS NULL OR environment = ?3)
                 ORDER BY environment, artifact LIMIT ?4",
                params![tenant, name.0, environment, limit],
                |row| Ok((ArtifactId(columns::digest(row, 0)?), Some(columns::environment(row, 1)?))),
            )
        })
        .await
    }
}

pub(super) fn insert<'a>(
    sql: &Sql<'_>,
    names: impl Iterator<Item = (&'a Scope, &'a (ArtifactId, String))>,
) -> sql::Result<()> {
    // A fleet that runs one image sends the same names from every host.
    let rows = names.collect::<HashSet<_>>().into_iter().flat_map(|(scope, (artifact, alias))| {
        let spellings = alias
            .parse::<Digest>()
            .map_or_else(|_| reference_spellings(alias), |digest| vec![digest.to_string()]);
        spellings.into_iter().map(|spelling| {
            [scope.tenant.value(), Value::of(spelling), scope.environment.value(), artifact.value()]
        })
    });
    sql.execute_bulk(
        "INSERT INTO aliases (tenant, alias, environment, artifact) @rows ON CONFLICT DO NOTHING",
        rows,
    )
}
