//! The other names of artifacts: tags, and the digests of indexes and configs.
//!
//! They are an agent's unsigned word, so each holds only in that agent's environment, and they help
//! to find evidence without ever being part of it.

use execproof_evidence::pattern::reference_spellings;
use execproof_evidence::text::quoted;
use execproof_evidence::{ArtifactId, Digest};
use execproof_proto::MAX_ALIAS_BYTES;
use rusqlite::{Transaction, params};

use super::{AgentIdentity, Store, StoreError, columns};
use crate::ids::{DigestPrefix, Scope, TenantId};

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
    pub(super) fn as_artifact(
        &self,
        sql: &Transaction<'_>,
        tenant: TenantId,
    ) -> rusqlite::Result<Option<ArtifactId>> {
        let Ok(DigestPrefix { low, high }) = self.0.parse() else { return Ok(None) };
        let end = |order: &str| {
            let query = format!(
                "SELECT artifact FROM attestations WHERE tenant = ?1 AND artifact BETWEEN ?2 AND ?3 ORDER BY artifact {order} LIMIT 1"
            );
            let mut statement = sql.prepare_cached(&query)?;
            statement
                .query_map(params![tenant.0, low.as_bytes(), high.as_bytes()], |row| columns::digest(row, 0))?
                .next()
                .transpose()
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
            None => sql
                .prepare_cached("SELECT artifact FROM aliases WHERE tenant = ?1 AND alias = ?2 AND environment = ?3 LIMIT 2")?
                .query_map(params![scope.tenant.0, name.0, scope.environment.as_str()], |row| {
                    columns::digest(row, 0).map(ArtifactId)
                })?
                .collect(),
        })
        .await
    }

    pub async fn add_aliases(
        &self,
        agent: &AgentIdentity,
        aliases: Vec<(ArtifactId, String)>,
    ) -> Result<(), StoreError> {
        let scope = agent.scope.clone();
        self.write(move |sql| {
            let mut insert = sql.prepare_cached(
                "INSERT OR IGNORE INTO aliases (tenant, alias, environment, artifact) VALUES (?, ?, ?, ?)",
            )?;
            for (artifact, alias) in aliases {
                for spelling in alias
                    .parse::<Digest>()
                    .map_or_else(|_| reference_spellings(&alias), |digest| vec![digest.to_string()])
                {
                    insert.execute(params![
                        scope.tenant.0,
                        spelling,
                        scope.environment.as_str(),
                        artifact.0.as_bytes()
                    ])?;
                }
            }
            Ok(())
        })
        .await
    }
}
