//! The uploads of many agents, in one transaction.
//!
//! One query finds what is plainly new, which is nearly all. That is written together, and only the rest
//! goes through the rules one by one.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;

use execproof_evidence::{ArtifactId, Timestamp};

use super::attestations::{self, Arrival};
use super::sql::{self, Sql, Value};
use super::{AgentIdentity, Attestation, Entry, Insertion, Store, StoreError, aliases, contacts, tallies};

#[derive(Debug)]
pub(super) struct Upload {
    agent: AgentIdentity,
    entries: Vec<Entry>,
    aliases: Vec<(ArtifactId, String)>,
    now: Timestamp,
}

impl Store {
    /// Stores all of an upload or none, and says what became of each attestation, in order.
    pub async fn add_attestations(
        &self,
        agent: &AgentIdentity,
        entries: Vec<Entry>,
        aliases: Vec<(ArtifactId, String)>,
        now: Timestamp,
    ) -> Result<Vec<Insertion>, StoreError> {
        let weight = 1 + entries.len() + aliases.len() / 8;
        self.uploads.submit(Upload { agent: agent.clone(), entries, aliases, now }, weight).await
    }
}

pub(super) fn store(sql: &Sql<'_>, uploads: &[Upload]) -> sql::Result<Vec<Vec<Insertion>>> {
    contacts::touch(sql, uploads.iter().map(|upload| (&upload.agent.id, upload.now)))?;
    aliases::insert(
        sql,
        uploads.iter().flat_map(|upload| upload.aliases.iter().map(|alias| (&upload.agent.scope, alias))),
    )?;
    let mut fates = Vec::new();
    for uploads in uploads.chunk_by(|one, next| one.agent.scope.tenant == next.agent.scope.tenant) {
        let arrivals = uploads.iter().flat_map(|Upload { agent, entries, now, .. }| {
            let arrival = Arrival { scope: &agent.scope, agent: Some(&agent.id), now: *now };
            entries.iter().map(move |entry| (arrival, entry))
        });
        let mut insertions = insert_all(sql, &arrivals.collect::<Vec<_>>())?.into_iter();
        fates.extend(uploads.iter().map(|upload| insertions.by_ref().take(upload.entries.len()).collect()));
    }
    Ok(fates)
}

/// The same as [`attestations::insert`] on each in turn. They are one tenant's.
pub(super) fn insert_all(sql: &Sql<'_>, batch: &[(Arrival<'_>, &Entry)]) -> sql::Result<Vec<Insertion>> {
    let Some(tenant) = batch.first().map(|(arrival, _)| arrival.scope.tenant) else { return Ok(Vec::new()) };
    let (mut fates, mut plain) = (Vec::new(), Vec::new());
    // What the query could not know: the ids in this batch, and how far it has taken each sequence.
    let (mut ids, mut reached) = (HashSet::new(), HashMap::new());
    for (&(arrival, entry), (stored, highest)) in batch.iter().zip(survey(sql, batch)?) {
        let free = match entry.beacon() {
            Some(beacon) => {
                let stream = (
                    &beacon.observation.producer,
                    beacon.artifact_id,
                    &beacon.environment_id,
                    &beacon.beacon_function,
                );
                let reached = reached.entry(stream).or_insert(None);
                let end = highest.max(*reached);
                *reached = Some(beacon.last_sequence.cast_signed()).max(*reached);
                end < Some(beacon.first_sequence.cast_signed())
            }
            None => matches!(entry.attestation, Attestation::Watch(_)),
        };
        fates.push(if stored {
            Insertion::Duplicate
        } else if ids.insert(entry.attestation.id()) && free {
            plain.push((arrival, entry));
            Insertion::Stored
        } else {
            attestations::write(sql, tenant, &std::mem::take(&mut plain))?;
            attestations::insert(sql, arrival, entry)?
        });
    }
    attestations::write(sql, tenant, &plain)?;
    Ok(fates)
}

/// For each: whether it is stored, and the highest number that its sequence has used.
fn survey(sql: &Sql<'_>, batch: &[(Arrival<'_>, &Entry)]) -> sql::Result<Vec<(bool, Option<i64>)>> {
    let rows = (0_u32..).zip(batch).map(|(place, (Arrival { scope, .. }, entry))| {
        let tally = entry.beacon().map(|beacon| tallies::id(scope.tenant, beacon));
        [Value::of(place), Value::of(scope.tenant), Value::of(entry.attestation.id()), Value::of(tally)]
    });
    let mut found = vec![(false, None); batch.len()];
    sql.bulk(
        "WITH sent (place, tenant, id, tally) AS (@rows)
         SELECT place, (SELECT 1 FROM attestations e WHERE e.tenant = s.tenant AND e.id = s.id) IS NOT NULL,
                (SELECT last_sequence FROM tallies WHERE id = s.tally)
         FROM sent s",
        rows,
        |row| {
            found[row.get::<u32>(0)? as usize] = (row.get(1)?, row.get(2)?);
            Ok(ControlFlow::Continue(()))
        },
    )?;
    Ok(found)
}
