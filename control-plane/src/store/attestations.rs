//! Verified attestations, kept as they arrived, and the rules that keep one out.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::time::Duration;

use execproof_evidence::beacon::{BeaconAttestation, Kind};
use execproof_evidence::dsse::Verified;
use execproof_evidence::execution::ExecutionEvidence;
use execproof_evidence::graph::{EvidenceType, Fragment, Node};
use execproof_evidence::keys::PublicKey;
use execproof_evidence::statement::{Predicate, Statement};
use execproof_evidence::watch::WatchReport;
use execproof_evidence::{ArtifactId, Digest, Timestamp};

use super::roots::IS_REVOKED;
use super::sql::{self, Parameter, Sql, Value, params};
use super::tallies::Totals;
use super::{StoreError, columns, configs, records, retention, sightings, tallies, timeline};
use crate::ids::{AgentId, Scope, TenantId};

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

/// An attestation with all that its rows need, worked out before the write lock is taken.
#[derive(Debug)]
pub struct Entry {
    pub attestation: Attestation,
    pub(super) received_at: Timestamp,
    pub(super) subjects: Vec<Node>,
    /// The id, subject and type of each of its records.
    pub(super) records: Vec<(Digest, Digest, EvidenceType)>,
}

impl Entry {
    pub fn new(attestation: Attestation, received_at: Timestamp) -> Result<Self, StoreError> {
        let fragment = match &attestation {
            Attestation::Beacon(verified) => Fragment::beacon(verified, received_at),
            Attestation::Execution(verified, _) => Fragment::execution(verified, received_at),
            Attestation::Watch(_) => Ok(Fragment::default()),
        };
        let Fragment { nodes: mut subjects, records, .. } = fragment.map_err(columns::unstorable)?;
        // An environment is in many artifacts' graphs and hidden from some tokens, so nothing may hang on it.
        subjects.retain(|node| !matches!(node, Node::Environment(_)));
        let records =
            records.iter().map(|record| (record.id(), record.subject(), record.evidence_type())).collect();
        Ok(Self { attestation, received_at, subjects, records })
    }

    pub(super) fn beacon(&self) -> Option<&BeaconAttestation> {
        match &self.attestation {
            Attestation::Beacon(verified) => Some(&verified.content().predicate),
            _ => None,
        }
    }

    fn columns(&self) -> Columns<'_> {
        match &self.attestation {
            Attestation::Beacon(verified) => {
                let BeaconAttestation { window_start, window_end, timestamp, observation, .. } =
                    &verified.content().predicate;
                let times = [*window_start, *window_end, *timestamp];
                Columns::new(
                    verified,
                    times,
                    observation.standing(),
                    &observation.producer,
                    observation.hit_count,
                )
            }
            Attestation::Execution(verified, _) => {
                let ExecutionEvidence { observation_window: window, timestamp, observation, .. } =
                    &verified.content().predicate;
                let times = [window.start, window.end, *timestamp];
                Columns::new(
                    verified,
                    times,
                    observation.standing(),
                    &observation.producer,
                    observation.hit_count,
                )
            }
            Attestation::Watch(verified) => {
                let WatchReport { window_start, window_end, timestamp, producer, .. } =
                    &verified.content().predicate;
                Columns::new(
                    verified,
                    [*window_start, *window_end, *timestamp],
                    Kind::FunctionEntry,
                    producer,
                    0,
                )
            }
        }
    }

    /// An agent's backlog keeps its own dates, but nothing ended after it arrived: a clock that runs
    /// ahead would otherwise stay the latest for years. A client could pick any date for a trace, so it gets none.
    pub(super) fn dated_at(&self) -> Timestamp {
        let columns = self.columns();
        match self.attestation {
            Attestation::Execution(..) if columns.reported => self.received_at,
            _ => columns.end.min(self.received_at),
        }
    }
}

/// The columns that each predicate fills in its own way.
struct Columns<'a> {
    predicate_type: &'static str,
    envelope: &'a [u8],
    key: &'a PublicKey,
    key_id: Digest,
    start: Timestamp,
    end: Timestamp,
    signed_at: Timestamp,
    reported: bool,
    producer: &'a str,
    hits: u64,
}

