//! One file of the host that a beacon matches, from its discovery until its last process ends.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use execproof_evidence::ArtifactId;
use execproof_evidence::beacon::function::Function;
use execproof_evidence::watch::{Reason, Unwatched};

use super::survey::Found;
use crate::linux::clock;
use crate::linux::file::{FileId, HashedFile, below, open_regular, reopen};
use crate::linux::findings::{Findings, Note, applies_here};
use crate::linux::inspect::{Location, Obstacle, inspect, surroundings};
use crate::linux::kernel::Scope;
use crate::linux::probes::Want;
use crate::linux::processes::{MappedId, users};
use crate::symbols::SymbolError;
use crate::{Beacon, Selector};

const FIRST_RETRY: Duration = Duration::from_millis(25);
const LAST_RETRY: Duration = Duration::from_secs(5);

/// Why a file is still watched.
#[derive(Debug)]
pub(super) enum Hold {
    Named,
    /// It has lost its name, and we do not know yet whether anything still runs it.
    Unsure,
    /// This process runs it, and its descriptor becomes readable when it ends.
    RunBy(OwnedFd),
}

#[derive(Debug)]
pub(super) struct HostFile {
    pub found: Found,
    pub hold: Hold,
    /// The last hash. It keeps the inode within reach even after `is_hashed` ends.
    pub handle: Option<Arc<HashedFile>>,
    is_hashed: bool,
    findings: HashMap<Function, Result<Location, SymbolError>>,
    /// Counts changes of content, so that the answer about an older content is dropped.
    generation: u64,
    retry: Option<(Duration, Duration)>,
    /// A process had it mapped when it was last inspected.
    pub was_running: bool,
    pub changed_at: Option<SystemTime>,
}

/// A question for the worker.
#[derive(Debug)]
pub(super) struct Inspection {
    id: FileId,
    generation: u64,
    real_path: PathBuf,
    handle: Option<Arc<HashedFile>>,
    is_hashed: bool,
    functions: Vec<Function>,
}

#[derive(Debug)]
pub(in crate::linux) struct Inspected {
    pub(super) id: FileId,
    generation: u64,
    functions: Vec<Function>,
    outcome: Result<Vec<Result<Location, SymbolError>>, Obstacle>,
    running: bool,
}

impl HostFile {
    pub(super) fn new(found: Found, hold: Hold, hashed: Option<Arc<HashedFile>>) -> Self {
        Self {
            changed_at: found.born,
            found,
            hold,
            is_hashed: hashed.is_some(),
            handle: hashed,
            findings: HashMap::new(),
            generation: 0,
            retry: None,
            was_running: false,
        }
    }

    pub(super) fn matches(&self, beacon: &Beacon) -> bool {
        applies_here(beacon) && self.is_selected_by(&beacon.selector)
    }

    pub(super) fn is_selected_by(&self, selector: &Selector) -> bool {
        let digest = self.handle.as_ref().filter(|_| self.is_hashed).map(|hashed| hashed.digest);
        match selector {
            Selector::File(path) => self.found.names.contains(path),
            Selector::Pattern(pattern) => {
                self.found.names.iter().any(|name| pattern.matches_path(name))
                    || digest.is_some_and(|digest| pattern.matches_digest(&digest))
            }
        }
    }

    /// Forgets what was known about the content.
    pub(super) fn invalidate(&mut self) {
        self.findings.clear();
        self.is_hashed = false;
        self.generation += 1;
        self.retry = None;
    }

    /// Lets a file that was being written be tried again at once.
    pub(super) fn retry_now(&mut self) {
        self.retry = self.retry.map(|_| (Duration::ZERO, FIRST_RETRY));
    }

    pub(super) fn retry_at(&self) -> Option<Duration> {
        self.retry.map(|(at, _)| at)
    }

    /// Drops findings that no beacon needs, and failures, which a new plan gives another try.
    pub(super) fn prune(&mut self, beacons: &[Beacon]) {
        let needed: BTreeSet<_> =
            beacons.iter().filter(|beacon| self.matches(beacon)).map(|beacon| &beacon.function).collect();
        self.findings.retain(|function, finding| finding.is_ok() && needed.contains(function));
    }

