//! What could be captured, and whether it is running.

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use execproof_evidence::{ArtifactId, Digest};

use crate::linux::file::{FileId, HashedFile, Stamp, open_regular, reopen};
use crate::linux::inspect::hash;
use crate::linux::kernel::Scope;
use crate::linux::processes::all_pids;

/// Something that the plan's capture patterns match.
#[derive(Debug, Clone)]
pub(in crate::linux) enum Candidate {
    /// A file of the host, reached by `handle` or else at `place`.
    Program { id: FileId, place: PathBuf, handle: Option<Arc<HashedFile>> },
    /// An image that has a running container.
    Image { artifact: ArtifactId, scope: Scope, layers: Vec<PathBuf> },
}

#[derive(Debug)]
struct Program {
    place: PathBuf,
    handle: Option<Arc<HashedFile>>,
    digest: Option<(Stamp, Digest)>,
    sign: Sign,
}

/// What is known about whether a program runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Sign {
    None,
    /// It ran earlier, or nothing is known. Look for its processes from this time on.
    Look(Duration),
    /// It was started just now. Even if that run is over, it may be one that runs briefly and often.
    Started,
}

/// A candidate that is running, with all that a capture needs.
#[derive(Debug)]
pub(super) enum Ready {
    Program(HashedFile),
    Image { artifact: ArtifactId, scope: Scope, layers: Vec<PathBuf> },
}

impl Ready {
    pub(super) fn artifact(&self) -> ArtifactId {
        match self {
            Self::Program(file) => ArtifactId(file.digest),
            Self::Image { artifact, .. } => *artifact,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Candidates {
    programs: BTreeMap<FileId, Program>,
    /// With the time before which each is left alone.
    images: BTreeMap<ArtifactId, (Scope, Vec<PathBuf>, Duration)>,
}

impl Candidates {
    /// What is new here and was running already is left alone until `not_before`.
    pub(super) fn replace(&mut self, candidates: Vec<Candidate>, not_before: Duration) {
        let mut known = std::mem::take(self);
        for candidate in candidates {
            match candidate {
                Candidate::Program { id, place, handle } => {
                    let (digest, sign) = known
                        .programs
                        .remove(&id)
                        .map_or((None, Sign::Look(not_before)), |old| (old.digest, old.sign));
                    self.programs.insert(id, Program { place, handle, digest, sign });
                }
                Candidate::Image { artifact, scope, layers } => {
                    self.images.insert(
                        artifact,
                        (scope, layers, known.images.get(&artifact).map_or(not_before, |old| old.2)),
                    );
                }
            }
        }
    }

    pub(super) fn started(&mut self, id: FileId) {
        self.programs.entry(id).and_modify(|program| program.sign = Sign::Started);
    }

    pub(super) fn assume_all_started(&mut self) {
        self.programs.values_mut().for_each(|program| program.sign = Sign::Started);
    }

    /// Forgets starts that came when no capture could begin, since those runs may be over by the time that one can.
    pub(super) fn let_starts_pass(&mut self, now: Duration) {
        self.programs
            .values_mut()
            .filter(|program| program.sign == Sign::Started)
            .for_each(|program| program.sign = Sign::Look(now));
    }

    /// The next time after `now` at which a candidate stops being left alone.
    pub(super) fn next_look(&self, now: Duration) -> Option<Duration> {
        let programs = self
            .programs
            .values()
            .filter_map(|program| if let Sign::Look(at) = program.sign { Some(at) } else { None });
        programs.chain(self.images.values().map(|image| image.2)).filter(|&at| at > now).min()
    }

    /// Up to `limit` of those that are running and not `held`, each artifact once.
    pub(super) fn ready(
        &mut self,
        now: Duration,
        limit: usize,
        held: impl Fn(ArtifactId) -> bool,
    ) -> Vec<Ready> {
        let due =
            self.images.iter().filter(|(artifact, image)| image.2 <= now && !held(**artifact)).take(limit);
        let mut ready: Vec<Ready> = due
            .map(|(&artifact, (scope, layers, _))| Ready::Image {
                artifact,
                scope: *scope,
                layers: layers.clone(),
            })
            .collect();
        let mut running = None;
        for (&id, program) in &mut self.programs {
            let is_held = program
                .digest
                .is_some_and(|(stamp, digest)| held(ArtifactId(digest)) && program.stamp() == Some(stamp));
            match program.sign {
                Sign::Started => program.sign = Sign::Look(now),
                Sign::Look(at) if at <= now && !is_held => {
                    if !running.get_or_insert_with(running_programs).contains(&id) {
                        program.sign = Sign::None;
                        continue;
                    }
                }
                _ => continue,
            }
            if !is_held && ready.len() < limit {
                match program.open(id).map(Ready::Program) {
                    Some(new)
                        if held(new.artifact())
                            || ready.iter().any(|other| other.artifact() == new.artifact()) => {}
                    Some(new) => ready.push(new),
                    None => program.sign = Sign::None,
                }
            }
        }
        ready
    }
}

impl Program {
    fn stamp(&self) -> Option<Stamp> {
        let metadata =
            self.handle.as_ref().map_or_else(|| fs::metadata(&self.place), |handle| handle.file.metadata());
        metadata.ok().as_ref().map(Stamp::from)
    }

    /// `None` for a library, or a file that is gone or being written.
    fn open(&mut self, id: FileId) -> Option<HashedFile> {
        let file = self
            .handle
            .as_ref()
            .map_or_else(|| open_regular(&self.place, false), |handle| reopen(&handle.file))
            .ok()?;
        let metadata =
            file.metadata().ok().filter(|metadata| FileId::from(metadata) == id && is_program(&file))?;
        let known = self.digest.or(self.handle.as_ref().map(|handle| (handle.stamp, handle.digest)));
        let hashed = match known.filter(|(stamp, _)| *stamp == Stamp::from(&metadata)) {
            Some((stamp, digest)) => HashedFile { file, id, stamp, digest },
            None => hash(file).ok()?,
        };
        self.digest = Some((hashed.stamp, hashed.digest));
        Some(hashed)
    }
}

/// An ELF file with an entry point, which few libraries have.
fn is_program(file: &File) -> bool {
    let mut header = [0; 32];
    std::os::unix::fs::FileExt::read_exact_at(file, &mut header, 0).is_ok()
        && header.starts_with(b"\x7fELF\x02")
        && header[24..] != [0; 8]
}

fn running_programs() -> HashSet<FileId> {
    let program_of = |pid| fs::metadata(Path::new(&format!("/proc/{pid}/exe"))).ok();
    all_pids().into_iter().filter_map(program_of).map(|metadata| FileId::from(&metadata)).collect()
}
