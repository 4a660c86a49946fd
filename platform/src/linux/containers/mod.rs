//! The images that the plan's beacons match, and the containers whose hits belong to them.
//!
//! Probes go into an image's layers as soon as a runtime has it, so they are there before any
//! container starts. Images that share a layer share the probe, and the kernel counts by cgroup.

mod cgroups;
mod images;
mod layers;
mod runtime;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use aya::maps::MapError;
use execproof_evidence::ArtifactId;
use execproof_evidence::beacon::function::Function;
use execproof_evidence::pattern::{ArtifactPattern, PatternKind};

use self::cgroups::Cgroups;
use self::images::{WatchedImage, selects};
use self::layers::Finding;
pub(super) use self::runtime::USUAL_SOCKETS;
use self::runtime::{Container, Image, Inventory, Layers, News, Reach, Runtimes};
use super::capture::Candidate;
use super::clock;
use super::file::{FileId, below};
use super::findings::{Findings, Note, applies_here};
use super::kernel::{CellKey, Kernel, Scope};
use super::ledger::Ledger;
use super::worker::{Mailbox, Worker};
use crate::{Beacon, Options, Plan, Selector};

/// How long after a probe is set a runtime may still tell of a container that started before it.
const LATE_NEWS: Duration = Duration::from_secs(60);

/// One runtime's copy of an image. Layers that are not known yet are an empty list.
type ImageKey = (ArtifactId, Vec<PathBuf>);

#[derive(Debug)]
pub(super) enum Answer {
    Runtime(News),
    Searched(ImageKey, Vec<(Function, Finding)>),
}

#[derive(Debug)]
struct Runtime {
    inventory: Inventory,
    listed_at: SystemTime,
    answered_plan: u64,
    failure: Option<String>,
}

#[derive(Debug)]
pub(super) struct Containers {
    options: Options,
    beacons: Vec<Beacon>,
    captured: Vec<Selector>,
    /// The images that had a running container at the last news.
    running: BTreeSet<ArtifactId>,
    plan: u64,
    planned_at: SystemTime,
    /// Present while some beacon could match an image.
    following: Option<(Runtimes, Worker)>,
    runtimes: BTreeMap<PathBuf, Runtime>,
    images: BTreeMap<ImageKey, WatchedImage>,
    scopes: HashMap<ArtifactId, Scope>,
    scopes_made: u64,
    cgroups: Cgroups,
    /// Probes that were set lately, with the time.
    armed: Vec<(CellKey, SystemTime)>,
    searching: bool,
    /// Something has happened that [`Self::work`] must look at.
    stirred: bool,
    engine: Mailbox<Answer>,
}

impl Containers {
    pub(super) fn new(options: &Options, engine: Mailbox<Answer>) -> Self {
        Self {
            options: options.clone(),
            beacons: Vec::new(),
            captured: Vec::new(),
            running: BTreeSet::new(),
            plan: 0,
            planned_at: SystemTime::now(),
            following: None,
            runtimes: BTreeMap::new(),
            images: BTreeMap::new(),
            scopes: HashMap::new(),
            scopes_made: 0,
            cgroups: Cgroups::default(),
            armed: Vec::new(),
            searching: false,
            stirred: false,
            engine,
        }
    }

    pub(super) fn apply(&mut self, Plan { beacons, captured, .. }: &Plan) -> io::Result<()> {
        self.captured.clone_from(captured);
        (self.beacons, self.plan, self.planned_at) = (beacons.to_vec(), self.plan + 1, SystemTime::now());
        let patterns: Vec<_> = beacons
            .iter()
            .filter(|beacon| applies_here(beacon))
            .map(|beacon| &beacon.selector)
            .chain(captured)
            .filter_map(image_pattern)
            .cloned()
            .collect();
        if patterns.is_empty() {
            self.following = None;
            self.runtimes.clear();
        } else if self.following.is_none() {
            let engine = self.engine.clone();
            let tell = move |news| engine.send(Answer::Runtime(news));
            let runtimes =
                Runtimes::follow(&self.options.host_root, self.options.runtime_sockets.as_deref(), tell)?;
            self.following = Some((runtimes, Worker::start("search", true)?));
        }
        self.following.iter().for_each(|(runtimes, _)| runtimes.look_for(self.plan, patterns.clone()));
        self.images.values_mut().for_each(|image| image.prune(beacons));
        self.match_images();
        Ok(())
    }

