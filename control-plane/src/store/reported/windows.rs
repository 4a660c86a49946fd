//! The open windows of posted events: their rows, and signing those that are due.

use std::collections::BTreeSet;
use std::time::Duration;

use execproof_evidence::beacon::batch::{self, Batcher, Moment, SavedWindow};
use execproof_evidence::beacon::window::{Stream, Window};
use execproof_evidence::beacon::{Kind, Source};
use execproof_evidence::{ArtifactId, Timestamp};
use execproof_proto::v1::BeaconConfig;
use rusqlite::{OptionalExtension, Row, Transaction, params};

use super::signer;
use crate::access::Operator;
use crate::ids::{Scope, TenantId};
use crate::store::attestations::{self, Arrival};
use crate::store::keys::ServerKeys;
use crate::store::{Attestation, Insertion, Store, StoreError, columns, configs};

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
fn due(sql: &Transaction<'_>, now: Timestamp) -> rusqlite::Result<Vec<(OpenWindow, batch::Settings)>> {
    let mut found = Vec::new();
    let mut scopes = sql.prepare_cached("SELECT DISTINCT tenant, environment FROM open_windows")?;
    let mut scopes = scopes.query([])?;
    while found.len() < SIGNED_AT_ONCE
        && let Some(row) = scopes.next()?
    {
        let scope = Scope { tenant: TenantId(row.get(0)?), environment: columns::environment(row, 1)? };
        let settings = batch_settings(&configs::settings(sql, &scope)?.beacon);
        let mut query = sql.prepare_cached(&format!(
            "{SELECT} WHERE tenant = ?1 AND environment = ?2 AND (opened_at <= ?3 OR opened_at > ?4 OR events >= ?5)"
        ))?;
        let values = params![
            scope.tenant.0,
            scope.environment.as_str(),
            now.minus(settings.window).unix_millis(),
            now.plus(settings.window).unix_millis(),
            settings.max_batch_size.cast_signed(),
        ];
        for open in query.query_map(values, OpenWindow::from_row)?.take(SIGNED_AT_ONCE - found.len()) {
            found.push((open?, settings));
        }
    }
    Ok(found)
}

impl OpenWindow {
    /// The window of the stream's sequence, whatever its source.
    pub fn find(sql: &Transaction<'_>, tenant: TenantId, stream: &Stream) -> rusqlite::Result<Option<Self>> {
        let Stream { artifact, environment, function, producer, .. } = stream;
        sql.prepare_cached(&format!(
            "{SELECT} WHERE tenant = ? AND artifact = ? AND environment = ? AND function = ? AND producer = ?"
        ))?
        .query_row(
            params![tenant.0, artifact.0.as_bytes(), environment.as_str(), function, producer],
            Self::from_row,
        )
        .optional()
    }

    pub fn holds(&self, sql: &Transaction<'_>, sequence: u64) -> rusqlite::Result<bool> {
        sql.prepare_cached("SELECT 1 FROM open_events WHERE open_window = ?1 AND sequence = ?2")?
            .exists([self.position, sequence.cast_signed()])
    }

    /// Says whether it was due.
    pub fn sign_if_due(
        &self,
        sql: &Transaction<'_>,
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

    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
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
    sql: &Transaction<'_>,
    client: &Operator,
    stream: &Stream,
    saved: SavedWindow,
    added: &[u64],
    now: Timestamp,
) -> rusqlite::Result<()> {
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
    let position: i64 = sql
        .prepare_cached(
            "INSERT INTO open_windows (tenant, token, artifact, environment, function, producer, source,
                                       opened_at, last_event_at, first_sequence, last_sequence, events)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12)
             ON CONFLICT (tenant, artifact, environment, function, producer) DO UPDATE
             SET last_event_at = max(last_event_at, ?9), first_sequence = ?10, last_sequence = ?11, events = ?12
             RETURNING position",
        )?
        .query_row(values, |row| row.get(0))?;
    let mut insert =
        sql.prepare_cached("INSERT INTO open_events (open_window, sequence, tenant) VALUES (?, ?, ?)")?;
    added.iter().try_for_each(|sequence| {
        insert.execute([position, sequence.cast_signed(), client.tenant.0]).map(drop)
    })
}

/// Stores a closed window as an attestation, in place of its stream's open row.
pub fn sign(
    sql: &Transaction<'_>,
    keys: &ServerKeys,
    scope: &Scope,
    window: Window,
    now: Timestamp,
) -> Result<(), StoreError> {
    if let Some(open) = OpenWindow::find(sql, scope.tenant, &window.stream)? {
        sql.prepare_cached("DELETE FROM open_windows WHERE position = ?1")?.execute([open.position])?;
    }
    // No probe of ours was on, so nothing says that these were all the calls.
    let predicate = Window { exact: false, armed_ms: 0, ..window }.into_predicate(now);
    let attestation = Attestation::Beacon(signer::sign(sql, keys, scope, predicate, now)?);
    match attestations::insert(sql, Arrival { scope, agent: None, now }, &attestation)? {
        Insertion::Stored => Ok(()),
        other => Err(StoreError::signing(format!("the store refused its own window as {other:?}"))),
    }
}
