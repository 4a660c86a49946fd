//! Adding up attestations that passed. It grows with agents, functions and holes, not with windows.

use std::collections::{BTreeMap, BTreeSet};

use crate::beacon::{BeaconAttestation, Kind, MAX_COUNT};
use crate::bundle::{Executions, Function, Hole, Period, RevokedAgent};
use crate::execution::{ExecutionEvidence, Family};
use crate::text::quoted;
use crate::trust::{Attestation, Attested, Role};
use crate::{Digest, Timestamp};

const MAX_LISTED_HOLES: usize = 100;

#[derive(Debug, Default)]
pub(super) struct Tally {
    /// Each agent's number, and when its revocation takes effect.
    agents: BTreeMap<String, (usize, Option<Timestamp>)>,
    functions: BTreeMap<(String, Kind), Sum>,
    executions: BTreeMap<Kind, (Sum, BTreeSet<Family>)>,
    /// By function and then producer.
    sequences: BTreeMap<String, BTreeMap<String, Vec<Run>>>,
    /// Execution evidence has no sequence that would show a repeat.
    execution_ids: BTreeSet<Digest>,
}

#[derive(Debug, Default)]
struct Sum {
    attestations: u64,
    agents: BTreeSet<usize>,
    period: Option<Period>,
    hits: u64,
    inexact: bool,
    events: u64,
    missing_events: u64,
}

/// Windows whose numbers follow each other, from one that is in `chunk` and of `kind`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Run {
    first: u64,
    last: u64,
    chunk: usize,
    kind: Kind,
}

#[derive(Debug)]
pub(super) struct Totals {
    pub attestations: u64,
    pub hosts: u64,
    pub functions: Vec<Function>,
    pub executions: Vec<Executions>,
    pub hole_count: u64,
    pub holes: Vec<Hole>,
    pub revoked_later: Vec<RevokedAgent>,
}

impl Tally {
    pub fn add(&mut self, attested: &Attested, chunk: usize) -> Result<(), String> {
        let next = self.agents.len();
        let agent = match &attested.signer.role {
            Role::Agent { id, .. } => {
                Some(self.agents.entry(id.clone()).or_insert((next, attested.signer.revoked_from)).0)
            }
            Role::Server => None,
        };
        match &attested.attestation {
            Attestation::Beacon(beacon) => self.add_beacon(&beacon.content().predicate, agent, chunk),
            Attestation::Execution(execution) if self.execution_ids.insert(execution.payload_digest()) => {
                self.add_execution(&execution.content().predicate, agent);
            }
            Attestation::Watch(_) => return Err(crate::bundle::manifest::NO_WATCH_REPORTS.to_owned()),
            Attestation::Execution(execution) => {
                return Err(format!("the attestation {} is in the bundle twice", execution.payload_digest()));
            }
        }
        Ok(())
    }

    fn add_beacon(&mut self, beacon: &BeaconAttestation, agent: Option<usize>, chunk: usize) {
        let (function, seen) = (&beacon.beacon_function, &beacon.observation);
        let sum = self.functions.entry((function.clone(), seen.standing())).or_default();
        sum.add(agent, Period { start: beacon.window_start, end: beacon.window_end }, seen.hit_count);
        sum.inexact |= !seen.count_exact;
        sum.events = plus(sum.events, beacon.beacon_count);
        sum.missing_events = plus(sum.missing_events, beacon.sequence_gaps);
        let producers = self.sequences.entry(function.clone()).or_default();
        let runs = producers.entry(seen.producer.clone()).or_insert_with(|| Vec::with_capacity(1));
        match runs.last_mut() {
            Some(run) if run.last + 1 == beacon.first_sequence => run.last = beacon.last_sequence,
            _ => runs.push(Run {
                first: beacon.first_sequence,
                last: beacon.last_sequence,
                chunk,
                kind: seen.standing(),
            }),
        }
    }

