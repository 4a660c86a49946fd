//! The CA, bearer tokens and join tokens.

use std::num::NonZeroU32;

use execproof_evidence::{EnvironmentId, Timestamp};
use zeroize::Zeroizing;

use super::sql::params;
use super::{Store, StoreError, columns};
use crate::access::{Operator, Role};
use crate::ids::{Scope, SecretHash, TenantId};

/// A CA's DER certificate and PEM key.
pub struct AuthorityRecord {
    pub certificate: Vec<u8>,
    pub private_key: Zeroizing<String>,
}

#[derive(Debug)]
pub struct NewJoinToken {
    pub secret: SecretHash,
    pub scope: Scope,
    pub max_uses: Option<NonZeroU32>,
    pub expires_at: Timestamp,
}

impl Store {
    /// The tenant's first root, which is `candidate` if it had none.
    pub async fn authority_or(
        &self,
        tenant: TenantId,
        candidate: AuthorityRecord,
        now: Timestamp,
    ) -> Result<AuthorityRecord, StoreError> {
        self.write(move |sql| {
            sql.execute(
                "INSERT INTO authorities (tenant, certificate, private_key, created_at)
                 SELECT ?1, ?2, ?3, ?4 WHERE NOT EXISTS (SELECT 1 FROM authorities WHERE tenant = ?1)",
                params![tenant.0, candidate.certificate, *candidate.private_key, now.unix_millis()],
            )?;
            sql.one(
                "SELECT certificate, private_key FROM authorities WHERE tenant = ?1 ORDER BY position",
                params![tenant.0],
                |row| {
                    Ok(AuthorityRecord { certificate: row.get(0)?, private_key: Zeroizing::new(row.get(1)?) })
                },
            )
        })
        .await
    }

    /// Adds `holder`'s token. If one has its id, that gets the new secret and the old stops working.
    pub async fn set_api_token(
        &self,
        holder: Operator,
        secret: SecretHash,
        expires_at: Option<Timestamp>,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        self.write(move |sql| {
            sql.execute(
                "INSERT INTO api_tokens (tenant, id, secret_hash, created_at, role, environment, expires_at)
                 VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
                 ON CONFLICT (tenant, id) DO UPDATE SET secret_hash = ?3, created_at = ?4",
                params![
                    holder.tenant.0,
                    holder.token_id,
                    secret.as_bytes(),
                    now.unix_millis(),
                    holder.role.name(),
                    holder.environment.as_ref().map(EnvironmentId::as_str),
                    expires_at.map(Timestamp::unix_millis),
                ],
            )
            .map(drop)
        })
        .await
    }

    /// The holder of a secret that has not expired.
    pub async fn find_operator(
        &self,
        secret: SecretHash,
        now: Timestamp,
    ) -> Result<Option<Operator>, StoreError> {
        self.read(move |sql| {
            sql.optional(
                "SELECT tenant, id, role, environment FROM api_tokens
                 WHERE secret_hash = ?1 AND (expires_at IS NULL OR expires_at > ?2)",
                params![secret.as_bytes(), now.unix_millis()],
                |row| {
                    let scoped = row.get::<Option<String>>(3)?.is_some();
                    Ok(Operator {
                        tenant: TenantId(row.get(0)?),
                        token_id: row.get(1)?,
                        role: columns::choice(row, 2, &Role::ALL, Role::name)?,
                        environment: scoped.then(|| columns::environment(row, 3)).transpose()?,
                    })
                },
            )
        })
        .await
    }

    pub async fn add_join_token(&self, token: NewJoinToken, now: Timestamp) -> Result<(), StoreError> {
        self.write(move |sql| {
            sql.execute(
                "INSERT INTO join_tokens (secret_hash, tenant, environment, max_uses, created_at, expires_at)
                 VALUES (?1, ?2, ?3, ?4, ?5, ?6)",
                params![
                    token.secret.as_bytes(),
                    token.scope.tenant.0,
                    token.scope.environment.as_str(),
                    token.max_uses.map(NonZeroU32::get),
                    now.unix_millis(),
                    token.expires_at.unix_millis(),
                ],
            )
            .map(drop)
        })
        .await
    }

    /// Whether this server ever issued the join token, however it stands now.
    pub async fn knows_join_token(&self, secret: SecretHash) -> Result<bool, StoreError> {
        self.read(move |sql| {
            sql.exists("SELECT 1 FROM join_tokens WHERE secret_hash = ?1", params![secret.as_bytes()])
        })
        .await
    }
}
