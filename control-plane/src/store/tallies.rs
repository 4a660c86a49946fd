//! Running totals of each sequence of beacon windows.
//!
//! Every window notes the totals before it. What a sequence has added since some time is then one
//! subtraction, however many windows that is. That holds while windows arrive in the order of both their
//! numbers and their dates, so a sequence remembers until when they did not.

use std::collections::HashMap;

use execproof_evidence::beacon::BeaconAttestation;
use execproof_evidence::{Digest, Timestamp};

use super::attestations::Arrival;
use super::sql::{self, Row, Sql, Value};
use super::{Entry, columns};
use crate::ids::TenantId;

/// They wrap, which keeps their differences true.
#[derive(Debug, Clone, Copy, Default)]
pub struct Totals {
    pub windows: i64,
    pub events: i64,
    pub hits: i64,
}

impl Totals {
    /// From three columns in a row.
    pub fn read(row: &Row<'_>, first: usize) -> sql::Result<Self> {
        Ok(Self { windows: row.get(first)?, events: row.get(first + 1)?, hits: row.get(first + 2)? })
    }

    /// Windows, events and hits.
    pub fn since(self, earlier: Self) -> [u64; 3] {
        [(self.windows, earlier.windows), (self.events, earlier.events), (self.hits, earlier.hits)]
            .map(|(now, then)| now.wrapping_sub(then).cast_unsigned())
    }
}

#[derive(Debug, Clone, Copy)]
struct Tally {
    totals: Totals,
    last_sequence: i64,
    last_dated_at: i64,
    disorder_until: i64,
}

impl Tally {
    const NEW: Self = Self {
        totals: Totals { windows: 0, events: 0, hits: 0 },
        last_sequence: -1,
        last_dated_at: -1,
        disorder_until: -1,
    };

    fn add(&mut self, beacon: &BeaconAttestation, dated_at: Timestamp) {
        let orderly = beacon.first_sequence.cast_signed() > self.last_sequence
            && dated_at.unix_millis() >= self.last_dated_at;
        self.last_sequence = self.last_sequence.max(beacon.last_sequence.cast_signed());
        self.last_dated_at = self.last_dated_at.max(dated_at.unix_millis());
        if !orderly {
            self.disorder_until = self.last_dated_at;
        }
        self.totals = Totals {
            windows: self.totals.windows + 1,
            events: self.totals.events.wrapping_add_unsigned(beacon.beacon_count),
            hits: self.totals.hits.wrapping_add_unsigned(beacon.observation.hit_count),
        };
    }
}

/// Names a sequence, whose tally outlives its windows.
pub fn id(tenant: TenantId, beacon: &BeaconAttestation) -> Digest {
    let BeaconAttestation { artifact_id, environment_id, beacon_function, observation, .. } = beacon;
    let (producer, length) = (&observation.producer, observation.producer.len());
    Digest::of(
        format!("{} {artifact_id} {environment_id} {length} {producer}{beacon_function}", tenant.0)
            .as_bytes(),
    )
}

/// Adds the beacon windows of a batch. Each gets the id of its tally, and the totals before it.
pub fn add(
    sql: &Sql<'_>,
    tenant: TenantId,
    batch: &[(Arrival<'_>, &Entry)],
) -> sql::Result<Vec<Option<(Digest, Totals)>>> {
    let windows: Vec<_> =
        batch.iter().map(|(_, entry)| entry.beacon().map(|beacon| (id(tenant, beacon), beacon))).collect();
    let names: HashMap<_, _> = windows
        .iter()
        .zip(batch)
        .filter_map(|(window, (arrival, _))| window.map(|(id, beacon)| (id, (beacon, arrival.agent))))
        .collect();
    let stored = sql.all_bulk(
        "WITH wanted (id) AS (@rows)
         SELECT id, windows, events, hits, last_sequence, last_dated_at, disorder_until FROM wanted JOIN tallies USING (id)",
        names.keys().map(|id| [Value::of(id)]),
        |row| {
            let (last_sequence, last_dated_at, disorder_until) = (row.get(4)?, row.get(5)?, row.get(6)?);
            Ok((columns::digest(row, 0)?, Tally { totals: Totals::read(row, 1)?, last_sequence, last_dated_at, disorder_until }))
        },
    )?;
    let mut tallies: HashMap<Digest, Tally> = stored.into_iter().collect();
    let before = windows.iter().zip(batch).map(|(window, (_, entry))| {
        let (id, beacon) = (*window)?;
        let tally = tallies.entry(id).or_insert(Tally::NEW);
        let before = tally.totals;
        tally.add(beacon, entry.dated_at());
        Some((id, before))
    });
    let before = before.collect();
    sql.execute_bulk(
        "INSERT INTO tallies (id, tenant, artifact, environment, function, producer, agent,
                              windows, events, hits, last_sequence, last_dated_at, disorder_until) @rows
         ON CONFLICT (id) DO UPDATE
         SET windows = excluded.windows, events = excluded.events, hits = excluded.hits, last_sequence = excluded.last_sequence,
             last_dated_at = excluded.last_dated_at, disorder_until = excluded.disorder_until",
        names.iter().map(|(id, (beacon, agent))| {
            let Tally { totals, last_sequence, last_dated_at, disorder_until } = tallies[id];
            let mut row = vec![Value::of(id), Value::of(tenant), Value::of(beacon.artifact_id), Value::of(&beacon.environment_id)];
            row.extend([Value::of(&beacon.beacon_function), Value::of(&beacon.observation.producer), Value::of(agent)]);
            row.extend([totals.windows, totals.events, totals.hits, last_sequence, last_dated_at, disorder_until].map(Value::of));
            row
        }),
    )?;
    Ok(before)
}