    /// Returns whether the findings may have changed.
    pub(super) fn accept(&mut self, answer: Answer) -> bool {
        self.stirred = true;
        match answer {
            Answer::Searched(key, findings) => {
                self.searching = false;
                self.images.entry(key).and_modify(|image| image.findings.extend(findings));
                true
            }
            Answer::Runtime(_) if self.following.is_none() => false,
            Answer::Runtime(News { socket, plan, asked_at, reach }) => {
                let unheard = || Runtime {
                    inventory: Inventory::default(),
                    listed_at: asked_at,
                    answered_plan: 0,
                    failure: None,
                };
                let runtime = self.runtimes.entry(socket.clone()).or_insert_with(unheard);
                runtime.answered_plan = plan;
                // While a runtime is out of reach its containers run on, so what it last said stands.
                let failure = match reach {
                    Reach::Holds(inventory) => {
                        (runtime.inventory, runtime.listed_at) = (inventory, asked_at);
                        None
                    }
                    Reach::Absent => None,
                    Reach::Failed(cause) => {
                        Some(format!("cannot ask the container runtime at {}: {cause}", socket.display()))
                    }
                };
                let changed = std::mem::replace(&mut runtime.failure, failure) != runtime.failure;
                if let Some(failure) = runtime.failure.as_ref().filter(|_| changed) {
                    tracing::warn!(failure, "hits in its new containers are held until it answers");
                }
                self.match_images() || changed
            }
        }
    }

    pub(super) fn cgroup_seen(&mut self, id: Scope, path: Vec<String>) {
        self.cgroups.seen(id, path, SystemTime::now());
        self.following.iter().for_each(|(runtimes, _)| runtimes.refresh());
    }

    pub(super) fn cgroup_ended(&mut self, id: Scope) {
        self.cgroups.ended(id, clock::steady());
        self.stirred = true;
    }

    pub(super) fn mounts_changed(&self) {
        self.following.iter().for_each(|(runtimes, _)| runtimes.mounts_changed());
    }

    pub(super) fn note_armed(&mut self, cell: CellKey) {
        self.armed.push((cell, SystemTime::now()));
        self.stirred = true;
    }

    /// Has the images that hold this file searched again.
    pub(super) fn invalidate(&mut self, file: FileId) {
        for image in self.images.values_mut() {
            image
                .findings
                .retain(|_, finding| finding.locations.iter().all(|location| location.file.id != file));
        }
        self.stirred = true;
    }

    /// Call it only once the probes have been reconciled with the latest findings, so that hits that
    /// are given to an image find its claims.
    pub(super) fn work(&mut self, kernel: &mut Kernel, ledger: &mut Ledger) -> Result<(), MapError> {
        let now = clock::steady();
        if !std::mem::take(&mut self.stirred) && self.deadline().is_none_or(|deadline| now < deadline) {
            return Ok(());
        }
        self.start_search();
        self.name_cgroups(kernel, ledger)?;
        self.find_missed_containers(ledger);
        let mut ended = self.cgroups.take_finished(now);
        if self.following.is_none() {
            ended.extend(self.cgroups.take_all());
        }
        let in_use: BTreeSet<ArtifactId> = self
            .containers()
            .filter_map(|(container, _)| container.artifact)
            .chain(self.images.keys().map(|key| key.0))
            .collect();
        ended
            .extend(self.scopes.extract_if(|artifact, _| !in_use.contains(artifact)).map(|(_, scope)| scope));
        if ended.is_empty() { Ok(()) } else { ledger.end_scopes(&ended, kernel) }
    }

    pub(super) fn deadline(&self) -> Option<Duration> {
        self.cgroups.deadline()
    }

    pub(super) fn is_busy(&self) -> bool {
        let answered =
            |socket| self.runtimes.get(socket).is_some_and(|runtime| runtime.answered_plan == self.plan);
        self.stirred
            || self.searching
            || self.following.iter().any(|(runtimes, _)| !runtimes.sockets.iter().all(answered))
    }

    pub(super) fn report(&self, findings: &mut Findings) {
        for ((artifact, _), image) in &self.images {
            image.report(&self.beacons, self.scopes[artifact], findings);
            findings.aliases.entry(*artifact).or_default().extend(image.image.aliases());
        }
        for failure in self.runtimes.values().filter_map(|runtime| runtime.failure.as_ref()) {
            let affected = self
                .beacons
                .iter()
                .enumerate()
                .filter(|(_, beacon)| applies_here(beacon) && image_pattern(&beacon.selector).is_some());
            findings.notes.extend(affected.map(|(index, _)| (index, Note::Waiting(failure.clone()))));
        }
    }

    pub(super) fn candidates(&self) -> impl Iterator<Item = Candidate> {
        let running = self
            .images
            .iter()
            .filter(|(key, watched)| self.running.contains(&key.0) && self.is_captured(&watched.image));
        running.map(|((artifact, layers), _)| Candidate::Image {
            artifact: *artifact,
            scope: self.scopes[artifact],
            layers: layers.iter().map(|layer| below(&self.options.host_root, layer)).collect(),
        })
    }

    fn is_captured(&self, image: &Image) -> bool {
        self.captured.iter().filter_map(image_pattern).any(|pattern| image.matches(pattern))
    }

    fn containers(&self) -> impl Iterator<Item = (&Container, SystemTime)> + Clone {
        self.runtimes.values().flat_map(|runtime| {
            runtime.inventory.containers.iter().map(|container| (container, runtime.listed_at))
        })
    }

