//! Advisory documents on their way into a bundle or out of one. Few are in memory at a time.
//!
//! A document is known by its content alone, so neither its name nor the folder or zip that it came in
//! reaches a digest.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Seek, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use execproof_evidence::text::printable;
use execproof_evidence::{Digest, files};
use serde::{Deserialize, Serialize};

use super::archive::{self, Reader};
use super::workers::{JOB_BYTES, Workers};
use super::{Code, EvaluationError, MAX_FEED_DOCUMENTS, MAX_UNPACKED_BYTES, Progress, ReplayError};
use crate::DocumentError;
use crate::matching::{BadAdvisory, MAX_BAD_ADVISORIES, Matcher};

pub(super) const MANIFEST_PATH: &str = "feeds/manifest.json";
const SOURCES: [&str; 3] = ["ghsa", "nvd", "osv"];
/// A job holds no more, however small they are.
const JOB_DOCUMENTS: usize = 4096;

/// The digest of each document. The fields are in the order of their keys, so this is canonical JSON.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct FeedManifest {
    ghsa: Vec<Digest>,
    nvd: Vec<Digest>,
    osv: Vec<Digest>,
    /// Files whose bytes could not be had, such as damaged entries of a zip.
    pub unreadable: u32,
}

/// A document's place in the bundle's order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Id {
    source: u8,
    digest: Digest,
}

impl Id {
    /// The folder only helps a person who browses the bundle. A matcher tells formats apart by itself.
    fn of(bytes: &[u8]) -> Self {
        let head = String::from_utf8_lossy(&bytes[..bytes.len().min(256)]).replace([' ', '\t'], "");
        let source = match () {
            () if head.contains("\"id\":\"GHSA-") => 0,
            () if ["NVD_CVE", "\"resultsPerPage\"", "\"sourceIdentifier\""]
                .iter()
                .any(|mark| head.contains(mark)) =>
            {
                1
            }
            () => 2,
        };
        Self { source, digest: Digest::of(bytes) }
    }

    fn path(self) -> String {
        format!("feeds/{}/{}.json", SOURCES[usize::from(self.source)], self.digest.hex())
    }
}

impl FeedManifest {
    pub fn parse(bytes: &[u8]) -> Result<Self, ReplayError> {
        let invalid =
            |cause: &dyn std::fmt::Display| Code::InvalidBundle.because(format!("{MANIFEST_PATH}: {cause}"));
        let manifest: Self = serde_json::from_slice(bytes).map_err(|error| invalid(&error))?;
        if manifest.len() + u64::from(manifest.unreadable) > MAX_FEED_DOCUMENTS as u64 {
            return Err(invalid(&too_many()));
        }
        if !manifest.ids().is_sorted_by(|one, next| one < next) {
            return Err(invalid(&"its digests are not sorted"));
        }
        Ok(manifest)
    }

    pub fn len(&self) -> u64 {
        (self.ghsa.len() + self.nvd.len() + self.osv.len()) as u64
    }

    /// The paths of the documents that `other` lacks.
    pub fn beyond<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = String> + 'a {
        let lists = other.lists();
        self.ids()
            .filter(move |id| lists[usize::from(id.source)].binary_search(&id.digest).is_err())
            .map(Id::path)
    }

    fn lists(&self) -> [&Vec<Digest>; 3] {
        [&self.ghsa, &self.nvd, &self.osv]
    }

    fn ids(&self) -> impl Iterator<Item = Id> + '_ {
        (0..)
            .zip(self.lists())
            .flat_map(|(source, list)| list.iter().map(move |&digest| Id { source, digest }))
    }

    /// The cause may name a path of the first host, so only the fact is replayed.
    fn tell_unreadable(&self, matcher: &Matcher) {
        for number in 1..=self.unreadable {
            matcher.add_unreadable(
                &format!("{UNREADABLE}{number}"),
                DocumentError::whole("it could not be read"),
            );
        }
    }
}

const UNREADABLE: &str = "unreadable file ";

fn too_many() -> String {
    format!("the feeds hold more than {MAX_FEED_DOCUMENTS} documents")
}

/// Documents end to end, each with a label and where it ends.
struct Batch<T> {
    bytes: Vec<u8>,
    ends: Vec<(T, usize)>,
}

impl<T> Batch<T> {
    fn new() -> Self {
        Self { bytes: Vec::with_capacity(JOB_BYTES + (JOB_BYTES >> 4)), ends: Vec::new() }
    }

