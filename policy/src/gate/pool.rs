//! The evidence that counts for one group of rules.

use std::collections::BTreeMap;

use execproof_evidence::beacon::BeaconAttestation;
use execproof_evidence::execution::ExecutionEvidence;
use execproof_evidence::trust::Attestation;
use execproof_evidence::{Digest, Timestamp};

use super::{Check, KINDS, Question};
use crate::duration::{exact, rough};
use crate::rules::{Accept, CLOCK_SKEW};
use crate::runtime::{Hosts, Witness, cited, counted};

#[derive(Debug, Clone, Copy)]
pub enum Wanted<'a> {
    Either,
    Beacons(Option<&'a str>),
    Traces,
}

#[derive(Debug, Clone, Copy)]
pub struct Item<'a> {
    pub id: Digest,
    pub end: Timestamp,
    pub witness: &'a Witness,
}

#[derive(Debug)]
pub struct Pool<'a> {
    pub items: Vec<Item<'a>>,
    /// Dated too far ahead to speak for the artifact. It can still speak against it.
    pub ahead: Vec<Item<'a>>,
    accept: &'a Accept,
    now: Timestamp,
    newest_stale: Option<Timestamp>,
    other_kinds: BTreeMap<&'static str, u64>,
}

impl<'a> Pool<'a> {
    pub fn new(question: &Question<'a>, accept: &'a Accept, wanted: Wanted<'_>) -> Self {
        let now = question.now;
        let (items, ahead, other_kinds) = (Vec::new(), Vec::new(), BTreeMap::new());
        let mut pool = Self { items, ahead, accept, now, newest_stale: None, other_kinds };
        for (id, witness) in Witness::distinct(question.evidence) {
            let attestation = &witness.attestation;
            if Some(attestation.artifact()) != question.artifact
                || attestation.environment() != question.environment
            {
                continue;
            }
            // A watch report shows that a probe was set, not that anything ran.
            let (kind, end) = match (beacon(witness), trace(witness), wanted) {
                (Some(beacon), _, Wanted::Beacons(Some(name))) if beacon.beacon_function != name => continue,
                (Some(beacon), _, Wanted::Either | Wanted::Beacons(_)) => {
                    (beacon.observation.standing(), beacon.window_end)
                }
                (_, Some(trace), Wanted::Either | Wanted::Traces) => {
                    (trace.observation.standing(), trace.observation_window.end)
                }
                _ => continue,
            };
            if !accept.kinds.contains(&kind) {
                let name = KINDS.iter().find(|(_, known)| *known == kind).map_or("unknown", |(name, _)| name);
                *pool.other_kinds.entry(name).or_default() += 1;
            } else if now.since(end) > accept.max_age {
                pool.newest_stale = pool.newest_stale.max(Some(end));
            } else if end.since(now) > CLOCK_SKEW {
                pool.ahead.push(Item { id, end, witness });
            } else {
                pool.items.push(Item { id, end, witness });
            }
        }
        pool
    }

    /// `MaxAge` and `MinHosts`, with `prefix` before their names. Both fail on no data.
    pub fn presence(&self, prefix: &str) -> [Check; 2] {
        let newest = self.items.iter().map(|item| item.end).max();
        let age = newest.or(self.newest_stale).map(|end| self.now.since(end));
        let mut seen = vec![match (newest, age) {
            (Some(_), Some(age)) => {
                format!("{}, the newest {} old", counted(self.items.len() as u64, "attestation"), rough(age))
            }
            (None, Some(age)) => format!("the newest is {} old", rough(age)),
            _ => "no data".to_owned(),
        }];
        if newest.is_none() {
            seen.extend(
                self.other_kinds
                    .iter()
                    .map(|(kind, count)| format!("{count} of kind {kind}, which is not in Kinds")),
            );
            if !self.ahead.is_empty() {
                seen.push(format!("{} dated in the future, so check the clocks", self.ahead.len()));
            }
        }
        let (wanted, hosts, least) = (exact(self.accept.max_age), hosts(&self.items), self.accept.min_hosts);
        let age = age.map(|age| age.as_secs());
        [
            Check::new(
                format!("{prefix}MaxAge"),
                newest.is_some(),
                format!("evidence within {wanted}"),
                age,
                seen.join("; "),
            ),
            Check::new(
                format!("{prefix}MinHosts"),
                hosts >= least.into(),
                format!("at least {least}"),
                hosts,
                counted(hosts, "host"),
            ),
        ]
        .map(|check| check.citing(ids(&self.items)))
    }
}

pub fn beacon(witness: &Witness) -> Option<&BeaconAttestation> {
    match &witness.attestation {
        Attestation::Beacon(beacon) => Some(&beacon.content().predicate),
        _ => None,
    }
}

pub fn trace(witness: &Witness) -> Option<&ExecutionEvidence> {
    match &witness.attestation {
        Attestation::Execution(trace) => Some(&trace.content().predicate),
        _ => None,
    }
}

pub fn hosts(items: &[Item<'_>]) -> u64 {
    items.iter().map(|item| item.witness).collect::<Hosts<'_>>().count()
}

pub fn ids(items: &[Item<'_>]) -> Vec<Digest> {
    cited(items.iter().map(|item| (item.end, item.id)))
}
