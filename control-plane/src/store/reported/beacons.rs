//! Posted beacon events. The agent's [`Batcher`] decides each one's fate; its state comes from the
//! database before, and goes back to it after.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use execproof_evidence::beacon::batch::{Batcher, Rejection};
use execproof_evidence::beacon::window::{Stream, Window};
use execproof_evidence::{Digest, Timestamp};
use execproof_proto::v1::BeaconConfig;

use super::nonces;
use super::windows::{self, Grown, OpenWindow, moment};
use crate::access::Operator;
use crate::ids::{Scope, TenantId};
use crate::limits::{MAX_OPEN_WINDOWS, MAX_SEQUENCE_STEP};
use crate::store::keys::ServerKeys;
use crate::store::sql::{self, Sql, Value, params};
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
            let windows_before = open_windows(sql, &client)?;
            let mut outcome =
                Outcome { fates: vec![BeaconFate::Accepted; events.len()], ..Outcome::default() };
            let sequences = load(sql, &keys, client.tenant, &events, now)?;
            let known = nonces::known(sql, client.tenant, &events, now)?;
            for sequence in sequences {
                outcome.record(sequence, &known, now)?;
            }
            nonces::remember(sql, client.tenant, &outcome.nonces)?;
            windows::sign(sql, &keys, outcome.filled, now)?;
            windows::save(sql, &client, &outcome.open, now)?;
            if open_windows(sql, &client)? > windows_before.max(MAX_OPEN_WINDOWS) {
                return Err(ReportError::TooManyWindows);
            }
            Ok(outcome.fates)
        })
        .await
    }
}

/// The events of one sequence, each with its place in the request, and what the database knows of it.
struct Sequence<'a> {
    scope: Scope,
    config: BeaconConfig,
    events: Vec<(usize, &'a BeaconEvent)>,
    open: Option<OpenWindow>,
    /// Those of the events' numbers that the open window has.
    taken: BTreeSet<u64>,
    /// The highest number that is signed. It stops a replay long after the nonce is forgotten.
    signed_through: Option<u64>,
}

impl Sequence<'_> {
    fn stream(&self) -> &Stream {
        self.open.as_ref().map_or(&self.events[0].1.stream, |open| &open.stream)
    }
}

/// First signs those of their windows that are due. It takes a few queries however many events there
/// are, since all other writers wait meanwhile.
fn load<'a>(
    sql: &Sql<'_>,
    keys: &ServerKeys,
    tenant: TenantId,
    events: &'a [BeaconEvent],
    now: Timestamp,
) -> Result<Vec<Sequence<'a>>, StoreError> {
    let mut grouped = BTreeMap::<_, Vec<_>>::new();
    for (index, event) in events.iter().enumerate() {
        let Stream { artifact, environment, function, producer, .. } = &event.stream;
        grouped.entry((environment, artifact, function, producer)).or_default().push((index, event));
    }
    let mut sequences: Vec<Sequence<'_>> = Vec::new();
    for ((environment, ..), mut events) in grouped {
        // Otherwise a window that fills early would shut out lower numbers of the same request.
        events.sort_by_key(|(_, event)| event.sequence);
        let scope = Scope { tenant, environment: environment.clone() };
        let config = match sequences.last() {
            Some(last) if last.scope == scope => last.config.clone(),
            _ => configs::settings(sql, &scope)?.beacon,
        };
        sequences.push(Sequence {
            scope,
            config,
            events,
            open: None,
            taken: BTreeSet::new(),
            signed_through: None,
        });
    }
    let names =
        (0_u32..).zip(&sequences).map(|(place, one)| (Value::of(place), windows::key(tenant, one.stream())));
    let names: Vec<Vec<Value<'_>>> =
        names.map(|(place, key)| [place].into_iter().chain(key).collect()).collect();

    let mut due = Vec::new();
    let query = format!(
        "{NAMED} SELECT {}, place FROM named JOIN open_windows USING (tenant, artifact, environment, function, producer)",
        windows::COLUMNS
    );
    for (open, place) in
        sql.all_bulk(&query, &names, |row| Ok((OpenWindow::from_row(row)?, row.get::<u32>(12)?)))?
    {
        let sequence = &mut sequences[place as usize];
        match open.close_if_due(windows::batch_settings(&sequence.config), now) {
            Some(closed) => due.push(closed),
            None => sequence.open = Some(open),
        }
    }
    windows::sign(sql, keys, due, now)?;

    let query = format!(
        "{NAMED} SELECT place, (
             SELECT last_sequence FROM attestations e INDEXED BY attestations_by_sequence
             WHERE e.tenant = n.tenant AND e.producer = n.producer AND e.artifact = n.artifact
               AND e.environment = n.environment AND e.function = n.function
             ORDER BY first_sequence DESC LIMIT 1), (
             SELECT last_sequence FROM spent_sequences d
             WHERE d.tenant = n.tenant AND d.producer = n.producer AND d.artifact = n.artifact
               AND d.environment = n.environment AND d.function = n.function)
         FROM named n"
    );
    for (place, highest) in sql.all_bulk(&query, &names, |row| {
        Ok((row.get::<u32>(0)?, row.get::<Option<i64>>(1)?.max(row.get(2)?)))
    })? {
        sequences[place as usize].signed_through = highest.map(i64::unsigned_abs);
    }

    let numbers = (0_i64..)
        .zip(&sequences)
        .filter_map(|(place, one)| Some((place, one.open.as_ref()?.position, &one.events)));
    let taken = sql.all_bulk(
        "WITH sent (place, open_window, sequence) AS (@rows)
         SELECT place, sequence FROM sent JOIN open_events USING (open_window, sequence)",
        numbers.flat_map(|(place, window, events)| {
            events.iter().map(move |(_, event)| [place, window, event.sequence.cast_signed()].map(Value::of))
        }),
        |row| Ok((row.get::<u32>(0)?, columns::count(row, 1)?)),
    )?;
    for (place, number) in taken {
        sequences[place as usize].taken.insert(number);
    }
    Ok(sequences)
}

