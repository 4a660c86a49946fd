//! Deletes old attestations, and remembers which sequence numbers they had used.

use std::collections::{BTreeMap, HashMap, HashSet};

use execproof_evidence::{ArtifactId, Digest, EnvironmentId, Timestamp};

use super::audit::{self, Action, Event};
use super::sql::{self, Sql, Value, params};
use super::{Store, StoreError, columns, timeline};
use crate::access::Actor;
use crate::ids::TenantId;

/// Few enough that an upload hardly notices the wait for the write lock.
const AT_ONCE: u32 = 256;
/// What a clock that ran ahead has signed could still be delivered again, so its signing time counts too.
const EXPIRED: &str = "position > ?1 AND position <= ?2 AND received_at < ?3 AND signed_at < ?3";

/// One walk from the oldest attestation to the first that are young enough.
#[derive(Debug)]
pub struct Expiry {
    pub before: Timestamp,
    /// How many it has deleted, by tenant.
    pub deleted: HashMap<TenantId, u64>,
    now: Timestamp,
    after: i64,
}

/// The numbers of one sequence whose attestations are deleted.
#[derive(Debug, Clone, Copy)]
pub(super) struct Spent {
    /// Of the last of those attestations.
    pub id: Digest,
    pub first_sequence: i64,
    pub last_sequence: i64,
}

impl Expiry {
    pub fn new(before: Timestamp, now: Timestamp) -> Self {
        Self { before, deleted: HashMap::new(), now, after: 0 }
    }
}

impl Store {
    /// Takes one step, in one small transaction. False once the walk is over.
    pub async fn expire_some(&self, expiry: &mut Expiry) -> Result<bool, StoreError> {
        let Expiry { before, now, after, .. } = *expiry;
        let next = "SELECT position, received_at, signed_at FROM attestations WHERE position > ? ORDER BY position LIMIT ?";
        let next: Vec<(i64, Timestamp, Timestamp)> = self
            .read(move |sql| {
                sql.all(next, params![after, AT_ONCE], |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)))
            })
            .await?;
        // Positions are in the order of arrival, but for what came while a server's clock ran ahead.
        let young = next.iter().all(|(_, received_at, _)| (before..=now).contains(received_at));
        let Some(&(last, ..)) = next.last().filter(|_| !young) else { return Ok(false) };
        if next.iter().any(|&(_, received_at, signed_at)| received_at.max(signed_at) < before) {
            let mut audited: HashSet<TenantId> = expiry.deleted.keys().copied().collect();
            let step = move |sql: &Sql<'_>| {
                let (tenants, subject) = (delete(sql, (after, last), before)?, before.to_string());
                let detail = "began to delete the attestations from before this time";
                let event =
                    Event { action: Action::ExpireEvidence, subject: &subject, environment: None, detail };
                // One entry for each walk, since an entry for each step would bury all others.
                for &tenant in tenants.iter().filter(|&&tenant| audited.insert(tenant)) {
                    audit::record(sql, tenant, &Actor::server(), event, now)?;
                }
                Ok(tenants)
            };
            let tenants = self.write(step).await?;
            tenants.into_iter().for_each(|tenant| *expiry.deleted.entry(tenant).or_default() += 1);
        }
        expiry.after = last;
        Ok(true)
    }
}

/// Gives the tenant of each attestation that it deleted. Another replica may have left it none.
fn delete(sql: &Sql<'_>, (after, last): (i64, i64), before: Timestamp) -> sql::Result<Vec<TenantId>> {
    let values = params![after, last, before];
    remember_sequences(sql, values)?;
    // The outbox's cursor is its highest attestation. All that stay below it keep their rows, so it holds.
    for table in ["records", "traces", "log_outbox"] {
        let delete = format!(
            "DELETE FROM {table} WHERE attestation IN (SELECT position FROM attestations WHERE {EXPIRED})"
        );
        sql.execute(&delete, values)?;
    }
    let delete =
        format!("DELETE FROM attestations WHERE {EXPIRED} RETURNING tenant, least(window_end, received_at)");
    let ends = sql.all(&delete, values, |row| Ok((TenantId(row.get(0)?), row.get(1)?)))?;
    timeline::forget(sql, &ends)?;
    Ok(ends.into_iter().map(|(tenant, _)| tenant).collect())
}

fn remember_sequences(sql: &Sql<'_>, values: sql::Params<'_>) -> sql::Result<()> {
    let query = format!(
        "SELECT tenant, producer, artifact, environment, function, id, first_sequence, last_sequence
         FROM attestations NOT INDEXED WHERE {EXPIRED} AND function IS NOT NULL ORDER BY first_sequence"
    );
    let ranges = sql.all(&query, values, |row| {
        let stream: (i64, String, [u8; 32], String, String) =
            (row.get(0)?, row.get(1)?, row.get(2)?, row.get(3)?, row.get(4)?);
        Ok((stream, read_spent(row, 5)?))
    })?;
    let mut streams = BTreeMap::new();
    for (stream, range) in ranges {
        let spent = streams.entry(stream).or_insert(range);
        (spent.id, spent.last_sequence) = (range.id, range.last_sequence);
    }
    sql.execute_bulk(
        "INSERT INTO spent_sequences (tenant, producer, artifact, environment, function, id, first_sequence, last_sequence)
         @rows ON CONFLICT (tenant, producer, artifact, environment, function) DO UPDATE
         SET id = CASE WHEN excluded.last_sequence > spent_sequences.last_sequence THEN excluded.id ELSE spent_sequences.id END,
             first_sequence = least(spent_sequences.first_sequence, excluded.first_sequence),
             last_sequence = greatest(spent_sequences.last_sequence, excluded.last_sequence)",
        streams.into_iter().map(|((tenant, producer, artifact, environment, function), spent)| {
            [
                Value::of(tenant),
                Value::of(producer),
                Value::of(artifact),
                Value::of(environment),
                Value::of(function),
                Value::of(spent.id),
                Value::of(spent.first_sequence),
                Value::of(spent.last_sequence),
            ]
        }),
    )
}

pub(super) fn spent(
    sql: &Sql<'_>,
    tenant: TenantId,
    producer: &str,
    artifact: ArtifactId,
    environment: &EnvironmentId,
    function: &str,
) -> sql::Result<Option<Spent>> {
    sql.optional(
        "SELECT id, first_sequence, last_sequence FROM spent_sequences
         WHERE tenant = ? AND producer = ? AND artifact = ? AND environment = ? AND function = ?",
        params![tenant, producer, artifact, environment, function],
        |row| read_spent(row, 0),
    )
}

fn read_spent(row: &sql::Row<'_>, from: usize) -> sql::Result<Spent> {
    Ok(Spent {
        id: columns::digest(row, from)?,
        first_sequence: row.get(from + 1)?,
        last_sequence: row.get(from + 2)?,
    })
}
