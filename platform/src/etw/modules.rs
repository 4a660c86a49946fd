//! What the plan wants of each loaded file, and each beacon's status from that.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use execproof_evidence::beacon::Kind;
use execproof_evidence::beacon::function::Function;
use execproof_evidence::pattern::PatternKind;
use execproof_evidence::watch::{Reason, Unwatched};
use execproof_evidence::{ArtifactId, Digest, Timestamp};

use super::marker::{IMAGE_LOAD, Marker};
use super::paths;
use super::shelf::{Found, Shelf};
use crate::symbols::SymbolError;
use crate::symbols::pe::{self, Build};
use crate::tally::{System, Tally};
use crate::{Beacon, BeaconStatus, Plan, ProbeStatus, Selector};

/// For the hashes that are remembered, and again for the files that statuses show.
const MAX_FILES: usize = 8192;

/// An image in a process.
#[derive(Debug)]
pub(super) struct Module {
    pub path: String,
    pub build: Build,
    pub watch: Option<Rc<Watch>>,
}

/// A file that the plan selects.
#[derive(Debug)]
pub(super) struct Watch {
    pub path: String,
    /// `None` if it could not be hashed, and then it yields no evidence.
    pub artifact: Option<ArtifactId>,
    /// False if a recording's description of it stands in for its hash.
    pub is_hashed: bool,
    pub is_captured: bool,
    selectors: Vec<Selector>,
    pub triggers: Vec<(Function, Result<Trigger, SymbolError>)>,
}

/// What makes a hit.
#[derive(Debug)]
pub(super) enum Trigger {
    /// A sample at one of these offsets from the image's base.
    Sample(Vec<Range<u32>>),
    Event(Marker),
    Load,
}

impl Trigger {
    pub(super) fn holds(&self, offset: u32) -> bool {
        matches!(self, Self::Sample(ranges) if ranges.iter().any(|range| range.contains(&offset)))
    }

    pub(super) fn kind(&self) -> Kind {
        match self {
            Self::Sample(_) => Kind::SampledInFunction,
            Self::Event(_) => Kind::ProviderEvent,
            Self::Load => Kind::ImageLoaded,
        }
    }
}

/// The file that a watch was made from, or the build for which none was found.
type Origin = Result<Found, Option<Build>>;

#[derive(Debug)]
pub(super) struct Modules {
    pub shelf: Shelf,
    /// The digest of the recording, if the events are not live.
    recording: Option<Digest>,
    /// Each of the plan's once, with the path that it leads to through links and short names.
    selectors: Vec<(Selector, Option<String>)>,
    digests: HashMap<Found, Digest>,
    /// Counts the changes to `watches`.
    pub changes: u64,
    /// The latest at each path.
    watches: BTreeMap<String, (Origin, Rc<Watch>)>,
}

impl Modules {
    pub(super) fn new(shelf: Shelf, recording: Option<Digest>) -> Self {
        let (selectors, digests, watches) = Default::default();
        Self { shelf, recording, selectors, digests, changes: 0, watches }
    }

    /// The files that the plan names one by one are read at once, so that their status need not wait for a run.
    pub(super) fn apply(&mut self, plan: &Plan) {
        self.selectors.clear();
        self.watches.clear();
        let beacons = plan.beacons.iter().filter(|beacon| System::Windows.can_watch(beacon));
        for selector in beacons.map(|beacon| &beacon.selector).chain(&plan.captured) {
            if self.selectors.iter().all(|(known, _)| known != selector) {
                let named = paths::named(selector).filter(|_| self.recording.is_none());
                self.selectors.push((selector.clone(), named.map(resolved)));
            }
        }
        for path in Vec::from_iter(self.selectors.iter().filter_map(|(_, path)| path.clone())) {
            if let Ok(found) = self.shelf.find(&path, None, None) {
                self.watch(&path, Ok(found), None, plan);
            }
        }
    }

    pub(super) fn load(&mut self, path: String, build: Build, at: Timestamp, plan: &Plan) -> Module {
        let by_digest = |(selector, _): &(Selector, _)| matches!(selector, Selector::Pattern(pattern) if pattern.kind() == PatternKind::Digest);
        let watch =
            (self.selectors.iter().any(by_digest) || !self.selecting(&path, None).is_empty()).then(|| {
                // A copy is younger than a recording.
                let found = self.shelf.find(&path, Some(build), self.recording.is_none().then_some(at));
                self.watch(&path, found, Some(build), plan)
            });
        Module { path, build, watch: watch.flatten() }
    }

    fn selecting(&self, path: &str, digest: Option<Digest>) -> Vec<Selector> {
        let folded = paths::folded(path);
        let fitting = self.selectors.iter().filter(|(selector, real)| {
            paths::selects(selector, path, digest)
                || real.as_ref().is_some_and(|real| paths::folded(real) == folded)
        });
        fitting.map(|(selector, _)| selector.clone()).collect()
    }

    fn digest(&mut self, found: &Found) -> Result<Digest, SymbolError> {
        if let Some(digest) = self.digests.get(found) {
            return Ok(*digest);
        }
        if self.digests.len() >= MAX_FILES {
            self.digests.clear();
        }
        found.digest().inspect(|digest| _ = self.digests.insert(found.clone(), *digest))
    }