    /// Brings `images` up to date, and says whether anything changed.
    fn match_images(&mut self) -> bool {
        let mut images: BTreeMap<ImageKey, WatchedImage> = BTreeMap::new();
        for image in self.runtimes.values().flat_map(|runtime| &runtime.inventory.images) {
            if !self.beacons.iter().any(|beacon| selects(beacon, image)) && !self.is_captured(image) {
                continue;
            }
            let layers = if let Layers::At(layers) = &image.layers { layers.clone() } else { Vec::new() };
            let has_copies =
                self.containers().any(|(one, _)| one.copied_root && one.artifact == Some(image.artifact));
            let new = || WatchedImage {
                image: image.clone(),
                findings: HashMap::new(),
                has_copies,
                first_start: None,
            };
            // Several names or indexes can lead to one manifest.
            let merged = &mut images.entry((image.artifact, layers)).or_insert_with(new).image;
            merged.references = merged
                .references
                .iter()
                .chain(&image.references)
                .cloned()
                .collect::<BTreeSet<_>>()
                .into_iter()
                .collect();
            merged.other_digests = merged
                .other_digests
                .iter()
                .chain(&image.other_digests)
                .copied()
                .collect::<BTreeSet<_>>()
                .into_iter()
                .collect();
        }
        let mut changed = images.len() != self.images.len();
        for (key, new) in &mut images {
            let old = self.images.remove(key);
            changed |=
                old.as_ref().is_none_or(|old| old.image != new.image || old.has_copies != new.has_copies);
            let containers = self
                .containers()
                .map(|(container, _)| container)
                .filter(|container| container.artifact == Some(key.0));
            let starts = containers.filter_map(|container| {
                container.started.filter(|&started| container.running || started >= self.planned_at)
            });
            new.first_start = starts.chain(old.as_ref().and_then(|old| old.first_start)).min();
            new.findings = old.map(|old| old.findings).unwrap_or_default();
            self.scope_of(key.0);
        }
        (self.images, self.stirred) = (images, true);
        let running = self
            .containers()
            .filter(|(container, _)| container.running)
            .filter_map(|(container, _)| container.artifact)
            .collect();
        changed |= std::mem::replace(&mut self.running, running) != self.running && !self.captured.is_empty();
        changed
    }

    fn scope_of(&mut self, artifact: ArtifactId) -> Scope {
        *self.scopes.entry(artifact).or_insert_with(|| {
            self.scopes_made += 1;
            Scope::image(self.scopes_made)
        })
    }

    fn start_search(&mut self) {
        let Some((_, worker)) = self.following.as_ref().filter(|_| !self.searching) else { return };
        let unsearched =
            self.images.iter().map(|(key, image)| (key.clone(), image.unsearched(&self.beacons)));
        let Some((key, functions)) = unsearched.into_iter().find(|(_, functions)| !functions.is_empty())
        else {
            return;
        };
        let locations = self
            .images
            .values()
            .flat_map(|image| image.findings.values())
            .flat_map(|finding| &finding.locations);
        let known = locations.map(|location| (location.file.id, location.file.clone())).collect();
        let layers: Vec<PathBuf> = key.1.iter().map(|layer| below(&self.options.host_root, layer)).collect();
        let engine = self.engine.clone();
        self.searching = true;
        worker.run(move || {
            let findings = layers::search(&layers, &functions, &known);
            engine.send(Answer::Searched(key, functions.into_iter().zip(findings).collect()));
        });
    }

    fn name_cgroups(&mut self, kernel: &mut Kernel, ledger: &mut Ledger) -> Result<(), MapError> {
        let owners = self.cgroups.owners(self.containers());
        let owners: Vec<_> = owners
            .into_iter()
            .filter_map(|(cgroup, given, container)| Some((cgroup, given, container.artifact?)))
            .collect();
        for (cgroup, given, artifact) in owners {
            // An image gets a new id under Docker when it is first pushed, so a named cgroup may need naming again.
            if given.is_some() && given == self.scopes.get(&artifact).copied() {
                continue;
            }
            // Its hits would find no claim yet, so they are held a little longer.
            if self
                .images
                .iter()
                .any(|(key, image)| key.0 == artifact && !image.unsearched(&self.beacons).is_empty())
            {
                continue;
            }
            let scope = self.scope_of(artifact);
            ledger.name_cgroup(cgroup, scope, kernel)?;
            self.cgroups.mark_named(cgroup, scope);
        }
        Ok(())
    }

    /// Marks the counts of images that had a container before their probe, or have one that no probe sees.
    fn find_missed_containers(&mut self, ledger: &mut Ledger) {
        self.armed.retain(|&(cell, at)| {
            let mut own = self.images.iter().filter(|(key, _)| self.scopes[&key.0] == cell.scope);
            let missed = own.any(|(_, image)| image.first_start.is_some_and(|started| started <= at));
            if missed {
                ledger.note_missed(cell);
            }
            !missed && at.elapsed().is_ok_and(|age| age < LATE_NEWS)
        });
        ledger.set_blind(
            self.images
                .iter()
                .filter(|(_, image)| image.has_copies)
                .map(|(key, _)| self.scopes[&key.0])
                .collect(),
        );
    }
}

fn image_pattern(selector: &Selector) -> Option<&ArtifactPattern> {
    match selector {
        Selector::Pattern(pattern) if pattern.kind() != PatternKind::Path => Some(pattern),
        _ => None,
    }
}