    fn is_full(&self) -> bool {
        self.bytes.len() >= JOB_BYTES || self.ends.len() >= JOB_DOCUMENTS
    }

    fn documents(&self) -> impl Iterator<Item = (&T, usize, &[u8])> {
        let starts = std::iter::once(0).chain(self.ends.iter().map(|(_, end)| *end));
        self.ends.iter().zip(starts).map(|((label, end), start)| (label, start, &self.bytes[start..*end]))
    }
}

struct Spooled {
    id: Id,
    offset: u64,
    length: usize,
    /// The user's name for it.
    origin: Box<str>,
}

/// The documents wait in a file, since their order in the bundle is known only after the last.
pub(super) struct Spool {
    file: File,
    documents: Vec<Spooled>,
    unreadable: Vec<BadAdvisory>,
    pub manifest: FeedManifest,
}

impl Spool {
    /// Shows each distinct document of the feeds to the matcher.
    pub fn fill(
        file: File,
        feeds: &[PathBuf],
        matcher: &Matcher,
        threads: NonZeroUsize,
        progress: &mut dyn FnMut(Progress),
    ) -> Result<Self, EvaluationError> {
        let (mut documents, mut unreadable, mut manifest) = (Vec::new(), Vec::new(), FeedManifest::default());
        let (seen, scratch, spare) = (Mutex::new(HashSet::new()), Mutex::new(file), Mutex::new(Vec::new()));
        // One thread reads the feeds and sets the pace, so the workers do all else.
        let scan = |mut batch: Batch<Box<str>>| -> Result<Vec<Spooled>, EvaluationError> {
            let base = append(&mut lock(&scratch), &batch.bytes)?;
            let fresh = batch.documents().filter_map(|(origin, start, bytes)| {
                let id = Id::of(bytes);
                let is_new = lock(&seen).insert(id.digest);
                is_new.then(|| {
                    matcher.add(&id.path(), bytes);
                    Spooled { id, offset: base + start as u64, length: bytes.len(), origin: origin.clone() }
                })
            });
            let fresh = fresh.collect();
            batch.ends.clear();
            batch.bytes.clear();
            // A buffer that one huge document has grown is not worth its memory.
            if batch.bytes.capacity() <= 2 * JOB_BYTES {
                lock(&spare).push(batch);
            }
            Ok(fresh)
        };
        let mut keep =
            |done: Result<Vec<Spooled>, EvaluationError>| done.map(|fresh| documents.extend(fresh));
        std::thread::scope(|scope| {
            let (mut workers, mut batch, mut read) = (Workers::new(scope, threads), Batch::new(), 0);
            for feed in feeds {
                let is_folder = feed.is_dir();
                crate::feed::read(feed, |name, bytes| {
                    read += 1;
                    if read > MAX_FEED_DOCUMENTS {
                        return Err(EvaluationError::refused(too_many()));
                    }
                    let origin = if is_folder { feed.join(name) } else { feed.with_file_name(name) };
                    match bytes {
                        Ok(bytes) => {
                            batch.bytes.extend_from_slice(bytes);
                            batch.ends.push((origin.to_string_lossy().into(), batch.bytes.len()));
                        }
                        Err(DocumentError { place, cause }) => {
                            manifest.unreadable += 1;
                            if unreadable.len() < MAX_BAD_ADVISORIES {
                                let file = printable(&origin.to_string_lossy()).into_owned();
                                unreadable.push(BadAdvisory { file, place, cause });
                            }
                        }
                    }
                    if batch.is_full() {
                        let next = lock(&spare).pop().unwrap_or_else(Batch::new);
                        let full = std::mem::replace(&mut batch, next);
                        workers
                            .start(full.bytes.len(), move || scan(full))?
                            .into_iter()
                            .try_for_each(&mut keep)?;
                        progress(Progress::Matching { done: read as u64, total: None });
                    }
                    Ok(())
                })?;
            }
            keep(scan(batch))?;
            std::iter::from_fn(|| workers.next_result()).try_for_each(&mut keep)
        })?;
        let file = scratch.into_inner().unwrap_or_else(PoisonError::into_inner);
        let mut spool = Self { file, documents, unreadable, manifest };
        spool.documents.sort_unstable_by_key(|document| document.id);
        for Spooled { id, .. } in &spool.documents {
            let FeedManifest { ghsa, nvd, osv, .. } = &mut spool.manifest;
            [ghsa, nvd, osv][usize::from(id.source)].push(id.digest);
        }
        spool.manifest.tell_unreadable(matcher);
        Ok(spool)
    }

