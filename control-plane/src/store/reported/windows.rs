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
use crate::store::attestations::{self, Arrival};
use crate::store::keys::ServerKeys;
use crate::store::sql::{self, Row, Sql, Value, params};
use crate::store::{Attestation, Entry, Insertion, Store, StoreError, columns, configs};

const SIGNED_AT_ONCE: usize = 256;
const SELECT: &str = "SELECT position, tenant, artifact, environment, function, producer, source, opened_at,
                             last_event_at, first_sequence, last_sequence, events
                      FROM open_windows";

#[derive(Debug)]
pub struct OpenWindow {
    position: i64,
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
            let mut signed = 0;
            for (open, settings) in due(sql, now)? {
                signed += usize::from(open.sign_if_due(sql, &keys, settings, now)?);
            }
            Ok(signed)
        })
        .await
    }
}

/// The windows that [`OpenWindow::sign_if_due`] would sign.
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
            "{SELECT} WHERE tenant = ?1 AND environment = ?2 AND (opened_at <= ?3 OR opened_at > ?4 OR events >= ?5)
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
    /// The window of the stream's sequence, whatever its source.
    pub fn find(sql: &Sql<'_>, tenant: TenantId, stream: &Stream) -> sql::Result<Option<Self>> {
        let Stream { artifact, environment, function, producer, .. } = stream;
        sql.optional(&format!(
            "{SELECT} WHERE tenant = ? AND artifact = ? AND environment = ? AND function = ? AND producer = ?"
        ), params![tenant.0, artifact.0.as_bytes(), environment.as_str(), function, producer],
            Self::from_row,)
    }

    pub fn holds(&self, sql: &Sql<'_>, sequence: u64) -> sql::Result<bool> {
        sql.exists(
            "SELECT 1 FROM open_events WHERE open_window = ?1 AND sequence = ?2",
            params![self.position, sequence.cast_signed()],
        )
    }

    /// Says whether it was due.
    pub fn sign_if_due(
        &self,
        sql: &Sql<'_>,
        keys: &ServerKeys,
        settings: batch::Settings,
        now: Timestamp,
    ) -> Result<bool, StoreError> {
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
        let Some(window) = closed.into_iter().next() else { return Ok(false) };
        sign(sql, keys, &self.scope, window, now).map(|()| true)
    }

    fn from_row(row: &Row<'_>) -> sql::Result<Self> {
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

/// Writes the stream's open window, which has gained the numbers `added`.
pub fn save(
    sql: &Sql<'_>,
    client: &Operator,
    stream: &Stream,
    saved: SavedWindow,
    added: &[u64],
    now: Timestamp,
) -> sql::Result<()> {
    let values = params![
        client.tenant.0,
        client.token_id,
        stream.artifact.0.as_bytes(),
        stream.environment.as_str(),
        stream.function,
        stream.producer,
        stream.source.name(),
        saved.start.wall.unix_millis(),
        now.unix_millis(),
        saved.first_sequence.cast_signed(),
        saved.last_sequence.cast_signed(),
        saved.events.cast_signed(),
    ];
    let position: i64 = sql.one("INSERT INTO open_windows (tenant, token, artifact, environment, function, producer, source,
                                       opened_at, last_event_at, first_sequence, last_sequence, events)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12)
             ON CONFLICT (tenant, artifact, environment, function, producer) DO UPDATE
             SET last_event_at = greatest(open_windows.last_event_at, ?9), first_sequence = ?10, last_sequence = ?11, events = ?12
             RETURNING position", values, |row| row.get(0))?;
    let rows =
        added.iter().map(|sequence| [position, sequence.cast_signed(), client.tenant.0].map(Value::of));
    sql.execute_bulk("INSERT INTO open_events (open_window, sequence, tenant) @rows", rows)
}

/// Stores a closed window as an attestation, in place of its stream's open row.
pub fn sign(
    sql: &Sql<'_>,
    keys: &ServerKeys,
    scope: &Scope,
    window: Window,
    now: Timestamp,
) -> Result<(), StoreError> {
    if let Some(open) = OpenWindow::find(sql, scope.tenant, &window.stream)? {
        sql.execute("DELETE FROM open_windows WHERE position = ?1", params![open.position])?;
    }
    // No probe of ours was on, so nothing says that these were all the calls.
    let predicate = Window { exact: false, armed_ms: 0, ..window }.into_predicate(now);
    let attestation = Attestation::Beacon(signer::sign(sql, keys, scope, predicate, now)?);
    match attestations::insert(sql, Arrival { scope, agent: None, now }, &Entry::new(attestation, now)?)? {
        Insertion::Stored => Ok(()),
        other => Err(StoreError::signing(format!("the store refused its own window as {other:?}"))),
    }
}
