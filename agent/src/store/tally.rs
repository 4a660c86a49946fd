//! A few numbers beside the database, by which to tell what it has lost and whether it was copied.
//!
//! sled takes damage for the end of its log, and opens as it was at some earlier time without a word.
//! The tally is one sector that is overwritten in place, which most file systems allow when they are full.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use execproof_evidence::Digest;
use serde::{Deserialize, Serialize};

use super::StoreError;

const SECTOR: usize = 512;
/// An agent that was killed holds its lock until the kernel has taken its probes off.
const LOCK_PATIENCE: Duration = Duration::from_secs(10);
/// Hypervisors give a clone its own, even where `/etc/machine-id` stays the same.
const MACHINE_UUID: &str = "/sys/class/dmi/id/product_uuid";

/// The spool on disk is the entries after `gone`, up to `written`. The database has a copy of this.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Counts {
    pub written: u64,
    pub gone: u64,
    pub dropped: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Tally {
    pub counts: Counts,
    /// Entries that are only in memory.
    pub held: u64,
    /// The windows that the database calls open may have been signed since.
    pub stale_windows: bool,
    /// Attempts to open the database that never returned.
    pub openings: u32,
    pub running: bool,
    pub boot: String,
    /// See [`TallyFile::place`].
    pub place: String,
}

/// Its lock keeps a second agent out of the data folder.
#[derive(Debug)]
pub(super) struct TallyFile(File);

impl TallyFile {
    pub(super) fn lock(path: &Path) -> Result<Self, StoreError> {
        let file =
            File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
        let started = Instant::now();
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Self(file)),
                Err(TryLockError::Error(error)) => return Err(error.into()),
                Err(TryLockError::WouldBlock) if started.elapsed() > LOCK_PATIENCE => {
                    return Err(StoreError::Locked);
                }
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(50)),
            }
        }
    }

    /// Names this file on this machine, by what a reboot keeps and most ways of copying do not.
    pub(super) fn place(&self) -> io::Result<String> {
        let machine = std::fs::read_to_string(MACHINE_UUID).unwrap_or_default();
        Ok(format!("{:.16}/{}", Digest::of(machine.as_bytes()).hex(), self.0.metadata()?.ino()))
    }

    /// `None` if it is new or damaged.
    pub(super) fn read(&self) -> Option<Tally> {
        let mut sector = [0; SECTOR];
        self.0.read_exact_at(&mut sector, 0).ok()?;
        let (json, checksum) = sector.split_last_chunk()?;
        (crc32fast::hash(json) == u32::from_be_bytes(*checksum)).then(|| serde_json::from_slice(json).ok())?
    }

    /// Sequences start anew at each boot, so only what must outlast one needs to be `durable`.
    pub(super) fn write(&self, tally: &Tally, durable: bool) -> io::Result<()> {
        let mut sector = serde_json::to_vec(tally)?;
        sector.resize(SECTOR - 4, b' ');
        sector.extend(crc32fast::hash(&sector).to_be_bytes());
        self.0.write_all_at(&sector, 0)?;
        if durable { self.0.sync_data() } else { Ok(()) }
    }
}
