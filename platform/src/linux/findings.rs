//! What is known about each beacon, gathered from host files and images, and the status made from it.

use std::collections::{BTreeMap, BTreeSet};

use execproof_evidence::ArtifactId;
use execproof_evidence::beacon::Source;
use execproof_evidence::pattern::PatternKind;
use execproof_evidence::watch::Unwatched;

use super::probes::{Probes, Progress, Want};
use crate::symbols::{Cost, Site};
use crate::{Beacon, BeaconStatus, ProbeStatus, Selector, State};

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
    beacon.source.is_none_or(|source| source == Source::EbpfUprobe)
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
        tallies.into_iter().zip(beacons).map(|(tally, beacon)| tally.status(beacon)).collect()
    }
}

#[derive(Debug, Clone, Default)]
struct Tally {
    attached: Vec<ProbeStatus>,
    waiting: Vec<String>,
    failed: Vec<String>,
    irrelevant: Vec<String>,
}

impl Tally {
    fn status(self, beacon: &Beacon) -> BeaconStatus {
        let (state, reason) = match beacon.source {
            Some(source) if !applies_here(beacon) => {
                (State::NotApplicable, format!("{} is not a source on Linux", source.name()))
            }
            _ if !self.attached.is_empty() => {
                (State::Attached, summary(self.failed.iter().chain(&self.waiting)))
            }
            _ if !self.failed.is_empty() => (State::Failed, summary(self.failed.iter())),
            _ if !self.waiting.is_empty() => (State::Waiting, summary(self.waiting.iter())),
            _ if !self.irrelevant.is_empty() => (State::Failed, summary(self.irrelevant.iter())),
            _ => (State::Waiting, nothing_matches(&beacon.selector).to_owned()),
        };
        BeaconStatus { state, reason, probes: self.attached }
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

/// The reason that says most, which is one with a suggestion, and how many others there are.
fn summary<'a>(reasons: impl Iterator<Item = &'a String> + Clone) -> String {
    let best = reasons.clone().min_by_key(|reason| (!reason.ends_with('?'), *reason));
    match (best, reasons.count()) {
        (None, _) => String::new(),
        (Some(reason), 1) => reason.clone(),
        (Some(reason), count) => format!("{reason} (and {} more)", count - 1),
    }
}

fn nothing_matches(selector: &Selector) -> &'static str {
    match selector {
        Selector::Pattern(pattern) if pattern.kind() == PatternKind::Image => "no image on this host matches",
        Selector::Pattern(pattern) if pattern.kind() == PatternKind::Digest => {
            "no image or running file on this host has this digest"
        }
        _ => "no file on this host matches",
    }
}
