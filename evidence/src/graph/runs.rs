//! What the attestations in a graph's records say.

use std::collections::BTreeMap;

use serde::Serialize;

use super::attested::{Received, of_beacon, of_execution};
use super::{EvidenceType, Fragment, Graph, GraphError, Record, from_json, invalid};
use crate::beacon::{BeaconAttestation, Kind};
use crate::dsse::Envelope;
use crate::execution::ExecutionEvidence;
use crate::statement::Statement;
use crate::{ArtifactId, Digest, EnvironmentId, Timestamp};

/// The sum of the attestations of one kind, about one node, in one environment.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Run {
    /// The id of the function or artifact.
    pub subject: Digest,
    /// Where it ran.
    pub environment: EnvironmentId,
    /// What one hit is.
    pub kind: Kind,
    /// The hits of every attestation.
    pub hit_count: u64,
    /// False if `hit_count` is a lower bound.
    pub count_exact: bool,
    /// How many attestations there are.
    pub attestations: u64,
    /// When the first window opened.
    pub first: Timestamp,
    /// When the last one closed.
    pub last: Timestamp,
}

impl Graph {
    /// What its beacon attestations and execution evidence add up to. This checks no signature.
    pub fn runs(&self) -> Result<Vec<Run>, GraphError> {
        let mut runs: BTreeMap<_, Run> = BTreeMap::new();
        for record in self.records() {
            let Some(run) = record.run()? else { continue };
            runs.entry((run.environment.clone(), run.kind, run.subject))
                .and_modify(|sum| {
                    sum.hit_count = sum.hit_count.saturating_add(run.hit_count);
                    sum.count_exact &= run.count_exact;
                    sum.attestations += 1;
                    (sum.first, sum.last) = (sum.first.min(run.first), sum.last.max(run.last));
                })
                .or_insert(run);
        }
        Ok(runs.into_values().collect())
    }
}

impl Record {
    /// What it says, if it holds an attestation of ours. This checks no signature.
    pub fn run(&self) -> Result<Option<Run>, GraphError> {
        Ok(Claim::read(self)?.map(|claim| {
            let (environment, kind, hit_count, count_exact, first, last) = match claim.predicate {
                Predicate::Beacon(beacon) => {
                    let (seen, start, end) = (beacon.observation, beacon.window_start, beacon.window_end);
                    (beacon.environment_id, seen.standing(), seen.hit_count, seen.count_exact, start, end)
                }
                Predicate::Execution(execution) => {
                    let (seen, window) = (execution.observation, execution.observation_window);
                    (
                        execution.environment_id,
                        seen.standing(),
                        seen.hit_count,
                        true,
                        window.start,
                        window.end,
                    )
                }
            };
            Run {
                subject: self.subject(),
                environment,
                kind,
                hit_count,
                count_exact,
                attestations: 1,
                first,
                last,
            }
        }))
    }
}

/// The attestation in a record, which anyone may have written.
pub(super) struct Claim {
    pub received: Received<'static>,
    pub envelope: Envelope,
    predicate: Predicate,
}

enum Predicate {
    Beacon(BeaconAttestation),
    Execution(ExecutionEvidence),
}

impl Claim {
    pub fn read(record: &Record) -> Result<Option<Self>, GraphError> {
        let is_beacon = match record.evidence_type() {
            EvidenceType::Beacon => true,
            EvidenceType::Execution => false,
            _ => return Ok(None),
        };
        let place = format!("record {}", record.id());
        let payload = record.payload().ok_or_else(|| invalid(&place, "its payload is not attached"))?;
        let received: Received = from_json(&place, payload.as_bytes())?;
        let envelope =
            Envelope::parse(received.envelope.as_bytes()).map_err(|error| invalid(&place, error))?;
        let payload = envelope.unverified_payload();
        let predicate = if is_beacon {
            Statement::parse(payload).map(|statement| Predicate::Beacon(statement.predicate))
        } else {
            Statement::parse(payload).map(|statement| Predicate::Execution(statement.predicate))
        };
        Ok(Some(Self { predicate: predicate.map_err(|error| invalid(&place, error))?, received, envelope }))
    }

    pub fn artifact(&self) -> ArtifactId {
        match &self.predicate {
            Predicate::Beacon(beacon) => beacon.artifact_id,
            Predicate::Execution(execution) => execution.artifact_id,
        }
    }

    pub fn fragment(&self) -> Result<Fragment, GraphError> {
        match &self.predicate {
            Predicate::Beacon(beacon) => of_beacon(beacon, &self.received),
            Predicate::Execution(execution) => of_execution(execution, &self.received),
        }
    }
}