    fn add_execution(&mut self, execution: &ExecutionEvidence, agent: Option<usize>) {
        let (sum, families) = self.executions.entry(execution.observation.standing()).or_default();
        let window = execution.observation_window;
        sum.add(agent, Period { start: window.start, end: window.end }, execution.observation.hit_count);
        families.extend(&execution.trace_summary.syscall_families_observed);
    }

    /// With `from_the_start`, numbers before an agent's first window are a hole too. An error names a chunk.
    pub fn finish(mut self, from_the_start: bool) -> Result<Totals, (usize, String)> {
        let (mut hole_count, mut holes) = (0, Vec::new());
        for (function, producers) in self.sequences {
            for (producer, mut runs) in producers {
                runs.sort_unstable();
                let mut next = None;
                for run in runs {
                    // A client may number its reports from anywhere.
                    let start = if from_the_start && run.kind != Kind::Reported {
                        run.first.min(1)
                    } else {
                        run.first
                    };
                    let expected = next.replace(run.last + 1).unwrap_or(start);
                    if run.first < expected {
                        let (function, producer) = (quoted(&function), quoted(&producer));
                        return Err((
                            run.chunk,
                            format!(
                                "sequence number {} of {function} by {producer} is in the bundle twice",
                                run.first
                            ),
                        ));
                    } else if run.first > expected {
                        let sum = self.functions.entry((function.clone(), run.kind)).or_default();
                        (sum.missing_events, sum.inexact) =
                            (plus(sum.missing_events, run.first - expected), true);
                        hole_count += 1;
                        if holes.len() < MAX_LISTED_HOLES {
                            holes.push(Hole {
                                function: function.clone(),
                                producer: producer.clone(),
                                first_sequence: expected,
                                last_sequence: run.first - 1,
                            });
                        }
                    }
                }
            }
        }
        let functions: Vec<Function> = self
            .functions
            .into_iter()
            .filter_map(|((function, kind), sum)| sum.of_function(function, kind))
            .collect();
        let executions: Vec<Executions> = self
            .executions
            .into_iter()
            .filter_map(|(kind, (sum, families))| sum.of_executions(kind, families))
            .collect();
        Ok(Totals {
            attestations: functions
                .iter()
                .map(|one| one.attestations)
                .chain(executions.iter().map(|one| one.attestations))
                .sum(),
            hosts: self.agents.len() as u64,
            revoked_later: self
                .agents
                .into_iter()
                .filter_map(|(agent, (_, from))| Some(RevokedAgent { agent, revoked_from: from? }))
                .collect(),
            functions,
            executions,
            hole_count,
            holes,
        })
    }
}

impl Sum {
    fn add(&mut self, agent: Option<usize>, window: Period, hits: u64) {
        let known = self.period.unwrap_or(window);
        self.period = Some(Period { start: known.start.min(window.start), end: known.end.max(window.end) });
        self.attestations += 1;
        self.agents.extend(agent);
        self.hits = plus(self.hits, hits);
    }

    fn of_function(self, function: String, kind: Kind) -> Option<Function> {
        let Self { attestations, agents, period, hits, inexact, events, missing_events } = self;
        let (hosts, count_exact) = (agents.len() as u64, !inexact && hits < MAX_COUNT);
        Some(Function {
            function,
            kind,
            attestations,
            hosts,
            period: period?,
            hits,
            count_exact,
            events,
            missing_events,
        })
    }

    fn of_executions(self, kind: Kind, families: BTreeSet<Family>) -> Option<Executions> {
        let Self { attestations, agents, period, hits, .. } = self;
        Some(Executions {
            kind,
            attestations,
            hosts: agents.len() as u64,
            period: period?,
            hits,
            syscall_families: families.into_iter().collect(),
        })
    }
}

/// JSON cannot carry more.
fn plus(sum: u64, more: u64) -> u64 {
    sum.saturating_add(more).min(MAX_COUNT)
}
