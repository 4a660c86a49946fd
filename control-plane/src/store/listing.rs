//! Finding stored attestations.

use execproof_evidence::execution::ExecutionEvidence;
use execproof_evidence::keys::PublicKey;
use execproof_evidence::statement::Predicate;
use execproof_evidence::watch::WatchReport;
use execproof_evidence::{ArtifactId, Digest, EnvironmentId, Timestamp};
use rusqlite::types::Value;
use rusqlite::{OptionalExtension, Row, Transaction, params, params_from_iter};

use super::page::{self, Cursor, Page, PageRequest};
use super::roots::IS_REVOKED;
use super::{ArtifactName, Store, StoreError, columns};
use crate::ids::{AgentId, Scope, TenantId};

/// Room in a page for the receipt that may be added to an attestation.
const RECEIPT_BYTES: usize = 2560;

#[derive(Debug, Clone, Default)]
pub struct EvidenceFilter {
    pub artifact: Option<ArtifactName>,
    pub environment: Option<EnvironmentId>,
    pub function: Option<String>,
    pub predicate_type: Option<String>,
    /// The earliest end of a window.
    pub since: Option<Timestamp>,
    pub with_traces: bool,
    /// Of no effect if there is a `predicate_type`.
    pub with_watch_reports: bool,
}

#[derive(Debug)]
pub struct EvidenceRecord {
    pub id: Digest,
    pub envelope: Vec<u8>,
    pub signing_key: PublicKey,
    /// `None` if the server signed it for a client.
    pub agent: Option<AgentId>,
    pub hostname: Option<String>,
    pub received_at: Timestamp,
    pub predicate_type: String,
    pub trace: Option<Vec<u8>>,
    /// JSON, once the transparency log has recorded it.
    pub log_entry: Option<Vec<u8>>,
    /// When its agent's revocation takes effect, and whether that covers this attestation.
    pub revoked_from: Option<Timestamp>,
    pub revoked: bool,
}

impl Store {
    /// The newest execution evidence that clients `reported`, or that agents saw, with its trace.
    pub async fn latest_execution(
        &self,
        scope: &Scope,
        artifact: ArtifactId,
        reported: bool,
    ) -> Result<Option<EvidenceRecord>, StoreError> {
        let scope = scope.clone();
        self.read(move |sql| {
            let query = format!(
                "{} WHERE e.tenant = ? AND e.artifact = ? AND e.environment = ? AND e.predicate_type = ?
                   AND e.reported = ? AND NOT {IS_REVOKED}
                 ORDER BY e.dated_at DESC LIMIT 1",
                select("date", true)
            );
            let (artifact, environment) = (artifact.0.as_bytes(), scope.environment.as_str());
            let values = params![scope.tenant.0, artifact, environment, ExecutionEvidence::TYPE, reported];
            sql.prepare_cached(&query)?.query_row(values, |row| Ok(read_evidence(row)?.0)).optional()
        })
        .await
    }

    /// In the order of arrival.
    pub async fn list_evidence(
        &self,
        tenant: TenantId,
        filter: EvidenceFilter,
        request: PageRequest,
    ) -> Result<Page<EvidenceRecord>, StoreError> {
        self.read(move |sql| {
            let after = match filter.since {
                Some(since) if request.after == Cursor::default() => skip_older(sql, tenant, since)?,
                _ => request.after.0,
            };
            let exact =
                filter.artifact.as_ref().map(|name| name.as_artifact(sql, tenant)).transpose()?.flatten();
            let (query, values) = listing(tenant, filter, exact, after);
            page::fill(sql.prepare_cached(&query)?.query(params_from_iter(values))?, request, read_evidence)
        })
        .await
    }
}

/// The position just before the first window that ended at `since` or later. Pages go by position,
/// so without this a question about the last hour would walk through all of history.
fn skip_older(sql: &Transaction<'_>, tenant: TenantId, since: Timestamp) -> rusqlite::Result<i64> {
    sql.prepare_cached(
        "SELECT min(position) - 1 FROM attestations INDEXED BY attestations_by_time
         WHERE tenant = ?1 AND window_end >= ?2",
    )?
    .query_row([tenant.0, since.unix_millis()], |row| Ok(row.get::<_, Option<i64>>(0)?.unwrap_or(i64::MAX)))
}

