//! Verified attestations, kept as they arrived, and the rules that keep one out.

use std::time::Duration;

use execproof_evidence::beacon::{BeaconAttestation, Kind};
use execproof_evidence::dsse::Verified;
use execproof_evidence::execution::ExecutionEvidence;
use execproof_evidence::graph::Fragment;
use execproof_evidence::statement::{Predicate, Statement};
use execproof_evidence::watch::WatchReport;
use execproof_evidence::{ArtifactId, Digest, Timestamp};
use rusqlite::{OptionalExtension, Transaction, params};

use super::roots::IS_REVOKED;
use super::{AgentIdentity, Store, StoreError, agents, columns, configs, records};
use crate::ids::{AgentId, Scope};

#[derive(Debug)]
pub enum Attestation {
    Beacon(Verified<Statement<BeaconAttestation>>),
    /// With the canonical trace that it follows from.
    Execution(Verified<Statement<ExecutionEvidence>>, Vec<u8>),
    Watch(Verified<Statement<WatchReport>>),
}

impl Attestation {
    pub fn id(&self) -> Digest {
        match self {
            Self::Beacon(verified) => verified.payload_digest(),
            Self::Execution(verified, _) => verified.payload_digest(),
            Self::Watch(verified) => verified.payload_digest(),
        }
    }

    pub fn artifact(&self) -> ArtifactId {
        match self {
            Self::Beacon(verified) => verified.content().predicate.artifact_id,
            Self::Execution(verified, _) => verified.content().predicate.artifact_id,
            Self::Watch(verified) => verified.content().predicate.artifact_id,
        }
    }
}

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
    /// Not stored: other execution evidence holds its window.
    RateLimited(Holder),
}

/// The execution evidence that has used up a rate limit window.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Holder {
    pub id: Digest,
    /// What is left of that window, rounded up.
    pub retry_after_seconds: u32,
}

/// Whose attestation it is, and when it came.
#[derive(Debug, Clone, Copy)]
pub(super) struct Arrival<'a> {
    pub scope: &'a Scope,
    /// `None` for what the server signed itself.
    pub agent: Option<&'a AgentId>,
    pub now: Timestamp,
}

/// The columns that each predicate fills in its own way.
struct Columns<'a> {
    start: Timestamp,
    end: Timestamp,
    dated_at: Timestamp,
    signed_at: Timestamp,
    kind: Kind,
    producer: &'a str,
    hits: u64,
    beacon: Option<&'a BeaconAttestation>,
}

impl Store {
    /// Stores a batch in one transaction, and says what became of each, in order.
    pub async fn add_attestations(
        &self,
        agent: &AgentIdentity,
        batch: Vec<Attestation>,
        now: Timestamp,
    ) -> Result<Vec<Insertion>, StoreError> {
        let agent = agent.clone();
        self.write(move |sql| {
            agents::touch(sql, &agent, now)?;
            let arrival = Arrival { scope: &agent.scope, agent: Some(&agent.id), now };
            batch.iter().map(|attestation| insert(sql, arrival, attestation)).collect()
        })
        .await
    }
}

pub(super) fn insert(
    sql: &Transaction<'_>,
    arrival: Arrival<'_>,
    attestation: &Attestation,
) -> rusqlite::Result<Insertion> {
    let mut same_payload = sql.prepare_cached("SELECT 1 FROM attestations WHERE tenant = ?1 AND id = ?2")?;
    if same_payload.exists(params![arrival.scope.tenant.0, attestation.id().as_bytes()])? {
        return Ok(Insertion::Duplicate);
    }
    match attestation {
        Attestation::Beacon(verified) => insert_beacon(sql, arrival, verified),
        Attestation::Execution(verified, trace) => insert_execution(sql, arrival, verified, trace),
        Attestation::Watch(verified) => {
            let report = &verified.content().predicate;
            let columns = Columns {
                start: report.window_start,
                end: report.window_end,
                dated_at: report.window_end.min(arrival.now),
                signed_at: report.timestamp,
                kind: Kind::FunctionEntry,
                producer: &report.producer,
                hits: 0,
                beacon: None,
            };
            insert_row(sql, arrival, verified, &columns).map(|_| Insertion::Stored)
        }
    }
}

fn insert_beacon(
    sql: &Transaction<'_>,
    arrival: Arrival<'_>,
    verified: &Verified<Statement<BeaconAttestation>>,
) -> rusqlite::Result<Insertion> {
    let beacon = &verified.content().predicate;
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
        .query_row(params![arrival.scope.tenant.0, producer, artifact, environment, function, last], |row| {
            Ok((columns::digest(row, 0)?, row.get(1)?, row.get(2)?))
        })
        .optional()?;
    if let Some((id, first_sequence, last_sequence)) = neighbour.filter(|&(_, _, end)| end >= first) {
        return Ok(Insertion::Overlaps { id, first_sequence, last_sequence });
    }
    let columns = Columns {
        start: beacon.window_start,
        end: beacon.window_end,
        dated_at: beacon.window_end.min(arrival.now),
        signed_at: beacon.timestamp,
        kind: beacon.observation.kind,
        producer,
        hits: beacon.observation.hit_count,
        beacon: Some(beacon),
    };
    let position = insert_row(sql, arrival, verified, &columns)?;
    let fragment = Fragment::beacon(verified, arrival.now).map_err(columns::unstorable)?;
    records::insert_attested(sql, arrival.scope.tenant, position, &fragment, arrival.now)?;
    Ok(Insertion::Stored)
}

