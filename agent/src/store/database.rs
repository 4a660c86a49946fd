//! sled, with every way in which it fails made into one error.
//!
//! sled keeps nothing that was not flushed, so each write flushes. All is in one tree, where a batch is atomic.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::RangeInclusive;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::time::{Duration, Instant};

use execproof_platform::system;

use super::entry::Entry;
use super::tally::Counts;

pub(super) const FORMAT_VERSION: u64 = 1;
const CACHE_BYTES: u64 = 256 << 10;
/// sled holds a buffer of this size, and cannot open a database with another.
const SEGMENT_BYTES: usize = 256 << 10;
/// sled's threads let go of a closed database a moment later.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);

pub(super) const FORMAT: &[u8] = b"format";
const COUNTS: &[u8] = b"counts";
const SPOOL: &[u8] = b"spool/";

/// New values by key. `None` removes one.
pub(super) type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    /// The files may be sound, so they are left alone until this passes.
    #[error("{0}")]
    Passing(String),
    #[error("{0}")]
    Damage(String),
    #[error("its format {0} is from a newer release")]
    Newer(u64),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        use ErrorKind::*;
        let passing = matches!(
            error.kind(),
            StorageFull | QuotaExceeded | FileTooLarge | ReadOnlyFilesystem | PermissionDenied | OutOfMemory
        ) || system::is_shortage(&error);
        if passing { Self::Passing(error.to_string()) } else { Self::Damage(error.to_string()) }
    }
}

impl From<sled::Error> for Fault {
    fn from(error: sled::Error) -> Self {
        match error {
            sled::Error::Io(error) => error.into(),
            other => Self::Damage(other.to_string()),
        }
    }
}

impl From<serde_json::Error> for Fault {
    fn from(error: serde_json::Error) -> Self {
        Self::Damage(format!("a record cannot be read: {error}"))
    }
}

#[derive(Debug)]
pub(super) struct Database(sled::Db);

impl Database {
    pub(super) fn open(path: &Path) -> Result<Self, Fault> {
        // Small, and with no background flusher to wake an idle agent.
        let config = || {
            sled::Config::new().cache_capacity(CACHE_BYTES).segment_size(SEGMENT_BYTES).flush_every_ms(None)
        };
        let started = Instant::now();
        let database = loop {
            match guarded(|| Ok(config().path(path).open()?)) {
                Err(fault)
                    if fault.to_string().contains("could not acquire lock")
                        && started.elapsed() < LOCK_PATIENCE =>
                {
                    std::thread::sleep(Duration::from_millis(20));
                }
                opened => break Self(opened?),
            }
        };
        match database.get(FORMAT)?.map(|bytes| number(&bytes)) {
            Some(format) if format > FORMAT_VERSION => Err(Fault::Newer(format)),
            _ => Ok(database),
        }
    }

    pub(super) fn close(self) {
        let _ = guarded(|| {
            drop(self);
            Ok(())
        });
    }

    pub(super) fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Fault> {
        guarded(|| Ok(self.0.get(key)?.map(|value| value.to_vec())))
    }

    pub(super) fn scan(&self, prefix: &[u8]) -> Result<Changes, Fault> {
        let pair = |(key, value): (sled::IVec, sled::IVec)| (key.to_vec(), Some(value.to_vec()));
        guarded(|| self.0.scan_prefix(prefix).map(|found| Ok(pair(found?))).collect())
    }

    pub(super) fn counts(&self) -> Result<Counts, Fault> {
        Ok(self.get(COUNTS)?.map(|json| serde_json::from_slice(&json)).transpose()?.unwrap_or_default())
    }

    pub(super) fn entry(&self, number: u64) -> Result<Entry, Fault> {
        let entry = self.get(&spool_key(number))?.and_then(|frame| Entry::decode(&frame));
        entry.ok_or_else(|| Fault::Damage(format!("entry {number} of the spool is missing or changed")))
    }

    /// `added` are the last entries that `counts` calls written.
    pub(super) fn write(
        &self,
        changes: &Changes,
        added: &[Entry],
        removed: RangeInclusive<u64>,
        counts: Counts,
    ) -> Result<(), Fault> {
        let mut batch = sled::Batch::default();
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(key.as_slice(), value.as_slice()),
                None => batch.remove(key.as_slice()),
            }
        }
        for (number, entry) in (counts.written + 1 - added.len() as u64..).zip(added) {
            batch.insert(spool_key(number), entry.encode(number));
        }
        removed.for_each(|number| batch.remove(spool_key(number)));
        batch.insert(COUNTS, serde_json::to_vec(&counts)?);
        guarded(|| {
            self.0.apply_batch(batch)?;
            Ok(self.0.flush().map(drop)?)
        })
    }
}

/// sled panics at some kinds of damage.
fn guarded<T>(work: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(Fault::Damage("sled panicked".to_owned())))
}

pub(super) fn number(bytes: &[u8]) -> u64 {
    bytes.last_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

fn spool_key(number: u64) -> Vec<u8> {
    [SPOOL, &number.to_be_bytes()].concat()
}
