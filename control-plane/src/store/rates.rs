//! The windows that a verification rate is taken over.

use std::ops::ControlFlow;
use std::time::Duration;

use execproof_evidence::beacon::rate::{Lookback, Rate, Span};
use execproof_evidence::{ArtifactId, Timestamp};

use super::roots::IS_REVOKED;
use super::sql::params;
use super::tallies::Totals;
use super::{Store, StoreError, columns, configs};
use crate::ids::Scope;

/// Each sequence that reaches into the lookback, with its first window there. The last column says whether
/// its totals tell the truth.
const SEQUENCES: &str = "
    SELECT t.id, t.producer, t.function, e.reported, t.last_sequence, t.last_dated_at, t.windows, t.events, t.hits,
           e.first_sequence, e.windows_before, e.events_before, e.hits_before,
           t.disorder_until < ?5 AND (SELECT revoked_from FROM agents WHERE id = t.agent) IS NULL
    FROM tallies t INDEXED BY tallies_by_artifact CROSS JOIN attestations e ON e.position = (
        SELECT position FROM attestations INDEXED BY attestations_by_tally
        WHERE tally = t.id AND dated_at >= ?5 ORDER BY dated_at, first_sequence LIMIT 1)
    WHERE t.tenant = ?1 AND t.artifact = ?2 AND t.environment = ?3 AND (?4 IS NULL OR t.function = ?4)
      AND t.last_dated_at >= ?5";

/// The dates choose a sequence's range, and then every window in that range counts. One that a
/// jumping clock dated outside the lookback did arrive, and must not look like a gap.
const WINDOWS: &str = "
    WITH bounds AS (
        SELECT min(first_sequence) AS low, max(first_sequence) AS high
        FROM attestations INDEXED BY attestations_by_tally WHERE tally = ?6 AND dated_at >= ?7
    )
    SELECT e.first_sequence, e.last_sequence, e.events, e.hits, e.dated_at
    FROM bounds CROSS JOIN attestations e INDEXED BY attestations_by_sequence ON e.first_sequence BETWEEN low AND high
    WHERE e.tenant = ?1 AND e.artifact = ?2 AND e.environment = ?3 AND e.function = ?4 AND e.producer = ?5";

#[derive(Debug)]
pub struct BeaconRates {
    pub lookback_hours: u32,
    pub since: Timestamp,
    pub observed: Option<Rate>,
    pub reported: Option<Rate>,
    /// Posted events whose window is still open.
    pub pending_events: u64,
}

#[derive(Default)]
struct Sum {
    lookback: Lookback,
    windows: u64,
}

impl Sum {
    /// `span` stands for this many windows.
    fn add(&mut self, span: Span, windows: u64) {
        self.lookback.add(span);
        self.windows += windows;
    }
}

impl Store {
    pub async fn beacon_rates(
        &self,
        scope: Scope,
        artifact: ArtifactId,
        function: Option<String>,
        now: Timestamp,
    ) -> Result<BeaconRates, StoreError> {
        self.read(move |sql| {
            let lookback_hours = configs::settings(sql, &scope)?.beacon.verification_rate_lookback_hours;
            let since = now.minus(Duration::from_hours(lookback_hours.into()));
            let subject = params![scope.tenant.0, artifact.0.as_bytes(), scope.environment.as_str(), function];
            let (mut sums, mut irregular) = ([Sum::default(), Sum::default()], Vec::new());
            sql.each(SEQUENCES, &[subject, params![since]].concat(), |row| {
                let (producer, function, kind) = (row.get(1)?, row.get(2)?, usize::from(row.get::<bool>(3)?));
                if row.get(13)? {
                    let [windows, events, hits] = Totals::read(row, 6)?.since(Totals::read(row, 10)?);
                    let (first_sequence, last_sequence) = (columns::count(row, 9)?, columns::count(row, 4)?);
                    sums[kind].add(Span { producer, function, first_sequence, last_sequence, events, hits, end: row.get(5)? }, windows);
                } else {
                    irregular.push((columns::digest(row, 0)?, producer, function, kind));
                }
                Ok(ControlFlow::Continue(()))
            })?;
            for (tally, producer, function, kind) in irregular {
                let values = params![scope.tenant, artifact, scope.environment, function, producer, tally, since];
                sql.each(&format!("{WINDOWS} AND NOT {IS_REVOKED}"), values, |row| {
                    let window = Span {
                        producer: producer.clone(),
                        function: function.clone(),
                        first_sequence: columns::count(row, 0)?,
                        last_sequence: columns::count(row, 1)?,
                        events: columns::count(row, 2)?,
                        hits: columns::count(row, 3)?,
                        end: row.get(4)?,
                    };
                    sums[kind].add(window, 1);
                    Ok(ControlFlow::Continue(()))
                })?;
            }
            let [observed, reported] = sums.map(|Sum { lookback, windows }| lookback.rate().map(|rate| Rate { windows, ..rate }));
            let pending_events = sql.one("SELECT CAST(coalesce(sum(events), 0) AS BIGINT) FROM open_windows
                     WHERE tenant = ?1 AND artifact = ?2 AND environment = ?3 AND (?4 IS NULL OR function = ?4)", subject, |row| columns::count(row, 0))?;
            Ok(BeaconRates { lookback_hours, since, observed, reported, pending_events })
        })
        .await
    }
}
