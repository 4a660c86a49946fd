//! Verified attestations, kept as they arrived.

use execproof_evidence::beacon::BeaconAttestation;
use execproof_evidence::dsse::Verified;
use execproof_evidence::keys::PublicKey;
use execproof_evidence::statement::Statement;
use execproof_evidence::{ArtifactId, Digest, EnvironmentId, Timestamp};
use rusqlite::types::Value;
use rusqlite::{OptionalExtension, Row, Transaction, params, params_from_iter};

use super::page::{self, Cursor, Page, PageRequest};
use super::{AgentIdentity, ArtifactName, Store, StoreError, agents, columns};
use crate::ids::{AgentId, TenantId};

/// What became of one attestation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Insertion {
    Stored,
    Duplicate,
    /// Not stored: the attestation `id` already covers some of its sequence numbers.
    Overlaps {
        id: Digest,
        first_sequence: i64,
        last_sequence: i64,
    },
}

#[derive(Debug, Clone, Default)]
pub struct EvidenceFilter {
    pub artifact: Option<ArtifactName>,
    pub environment: Option<EnvironmentId>,
    pub function: Option<String>,
    /// The earliest end of a window.
    pub since: Option<Timestamp>,
}

#[derive(Debug)]
pub struct EvidenceRecord {
    pub id: Digest,
    pub envelope: Vec<u8>,
    pub signing_key: PublicKey,
    pub agent: AgentId,
    pub hostname: String,
    pub received_at: Timestamp,
}

impl Store {
    /// Stores a batch in one transaction, and says what became of each, in order.
    pub async fn add_attestations(
        &self,
        agent: &AgentIdentity,
        batch: Vec<Verified<Statement<BeaconAttestation>>>,
        now: Timestamp,
    ) -> Result<Vec<Insertion>, StoreError> {
        let agent = agent.clone();
        self.write(move |sql| {
            agents::touch(sql, &agent, now)?;
            batch.iter().map(|attestation| insert(sql, &agent, attestation, now)).collect()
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

fn insert(
    sql: &Transaction<'_>,
    agent: &AgentIdentity,
    attestation: &Verified<Statement<BeaconAttestation>>,
    now: Timestamp,
) -> rusqlite::Result<Insertion> {
    let (tenant, id, statement) = (agent.scope.tenant.0, attestation.payload_digest(), attestation.content());
    let mut same_payload = sql.prepare_cached("SELECT 1 FROM attestations WHERE tenant = ?1 AND id = ?2")?;
    if same_payload.exists(params![tenant, id.as_bytes()])? {
        return Ok(Insertion::Duplicate);
    }
    let beacon = &statement.predicate;
    let (artifact, environment) = (beacon.artifact_id.0.as_bytes(), beacon.environment_id.as_str());
    let (function, producer) = (&beacon.beacon_function, &beacon.observation.producer);
    // A verified statement's numbers are below 2^53.
    let (first, last) = (beacon.first_sequence.cast_signed(), beacon.last_sequence.cast_signed());

    // Stored ranges never overlap, so only the latest one that starts by `last` can reach `first`.
    let neighbour = sql
        .prepare_cached(
            "SELECT id, first_sequence, last_sequence FROM attestations INDEXED BY attestations_by_sequence
             WHERE tenant = ?1 AND producer = ?2 AND artifact = ?3 AND environment = ?4 AND function = ?5
               AND first_sequence <= ?6
             ORDER BY first_sequence DESC LIMIT 1",
        )?
        .query_row(params![tenant, producer, artifact, environment, function, last], |row| {
            Ok((columns::digest(row, 0)?, row.get(1)?, row.get(2)?))
        })
        .optional()?;
    if let Some((id, first_sequence, last_sequence)) = neighbour.filter(|&(_, _, end)| end >= first) {
        return Ok(Insertion::Overlaps { id, first_sequence, last_sequence });
    }

    sql.prepare_cached(
        "INSERT INTO attestations (tenant, id, predicate_type, artifact, environment, window_start, window_end,
                                   function, producer, first_sequence, last_sequence, agent, key_id,
                                   received_at, envelope)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
    )?
    .execute(params![
        tenant,
        id.as_bytes(),
        statement.predicate_type,
        artifact,
        environment,
        beacon.window_start.unix_millis(),
        beacon.window_end.unix_millis(),
        function,
        producer,
        first,
        last,
        agent.id.0,
        attestation.key_id().as_bytes(),
        now.unix_millis(),
        attestation.envelope(),
    ])?;
    Ok(Insertion::Stored)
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
    let equalities = [
        ("artifact", exact.map(|artifact| Value::Blob(artifact.0.as_bytes().to_vec()))),
        ("function", filter.function.map(Value::Text)),
        ("environment", filter.environment.map(|environment| Value::Text(environment.into()))),
        ("tenant", Some(Value::Integer(tenant.0))),
    ];
    let (names, mut values): (Vec<&str>, Vec<Value>) =
        equalities.into_iter().filter_map(|(name, value)| Some((name, value?))).unzip();
    let mut conditions: String = names.iter().map(|name| format!("e.{name} = ? AND ")).collect();
    let mut index = names[0];
    if let Some(ArtifactName(alias)) = filter.artifact.filter(|_| exact.is_none()) {
        conditions += "(e.artifact, e.environment) IN (SELECT artifact, environment FROM aliases WHERE tenant = ? AND alias = ?) AND";
        values.extend([Value::Integer(tenant.0), Value::Text(alias)]);
        index = "artifact";
    }
    values.extend([after, filter.since.map_or(0, Timestamp::unix_millis)].map(Value::Integer));
    let query = format!(
        "SELECT e.position, e.id, e.envelope, k.public_key, e.agent, a.hostname, e.received_at
         FROM attestations e INDEXED BY attestations_by_{index}
         CROSS JOIN signing_keys k ON k.tenant = e.tenant AND k.id = e.key_id
         CROSS JOIN agents a ON a.id = e.agent
         WHERE {conditions} e.position > ? AND e.window_end >= ? ORDER BY e.position"
    );
    (query, values)
}

fn read_evidence(row: &Row<'_>) -> rusqlite::Result<(EvidenceRecord, usize)> {
    let record = EvidenceRecord {
        id: columns::digest(row, 1)?,
        envelope: row.get(2)?,
        signing_key: columns::public_key(row, 3)?,
        agent: AgentId(row.get(4)?),
        hostname: row.get(5)?,
        received_at: columns::time(row, 6)?,
    };
    let size = record.envelope.len() + record.signing_key.as_der().len();
    Ok((record, size))
}