    fn watch(
        &mut self,
        path: &str,
        found: Result<Found, SymbolError>,
        build: Option<Build>,
        plan: &Plan,
    ) -> Option<Rc<Watch>> {
        let (key, origin) = (paths::folded(path), found.clone().map_err(|_| build));
        if let Some((_, watch)) = self.watches.get(&key).filter(|(known, _)| *known == origin) {
            return Some(watch.clone());
        }
        let digest = found.clone().and_then(|found| self.digest(&found));
        let selectors =
            Some(self.selecting(path, digest.clone().ok())).filter(|fitting| !fitting.is_empty())?;
        let described = self.recording.zip(build).map(|(recording, Build { size, checksum, .. })| {
            Digest::of(
                format!("execproof:recorded-image:v1\n{recording}\n{size}\n{checksum}\n{key}").as_bytes(),
            )
        });
        let beacons = plan.beacons.iter().filter(|beacon| System::Windows.can_watch(beacon));
        let functions =
            beacons.filter(|beacon| selectors.contains(&beacon.selector)).map(|beacon| &beacon.function);
        let mut triggers = triggers(functions.cloned().collect(), found);
        if let (Err(error), None) = (&digest, described) {
            triggers.iter_mut().for_each(|(_, trigger)| *trigger = Err(error.clone()));
        }
        let watch = Rc::new(Watch {
            path: path.to_owned(),
            is_hashed: digest.is_ok(),
            artifact: digest.ok().or(described).map(ArtifactId),
            is_captured: selectors.iter().any(|selector| plan.captured.contains(selector)),
            selectors,
            triggers,
        });
        if self.watches.len() >= MAX_FILES {
            self.watches.retain(|_, (_, watch)| Rc::strong_count(watch) > 1);
        }
        self.watches.insert(key, (origin, watch.clone()));
        self.changes += 1;
        Some(watch)
    }

    pub(super) fn watches(&self) -> impl Iterator<Item = &Watch> {
        self.watches.values().map(|(_, watch)| &**watch)
    }

    pub(super) fn unwatched(&self) -> BTreeSet<(ArtifactId, Unwatched)> {
        let mut unwatched = BTreeSet::new();
        for Watch { artifact, triggers, .. } in self.watches() {
            for (function, trigger) in triggers {
                let reason = match trigger {
                    Ok(_) => continue,
                    Err(SymbolError::NotFound { .. }) => Reason::NotFound,
                    Err(_) => Reason::Refused,
                };
                unwatched.extend(
                    artifact.map(|artifact| (artifact, Unwatched::new(function.to_string(), reason))),
                );
            }
        }
        unwatched
    }

    /// `failure` says why no event can arrive.
    pub(super) fn status(&self, beacon: &Beacon, failure: Option<&str>) -> BeaconStatus {
        let mut tally = Tally::default();
        let misspelling = Marker::of(&beacon.function).and_then(Result::err);
        tally.failed.extend(misspelling.or(failure.map(str::to_owned)));
        let is_possible = tally.failed.is_empty();
        for watch in self.watches().filter(|watch| is_possible && watch.selectors.contains(&beacon.selector))
        {
            for (_, trigger) in watch.triggers.iter().filter(|(function, _)| *function == beacon.function) {
                match trigger {
                    Ok(trigger) => {
                        tally.attached.extend(watch.artifact.map(|id| probe(id, &watch.path, trigger)))
                    }
                    Err(error) => tally.failed.push(format!("{}: {error}", watch.path)),
                }
            }
        }
        if tally.attached.is_empty() && tally.failed.is_empty() {
            tally.waiting.push("no process has loaded a file that matches".to_owned());
        }
        tally.status(beacon, System::Windows)
    }
}

fn resolved(path: String) -> String {
    let real = cfg!(windows).then(|| std::fs::canonicalize(&path).ok()).flatten();
    real.and_then(|real| real.to_str()?.strip_prefix(r"\\?\").map(str::to_owned)).unwrap_or(path)
}

fn triggers(
    functions: BTreeSet<Function>,
    found: Result<Found, SymbolError>,
) -> Vec<(Function, Result<Trigger, SymbolError>)> {
    let (others, code): (Vec<_>, Vec<_>) = functions.into_iter().partition(super::marker::is_for_windows);
    let mut triggers = Vec::from_iter(others.into_iter().map(|function| {
        let event =
            Marker::of(&function).map(|marker| marker.map(Trigger::Event).map_err(SymbolError::Refused));
        (function, event.unwrap_or(Ok(Trigger::Load)))
    }));
    if !code.is_empty() {
        let resolved = found.and_then(|found| found.read(|file| pe::resolve(file, &found.place, &code)));
        let resolved = resolved.unwrap_or_else(|error| vec![Err(error); code.len()]);
        triggers.extend(code.into_iter().zip(resolved.into_iter().map(|ranges| ranges.map(Trigger::Sample))));
    }
    triggers
}

fn probe(artifact: ArtifactId, path: &str, trigger: &Trigger) -> ProbeStatus {
    let (place, inexact) = match trigger {
        Trigger::Sample(_) => ("CPU samples", pe::ONLY_SAMPLED),
        Trigger::Event(_) => ("provider event", "ETW may drop events, and hears none between sessions"),
        Trigger::Load => (IMAGE_LOAD, "it shows that the file was loaded, and no call"),
    };
    // Nothing is put in the process.
    let cost = Duration::ZERO;
    ProbeStatus {
        artifact,
        path: path.into(),
        inexact: Some(inexact.to_owned()),
        place: place.to_owned(),
        cost,
    }
}