impl<'a> Columns<'a> {
    fn new<P: Predicate>(
        verified: &'a Verified<Statement<P>>,
        [start, end, signed_at]: [Timestamp; 3],
        kind: Kind,
        producer: &'a str,
        hits: u64,
    ) -> Self {
        let (envelope, key, key_id, reported) =
            (verified.envelope(), verified.key(), verified.key_id(), kind == Kind::Reported);
        Self {
            predicate_type: P::TYPE,
            envelope,
            key,
            key_id,
            start,
            end,
            signed_at,
            reported,
            producer,
            hits,
        }
    }
}

/// Stores one attestation, unless a rule keeps it out.
pub(super) fn insert(sql: &Sql<'_>, arrival: Arrival<'_>, entry: &Entry) -> sql::Result<Insertion> {
    let (tenant, attestation) = (arrival.scope.tenant, &entry.attestation);
    if sql.exists(
        "SELECT 1 FROM attestations WHERE tenant = ?1 AND id = ?2",
        params![tenant, attestation.id()],
    )? {
        return Ok(Insertion::Duplicate);
    }
    let obstacle = match attestation {
        Attestation::Beacon(verified) => overlap(sql, tenant, &verified.content().predicate)?,
        Attestation::Execution(..) => {
            holder(sql, arrival, attestation.artifact(), entry.columns().reported, entry.dated_at())?
                .map(Insertion::RateLimited)
        }
        Attestation::Watch(_) => None,
    };
    match obstacle {
        Some(obstacle) => Ok(obstacle),
        None => write(sql, tenant, &[(arrival, entry)]).map(|()| Insertion::Stored),
    }
}

fn overlap(sql: &Sql<'_>, tenant: TenantId, beacon: &BeaconAttestation) -> sql::Result<Option<Insertion>> {
    // A verified statement's numbers are below 2^53.
    let (first, last) = (beacon.first_sequence.cast_signed(), beacon.last_sequence.cast_signed());
    let BeaconAttestation { observation, artifact_id, environment_id, beacon_function, .. } = beacon;
    let spent =
        retention::spent(sql, tenant, &observation.producer, *artifact_id, environment_id, beacon_function)?;
    if let Some(retention::Spent { id, first_sequence, last_sequence }) = spent
        && first <= last_sequence
        && last >= first_sequence
    {
        return Ok(Some(Insertion::Overlaps { id, first_sequence, last_sequence }));
    }
    // Stored ranges never overlap, so only the latest one that starts by `last` can reach `first`.
    let neighbour = sql.optional(
        "SELECT id, first_sequence, last_sequence FROM attestations INDEXED BY attestations_by_sequence
         WHERE tenant = ?1 AND producer = ?2 AND artifact = ?3 AND environment = ?4 AND function = ?5
           AND first_sequence <= ?6
         ORDER BY first_sequence DESC LIMIT 1",
        params![
            tenant,
            beacon.observation.producer,
            beacon.artifact_id,
            beacon.environment_id,
            beacon.beacon_function,
            last
        ],
        |row| Ok((columns::digest(row, 0)?, row.get(1)?, row.get::<i64>(2)?)),
    )?;
    let neighbour = neighbour.filter(|&(_, _, end)| end >= first);
    Ok(neighbour.map(|(id, first_sequence, last_sequence)| Insertion::Overlaps {
        id,
        first_sequence,
        last_sequence,
    }))
}

/// The latest execution evidence that is less than a rate limit window away from `dated_at`.
pub(super) fn holder(
    sql: &Sql<'_>,
    Arrival { scope, now, .. }: Arrival<'_>,
    artifact: ArtifactId,
    reported: bool,
    dated_at: Timestamp,
) -> sql::Result<Option<Holder>> {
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
    sql.optional(
        &format!(
            "SELECT id, dated_at FROM attestations e INDEXED BY attestations_by_date
         WHERE tenant = ?1 AND artifact = ?2 AND environment = ?3 AND predicate_type = ?4 AND reported = ?5
           AND dated_at > ?6 - ?7 AND dated_at < ?6 + ?7 AND NOT {IS_REVOKED}
         ORDER BY dated_at DESC LIMIT 1",
        ),
        values,
        |row| {
            let left = columns::time(row, 1)?.plus(window).since(now).min(window);
            let retry_after_seconds = left.as_millis().div_ceil(1000).try_into().unwrap_or(u32::MAX);
            Ok(Holder { id: columns::digest(row, 0)?, retry_after_seconds })
        },
    )
}

