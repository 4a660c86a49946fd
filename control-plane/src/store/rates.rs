//! The windows that a verification rate is taken over.

use std::ops::ControlFlow;
use std::time::Duration;

use execproof_evidence::beacon::BeaconAttestation;
use execproof_evidence::beacon::rate::{Lookback, Rate, Span};
use execproof_evidence::statement::Predicate;
use execproof_evidence::{ArtifactId, Timestamp};

use super::roots::IS_REVOKED;
use super::sql::{self, params};
use super::{Store, StoreError, columns, configs};
use crate::ids::Scope;

/// The dates choose each sequence's range, and then every window in that range counts. One that a
/// jumping clock dated outside the lookback did arrive, and must not look like a gap.
const SPANS: &str = "
    WITH ranges AS (
        SELECT producer, function, min(first_sequence) AS low, max(first_sequence) AS high
        FROM attestations INDEXED BY attestations_by_date
        WHERE tenant = ?1 AND artifact = ?2 AND environment = ?3 AND predicate_type = ?5 AND reported = ?6
          AND dated_at >= ?7 AND (?4 IS NULL OR function = ?4)
        GROUP BY producer, function
    )
    SELECT e.producer, e.function, e.first_sequence, e.last_sequence, e.events, e.hits, e.dated_at
    FROM ranges r CROSS JOIN attestations e INDEXED BY attestations_by_sequence
      ON e.tenant = ?1 AND e.producer = r.producer AND e.artifact = ?2 AND e.environment = ?3
      AND e.function = r.function AND e.first_sequence BETWEEN r.low AND r.high";

#[derive(Debug)]
pub struct BeaconRates {
    pub lookback_hours: u32,
    pub since: Timestamp,
    pub observed: Option<Rate>,
    pub reported: Option<Rate>,
    /// Posted events whose window is still open.
    pub pending_events: u64,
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
            let rate = |reported: bool| -> sql::Result<Option<Rate>> {
                let mut lookback = Lookback::default();
                let kind = params![BeaconAttestation::TYPE, reported, since];
                sql.each(&format!("{SPANS} AND NOT {IS_REVOKED}"), &[subject, kind].concat(), |row| {
                    lookback.add(Span {
                        producer: row.get(0)?,
                        function: row.get(1)?,
                        first_sequence: columns::count(row, 2)?,
                        last_sequence: columns::count(row, 3)?,
                        events: columns::count(row, 4)?,
                        hits: columns::count(row, 5)?,
                        end: columns::time(row, 6)?,
                    });
                    Ok(ControlFlow::Continue(()))
                })?;
                Ok(lookback.rate())
            };
            let pending_events = sql.one("SELECT CAST(coalesce(sum(events), 0) AS BIGINT) FROM open_windows
                     WHERE tenant = ?1 AND artifact = ?2 AND environment = ?3 AND (?4 IS NULL OR function = ?4)", subject, |row| columns::count(row, 0))?;
            Ok(BeaconRates { lookback_hours, since, observed: rate(false)?, reported: rate(true)?, pending_events })
        })
        .await
    }
}
