//! The open windows of posted events: their rows, and signing those that are due.

use std::collections::BTreeSet;
use std::time::Duration;

use execproof_evidence::beacon::batch::{self, Batcher, Moment, SavedWindow};
use execproof_evidence::beacon::window::{Stream, Window};
use execproof_evidence::beacon::{Kind, Source};
use execproof_evidence::{ArtifactId, Timestamp};
use execproof_proto::v1::BeaconConfig;

use super::signer;
use crate::access::Operator;
use crate::ids::{Scope, TenantId};
use crate::store::attestations::Arrival;
use crate::store::keys::ServerKeys;
use crate::store::sql::{self, Row, Sql, Value, params};
use crate::store::{Attestation, Entry, Insertion, Store, StoreError, columns, configs, uploads};

const SIGNED_AT_ONCE: usize = 256;
/// Signing is slow with some profiles, and PostgreSQL ends a transaction that stays silent.
const SIGNED_BETWEEN_QUERIES: usize = 64;
/// What [`OpenWindow::from_row`] reads.
pub const COLUMNS: &str = "position, tenant, artifact, environment, function, producer, source, opened_at,
                           last_event_at, first_sequence, last_sequence, events";

#[derive(Debug)]
pub struct OpenWindow {
    pub position: i64,
    scope: Scope,
    pub stream: Stream,
    pub saved: SavedWindow,
    last_event_at: Timestamp,
}

/// Servers share no steady clock, so the wall clock stands in for it.
pub fn moment(wall: Timestamp) -> Moment {
    Moment { wall, steady: wall.since(Timestamp::from_unix_millis(0)) }
}

pub fn batch_settings(config: &BeaconConfig) -> batch::Settings {
    batch::Settings {
        window: Duration::from_secs(config.batch_window_seconds.into()),
        max_batch_size: config.max_batch_size.into(),
        nonce_ttl: Duration::from_secs(config.nonce_ttl_seconds.into()),
    }
}

impl Store {
    /// Signs some of the windows that are due, and says how many.
    pub async fn sign_due_windows(&self, now: Timestamp) -> Result<usize, StoreError> {
        if self.read(move |sql| due(sql, now)).await?.is_empty() {
            return Ok(0);
        }
        let keys = self.keys.clone();
        self.write_or_undo(move |sql| {
            let due = due(sql, now)?;
            let closed: Vec<_> =
                due.iter().filter_map(|(open, settings)| open.close_if_due(*settings, now)).collect();
            let count = closed.len();
            sign(sql, &keys, closed, now).map(|()| count)
        })
        .await
    }
}

/// The windows that [`OpenWindow::close_if_due`] would close.
fn due(sql: &Sql<'_>, now: Timestamp) -> sql::Result<Vec<(OpenWindow, batch::Settings)>> {
    let mut found = Vec::new();
    let scopes = sql.all("SELECT DISTINCT tenant, environment FROM open_windows", params![], |row| {
        Ok(Scope { tenant: TenantId(row.get(0)?), environment: columns::environment(row, 1)? })
    })?;
    // Each environment has its share, so that a busy one cannot hold up the others' windows.
    let share = SIGNED_AT_ONCE.div_ceil(scopes.len().max(1)) as i64;
    for scope in scopes {
        let settings = batch_settings(&configs::settings(sql, &scope)?.beacon);
        let query = format!(
            "SELECT {COLUMNS} FROM open_windows
             WHERE tenant = ?1 AND environment = ?2 AND (opened_at <= ?3 OR opened_at > ?4 OR events >= ?5)
             ORDER BY position LIMIT ?6"
        );
        let (earliest, latest) = (now.minus(settings.window), now.plus(settings.window));
        let values = params![
            scope.tenant,
            scope.environment,
            earliest,
            latest,
            settings.max_batch_size.cast_signed(),
            share
        ];
        found.extend(sql.all(&query, values, |row| Ok((OpenWindow::from_row(row)?, settings)))?);
    }
    Ok(found)
}

impl OpenWindow {
    pub fn close_if_due(&self, settings: batch::Settings, now: Timestamp) -> Option<(Scope, Window)> {
        let mut batcher = Batcher::new(settings, 0);
        batcher.restore(&self.stream, None, Some(self.saved), BTreeSet::new());
        let start = self.saved.start.wall;
        let closed = if start > now.plus(settings.window) {
            // The clock has stepped back, and the window would wait for it to catch up.
            batcher.close_all(moment(self.last_event_at))
        } else {
            // A server that was down must not stretch the window over the time that it was away.
            batcher.close_due(moment(now.min(start.plus(settings.window)).max(self.last_event_at)))
        };
        closed.into_iter().next().map(|window| (self.scope.clone(), window))
    }

