//! The store's insides: on disk while the disk allows it, and in memory until it does again.
//!
//! No sequence number is signed twice because numbers belong to an epoch, and an epoch is used only
//! while all of its numbers are known. Whenever that is in doubt, a new one begins.

use std::collections::{BTreeMap, VecDeque};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use execproof_evidence::beacon::window::Window;
use execproof_evidence::text::printable;
use execproof_platform::Uptime;
use tokio::sync::watch;

use super::database::{Changes, Database, FORMAT, FORMAT_VERSION, Fault};
use super::entry::Entry;
use super::salvage::{self, DATABASE, Found, SET_ASIDE};
use super::tally::{Counts, Tally, TallyFile};
use super::{ALIASES, Health, LAST_SEQUENCE, OPEN_WINDOW, StoreError, WINDOW_USE, room};

const EPOCH: &[u8] = b"epoch";
/// The most evidence that waits in memory for a disk that takes none.
const MAX_HELD_BYTES: u64 = 4 << 20;
/// Going back to the disk takes this much more room than leaving it, so that the two do not alternate.
const HEADROOM: u64 = 256 << 10;
/// If this many starts in a row died while opening the database, it is what kills them.
const MAX_OPENINGS: u32 = 5;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
const LOG_DROPS_EVERY: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(super) struct State {
    /// `None` for a store that ends with the process.
    home: Option<(PathBuf, TallyFile)>,
    limit: u64,
    tally: Tally,
    database: Option<Database>,
    /// The spool of a database that cannot be opened, since even that takes room.
    closed_spool: Option<BTreeMap<u64, Found>>,
    /// Whether this run has had the database open.
    has_attached: bool,
    /// Entries up to this one are deleted from the database. Those up to `gone` follow at the next write.
    deleted: u64,
    disk_bytes: u64,
    /// While false, changes and entries stay in memory.
    writable: bool,
    /// What was found wrong with the database after it had opened.
    damage: Option<String>,
    retry: (Instant, Duration),
    pending: Changes,
    held: VecDeque<Entry>,
    held_bytes: u64,
    last_held: u64,
    /// Drops that the log has yet to tell of, and the last cause.
    untold: Option<(u64, &'static str)>,
    told_at: Option<Instant>,
    pub epoch: String,
    pub interrupted: Vec<Window>,
    pub was_copied: bool,
    pub health: watch::Sender<Health>,
}

impl State {
    pub(super) fn in_memory() -> Self {
        Self {
            home: None,
            limit: u64::MAX,
            tally: Tally::default(),
            database: None,
            closed_spool: None,
            has_attached: false,
            deleted: 0,
            disk_bytes: 0,
            writable: false,
            damage: None,
            retry: (Instant::now(), FIRST_RETRY),
            pending: Changes::new(),
            held: VecDeque::new(),
            held_bytes: 0,
            last_held: 0,
            untold: None,
            told_at: None,
            epoch: random_epoch(),
            interrupted: Vec::new(),
            was_copied: false,
            health: watch::Sender::default(),
        }
    }

    pub(super) fn open(folder: &Path, limit: u64) -> Result<Self, StoreError> {
        let file = TallyFile::lock(&folder.join("tally"))?;
        let (last, place, boot) = (file.read().unwrap_or_default(), file.place()?, Uptime::now().boot);
        let was_copied = last.running && last.place != place;
        let continues = last.place == place && last.boot == boot;
        let tally =
            Tally { stale_windows: last.stale_windows || was_copied, running: true, boot, place, ..last };
        let mut state =
            Self { home: Some((folder.to_owned(), file)), limit, tally, was_copied, ..Self::in_memory() };
        state.note_dropped(last.held, "they were in memory when the agent ended");

        let attached = state.attach(folder);
        if was_copied {
            // The original has all that this copy lacks.
            (state.tally.counts.dropped, state.untold) = (0, None);
        }
        let saved = state.get(EPOCH).and_then(|epoch| String::from_utf8(epoch).ok());
        match saved.filter(|_| continues) {
            Some(epoch) => state.epoch = epoch,
            None => state.begin_epoch(),
        }
        match attached.and_then(|()| state.catch_up(folder)) {
            Err(Fault::Newer(format)) => return Err(StoreError::Newer(format)),
            Err(fault) => {
                state.writable = true;
                state.leave_disk(&fault);
            }
            Ok(()) => {}
        }
        state.publish();
        Ok(state)
    }

    pub(super) fn close(&mut self) {
        self.tell_drops();
        self.tally.running = false;
        self.save_tally(true);
    }

    pub(super) fn begin_epoch(&mut self) {
        self.epoch = random_epoch();
        self.pending.retain(|key, _| !key.starts_with(LAST_SEQUENCE));
        let ended = self.scan(LAST_SEQUENCE).into_keys().map(|key| (key, None));
        self.pending.extend(ended);
        self.pending.insert(EPOCH.to_vec(), Some(self.epoch.clone().into_bytes()));
        self.pending.insert(FORMAT.to_vec(), Some(FORMAT_VERSION.to_be_bytes().to_vec()));
    }

    /// If the database fails here, the answer is `None` and the epoch ends.
    pub(super) fn get(&mut self, key: &[u8]) -> Option<Vec<u8>> {
        match self.pending.get(key) {
            Some(value) => value.clone(),
            None => self.read(|database| database.get(key))?,
        }
    }

    pub(super) fn scan(&mut self, prefix: &[u8]) -> Changes {
        let mut all = self.read(|database| database.scan(prefix)).unwrap_or_default();
        let newer = self.pending.iter().filter(|(key, _)| key.starts_with(prefix));
        all.extend(newer.map(|(key, value)| (key.clone(), value.clone())));
        all
    }

    /// The entry that has `skip` before it. Those on disk come first, if they can be read.
    pub(super) fn entry(&mut self, skip: usize) -> Option<Entry> {
        let Counts { written, gone, .. } = self.tally.counts;
        let number = gone + 1 + skip as u64;
        if self.database.is_some() && number <= written {
            return self.read(|database| database.entry(number));
        }
        let is_readable = |found: &BTreeMap<_, _>| found.contains_key(&(gone + 1));
        let on_disk = if self.database.is_some() || self.closed_spool.as_ref().is_some_and(is_readable) {
            (written - gone) as usize
        } else {
            0
        };
        match skip.checked_sub(on_disk) {
            Some(skip) => self.held.get(skip).cloned(),
            None => self.closed_spool.as_ref()?.get(&number)?.read(),
        }
    }

    /// Keeps all of it or, if the disk has just failed and so ended the epoch, none.
    pub(super) fn try_commit(&mut self, changes: &Changes, entries: &[Entry]) -> bool {
        if !self.writable {
            self.hold(changes, entries);
        } else if let Err(fault) = self.write(changes, entries) {
            self.leave_disk(&fault);
            self.publish();
            return false;
        }
        self.publish();
        true
    }

    pub(super) fn commit(&mut self, changes: &Changes, entries: &[Entry]) {
        while !self.try_commit(changes, entries) {}
    }

    /// Some of `delivered` may have been dropped, or moved to the disk, since they were read.
    pub(super) fn forget(&mut self, delivered: &[Entry]) {
        for entry in delivered {
            if entry.on_disk && entry.number == self.tally.counts.gone + 1 {
                self.tally.counts.gone += 1;
                self.disk_bytes = self.disk_bytes.saturating_sub(entry.bytes());
            } else if !entry.on_disk && self.held.pop_front_if(|held| held.number == entry.number).is_some() {
                self.held_bytes -= entry.bytes();
            }
        }
        self.commit(&Changes::new(), &[]);
    }

    pub(super) fn note_dropped(&mut self, count: u64, cause: &'static str) {
        if count > 0 {
            self.tally.counts.dropped += count;
            self.untold = Some((self.untold.map_or(0, |(earlier, _)| earlier) + count, cause));
        }
    }

    pub(super) fn maintain(&mut self) {
        if self.told_at.is_none_or(|at| at.elapsed() >= LOG_DROPS_EVERY) {
            self.tell_drops();
        }
        let Some((folder, _)) =
            self.home.as_ref().filter(|_| !self.writable && self.retry.0 <= Instant::now())
        else {
            return;
        };
        let folder = folder.clone();
        if room::need(&folder, self.held_bytes + HEADROOM).is_err() && !self.give_up_empty_database(&folder) {
            self.index_closed_spool(&folder);
            return;
        }
        match self.attach(&folder).and_then(|()| self.catch_up(&folder)) {
            Ok(()) => {
                tracing::info!("the data folder takes evidence again");
                self.retry.1 = FIRST_RETRY;
            }
            Err(fault) => {
                tracing::debug!(%fault, "the data folder still takes no evidence");
                self.leave_disk(&fault);
                self.index_closed_spool(&folder);
                self.retry = (Instant::now() + self.retry.1, LONGEST_RETRY.min(self.retry.1 * 2));
            }
        }
        self.publish();
    }

    pub(super) fn publish(&mut self) {
        let Counts { written, gone, dropped } = self.tally.counts;
        let has_dropped = dropped != self.health.borrow().dropped;
        self.save_tally(has_dropped);
        let now = Health {
            backlog: written - gone + self.held.len() as u64,
            bytes: self.disk_bytes + self.held_bytes,
            dropped,
            writable: self.writable,
        };
        self.health.send_if_modified(|last| std::mem::replace(last, now) != now);
    }

    fn index_closed_spool(&mut self, folder: &Path) {
        let Counts { written, gone, .. } = self.tally.counts;
        if self.database.is_none() && self.closed_spool.is_none() && gone < written {
            self.closed_spool = Some(salvage::index(folder, gone));
            // The backlog is the same, but now it can be delivered.
            self.health.send_modify(|_| ());
        }
    }

    /// Opens the database unless it is open, and rebuilds it if it is damaged.
    fn attach(&mut self, folder: &Path) -> Result<(), Fault> {
        if self.database.is_some() {
            return Ok(());
        }
        self.closed_spool = None;
        salvage::resume(folder)?;
        let deadly = (self.tally.openings >= MAX_OPENINGS).then(|| "opening it ends the agent".to_owned());
        let cause = match self
            .damage
            .clone()
            .or(deadly)
            .map_or_else(|| self.load(folder), |cause| Err(Fault::Damage(cause)))
        {
            Err(Fault::Damage(cause)) => cause,
            outcome => return outcome,
        };
        let counts = salvage::rebuild(folder, self.tally.counts)?;
        let (salvaged, lost) = (counts.written - counts.gone, counts.dropped - self.tally.counts.dropped);
        tracing::error!(cause = %printable(&cause), salvaged, lost, kept_in = %folder.join(SET_ASIDE).display(), "rebuilt a damaged database");
        (self.tally.counts, self.damage) = (counts, None);
        self.load(folder)
    }

    fn load(&mut self, folder: &Path) -> Result<(), Fault> {
        if self.tally.counts.gone < self.tally.counts.written {
            salvage::keep_unopened(folder);
        }
        self.tally.openings += 1;
        self.save_tally(false);
        let loaded =
            Database::open(&folder.join(DATABASE)).and_then(|database| match self.check(&database) {
                Ok(()) => Ok(database),
                Err(fault) => {
                    database.close();
                    Err(fault)
                }
            });
        self.tally.openings = 0;
        self.save_tally(false);
        if !matches!(loaded, Err(Fault::Damage(_))) {
            salvage::discard_unopened(folder);
        }
        (self.database, self.has_attached) = (Some(loaded?), true);
        Ok(())
    }

    /// Reads all that the database should hold. The tally may be behind it, but never ahead.
    fn check(&mut self, database: &Database) -> Result<(), Fault> {
        let (saved, counts) = (database.counts()?, &mut self.tally.counts);
        if saved.written < counts.written {
            return Err(Fault::Damage("its latest writes are missing".to_owned()));
        }
        // A write that failed may be there all the same, and its windows have been signed anew since.
        let written = if self.has_attached { counts.written } else { saved.written };
        *counts =
            Counts { written, gone: saved.gone.max(counts.gone), dropped: saved.dropped.max(counts.dropped) };
        let sizes = (counts.gone + 1..=counts.written).map(|number| Ok(database.entry(number)?.bytes()));
        (self.disk_bytes, self.deleted) = (sizes.sum::<Result<_, Fault>>()?, saved.gone);
        if !self.has_attached {
            let mut windows = Vec::new();
            for (key, json) in database.scan(OPEN_WINDOW)? {
                if self.tally.stale_windows {
                    self.pending.entry(key).or_insert(None);
                } else {
                    windows.push(serde_json::from_slice(&json.unwrap_or_default())?);
                }
            }
            self.interrupted = windows;
        }
        Ok(())
    }

    /// Moves what is in memory to the disk.
    fn catch_up(&mut self, folder: &Path) -> Result<(), Fault> {
        room::need(folder, self.held_bytes)?;
        let held = Vec::from(std::mem::take(&mut self.held));
        if let Err(fault) = self.write(&Changes::new(), &held) {
            self.held = held.into();
            // The write may have reached the disk all the same, and with it the epoch.
            self.begin_epoch();
            return Err(fault);
        }
        (self.held_bytes, self.tally.stale_windows) = (0, false);
        self.writable = self.database.is_some();
        Ok(())
    }

    fn write(&mut self, changes: &Changes, entries: &[Entry]) -> Result<(), Fault> {
        let bytes = entries.iter().map(Entry::bytes).sum();
        self.home.as_ref().map_or(Ok(()), |(folder, _)| room::need(folder, bytes))?;
        while self.disk_bytes + bytes > self.limit
            && let Some(oldest) = self.entry(0).filter(|entry| entry.on_disk)
        {
            self.tally.counts.gone += 1;
            self.disk_bytes -= oldest.bytes();
            self.note_dropped(1, "the spool is at its limit");
        }
        let database =
            self.database.as_ref().ok_or_else(|| Fault::Passing("the database is closed".to_owned()))?;
        let counts =
            Counts { written: self.tally.counts.written + entries.len() as u64, ..self.tally.counts };
        let mut all = self.pending.clone();
        all.extend(changes.clone());
        if let Err(fault) = database.write(&all, entries, self.deleted + 1..=counts.gone, counts) {
            // After one failed write sled refuses everything, until it is opened again.
            self.detach();
            return Err(fault);
        }
        self.pending.clear();
        (self.tally.counts, self.deleted) = (counts, counts.gone);
        self.disk_bytes += bytes;
        Ok(())
    }

    fn hold(&mut self, changes: &Changes, entries: &[Entry]) {
        self.pending.extend(changes.clone());
        self.tally.stale_windows |= self.has_attached && !entries.is_empty();
        for entry in entries {
            self.last_held += 1;
            self.held_bytes += entry.bytes();
            self.held.push_back(Entry { number: self.last_held, ..entry.clone() });
        }
        while self.home.is_some()
            && self.held_bytes > self.limit.min(MAX_HELD_BYTES)
            && let Some(oldest) = self.held.pop_front()
        {
            self.held_bytes -= oldest.bytes();
            self.note_dropped(1, "neither the disk nor memory has room");
        }
    }

    fn read<T>(&mut self, work: impl FnOnce(&Database) -> Result<T, Fault>) -> Option<T> {
        let fault = match work(self.database.as_ref()?) {
            Ok(value) => return Some(value),
            Err(fault) => fault,
        };
        self.detach();
        if let Fault::Damage(cause) = &fault {
            self.damage = Some(cause.clone());
        }
        self.leave_disk(&fault);
        self.publish();
        None
    }

    /// The disk cannot learn of the numbers that are signed from here on, so they need an epoch that it has not seen.
    fn leave_disk(&mut self, fault: &Fault) {
        if std::mem::take(&mut self.writable) {
            tracing::error!(cause = %printable(&fault.to_string()), "cannot write to the data folder; new evidence waits in memory");
            self.begin_epoch();
        }
    }

    fn detach(&mut self) {
        if let Some(database) = self.database.take() {
            database.close();
        }
    }

    /// sled must write in order to shrink, so a spool that filled the disk would keep it full even once delivered.
    fn give_up_empty_database(&mut self, folder: &Path) -> bool {
        let Counts { written, gone, .. } = self.tally.counts;
        if gone < written || self.deleted == written || salvage::database_bytes(folder) < 4 * HEADROOM {
            return false;
        }
        for prefix in [ALIASES, WINDOW_USE] {
            let kept = self.scan(prefix);
            self.pending.extend(kept);
        }
        self.detach();
        (self.tally.counts, self.deleted) = (Counts { written: 0, gone: 0, ..self.tally.counts }, 0);
        self.save_tally(true);
        salvage::remove(&folder.join(DATABASE)).is_ok()
    }

    fn save_tally(&mut self, durable: bool) {
        self.tally.held = self.held.len() as u64;
        if let Some(Err(error)) = self.home.as_ref().map(|(_, file)| file.write(&self.tally, durable)) {
            tracing::debug!(%error, "cannot write the tally");
        }
    }

    fn tell_drops(&mut self) {
        if let Some((count, cause)) = self.untold.take() {
            tracing::error!(count, total = self.tally.counts.dropped, cause, "dropped attestations");
            self.told_at = Some(Instant::now());
        }
    }
}

/// From the kernel, since a generator in this process would be the same in a clone of its memory.
fn random_epoch() -> String {
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    format!("{:016x}", high ^ low)
}