fn insert_execution(
    sql: &Transaction<'_>,
    arrival: Arrival<'_>,
    verified: &Verified<Statement<ExecutionEvidence>>,
    trace: &[u8],
) -> rusqlite::Result<Insertion> {
    let ExecutionEvidence { artifact_id, observation_window: window, observation, .. } =
        &verified.content().predicate;
    let reported = observation.kind == Kind::Reported;
    // An agent's backlog keeps its own dates, but nothing ended after it arrived: a clock that runs
    // ahead would otherwise stay the latest for years. A client could pick any date, so it gets none.
    let dated_at = if reported { arrival.now } else { window.end.min(arrival.now) };
    if let Some(holder) = holder(sql, arrival, *artifact_id, reported, dated_at)? {
        return Ok(Insertion::RateLimited(holder));
    }
    let columns = Columns {
        start: window.start,
        end: window.end,
        dated_at,
        signed_at: verified.content().predicate.timestamp,
        kind: observation.kind,
        producer: &observation.producer,
        hits: observation.hit_count,
        beacon: None,
    };
    let position = insert_row(sql, arrival, verified, &columns)?;
    sql.prepare_cached("INSERT INTO traces (attestation, tenant, trace) VALUES (?1, ?2, ?3)")?
        .execute(params![position, arrival.scope.tenant.0, trace])?;
    let fragment = Fragment::execution(verified, arrival.now).map_err(columns::unstorable)?;
    records::insert_attested(sql, arrival.scope.tenant, position, &fragment, arrival.now)?;
    Ok(Insertion::Stored)
}

/// The latest execution evidence that is less than a rate limit window away from `dated_at`.
pub(super) fn holder(
    sql: &Transaction<'_>,
    Arrival { scope, now, .. }: Arrival<'_>,
    artifact: ArtifactId,
    reported: bool,
    dated_at: Timestamp,
) -> rusqlite::Result<Option<Holder>> {
    let window: Duration = configs::settings(sql, scope)?.rate_limit_window();
    let values = params![
        scope.tenant.0,
        artifact.0.as_bytes(),
        scope.environment.as_str(),
        ExecutionEvidence::TYPE,
        reported,
        dated_at.unix_millis(),
        window.as_secs().cast_signed() * 1000,
    ];
    sql.prepare_cached(&format!(
        "SELECT id, dated_at FROM attestations e INDEXED BY attestations_by_date
         WHERE tenant = ?1 AND artifact = ?2 AND environment = ?3 AND predicate_type = ?4 AND reported = ?5
           AND dated_at > ?6 - ?7 AND dated_at < ?6 + ?7 AND NOT {IS_REVOKED}
         ORDER BY dated_at DESC LIMIT 1",
    ))?
    .query_row(values, |row| {
        let left = columns::time(row, 1)?.plus(window).since(now).min(window);
        let retry_after_seconds = left.as_millis().div_ceil(1000).try_into().unwrap_or(u32::MAX);
        Ok(Holder { id: columns::digest(row, 0)?, retry_after_seconds })
    })
    .optional()
}

/// Returns the new row's position.
fn insert_row<P: Predicate>(
    sql: &Transaction<'_>,
    arrival: Arrival<'_>,
    verified: &Verified<Statement<P>>,
    columns: &Columns<'_>,
) -> rusqlite::Result<i64> {
    let beacon = columns.beacon;
    sql.prepare_cached("INSERT OR IGNORE INTO signing_keys (tenant, id, public_key) VALUES (?, ?, ?)")?
        .execute(params![arrival.scope.tenant.0, verified.key_id().as_bytes(), verified.key().as_der()])?;
    sql.prepare_cached(
        "INSERT INTO attestations (tenant, id, predicate_type, artifact, environment, window_start, window_end,
                                   dated_at, reported, producer, hits, function, first_sequence,
                                   last_sequence, events, agent, key_id, signed_at, received_at, envelope)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
    )?
    .insert(params![
        arrival.scope.tenant.0,
        verified.payload_digest().as_bytes(),
        P::TYPE,
        verified.content().predicate.artifact().0.as_bytes(),
        arrival.scope.environment.as_str(),
        columns.start.unix_millis(),
        columns.end.unix_millis(),
        columns.dated_at.unix_millis(),
        columns.kind == Kind::Reported,
        columns.producer,
        columns.hits.cast_signed(),
        beacon.map(|beacon| &beacon.beacon_function),
        beacon.map(|beacon| beacon.first_sequence.cast_signed()),
        beacon.map(|beacon| beacon.last_sequence.cast_signed()),
        beacon.map(|beacon| beacon.beacon_count.cast_signed()),
        arrival.agent.map(|agent| &agent.0),
        verified.key_id().as_bytes(),
        columns.signed_at.unix_millis(),
        arrival.now.unix_millis(),
        verified.envelope(),
    ])
}
