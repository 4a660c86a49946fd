//! The programs and libraries of the host that the plan's beacons match, followed as they come and go.

mod activity;
mod files;
mod running;
mod survey;

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use execproof_evidence::pattern::{ArtifactPattern, PatternKind};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use self::activity::Activity;
use self::files::{Hold, HostFile, Inspected, inspect_all};
use self::running::{Digests, Running, Sighted};
use self::survey::{Found, Survey, Watches};
use super::capture::Candidate;
use super::clock;
use super::file::{FileId, below};
use super::findings::{Findings, Note, applies_here};
use super::probes::Probes;
use super::processes::{MappedId, users};
use super::worker::{Mailbox, Worker, is_readable};
use crate::{Audience, Beacon, Options, Plan, Selector};

/// A process can let go of a file without ending, and nothing tells us.
const RECOUNT_USERS_AFTER: Duration = Duration::from_secs(600);
/// Loads that may wait for the worker. Past this, one look at every process is cheaper.
const MAX_SIGHTED: usize = 4096;
/// `PROC_PID_INIT_INO`: the inode of the first PID namespace.
const FIRST_PID_NAMESPACE: u64 = 0xEFFF_FFFC;

/// A worker's answer.
#[derive(Debug)]
pub(super) enum Answer {
    Surveyed(Survey),
    Discovered(Vec<Running>, Digests),
    Inspected(Vec<Inspected>),
    /// For each nameless file, a process that runs it.
    Counted(Vec<(FileId, Option<u32>)>),
}

/// A kind of job. One of each runs at a time, and requests made meanwhile become one more run.
#[derive(Debug, Default)]
struct Job {
    wanted: bool,
    running: bool,
}

impl Job {
    fn start(&mut self) -> bool {
        let start = self.wanted && !self.running;
        self.running |= start;
        self.wanted &= !start;
        start
    }

    fn is_busy(&self) -> bool {
        self.wanted || self.running
    }
}

#[derive(Debug)]
pub(super) struct Host {
    root: PathBuf,
    audience: Audience,
    /// False in a container that has the host's files and not its processes.
    sees_processes: bool,
    beacons: Vec<Beacon>,
    captured: Vec<Selector>,
    /// Files to capture that were started since the engine last asked.
    started: Vec<FileId>,
    patterns: Vec<ArtifactPattern>,
    planned_at: SystemTime,
    files: BTreeMap<FileId, HostFile>,
    problems: Vec<(Selector, String)>,
    watches: Arc<Watches>,
    activity: Activity,
    /// `None` asks for a look at every process.
    sighted: Option<Vec<Sighted>>,
    digests: Digests,
    counted_at: Duration,
    survey: Job,
    discovery: Job,
    inspection: Job,
    count: Job,
    /// Walks folders and processes, which is quick, and so is kept apart from reading files.
    finder: Worker,
    reader: Worker,
    engine: Mailbox<Answer>,
}

impl Host {
    pub(super) fn new(options: &Options, engine: Mailbox<Answer>) -> io::Result<Self> {
        let first_namespace = std::fs::metadata("/proc/self/ns/pid")?.ino() == FIRST_PID_NAMESPACE;
        Ok(Self {
            root: options.host_root.clone(),
            audience: options.audience,
            sees_processes: first_namespace || options.host_root.as_os_str() == "/",
            beacons: Vec::new(),
            captured: Vec::new(),
            started: Vec::new(),
            patterns: Vec::new(),
            planned_at: SystemTime::now(),
            files: BTreeMap::new(),
            problems: Vec::new(),
            watches: Watches::new()?,
            activity: Activity::default(),
            sighted: Some(Vec::new()),
            digests: Digests::default(),
            counted_at: clock::steady(),
            survey: Job::default(),
            discovery: Job::default(),
            inspection: Job::default(),
            count: Job::default(),
            finder: Worker::start("find", false)?,
            reader: Worker::start("read", true)?,
            engine,
        })
    }

