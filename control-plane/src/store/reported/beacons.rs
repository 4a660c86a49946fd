//! Posted beacon events. The agent's [`Batcher`] decides each one's fate; its state comes from the
//! database before, and goes back to it after.

use std::collections::{BTreeMap, BTreeSet};

use execproof_evidence::Timestamp;
use execproof_evidence::beacon::batch::{Batcher, Rejection};
use execproof_evidence::beacon::window::Stream;

use super::nonces::Nonce;
use super::windows::{self, OpenWindow, moment};
use crate::access::Operator;
use crate::ids::Scope;
use crate::limits::{MAX_OPEN_WINDOWS, MAX_SEQUENCE_STEP};
use crate::store::keys::ServerKeys;
use crate::store::sql::{self, Sql, params};
use crate::store::{Store, StoreError, columns, configs};

#[derive(Debug, Clone)]
pub struct BeaconEvent {
    pub stream: Stream,
    pub sequence: u64,
    pub nonce: String,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum BeaconFate {
    Accepted,
    Duplicate,
    Rejected(String),
}

/// Why none of the events was taken.
#[derive(Debug, thiserror::Error)]
pub enum ReportError {
    #[error("is more than {MAX_SEQUENCE_STEP} away from {highest}, the highest number of its sequence")]
    Leap { index: usize, highest: u64 },
    #[error("this token already has {MAX_OPEN_WINDOWS} open windows; wait until some are signed")]
    TooManyWindows,
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<sql::Error> for ReportError {
    fn from(error: sql::Error) -> Self {
        Self::Store(error.into())
    }
}

impl Store {
    /// Takes events in one transaction, and says what became of each, in order.
    pub async fn report_beacons(
        &self,
        client: Operator,
        events: Vec<BeaconEvent>,
        now: Timestamp,
    ) -> Result<Vec<BeaconFate>, ReportError> {
        let keys = self.keys.clone();
        self.write_or_undo(move |sql| {
            let mut sequences = BTreeMap::<_, Vec<_>>::new();
            for (index, event) in events.iter().enumerate() {
                let Stream { artifact, environment, function, producer, .. } = &event.stream;
                sequences
                    .entry((artifact, environment, function, producer))
                    .or_default()
                    .push((index, event));
            }
            let windows_before = open_windows(sql, &client)?;
            let mut fates = vec![BeaconFate::Accepted; events.len()];
            for mut events in sequences.into_values() {
                // Otherwise a window that fills early would shut out lower numbers of the same request.
                events.sort_by_key(|(_, event)| event.sequence);
                record(sql, &keys, &client, &events, &mut fates, now)?;
            }
            if open_windows(sql, &client)? > windows_before.max(MAX_OPEN_WINDOWS) {
                return Err(ReportError::TooManyWindows);
            }
            Ok(fates)
        })
        .await
    }
}

/// Records the events of one sequence, each of which comes with its place in `fates`.
fn record(
    sql: &Sql<'_>,
    keys: &ServerKeys,
    client: &Operator,
    events: &[(usize, &BeaconEvent)],
    fates: &mut [BeaconFate],
    now: Timestamp,
) -> Result<(), ReportError> {
    let Some((_, BeaconEvent { stream, .. })) = events.first() else { return Ok(()) };
    let scope = Scope { tenant: client.tenant, environment: stream.environment.clone() };
    let config = configs::settings(sql, &scope)?.beacon;
    if !config.enabled {
        let fate = BeaconFate::Rejected("Signals.Beacon is disabled in its environment".to_owned());
        events.iter().for_each(|&(index, _)| fates[index] = fate.clone());
        return Ok(());
    }
    let settings = windows::batch_settings(&config);
    let open = match OpenWindow::find(sql, scope.tenant, stream)? {
        Some(open) if !open.sign_if_due(sql, keys, settings, now)? => Some(open),
        _ => None,
    };
    let stream = open.as_ref().map_or(stream, |open| &open.stream);
    let mut taken = BTreeSet::new();
    for (_, event) in events {
        if let Some(open) = &open
            && open.holds(sql, event.sequence)?
        {
            taken.insert(event.sequence);
        }
    }
    let (saved, signed_through) =
        (open.as_ref().map(|open| open.saved), signed_through(sql, &scope, stream)?);
    let mut batcher = Batcher::new(settings, events.len());
    batcher.restore(stream, signed_through, saved, taken);

    let mut highest = saved.map(|saved| saved.last_sequence).or(signed_through);
    let mut unsigned = Vec::new();
    for &(index, event) in events {
        let nonce = Nonce::new(scope.tenant, stream, &event.nonce);
        if nonce.is_known(sql, now)? {
            batcher.restore_nonce(stream, event.nonce.as_bytes(), moment(now));
        } else if event.stream.source != stream.source {
            fates[index] =
                BeaconFate::Rejected(format!("its window has the beacon_source {}", stream.source.name()));
            continue;
        }
        match batcher.record(stream, event.sequence, event.nonce.as_bytes(), moment(now)) {
            Err(Rejection::DuplicateNonce) => fates[index] = BeaconFate::Duplicate,
            Err(rejection) => fates[index] = BeaconFate::Rejected(rejection.to_string()),
            Ok(filled) => {
                if let Some(highest) =
                    highest.filter(|highest| highest.abs_diff(event.sequence) > MAX_SEQUENCE_STEP)
                {
                    return Err(ReportError::Leap { index, highest });
                }
                highest = highest.max(Some(event.sequence));
                nonce.remember(sql, now.plus(settings.nonce_ttl))?;
                unsigned.push(event.sequence);
                if let Some(window) = filled {
                    windows::sign(sql, keys, &scope, window, now)?;
                    unsigned.clear();
                }
            }
        }
    }
    if let Some(saved) = batcher.saved(stream).filter(|_| !unsigned.is_empty()) {
        windows::save(sql, client, stream, saved, &unsigned, now)?;
    }
    Ok(())
}

/// The highest number that is signed. It stops a replay long after the nonce is forgotten.
fn signed_through(sql: &Sql<'_>, scope: &Scope, stream: &Stream) -> sql::Result<Option<u64>> {
    let Stream { artifact, environment, function, producer, .. } = stream;
    sql.optional(
        "SELECT last_sequence FROM attestations INDEXED BY attestations_by_sequence
         WHERE tenant = ? AND producer = ? AND artifact = ? AND environment = ? AND function = ?
         ORDER BY first_sequence DESC LIMIT 1",
        params![scope.tenant.0, producer, artifact.0.as_bytes(), environment.as_str(), function],
        |row| columns::count(row, 0),
    )
}

fn open_windows(sql: &Sql<'_>, client: &Operator) -> sql::Result<u32> {
    sql.one(
        "SELECT count(*) FROM open_windows WHERE tenant = ?1 AND token = ?2",
        params![client.tenant.0, client.token_id],
        |row| row.get(0),
    )
}
