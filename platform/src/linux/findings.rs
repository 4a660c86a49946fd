//! What is known about each beacon, gathered from host files and images, and the status made from it.

use std::collections::{BTreeMap, BTreeSet};

use execproof_evidence::ArtifactId;
use execproof_evidence::watch::Unwatched;

use super::probes::{Probes, Progress, Want};
use crate::symbols::{Cost, Site};
use crate::tally::{System, Tally};
use crate::{Beacon, BeaconStatus, ProbeStatus};

const RATIONED: &str = "it costs more than its budget, so its probe is on for only part of the time";

/// Something that a beacon matches and has no probe in.
#[derive(Debug, Clone)]
pub(super) enum Note {
    Waiting(String),
    Failed(String),
    /// A matching file that is no program. Worth saying only if nothing better matched.
    Irrelevant(String),
}

#[derive(Debug, Default)]
pub(super) struct Findings {
    pub wants: Vec<Want>,
    /// By the beacon's place in the plan.
    pub notes: Vec<(usize, Note)>,
    pub aliases: BTreeMap<ArtifactId, BTreeSet<String>>,
    /// Functions that cannot be watched in an artifact that is known.
    pub unwatched: BTreeSet<(ArtifactId, Unwatched)>,
}

pub(super) fn applies_here(beacon: &Beacon) -> bool {
    System::Linux.can_watch(beacon)
}

impl Findings {
    pub(super) fn statuses(&self, beacons: &[Beacon], probes: &Probes) -> Vec<BeaconStatus> {
        let mut tallies = vec![Tally::default(); beacons.len()];
        for want in &self.wants {
            let (tally, path) = (&mut tallies[want.beacon], &want.location.path);
            match probes.progress(want) {
                Progress::Pending => tally.waiting.push(format!("attaching to {}", path.display())),
                Progress::Failed(reason) => tally.failed.push(format!("{}: {reason}", path.display())),
                Progress::Attached { cost, rationed } => tally.attached.push(ProbeStatus {
                    artifact: want.artifact,
                    path: path.clone(),
                    inexact: want
                        .location
                        .resolved
                        .inexact
                        .clone()
                        .or_else(|| rationed.then(|| RATIONED.to_owned())),
                    place: place(&want.location.resolved.sites),
                    cost,
                }),
            }
        }
        for (beacon, note) in &self.notes {
            match note.clone() {
                Note::Waiting(reason) => tallies[*beacon].waiting.push(reason),
                Note::Failed(reason) => tallies[*beacon].failed.push(reason),
                Note::Irrelevant(reason) => tallies[*beacon].irrelevant.push(reason),
            }
        }
        tallies.into_iter().zip(beacons).map(|(tally, beacon)| tally.status(beacon, System::Linux)).collect()
    }
}

/// The dearest site, which the cost is that of.
fn place(sites: &[Site]) -> String {
    let dearest = sites
        .iter()
        .find(|site| site.cost == Cost::Stepped)
        .or(sites.first())
        .map(Site::describe)
        .unwrap_or_default();
    if sites.len() > 1 { format!("{dearest}, and {} more", sites.len() - 1) } else { dearest }
}