/// The query for a page, and its values. It names the index of the filter that is likely to be the
/// narrowest, since SQLite has no statistics to choose by. `exact` is the artifact whose own digest
/// the filter names; without it, the filter's name is looked up among the aliases.
pub(super) fn listing(
    tenant: TenantId,
    filter: EvidenceFilter,
    exact: Option<ArtifactId>,
    after: i64,
) -> (String, Vec<Value>) {
    let hides_watch_reports = filter.predicate_type.is_none() && !filter.with_watch_reports;
    let equalities = [
        ("artifact", exact.map(|artifact| Value::Blob(artifact.0.as_bytes().to_vec()))),
        ("function", filter.function.map(Value::Text)),
        ("environment", filter.environment.map(|environment| Value::Text(environment.into()))),
        ("predicate_type", filter.predicate_type.map(Value::Text)),
        ("tenant", Some(Value::Integer(tenant.0))),
    ];
    let (names, mut values): (Vec<&str>, Vec<Value>) =
        equalities.into_iter().filter_map(|(name, value)| Some((name, value?))).unzip();
    let mut conditions: String = names.iter().map(|name| format!("e.{name} = ? AND ")).collect();
    if hides_watch_reports {
        conditions += "e.predicate_type <> ? AND ";
        values.push(Value::Text(WatchReport::TYPE.to_owned()));
    }
    let mut index = names[0];
    if let Some(ArtifactName(alias)) = filter.artifact.filter(|_| exact.is_none()) {
        conditions += "(e.artifact, e.environment) IN (SELECT artifact, environment FROM aliases WHERE tenant = ? AND alias = ?) AND";
        values.extend([Value::Integer(tenant.0), Value::Text(alias)]);
        index = "artifact";
    }
    values.extend([after, filter.since.map_or(0, Timestamp::unix_millis)].map(Value::Integer));
    let rows = select(index, filter.with_traces);
    (format!("{rows} WHERE {conditions} e.position > ? AND e.window_end >= ? ORDER BY e.position"), values)
}

/// A query up to its `WHERE`, whose rows [`read_evidence`] reads.
fn select(index: &str, with_traces: bool) -> String {
    let trace =
        if with_traces { "(SELECT trace FROM traces WHERE attestation = e.position)" } else { "NULL" };
    format!(
        "SELECT e.position, e.id, e.envelope, k.public_key, e.agent, a.hostname, e.received_at,
                e.predicate_type, {trace}, l.entry, a.revoked_from, {IS_REVOKED}
         FROM attestations e INDEXED BY attestations_by_{index}
         CROSS JOIN signing_keys k ON k.tenant = e.tenant AND k.id = e.key_id
         LEFT JOIN agents a ON a.id = e.agent
         LEFT JOIN log_outbox l ON l.attestation = e.position"
    )
}

fn read_evidence(row: &Row<'_>) -> rusqlite::Result<(EvidenceRecord, usize)> {
    let record = EvidenceRecord {
        id: columns::digest(row, 1)?,
        envelope: row.get(2)?,
        signing_key: columns::public_key(row, 3)?,
        agent: row.get::<_, Option<String>>(4)?.map(AgentId),
        hostname: row.get(5)?,
        received_at: columns::time(row, 6)?,
        predicate_type: row.get(7)?,
        trace: row.get(8)?,
        log_entry: row.get(9)?,
        revoked_from: row.get::<_, Option<i64>>(10)?.map(Timestamp::from_unix_millis),
        revoked: row.get(11)?,
    };
    let extras: usize = [&record.trace, &record.log_entry].into_iter().flatten().map(Vec::len).sum();
    let size = record.envelope.len() + record.signing_key.as_der().len() + extras + RECEIPT_BYTES;
    Ok((record, size))
}
