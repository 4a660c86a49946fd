//! A few numbers beside the database, by which to tell what it has lost and whether it was copied.
//!
//! sled takes damage for the end of its log, and opens as it was at some earlier time without a word.
//! The tally is one sector that is overwritten in place, which most file systems allow when they are full.

use std::fs::{File, TryLockError};
use std::io::{self, Seek, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use execproof_evidence::{Digest, files};
use execproof_platform::system;
use serde::{Deserialize, Serialize};

use super::StoreError;

const SECTOR: usize = 512;
/// An agent that was killed holds its lock until the kernel has taken its probes off.
const LOCK_PATIENCE: Duration = Duration::from_secs(10);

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
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let file = options.read(true).write(true).create(true).truncate(false).open(path)?;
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
        Ok(format!("{:.16}/{}", Digest::of(&system::machine_id()).hex(), system::file_id(&self.0)?))
    }

    /// `None` if it is new or damaged.
    pub(super) fn read(&self) -> Option<Tally> {
        let mut sector = [0; SECTOR];
        files::read_exact_at(&self.0, &mut sector, 0).ok()?;
        let (json, checksum) = sector.split_last_chunk()?;
        (crc32fast::hash(json) == u32::from_be_bytes(*checksum)).then(|| serde_json::from_slice(json).ok())?
    }

    /// Sequences start anew at each boot, so only what must outlast one needs to be `durable`.
    pub(super) fn write(&self, tally: &Tally, durable: bool) -> io::Result<()> {
        let mut sector = serde_json::to_vec(tally)?;
        sector.resize(SECTOR - 4, b' ');
        sector.extend(crc32fast::hash(&sector).to_be_bytes());
        (&self.0).rewind()?;
        (&self.0).write_all(&sector)?;
        if durable { self.0.sync_data() } else { Ok(()) }
    }
}
