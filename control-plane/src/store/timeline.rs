//! Turns a span of time into a range of positions.
//!
//! Pages go by position, and evidence may arrive late. Without this, a question about one hour would
//! walk through all of history.

use std::collections::{BTreeMap, BTreeSet};

use execproof_evidence::Timestamp;

use super::Cursor;
use super::sql::{self, Sql, Value, params};
use crate::ids::TenantId;

/// Stretches of 2^N ms: 4 seconds, 17 minutes and 3 days. Any span is a few hundred of them at most.
const SCALES: [i64; 3] = [12, 20, 28];

/// Notes the end of the attestation at each of these new positions.
pub fn mark(
    sql: &Sql<'_>,
    tenant: TenantId,
    ends: impl Iterator<Item = (i64, Timestamp)>,
) -> sql::Result<()> {
    let mut stretches = BTreeMap::new();
    for (position, end) in ends {
        for scale in SCALES {
            let (first, last) =
                stretches.entry((scale, end.unix_millis() >> scale)).or_insert((position, position));
            (*first, *last) = (position.min(*first), position.max(*last));
        }
    }
    sql.execute_bulk(
        "INSERT INTO timeline (tenant, scale, stretch, first_position, last_position) @rows
         ON CONFLICT (tenant, scale, stretch) DO UPDATE SET last_position = excluded.last_position",
        stretches
            .into_iter()
            .map(|((scale, stretch), (first, last))| [tenant.0, scale, stretch, first, last].map(Value::of)),
    )
}

/// Drops the stretches in which deleted attestations ended, unless their positions still hold any.
pub fn forget(sql: &Sql<'_>, ends: &[(TenantId, Timestamp)]) -> sql::Result<()> {
    let stretches = ends
        .iter()
        .flat_map(|(tenant, end)| SCALES.map(|scale| [tenant.0, scale, end.unix_millis() >> scale]));
    sql.execute_bulk(
        "WITH emptied (tenant, scale, stretch) AS (@rows)
         DELETE FROM timeline WHERE (tenant, scale, stretch) IN (SELECT tenant, scale, stretch FROM emptied)
           AND (SELECT 1 FROM attestations e WHERE e.tenant = timeline.tenant
                  AND e.position BETWEEN timeline.first_position AND timeline.last_position LIMIT 1) IS NULL",
        stretches.collect::<BTreeSet<_>>().into_iter().map(|key| key.map(Value::of)),
    )
}

/// A range `(after, last]` past the cursor that holds all that ended in the span, if anything may have.
pub fn positions(
    sql: &Sql<'_>,
    tenant: TenantId,
    since: Option<Timestamp>,
    until: Option<Timestamp>,
    Cursor(after): Cursor,
) -> sql::Result<Option<(i64, i64)>> {
    if since.is_none() && until.is_none() {
        return Ok(Some((after, i64::MAX)));
    }
    let span = (since.map_or(0, Timestamp::unix_millis), until.map_or(i64::MAX, Timestamp::unix_millis));
    let mut range: Option<(i64, i64)> = None;
    for (scale, from, to) in cover(span) {
        let found = sql.one(
            "SELECT min(first_position), max(last_position) FROM timeline
             WHERE tenant = ? AND scale = ? AND stretch >= ? AND stretch < ?",
            params![tenant, scale, from, to],
            |row| Ok(row.get::<Option<i64>>(0)?.zip(row.get::<Option<i64>>(1)?)),
        )?;
        range = range.into_iter().chain(found).reduce(|one, other| (one.0.min(other.0), one.1.max(other.1)));
    }
    Ok(range.map(|(first, last)| (after.max(first - 1), last)))
}

/// Runs of stretches that cover a span in milliseconds: fine ones at its ends, coarse ones between.
fn cover((since, until): (i64, i64)) -> Vec<(i64, i64, i64)> {
    let (mut runs, mut from, mut to) = (Vec::new(), since >> SCALES[0], (until >> SCALES[0]) + 1);
    let mut scale = SCALES[0];
    for coarser in SCALES.into_iter().skip(1) {
        let step = coarser - scale;
        let (whole_from, whole_to) = ((from + (1 << step) - 1) >> step, to >> step);
        if whole_from >= whole_to {
            break;
        }
        runs.extend([(scale, from, whole_from << step), (scale, whole_to << step, to)]);
        (scale, from, to) = (coarser, whole_from, whole_to);
    }
    runs.push((scale, from, to));
    runs.retain(|(_, from, to)| from < to);
    runs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_runs_cover_a_span_without_a_hole_and_little_more() {
        for seed in 0..2000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (since, bits) = (random.i64(0..1 << 41), random.u32(0..40));
            let until = since + random.i64(0..=1 << bits);
            let mut spans: Vec<_> = cover((since, until))
                .into_iter()
                .map(|(scale, from, to)| (from << scale, to << scale))
                .collect();
            spans.sort_unstable();
            assert!(spans.is_sorted_by(|one, next| one.1 == next.0), "{since} {until}");
            let slack = 0..=1 << SCALES[0];
            assert!(
                slack.contains(&(since - spans[0].0)) && slack.contains(&(spans[spans.len() - 1].1 - until))
            );
        }
        assert_eq!(cover((0, i64::MAX)), [(28, 0, 1 << 35)]);
    }
}
