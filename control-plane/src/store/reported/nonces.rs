//! The nonces of accepted events, for as long as their TTL.

use execproof_evidence::beacon::window::Stream;
use execproof_evidence::{Digest, Timestamp};

use crate::ids::TenantId;
use crate::store::sql::{self, Sql, params};
use crate::store::{Store, StoreError};

const FORGOTTEN_AT_ONCE: i64 = 5000;

/// A nonce within its artifact and environment, whichever token sent it.
#[derive(Debug)]
pub struct Nonce {
    tenant: TenantId,
    fingerprint: Digest,
}

impl Nonce {
    pub fn new(tenant: TenantId, stream: &Stream, nonce: &str) -> Self {
        let scoped = format!("{} {} {nonce}", stream.artifact, stream.environment);
        Self { tenant, fingerprint: Digest::of(scoped.as_bytes()) }
    }

    pub fn is_known(&self, sql: &Sql<'_>, now: Timestamp) -> sql::Result<bool> {
        sql.exists(
            "SELECT 1 FROM nonces WHERE tenant = ?1 AND fingerprint = ?2 AND expires_at > ?3",
            params![self.tenant.0, self.fingerprint.as_bytes(), now.unix_millis()],
        )
    }

    pub fn remember(&self, sql: &Sql<'_>, until: Timestamp) -> sql::Result<()> {
        sql.execute(
            "INSERT INTO nonces (tenant, fingerprint, expires_at) VALUES (?1, ?2, ?3)
             ON CONFLICT (tenant, fingerprint) DO UPDATE SET expires_at = ?3",
            params![self.tenant.0, self.fingerprint.as_bytes(), until.unix_millis()],
        )
        .map(drop)
    }
}

impl Store {
    /// Deletes some of the expired nonces, and says how many.
    pub async fn forget_nonces(&self, now: Timestamp) -> Result<u64, StoreError> {
        let now = now.unix_millis();
        if !self
            .read(move |sql| sql.exists("SELECT 1 FROM nonces WHERE expires_at <= ?1", params![now]))
            .await?
        {
            return Ok(0);
        }
        self.write(move |sql| {
            sql.execute(
                "DELETE FROM nonces WHERE (tenant, fingerprint) IN
                     (SELECT tenant, fingerprint FROM nonces WHERE expires_at <= ?1 LIMIT ?2)",
                params![now, FORGOTTEN_AT_ONCE],
            )
        })
        .await
    }
}