    pub(super) fn apply(&mut self, Plan { beacons, captured, .. }: &Plan) {
        (self.beacons, self.captured) = (beacons.clone(), captured.clone());
        self.patterns.clear();
        for selector in selectors(beacons, captured) {
            match selector {
                Selector::Pattern(pattern)
                    if pattern.kind() != PatternKind::Image && !self.patterns.contains(pattern) =>
                {
                    self.patterns.push(pattern.clone());
                }
                _ => {}
            }
        }
        let nameless = |pattern: &ArtifactPattern| {
            pattern.kind() == PatternKind::Digest || pattern.as_str().starts_with("/memfd:")
        };
        self.activity.listen(
            (!self.patterns.is_empty()).then(|| !captured.is_empty() || self.patterns.iter().any(nameless)),
        );
        self.planned_at = SystemTime::now();
        self.files.values_mut().for_each(|file| file.prune(beacons));
        self.survey.wanted = true;
        self.sighted = None;
        self.discovery.wanted = !self.patterns.is_empty();
    }

    /// The descriptors whose readiness calls for [`Self::work`].
    pub(super) fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        let processes = self.files.values().filter_map(|file| match &file.hold {
            Hold::RunBy(process) => Some(process.as_fd()),
            _ => None,
        });
        [self.watches.fd()].into_iter().chain(self.activity.fds()).chain(processes)
    }

    /// When [`Self::work`] is due even if nothing happens.
    pub(super) fn deadline(&self) -> Option<Duration> {
        let recount = self
            .files
            .values()
            .any(|file| matches!(file.hold, Hold::RunBy(_)))
            .then_some(self.counted_at + RECOUNT_USERS_AFTER);
        let retries = self.files.values().filter_map(HostFile::retry_at).filter(|_| !self.inspection.running);
        retries.chain(recount).min()
    }

    /// A mount can hide or reveal files without a word from inotify.
    pub(super) fn mounts_changed(&mut self) {
        self.survey.wanted |= selectors(&self.beacons, &self.captured).next().is_some();
    }

    /// Reads what the kernel has to tell, and gives the workers what there is to do.
    pub(super) fn work(&mut self) {
        self.survey.wanted |= self.watches.changed();
        self.read_loads();
        let now = clock::steady();
        for file in self.files.values_mut() {
            if matches!(&file.hold, Hold::RunBy(process) if is_readable(process.as_fd()) || now >= self.counted_at + RECOUNT_USERS_AFTER)
            {
                file.hold = Hold::Unsure;
                self.count.wanted = true;
            }
        }
        self.inspection.wanted |= self.files.values().filter_map(HostFile::retry_at).any(|at| at <= now);
        self.start_survey();
        self.start_discovery();
        self.start_inspection();
        self.start_count();
    }

    pub(super) fn accept(&mut self, answer: Answer, probes: &Probes) {
        match answer {
            Answer::Surveyed(survey) => {
                self.survey.running = false;
                self.accept_survey(survey, probes);
            }
            Answer::Discovered(running, digests) => {
                (self.discovery.running, self.digests) = (false, digests);
                for Running { found, hashed, named } in running {
                    if self.known_as(&found).is_none() {
                        self.survey.wanted |= named;
                        self.count.wanted |= !named;
                        let hold = if named { Hold::Named } else { Hold::Unsure };
                        self.files.insert(found.id, HostFile::new(found, hold, Some(hashed)));
                    }
                }
            }
            Answer::Inspected(answers) => {
                self.inspection.running = false;
                for answer in answers {
                    if let Some(file) = self.files.get_mut(&answer.id) {
                        file.accept(answer);
                    }
                }
            }
            Answer::Counted(users) => {
                self.count.running = false;
                users.into_iter().for_each(|(id, user)| self.accept_user(id, user));
            }
        }
        self.files.retain(|_, file| {
            selectors(&self.beacons, &self.captured).any(|selector| file.is_selected_by(selector))
        });
        self.inspection.wanted = true;
    }

    /// Drops what is known of a file whose content changes, and inspects it again when it can.
    pub(super) fn invalidate(&mut self, id: FileId, by_writer: bool) {
        if let Some(file) = self.files.get_mut(&id) {
            file.invalidate();
            file.changed_at = by_writer.then(SystemTime::now).or(file.changed_at);
            self.inspection.wanted = true;
        }
    }

    /// Whether a file whose probe was just set may have run since it should have been watched.
    pub(super) fn may_have_run(&mut self, id: FileId) -> bool {
        self.read_loads();
        self.files.get(&id).is_none_or(|file| {
            let since = file.changed_at.map_or(self.planned_at, |changed| changed.max(self.planned_at));
            !self.sees_processes || file.was_running || self.activity.may_have_loaded(id.inode, since)
        })
    }

    pub(super) fn is_busy(&self) -> bool {
        self.survey.is_busy() || self.discovery.is_busy() || self.inspection.is_busy()
    }

    pub(super) fn report(&self, findings: &mut Findings) {
        self.files.values().for_each(|file| file.report(&self.beacons, findings));
        for (selector, problem) in &self.problems {
            let affected = self.beacons.iter().enumerate().filter(|(_, beacon)| beacon.selector == *selector);
            findings.notes.extend(affected.map(|(index, _)| (index, Note::Failed(problem.clone()))));
        }
    }

    pub(super) fn candidates(&self) -> impl Iterator<Item = Candidate> {
        let captured = self
            .files
            .values()
            .filter(|file| self.captured.iter().any(|selector| file.is_selected_by(selector)));
        captured.map(|file| Candidate::Program {
            id: file.found.id,
            place: below(&self.root, &file.found.real_path),
            handle: file.handle.clone(),
        })
    }

    pub(super) fn take_started(&mut self) -> Vec<FileId> {
        std::mem::take(&mut self.started)
    }

    fn read_loads(&mut self) {
        let (loads, complete) = self.activity.drain();
        if !loads.is_empty() && !self.captured.is_empty() {
            let loaded: HashSet<(u32, &Path)> =
                loads.iter().map(|load| (load.inode as u32, load.path.as_path())).collect();
            let was_loaded =
                |file: &&HostFile| loaded.contains(&(file.found.id.inode as u32, &file.found.real_path));
            self.started.extend(self.files.values().filter(was_loaded).map(|file| file.found.id));
        }
        let sighted = loads.into_iter();
        let mut sighted: Vec<Sighted> =
            sighted.filter(|sighted| sighted.could_match(&self.patterns)).collect();
        self.discovery.wanted |= !sighted.is_empty() || !complete;
        match &mut self.sighted {
            Some(waiting) if complete && waiting.len() < MAX_SIGHTED => waiting.append(&mut sighted),
            _ => self.sighted = None,
        }
    }

    fn known_as(&self, found: &Found) -> Option<FileId> {
        let alias =
            || self.files.values().find(|file| file.found.is_same_inode(found)).map(|file| file.found.id);
        if self.files.contains_key(&found.id) { Some(found.id) } else { alias() }
    }

    fn accept_survey(&mut self, survey: Survey, probes: &Probes) {
        self.problems = survey.problems;
        let mut named = HashSet::new();
        for found in survey.files {
            let id = self.known_as(&found).unwrap_or(found.id);
            let first = named.insert(id);
            let file =
                self.files.entry(id).or_insert_with(|| HostFile::new(found.clone(), Hold::Named, None));
            if file.found.stamp != found.stamp && !probes.guards(id) {
                file.invalidate();
            }
            file.retry_now();
            file.hold = Hold::Named;
            if first && id == found.id {
                file.found = found;
            } else {
                file.found.names.extend(found.names);
                file.found.names.sort();
                file.found.names.dedup();
            }
        }
        // With another survey due, this one may not have looked for every file.
        if !self.survey.wanted {
            self.files.retain(|id, file| {
                named.contains(id) || file.handle.is_some() || !matches!(file.hold, Hold::Named)
            });
            for (_, file) in self
                .files
                .iter_mut()
                .filter(|(id, file)| !named.contains(id) && matches!(file.hold, Hold::Named))
            {
                file.hold = Hold::Unsure;
                self.count.wanted = true;
            }
        }
    }

    fn accept_user(&mut self, id: FileId, user: Option<u32>) {
        let Some(file) = self.files.get_mut(&id).filter(|file| matches!(file.hold, Hold::Unsure)) else {
            return;
        };
        match user
            .and_then(|pid| Pid::from_raw(pid.cast_signed()))
            .map(|pid| pidfd_open(pid, PidfdFlags::empty()))
        {
            Some(Ok(process)) => file.hold = Hold::RunBy(process),
            // It ended just now, and may have left a child behind.
            Some(Err(rustix::io::Errno::SRCH)) => self.count.wanted = true,
            Some(Err(error)) => {
                tracing::warn!(%error, "cannot follow a process; its deleted program stays watched")
            }
            None if self.sees_processes => drop(self.files.remove(&id)),
            None => {}
        }
    }

    fn start_survey(&mut self) {
        if !self.survey.start() {
            return;
        }
        let mut selectors: Vec<Selector> = Vec::new();
        // A file that was found by its digest is followed under the name that it had then.
        let by_digest = |file: &&HostFile| {
            !self
                .patterns
                .iter()
                .any(|pattern| file.found.names.iter().any(|name| pattern.matches_path(name)))
        };
        let learned = self.files.values().filter(|file| matches!(file.hold, Hold::Named)).filter(by_digest);
        let planned = self::selectors(&self.beacons, &self.captured).cloned();
        for selector in planned.chain(learned.map(|file| Selector::File(file.found.real_path.clone()))) {
            if !selectors.contains(&selector) {
                selectors.push(selector);
            }
        }
        let (root, watches) = (self.root.clone(), self.watches.clone());
        self.ask(&self.finder, move || Answer::Surveyed(survey::survey(&root, &selectors, &watches)));
    }

    fn start_discovery(&mut self) {
        if !self.discovery.start() {
            return;
        }
        let (root, patterns, known) =
            (self.root.clone(), self.patterns.clone(), self.files.keys().copied().collect());
        let (sighted, mut digests) = (self.sighted.replace(Vec::new()), std::mem::take(&mut self.digests));
        self.ask(&self.reader, move || {
            let sighted = sighted.unwrap_or_else(running::everything_mapped);
            Answer::Discovered(running::matching(&root, sighted, &patterns, known, &mut digests), digests)
        });
    }

    fn start_inspection(&mut self) {
        if !self.inspection.start() {
            return;
        }
        let questions: Vec<_> =
            self.files.values_mut().filter_map(|file| file.question(&self.beacons)).collect();
        self.inspection.running = !questions.is_empty();
        if self.inspection.running {
            let (root, census) = (self.root.clone(), self.audience == Audience::Host);
            self.ask(&self.reader, move || Answer::Inspected(inspect_all(&root, questions, census)));
        }
    }

    fn start_count(&mut self) {
        if !self.count.start() {
            return;
        }
        self.counted_at = clock::steady();
        let unsure = self.files.values().filter(|file| matches!(file.hold, Hold::Unsure));
        let handles: Vec<_> = unsure.filter_map(|file| Some((file.found.id, file.handle.clone()?))).collect();
        self.ask(&self.finder, move || {
            let ids: Vec<_> =
                handles.iter().map(|(id, handle)| (*id, MappedId::of(&handle.file).ok())).collect();
            let users = users(&ids.iter().filter_map(|(_, mapped)| mapped.clone()).collect::<Vec<_>>());
            Answer::Counted(
                ids.into_iter()
                    .map(|(id, mapped)| (id, mapped.and_then(|mapped| users.get(&mapped).copied())))
                    .collect(),
            )
        });
    }

    fn ask(&self, worker: &Worker, job: impl FnOnce() -> Answer + Send + 'static) {
        let engine = self.engine.clone();
        worker.run(move || engine.send(job()));
    }
}

fn selectors<'a>(beacons: &'a [Beacon], captured: &'a [Selector]) -> impl Iterator<Item = &'a Selector> {
    beacons.iter().filter(|beacon| applies_here(beacon)).map(|beacon| &beacon.selector).chain(captured)
}
