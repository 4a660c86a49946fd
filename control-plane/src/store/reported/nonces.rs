//! The nonces of accepted events, for as long as their TTL.

use std::collections::{HashMap, HashSet};

use execproof_evidence::{Digest, Timestamp};

use super::BeaconEvent;
use crate::ids::TenantId;
use crate::store::sql::{self, Sql, Value, params};
use crate::store::{Store, StoreError, columns};

const FORGOTTEN_AT_ONCE: i64 = 5000;

/// Stands for an event's nonce within its artifact and environment, whichever token sent it.
pub fn fingerprint(BeaconEvent { stream, nonce, .. }: &BeaconEvent) -> Digest {
    Digest::of(format!("{} {} {nonce}", stream.artifact, stream.environment).as_bytes())
}

/// The fingerprints of those events whose nonce is remembered.
pub fn known(
    sql: &Sql<'_>,
    tenant: TenantId,
    events: &[BeaconEvent],
    now: Timestamp,
) -> sql::Result<HashSet<Digest>> {
    let found = sql.all_bulk(
        "WITH sent (tenant, fingerprint, time) AS (@rows)
         SELECT fingerprint FROM sent s
         WHERE (SELECT expires_at FROM nonces n WHERE n.tenant = s.tenant AND n.fingerprint = s.fingerprint) > s.time",
        events.iter().map(|event| [Value::of(tenant), Value::of(fingerprint(event)), Value::of(now)]),
        |row| columns::digest(row, 0),
    )?;
    Ok(found.into_iter().collect())
}

/// Each fingerprint comes with the end of its TTL.
pub fn remember(sql: &Sql<'_>, tenant: TenantId, nonces: &HashMap<Digest, Timestamp>) -> sql::Result<()> {
    sql.execute_bulk(
        "INSERT INTO nonces (tenant, fingerprint, expires_at) @rows
         ON CONFLICT (tenant, fingerprint) DO UPDATE SET expires_at = excluded.expires_at",
        nonces
            .iter()
            .map(|(fingerprint, until)| [Value::of(tenant), Value::of(fingerprint), Value::of(until)]),
    )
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
