//! Takes files, folders and zips apart into the documents that a matcher is shown.

mod zip;

use std::collections::HashSet;
use std::ffi::OsString;
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::DocumentError;

/// The largest document, unpacked. A year of the NVD is one document.
pub const MAX_FEED_DOCUMENT_BYTES: usize = 512 << 20;
/// The most documents in one feed, and the most entries in one zip.
pub const MAX_DOCUMENTS: u64 = 2_000_000;
const MAX_FOLDER_DEPTH: usize = 32;
/// Real feeds shrink to between a third and a fortieth.
const MAX_RATIO: u64 = 200;
/// So little may have any ratio.
const SMALL_BYTES: u64 = 16 << 20;
const EXTENSIONS: [&str; 5] = [".json", ".jsonl", ".ndjson", ".json.gz", ".zip"];

/// A feed that cannot be read at all.
#[derive(Debug, thiserror::Error)]
#[error("{path}: {cause}")]
pub struct FeedError {
    pub path: String,
    pub cause: String,
}

type Document<'a> = Result<&'a [u8], DocumentError>;

/// Calls `visit` with each document of a file, a zip or a folder of them, in a fixed order.
///
/// A name is relative to the feed: `a.json`, `go/a.json` or `go/all.zip/a.json`. A document that cannot
/// be had, such as a damaged entry of a zip, is visited with the error, and the rest still follow.
pub fn read<E: From<FeedError>>(
    path: &Path,
    mut visit: impl FnMut(&str, Result<&[u8], DocumentError>) -> Result<(), E>,
) -> Result<(), E> {
    let fail = |cause: &dyn Display| FeedError { path: path.display().to_string(), cause: cause.to_string() };
    let mut count = 0;
    let mut counted = |name: &str, document: Document| {
        count += 1;
        if count > MAX_DOCUMENTS {
            return Err(fail(&format!("it holds more than {MAX_DOCUMENTS} documents")).into());
        }
        visit(name, document)
    };
    let mut reader = Reader { visit: &mut counted, bytes: Vec::new(), folders: HashSet::new() };
    let outcome = if path.is_dir() {
        reader.folder(path, "", 0)
    } else {
        reader.file(path, &path.file_name().unwrap_or_default().to_string_lossy())
    };
    match outcome {
        Err(Stop::Visitor(error)) => Err(error),
        Err(Stop::Unreadable(cause)) => Err(fail(&cause).into()),
        Ok(()) if count == 0 => Err(fail(&"it holds no .json, .jsonl, .json.gz or .zip file").into()),
        Ok(()) => Ok(()),
    }
}

enum Stop<E> {
    Visitor(E),
    /// The file or folder at hand cannot be read any further.
    Unreadable(String),
}

impl<E> From<io::Error> for Stop<E> {
    fn from(error: io::Error) -> Self {
        Self::Unreadable(error.to_string())
    }
}

struct Reader<'a, E> {
    visit: &'a mut dyn FnMut(&str, Document) -> Result<(), E>,
    bytes: Vec<u8>,
    /// Links may lead to one folder twice, or in a circle.
    folders: HashSet<PathBuf>,
}

impl<E> Reader<'_, E> {
    fn folder(&mut self, path: &Path, prefix: &str, depth: usize) -> Result<(), Stop<E>> {
        if depth > MAX_FOLDER_DEPTH {
            return Err(Stop::Unreadable(format!("folders nest more than {MAX_FOLDER_DEPTH} deep")));
        }
        if !self.folders.insert(path.canonicalize()?) {
            return Ok(());
        }
        let entries =
            fs::read_dir(path)?.map(|entry| entry.and_then(|one| Ok((one.file_name(), one.file_type()?))));
        let mut entries: Vec<(OsString, fs::FileType)> = entries.collect::<io::Result<_>>()?;
        entries.sort_unstable_by(|left, right| left.0.cmp(&right.0));
        for (own, kind) in entries {
            let (path, own) = (path.join(&own), own.to_string_lossy());
            let name = format!("{prefix}{own}");
            let kind =
                if kind.is_symlink() { fs::metadata(&path).map(|to| to.file_type()) } else { Ok(kind) };
            let outcome = match kind {
                _ if is_hidden(&own) => Ok(()),
                Ok(kind) if kind.is_dir() => self.folder(&path, &format!("{name}/"), depth + 1),
                _ if !is_feed_file(&own) => Ok(()),
                Ok(kind) if kind.is_file() => self.file(&path, &name),
                // Opening a FIFO would wait for a writer.
                Ok(_) => Err(Stop::Unreadable("not a regular file".to_owned())),
                Err(error) => Err(error.into()),
            };
            match outcome {
                Err(Stop::Unreadable(cause)) => {
                    (self.visit)(&name, Err(DocumentError::whole(cause))).map_err(Stop::Visitor)?;
                }
                other => other?,
            }
        }
        Ok(())
    }

    fn file(&mut self, path: &Path, name: &str) -> Result<(), Stop<E>> {
        const HEAD_BYTES: usize = 64 << 10;
        let file = File::open(path)?;
        self.bytes.clear();
        self.bytes.reserve(HEAD_BYTES);
        let length = (&file).take(HEAD_BYTES as u64).read_to_end(&mut self.bytes)?;
        if self.bytes.starts_with(b"PK") {
            return zip::read(file, name, self.visit);
        }
        if length == HEAD_BYTES {
            let is_too_large = |length: u64| length > MAX_FEED_DOCUMENT_BYTES as u64;
            // A pipe has no length to go by.
            if is_too_large(file.metadata()?.len())
                || is_too_large(
                    (length + file.take(MAX_FEED_DOCUMENT_BYTES as u64).read_to_end(&mut self.bytes)?) as u64,
                )
            {
                return Err(Stop::Unreadable(format!(
                    "it is larger than {} MiB",
                    MAX_FEED_DOCUMENT_BYTES >> 20
                )));
            }
        }
        (self.visit)(name, Ok(&self.bytes)).map_err(Stop::Visitor)
    }
}

/// Such as `.git`, and what macOS puts into a zip.
fn is_hidden(name: &str) -> bool {
    name.starts_with('.') && !matches!(name, "." | "..") || name == "__MACOSX"
}

fn is_feed_file(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    EXTENSIONS.iter().any(|extension| name.ends_with(extension))
}

/// The most that `packed` bytes may unpack to.
fn unpacked_limit(packed: u64) -> u64 {
    packed.saturating_mul(MAX_RATIO).clamp(SMALL_BYTES, MAX_FEED_DOCUMENT_BYTES as u64)
}

fn unpacks_too_far() -> String {
    format!("it unpacks to more than {} MiB, or {MAX_RATIO} times its size", MAX_FEED_DOCUMENT_BYTES >> 20)
}

pub(crate) fn gunzip(packed: &[u8]) -> Result<Vec<u8>, String> {
    let (limit, mut bytes) = (unpacked_limit(packed.len() as u64), Vec::new());
    match flate2::bufread::MultiGzDecoder::new(packed).take(limit + 1).read_to_end(&mut bytes) {
        Ok(length) if length as u64 > limit => Err(unpacks_too_far()),
        Ok(_) => Ok(bytes),
        Err(error) => Err(format!("the gzip file is damaged or cut short: {error}")),
    }
}