    /// The matcher's complaints, under the names that the user knows.
    pub fn with_origins(&self, bad: &[BadAdvisory]) -> Vec<BadAdvisory> {
        let origin = |path: &str| {
            let (source, name) = path.strip_prefix("feeds/")?.split_once('/')?;
            let source = SOURCES.iter().position(|known| *known == source)? as u8;
            let id = Id { source, digest: name.strip_suffix(".json")?.parse().ok()? };
            let index = self.documents.binary_search_by_key(&id, |document| document.id).ok()?;
            Some(printable(&self.documents[index].origin).into_owned())
        };
        let renamed = bad.iter().filter(|bad| !bad.file.starts_with(UNREADABLE));
        let renamed = renamed.map(|bad| BadAdvisory {
            file: origin(&bad.file).unwrap_or_else(|| bad.file.clone()),
            ..bad.clone()
        });
        let mut all: Vec<_> = renamed.chain(self.unreadable.iter().cloned()).collect();
        all.sort();
        all
    }

    pub fn append_to(&mut self, tar: &mut dyn Write, progress: &mut dyn FnMut(Progress)) -> io::Result<()> {
        let mut bytes = Vec::new();
        for (index, document) in self.documents.iter().enumerate() {
            bytes.resize(document.length, 0);
            files::read_exact_at(&self.file, &mut bytes, document.offset)?;
            archive::append(tar, &document.id.path(), &bytes)?;
            if (index + 1).is_multiple_of(JOB_DOCUMENTS) {
                progress(Progress::Packing { done: index as u64 + 1, total: self.manifest.len() });
            }
        }
        Ok(())
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Gives the offset at which the bytes begin.
fn append(file: &mut File, bytes: &[u8]) -> Result<u64, EvaluationError> {
    let start = file.stream_position()?;
    if start + bytes.len() as u64 > MAX_UNPACKED_BYTES {
        return Err(EvaluationError::refused(format!(
            "the feeds hold more than {} GiB",
            MAX_UNPACKED_BYTES >> 30
        )));
    }
    file.write_all(bytes)?;
    Ok(start)
}

/// Shows the rest of an input bundle to the matcher. It must be exactly what the manifest lists.
pub(super) fn replay(
    reader: &mut Reader<'_>,
    manifest: &FeedManifest,
    matcher: &Matcher,
    threads: NonZeroUsize,
    progress: &mut dyn FnMut(Progress),
) -> Result<(), ReplayError> {
    let unlike =
        |path: &str| Code::InputMismatch.because(format!("{path} is not what {MANIFEST_PATH} lists"));
    let scan = |batch: Batch<Id>| {
        batch.documents().try_for_each(|(id, _, bytes)| {
            let path = id.path();
            if Digest::of(bytes) == id.digest {
                matcher.add(&path, bytes)
            } else {
                return Err(unlike(&path));
            }
            Ok(())
        })
    };
    std::thread::scope(|scope| {
        let (mut workers, mut batch) = (Workers::new(scope, threads), Batch::new());
        for (done, id) in (1..).zip(manifest.ids()) {
            if reader.next(crate::feed::MAX_FEED_DOCUMENT_BYTES, &mut batch.bytes)? != Some(id.path()) {
                return Err(Code::InputMismatch.because(format!("the bundle lacks {}", id.path())));
            }
            batch.ends.push((id, batch.bytes.len()));
            if batch.is_full() {
                let full = std::mem::replace(&mut batch, Batch::new());
                let results = workers.start(full.bytes.len(), move || scan(full));
                results
                    .map_err(|error| Code::ExecutionFailed.because(error))?
                    .into_iter()
                    .collect::<Result<(), _>>()?;
                progress(Progress::Matching { done, total: Some(manifest.len()) });
            }
        }
        scan(batch)?;
        std::iter::from_fn(|| workers.next_result()).collect::<Result<(), _>>()
    })?;
    manifest.tell_unreadable(matcher);
    reader.next(JOB_BYTES, &mut Vec::new())?.map_or(Ok(()), |path| Err(unlike(&path)))
}