/// Writes the rows of attestations that no rule keeps out, with the same few statements for any number.
pub(super) fn write(sql: &Sql<'_>, tenant: TenantId, batch: &[(Arrival<'_>, &Entry)]) -> sql::Result<()> {
    let keys: HashMap<Digest, &PublicKey> =
        batch.iter().map(|(_, entry)| entry.columns()).map(|columns| (columns.key_id, columns.key)).collect();
    sql.execute_bulk(
        "INSERT INTO signing_keys (tenant, id, public_key) @rows ON CONFLICT DO NOTHING",
        keys.iter().map(|(id, key)| [tenant.value(), id.value(), key.as_der().value()]),
    )?;
    let (tallies, mut positions) = (tallies::add(sql, tenant, batch)?, HashMap::new());
    sql.bulk(
        "INSERT INTO attestations (tenant, id, predicate_type, artifact, environment, window_start, window_end,
                                   dated_at, reported, producer, hits, function, first_sequence,
                                   last_sequence, events, agent, key_id, signed_at, received_at, envelope,
                                   tally, windows_before, events_before, hits_before)
         @rows RETURNING id, position",
        batch.iter().zip(tallies).map(|((arrival, entry), tally)| row(*arrival, entry, tally)),
        |row| {
            positions.insert(columns::digest(row, 0)?, row.get::<i64>(1)?);
            Ok(ControlFlow::Continue(()))
        },
    )?;
    let stored = batch.iter().map(|&(_, entry)| Some((*positions.get(&entry.attestation.id())?, entry)));
    let stored: Vec<(i64, &Entry)> = stored.collect::<Option<_>>().ok_or(sql::Error::NoRow)?;
    let traces = stored.iter().filter_map(|(position, entry)| match &entry.attestation {
        Attestation::Execution(_, trace) => Some([position.value(), tenant.value(), trace.value()]),
        _ => None,
    });
    sql.execute_bulk("INSERT INTO traces (attestation, tenant, trace) @rows", traces)?;
    records::insert_attested(sql, tenant, &stored)?;
    let ends = stored.iter().map(|(position, entry)| (*position, entry.columns().end.min(entry.received_at)));
    timeline::mark(sql, tenant, ends)?;
    // What an agent has imported did not run on its host while it watched.
    let runs = batch.iter().filter(|(arrival, entry)| {
        !matches!(entry.attestation, Attestation::Watch(_))
            && entry.columns().reported == arrival.agent.is_none()
    });
    sightings::note(
        sql,
        tenant,
        runs.map(|(arrival, entry)| (*arrival, entry.attestation.artifact(), entry.dated_at())),
    )
}

fn row<'a>(arrival: Arrival<'a>, entry: &'a Entry, tally: Option<(Digest, Totals)>) -> [Value<'a>; 24] {
    let (columns, beacon) = (entry.columns(), entry.beacon());
    let number =
        |pick: fn(&BeaconAttestation) -> u64| Value::of(beacon.map(|beacon| pick(beacon).cast_signed()));
    [
        arrival.scope.tenant.value(),
        Value::of(entry.attestation.id()),
        columns.predicate_type.value(),
        Value::of(entry.attestation.artifact()),
        arrival.scope.environment.value(),
        Value::of(columns.start),
        Value::of(columns.end),
        Value::of(entry.dated_at()),
        Value::of(columns.reported),
        Parameter::value(columns.producer),
        Value::of(columns.hits.cast_signed()),
        Value::of(beacon.map(|beacon| &beacon.beacon_function)),
        number(|beacon| beacon.first_sequence),
        number(|beacon| beacon.last_sequence),
        number(|beacon| beacon.beacon_count),
        Value::of(arrival.agent),
        Value::of(columns.key_id),
        Value::of(columns.signed_at),
        entry.received_at.value(),
        Parameter::value(columns.envelope),
        Value::of(tally.map(|(id, _)| id)),
        Value::of(tally.map(|(_, before)| before.windows)),
        Value::of(tally.map(|(_, before)| before.events)),
        Value::of(tally.map(|(_, before)| before.hits)),
    ]
}