const NAMED: &str = "WITH named (place, tenant, artifact, environment, function, producer) AS (@rows)";

/// What a request comes to, before any of it is written.
#[derive(Default)]
struct Outcome {
    fates: Vec<BeaconFate>,
    nonces: HashMap<Digest, Timestamp>,
    filled: Vec<(Scope, Window)>,
    open: Vec<Grown>,
}

impl Outcome {
    fn record(
        &mut self,
        sequence: Sequence<'_>,
        known: &HashSet<Digest>,
        now: Timestamp,
    ) -> Result<(), ReportError> {
        let (stream, fates) = (sequence.stream().clone(), &mut self.fates);
        let Sequence { scope, config, events, open, taken, signed_through } = sequence;
        if !config.enabled {
            let fate = BeaconFate::Rejected("Signals.Beacon is disabled in its environment".to_owned());
            events.iter().for_each(|&(index, _)| fates[index] = fate.clone());
            return Ok(());
        }
        let (settings, saved) = (windows::batch_settings(&config), open.map(|open| open.saved));
        let mut batcher = Batcher::new(settings, events.len());
        batcher.restore(&stream, signed_through, saved, taken);

        let mut highest = saved.map(|saved| saved.last_sequence).or(signed_through);
        let mut added = Vec::new();
        for (index, event) in events {
            let nonce = nonces::fingerprint(event);
            if known.contains(&nonce) || self.nonces.contains_key(&nonce) {
                batcher.restore_nonce(&stream, event.nonce.as_bytes(), moment(now));
            } else if event.stream.source != stream.source {
                fates[index] = BeaconFate::Rejected(format!(
                    "its window has the beacon_source {}",
                    stream.source.name()
                ));
                continue;
            }
            match batcher.record(&stream, event.sequence, event.nonce.as_bytes(), moment(now)) {
                Err(Rejection::DuplicateNonce) => fates[index] = BeaconFate::Duplicate,
                Err(rejection) => fates[index] = BeaconFate::Rejected(rejection.to_string()),
                Ok(filled) => {
                    if let Some(highest) =
                        highest.filter(|highest| highest.abs_diff(event.sequence) > MAX_SEQUENCE_STEP)
                    {
                        return Err(ReportError::Leap { index, highest });
                    }
                    highest = highest.max(Some(event.sequence));
                    self.nonces.insert(nonce, now.plus(settings.nonce_ttl));
                    added.push(event.sequence);
                    if let Some(window) = filled {
                        self.filled.push((scope.clone(), window));
                        added.clear();
                    }
                }
            }
        }
        if let Some(saved) = batcher.saved(&stream).filter(|_| !added.is_empty()) {
            self.open.push(Grown { stream, saved, added });
        }
        Ok(())
    }
}

fn open_windows(sql: &Sql<'_>, client: &Operator) -> sql::Result<u32> {
    sql.one(
        "SELECT count(*) FROM open_windows WHERE tenant = ?1 AND token = ?2",
        params![client.tenant.0, client.token_id],
        |row| row.get(0),
    )
}
