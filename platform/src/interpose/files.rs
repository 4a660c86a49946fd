//! Hashing and reading the files that processes have loaded, once for as long as each stays the same.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::hash::Hash;
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use execproof_evidence::Digest;
use execproof_evidence::beacon::function::Function;

use super::{FileId, lock};
use crate::symbols::SymbolError;
use crate::symbols::macho::{self, Cpu, Image};

const MAX_FILE_BYTES: u64 = 4 << 30;
/// For each of the two caches.
const CACHE_BYTES: usize = 16 << 20;
const ENTRY_BYTES: usize = 256;
/// A folder of the path may have become a link to `/dev` since it was found.
#[cfg(target_os = "macos")]
const NO_LINKS: i32 = libc::O_NOFOLLOW_ANY;
#[cfg(not(target_os = "macos"))]
const NO_LINKS: i32 = libc::O_NOFOLLOW;

/// Changes whenever the content may have. `ctime` is in it because no program can set that back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Stamp {
    id: FileId,
    size: u64,
    changed: (i64, i64),
}

impl From<&Metadata> for Stamp {
    fn from(metadata: &Metadata) -> Self {
        let id = (metadata.dev(), metadata.ino());
        Self { id, size: metadata.len(), changed: (metadata.ctime(), metadata.ctime_nsec()) }
    }
}

/// A regular file as it was when it was found.
#[derive(Debug)]
pub(super) struct Found {
    pub path: PathBuf,
    stamp: Stamp,
}

impl Found {
    pub(super) fn at(path: PathBuf) -> io::Result<Self> {
        // Opening a FIFO can block, and opening a device can act on it.
        match path.symlink_metadata()? {
            metadata if !metadata.is_file() => Err(io::Error::other("it is not a regular file")),
            metadata if metadata.len() > MAX_FILE_BYTES => Err(io::Error::other("it is larger than 4 GiB")),
            metadata => Ok(Self { path, stamp: Stamp::from(&metadata) }),
        }
    }

    pub(super) fn id(&self) -> FileId {
        self.stamp.id
    }

    /// Fails unless the file is the same before and after.
    fn read<T>(&self, step: impl FnOnce(&File) -> Result<T, SymbolError>) -> Result<T, SymbolError> {
        let flags = libc::O_NONBLOCK | NO_LINKS | libc::O_NOCTTY;
        let file = File::options().read(true).custom_flags(flags).open(&self.path).map_err(unreadable)?;
        let unchanged = || {
            let same = Stamp::from(&file.metadata().map_err(unreadable)?) == self.stamp;
            if same { Ok(()) } else { Err(unreadable("it changed while it was read")) }
        };
        unchanged()?;
        let outcome = catch_unwind(AssertUnwindSafe(|| step(&file)));
        unchanged().and(outcome.unwrap_or_else(|_| Err(unreadable("it made the reader fail"))))
    }
}

pub(super) fn unreadable(cause: impl ToString) -> SymbolError {
    SymbolError::Unreadable(cause.to_string())
}

type Question = (Stamp, Option<[u8; 16]>, Vec<Function>);

#[derive(Debug)]
pub(super) struct Files {
    pub cpu: Cpu,
    digests: Cache<Stamp, Digest>,
    images: Cache<Question, Arc<Image>>,
}

impl Files {
    pub(super) fn new(cpu: Cpu) -> Self {
        Self { cpu, digests: Cache(Mutex::default()), images: Cache(Mutex::default()) }
    }

    pub(super) fn digest(&self, found: &Found, turn: &Mutex<()>) -> Result<Digest, SymbolError> {
        self.digests.get(found.stamp, turn, || {
            found.read(|file| Ok((Digest::of_reader(file.take(found.stamp.size)).map_err(unreadable)?, 0)))
        })
    }

    pub(super) fn image(
        &self,
        found: &Found,
        uuid: Option<[u8; 16]>,
        functions: Vec<Function>,
        turn: &Mutex<()>,
    ) -> Result<Arc<Image>, SymbolError> {
        self.images.get((found.stamp, uuid, functions.clone()), turn, || {
            let image = found.read(|file| macho::read(file, self.cpu, uuid, &functions))?;
            let names: usize = image.calls.keys().map(|symbol| symbol.len() + 96).sum();
            Ok((Arc::new(image), names + ENTRY_BYTES * functions.len()))
        })
    }
}

/// Values and their size in bytes. It starts afresh when it is full.
#[derive(Debug)]
struct Cache<K, V>(Mutex<(HashMap<K, V>, usize)>);

impl<K: Eq + Hash, V: Clone> Cache<K, V> {
    /// `turn` is held while a value is made, so that one user has one file read at a time.
    fn get(
        &self,
        key: K,
        turn: &Mutex<()>,
        make: impl FnOnce() -> Result<(V, usize), SymbolError>,
    ) -> Result<V, SymbolError> {
        let known = || lock(&self.0).0.get(&key).cloned();
        if let Some(value) = known() {
            return Ok(value);
        }
        let _turn = lock(turn);
        if let Some(value) = known() {
            return Ok(value);
        }
        let (value, bytes) = make()?;
        let (values, used) = &mut *lock(&self.0);
        if *used + bytes > CACHE_BYTES {
            (*values, *used) = Default::default();
        }
        *used += bytes + ENTRY_BYTES;
        values.insert(key, value.clone());
        Ok(value)
    }
}