    pub fn from_row(row: &Row<'_>) -> sql::Result<Self> {
        let environment = columns::environment(row, 3)?;
        Ok(Self {
            position: row.get(0)?,
            scope: Scope { tenant: TenantId(row.get(1)?), environment: environment.clone() },
            stream: Stream {
                artifact: ArtifactId(columns::digest(row, 2)?),
                environment,
                function: row.get(4)?,
                producer: row.get(5)?,
                source: columns::choice(row, 6, Source::ALL, Source::name)?,
                kind: Kind::Reported,
                binary_digest: None,
            },
            saved: SavedWindow {
                start: moment(columns::time(row, 7)?),
                first_sequence: columns::count(row, 9)?,
                last_sequence: columns::count(row, 10)?,
                events: columns::count(row, 11)?,
            },
            last_event_at: columns::time(row, 8)?,
        })
    }
}

/// A stream's open window, which has gained the numbers `added`.
#[derive(Debug)]
pub struct Grown {
    pub stream: Stream,
    pub saved: SavedWindow,
    pub added: Vec<u64>,
}

/// What names a stream's sequence, whatever its source.
pub fn key(
    tenant: TenantId,
    Stream { artifact, environment, function, producer, .. }: &Stream,
) -> [Value<'static>; 5] {
    [Value::of(tenant), Value::of(artifact), Value::of(environment), Value::of(function), Value::of(producer)]
}

pub fn save(sql: &Sql<'_>, client: &Operator, windows: &[Grown], now: Timestamp) -> sql::Result<()> {
    let row = |Grown { stream, saved, .. }: &Grown| -> Vec<_> {
        let texts = [client.token_id.as_str(), stream.source.name()].map(Value::of);
        let numbers = [saved.first_sequence, saved.last_sequence, saved.events]
            .map(|number| Value::of(number.cast_signed()));
        key(client.tenant, stream)
            .into_iter()
            .chain(texts)
            .chain([saved.start.wall, now].map(Value::of))
            .chain(numbers)
            .collect()
    };
    sql.execute_bulk(
        "INSERT INTO open_windows (tenant, artifact, environment, function, producer, token, source,
                                   opened_at, last_event_at, first_sequence, last_sequence, events) @rows
         ON CONFLICT (tenant, artifact, environment, function, producer) DO UPDATE
         SET last_event_at = greatest(open_windows.last_event_at, excluded.last_event_at),
             first_sequence = excluded.first_sequence, last_sequence = excluded.last_sequence, events = excluded.events",
        windows.iter().map(row),
    )?;
    let events = windows.iter().flat_map(|Grown { stream, added, .. }| {
        added.iter().map(|number| {
            Vec::from_iter(key(client.tenant, stream).into_iter().chain([Value::of(number.cast_signed())]))
        })
    });
    sql.execute_bulk(
        "WITH added (tenant, artifact, environment, function, producer, sequence) AS (@rows)
         INSERT INTO open_events (open_window, sequence, tenant)
         SELECT position, sequence, tenant FROM added JOIN open_windows USING (tenant, artifact, environment, function, producer)",
        events,
    )
}

/// Stores closed windows as attestations, in place of their streams' open rows.
pub fn sign(
    sql: &Sql<'_>,
    keys: &ServerKeys,
    closed: Vec<(Scope, Window)>,
    now: Timestamp,
) -> Result<(), StoreError> {
    sql.execute_bulk(
        "WITH closed (tenant, artifact, environment, function, producer) AS (@rows)
         DELETE FROM open_windows WHERE (tenant, artifact, environment, function, producer) IN (SELECT * FROM closed)",
        closed.iter().map(|(scope, window)| key(scope.tenant, &window.stream)),
    )?;
    for part in
        closed.chunk_by(|one, next| one.0 == next.0).flat_map(|alike| alike.chunks(SIGNED_BETWEEN_QUERIES))
    {
        let scope = &part[0].0;
        let key = signer::key(sql, keys, scope, now)?;
        let entries = part.iter().map(|(_, window)| {
            // No probe of ours was on, so nothing says that these were all the calls.
            let predicate = Window { exact: false, armed_ms: 0, ..window.clone() }.into_predicate(now);
            Entry::new(Attestation::Beacon(signer::sign(&key, predicate)?), now)
        });
        let entries = entries.collect::<Result<Vec<_>, _>>()?;
        let batch: Vec<_> =
            entries.iter().map(|entry| (Arrival { scope, agent: None, now }, entry)).collect();
        if let Some(other) =
            uploads::insert_all(sql, &batch)?.into_iter().find(|fate| *fate != Insertion::Stored)
        {
            return Err(StoreError::signing(format!("the store refused its own window as {other:?}")));
        }
    }
    Ok(())
}