    /// What the worker should find out now, if anything.
    pub(super) fn question(&mut self, beacons: &[Beacon]) -> Option<Inspection> {
        let wanted = beacons.iter().filter(|beacon| self.matches(beacon)).map(|beacon| &beacon.function);
        let functions: BTreeSet<_> =
            wanted.filter(|function| !self.findings.contains_key(function)).collect();
        self.retry = self.retry.filter(|_| !functions.is_empty());
        (!functions.is_empty() && self.retry_at().is_none_or(|at| at <= clock::steady())).then(|| {
            Inspection {
                id: self.found.id,
                generation: self.generation,
                real_path: self.found.real_path.clone(),
                handle: self.handle.clone(),
                is_hashed: self.is_hashed,
                functions: functions.into_iter().cloned().collect(),
            }
        })
    }

    pub(super) fn accept(&mut self, answer: Inspected) {
        if answer.generation != self.generation {
            return;
        }
        let results = match answer.outcome {
            Ok(results) => results,
            Err(Obstacle::File(error)) => vec![Err(error); answer.functions.len()],
            Err(Obstacle::Busy) => {
                let pause = self.retry.map_or(FIRST_RETRY, |(_, pause)| pause);
                self.retry = Some((clock::steady() + pause, LAST_RETRY.min(pause * 2)));
                return;
            }
        };
        if let Some(location) = results.iter().flatten().next() {
            self.handle = Some(location.file.clone());
            self.is_hashed = true;
        }
        self.retry = None;
        self.was_running = answer.running;
        self.findings.extend(answer.functions.into_iter().zip(results));
    }

    pub(super) fn report(&self, beacons: &[Beacon], findings: &mut Findings) {
        // A file is hashed only if some function is in it.
        let artifact =
            self.findings.values().flatten().next().map(|location| ArtifactId(location.file.digest));
        for (index, beacon) in beacons.iter().enumerate().filter(|(_, beacon)| self.matches(beacon)) {
            let path = self.found.real_path.display();
            if let (Some(artifact), Some(Err(error))) = (artifact, self.findings.get(&beacon.function)) {
                let reason = match error {
                    SymbolError::NotFound { .. } => Reason::NotFound,
                    error => crate::symbols::reason_for(&error.to_string()),
                };
                findings.unwatched.insert((artifact, Unwatched::new(beacon.function.to_string(), reason)));
            }
            let note = match self.findings.get(&beacon.function) {
                Some(Ok(location)) => {
                    findings.wants.push(Want {
                        beacon: index,
                        function: beacon.function.clone(),
                        mode: beacon.mode,
                        location: location.clone(),
                        artifact: ArtifactId(location.file.digest),
                        scope: Scope::ANYONE,
                    });
                    continue;
                }
                Some(Err(error @ SymbolError::NotBinary)) => Note::Irrelevant(format!("{path}: {error}")),
                Some(Err(error)) => Note::Failed(format!("{path}: {error}")),
                None if self.retry.is_some() => Note::Waiting(format!("{path} is open for writing")),
                None => Note::Waiting(format!("reading {path}")),
            };
            findings.notes.push((index, note));
        }
    }
}

/// Answers the questions. With `census`, also finds out which of the files are running.
pub(super) fn inspect_all(root: &Path, questions: Vec<Inspection>, census: bool) -> Vec<Inspected> {
    let mut answers: Vec<Inspected> = questions.into_iter().map(|question| answer(root, question)).collect();
    if census {
        let mapped_id = |answer: &Inspected| {
            Some(MappedId::of(&answer.outcome.as_ref().ok()?.iter().flatten().next()?.file.file))
        };
        let ids: Vec<Option<io::Result<MappedId>>> = answers.iter().map(mapped_id).collect();
        let users = users(&ids.iter().flatten().flatten().cloned().collect::<Vec<_>>());
        for (answer, id) in answers.iter_mut().zip(ids) {
            answer.running = id.is_some_and(|id| id.ok().is_none_or(|id| users.contains_key(&id)));
        }
    }
    answers
}

fn answer(root: &Path, question: Inspection) -> Inspected {
    let Inspection { id, generation, real_path, handle, is_hashed, functions } = question;
    let outcome = (|| {
        let file = match &handle {
            Some(handle) => reopen(&handle.file)?,
            None => open_regular(&below(root, &real_path), false)?,
        };
        if FileId::from(&file.metadata()?) != id {
            // The name has moved on to another file, and a survey will say so.
            return Err(Obstacle::Busy);
        }
        let surroundings = surroundings(vec![root.to_owned()], real_path);
        inspect(file, handle.filter(|_| is_hashed), &surroundings, &functions)
    })();
    Inspected { id, generation, functions, outcome, running: false }
}
