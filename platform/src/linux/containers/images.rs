//! One image that a beacon matches, and what has been found in it.

use std::collections::{BTreeSet, HashMap};
use std::time::SystemTime;

use execproof_evidence::beacon::function::Function;
use execproof_evidence::text::{did_you_mean, quoted};
use execproof_evidence::watch::{Reason, Unwatched};

use super::layers::Finding;
use super::runtime::{Image, Layers};
use crate::linux::findings::{Findings, Note, applies_here};
use crate::linux::kernel::Scope;
use crate::linux::probes::Want;
use crate::{Beacon, Selector};

#[derive(Debug)]
pub(super) struct WatchedImage {
    pub image: Image,
    pub findings: HashMap<Function, Finding>,
    /// A container of it runs from copies of its files.
    pub has_copies: bool,
    /// The earliest start of a container that has run under this plan.
    pub first_start: Option<SystemTime>,
}

pub(super) fn selects(beacon: &Beacon, image: &Image) -> bool {
    applies_here(beacon) && matches!(&beacon.selector, Selector::Pattern(pattern) if image.matches(pattern))
}

impl WatchedImage {
    /// The functions that have yet to be searched for, if the layers can be.
    pub(super) fn unsearched(&self, beacons: &[Beacon]) -> Vec<Function> {
        let wanted =
            self.functions(beacons).into_iter().filter(|_| matches!(self.image.layers, Layers::At(_)));
        wanted.filter(|function| !self.findings.contains_key(function)).cloned().collect()
    }

    /// Readies it for a new plan: drops findings that no beacon needs, and failures, which get another try.
    pub(super) fn prune(&mut self, beacons: &[Beacon]) {
        self.first_start = None;
        let needed = self.functions(beacons);
        self.findings.retain(|function, finding| !finding.locations.is_empty() && needed.contains(function));
    }

    pub(super) fn report(&self, beacons: &[Beacon], scope: Scope, findings: &mut Findings) {
        let name = self.image.references.first().cloned().unwrap_or_else(|| self.image.artifact.to_string());
        for (index, beacon) in beacons.iter().enumerate().filter(|(_, beacon)| selects(beacon, &self.image)) {
            let finding = self.findings.get(&beacon.function);
            findings.wants.extend(finding.iter().flat_map(|finding| &finding.locations).map(|location| {
                Want {
                    beacon: index,
                    function: beacon.function.clone(),
                    mode: beacon.mode,
                    location: location.clone(),
                    artifact: self.image.artifact,
                    scope,
                }
            }));
            if let Some(Finding { refusal, unreadable, .. }) =
                finding.filter(|finding| finding.locations.is_empty() || finding.refusal.is_some())
            {
                let reason = refusal
                    .as_ref()
                    .or(unreadable.as_ref())
                    .map_or(Reason::NotFound, |why| crate::symbols::reason_for(why));
                findings
                    .unwatched
                    .insert((self.image.artifact, Unwatched::new(beacon.function.to_string(), reason)));
            }
            let note = match (&self.image.layers, finding) {
                (Layers::Unusable(reason), _) => Note::Failed(format!("{name}: {reason}")),
                _ if self.has_copies => Note::Failed(format!(
                    "{name}: a container runs from a copy of its layers, as with remapped user ids or another snapshotter, and is not counted"
                )),
                (Layers::NotYet(reason), _) => Note::Waiting(format!("{name}: {reason}")),
                (_, None) => Note::Waiting(format!("searching {name}")),
                (_, Some(Finding { refusal: Some(reason), .. })) => Note::Failed(format!("{name}: {reason}")),
                (_, Some(Finding { locations, .. })) if !locations.is_empty() => continue,
                (_, Some(Finding { near, unreadable, .. })) => {
                    let caveat = unreadable.as_ref().map(|file| format!(" (but {file})")).unwrap_or_default();
                    let function = quoted(&beacon.function.to_string());
                    Note::Failed(format!(
                        "{name}: no function {function} in its programs and libraries{caveat}{}",
                        did_you_mean(near)
                    ))
                }
            };
            findings.notes.push((index, note));
        }
    }

    fn functions<'a>(&self, beacons: &'a [Beacon]) -> BTreeSet<&'a Function> {
        beacons.iter().filter(|beacon| selects(beacon, &self.image)).map(|beacon| &beacon.function).collect()
    }
}
