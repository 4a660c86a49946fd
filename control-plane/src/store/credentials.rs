//! The CA, operators' tokens and join tokens.

use std::num::NonZeroU32;

use execproof_evidence::Timestamp;
use rusqlite::{OptionalExtension, params};
use zeroize::Zeroizing;

use super::{Store, StoreError};
use crate::ids::{Scope, SecretHash, TenantId};

/// A CA's DER certificate and PKCS#8 key.
pub struct AuthorityRecord {
    pub certificate: Vec<u8>,
    pub private_key: Zeroizing<Vec<u8>>,
}

#[derive(Debug)]
pub struct NewJoinToken {
    pub secret: SecretHash,
    pub scope: Scope,
    pub max_uses: Option<NonZeroU32>,
    pub expires_at: Timestamp,
}

impl Store {
    /// The tenant's CA, which is `candidate` if it had none.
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
            sql.query_row(
                "SELECT certificate, private_key FROM authorities WHERE tenant = ?1 ORDER BY position DESC",
                [tenant.0],
                |row| {
                    Ok(AuthorityRecord { certificate: row.get(0)?, private_key: Zeroizing::new(row.get(1)?) })
                },
            )
        })
        .await
    }

    /// Sets the secret of the operator token called `name`. Its old secret stops working.
    pub async fn set_operator_token(
        &self,
        tenant: TenantId,
        name: &'static str,
        secret: SecretHash,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        self.write(move |sql| {
            sql.execute(
                "INSERT INTO operator_tokens (tenant, name, secret_hash, created_at) VALUES (?1, ?2, ?3, ?4)
                 ON CONFLICT (tenant, name) DO UPDATE SET secret_hash = ?3, created_at = ?4",
                params![tenant.0, name, secret.as_bytes(), now.unix_millis()],
            )
            .map(drop)
        })
        .await
    }

    /// The tenant that an operator's secret opens.
    pub async fn find_operator(&self, secret: SecretHash) -> Result<Option<TenantId>, StoreError> {
        self.read(move |sql| {
            sql.prepare_cached("SELECT tenant FROM operator_tokens WHERE secret_hash = ?1")?
                .query_row([secret.as_bytes()], |row| row.get(0).map(TenantId))
                .optional()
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
            sql.prepare_cached("SELECT 1 FROM join_tokens WHERE secret_hash = ?1")?
                .exists([secret.as_bytes()])
        })
        .await
    }
}
