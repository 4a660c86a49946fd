//! One probe: one function in one inode, and the artifacts that its hits are evidence about.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use execproof_evidence::beacon::function::Function;
use execproof_evidence::beacon::{Kind, Source};
use execproof_evidence::{ArtifactId, Digest};

use super::Want;
use crate::linux::clock;
use crate::linux::file::{FileId, HashedFile, Lease, Stamp, descriptor_path};
use crate::linux::inspect::Location;
use crate::linux::kernel::{CellKey, Cookie, Kernel, ProbeId, Scope};
use crate::linux::ledger::Ledger;
use crate::linux::links::Breakpoints;
use crate::{Mode, Placement, Subject};

/// In budget mode the kernel wakes us each time that one CPU has spent about this long in a probe.
const ALARM_AFTER: Duration = Duration::from_micros(500);

/// A probe is shared by all who want that function in that inode.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Key {
    pub file: FileId,
    pub digest: Digest,
    pub function: Function,
    by_container: bool,
}

impl From<&Want> for Key {
    fn from(want: &Want) -> Self {
        let HashedFile { id, digest, .. } = *want.location.file;
        Self { file: id, digest, function: want.function.clone(), by_container: want.scope != Scope::ANYONE }
    }
}

/// A probe that is on. Fields drop in order, so the lease outlives the breakpoints.
#[derive(Debug)]
pub(in crate::linux) struct Link {
    _breakpoints: Breakpoints,
    _lease: Arc<Lease>,
}

#[derive(Debug)]
pub(super) enum State {
    Queued,
    On(Link),
    /// It may still count, so no second probe goes to the same place until this is over.
    Closing,
    /// Off until the budget recalls it.
    Resting,
    Failed(String),
}

#[derive(Debug)]
pub(super) struct Probe {
    pub id: ProbeId,
    pub key: Key,
    pub location: Location,
    pub bucket: ProbeId,
    pub mode: Mode,
    pub cost: Duration,
    pub state: State,
    pub wanted: bool,
    pub claims: BTreeMap<Scope, ArtifactId>,
    /// Held from the first time that it is on for as long as it is wanted, so that the hash stays true while it rests.
    pub lease: Option<Arc<Lease>>,
    /// Set while a probe that has been on is off.
    off_since: Option<Duration>,
    /// Times off that have ended since the last report.
    was_off: Vec<Range<Duration>>,
}

impl Probe {
    pub(super) fn new(id: ProbeId, bucket: ProbeId, want: &Want, cost: Duration) -> Self {
        Self {
            id,
            key: want.into(),
            location: want.location.clone(),
            bucket,
            mode: want.mode,
            cost,
            state: State::Queued,
            wanted: true,
            claims: BTreeMap::new(),
            lease: None,
            off_since: None,
            was_off: Vec::new(),
        }
    }

    pub(super) fn cells(&self) -> impl Iterator<Item = CellKey> {
        self.claims.keys().map(|&scope| CellKey { scope, probe: self.id })
    }

    /// Leaves the probe on or failed, or queued if its file may have changed since it was hashed.
    pub(super) fn attach(&mut self, placement: Placement, kernel: &mut Kernel, leases: &mut Leases) {
        let Location { file, resolved, .. } = &self.location;
        let lease = match leases.take(file) {
            Ok(lease) => lease,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
            Err(error) => {
                self.state = State::Failed(format!(
                    "its file system gives no lease, which guards a probe against overwriting: {error}"
                ));
                return;
            }
        };
        let offsets: Vec<u64> = resolved
            .sites
            .iter()
            .map(|site| if placement == Placement::Entry { site.entry_offset } else { site.offset })
            .collect();
        let alarm_every = (self.mode == Mode::Budget).then(|| ALARM_AFTER.div_duration_f64(self.cost) as u32);
        let cookie =
            Cookie { probe: self.id, bucket: self.bucket, by_container: self.key.by_container, alarm_every };
        self.state = match Breakpoints::set(kernel, &descriptor_path(&file.file), &offsets, cookie, None) {
            Err(error) => State::Failed(format!("the kernel refused the probe: {error}")),
            Ok(breakpoints) => {
                self.was_off.extend(self.off_since.take().map(|since| since..clock::steady()));
                self.lease = Some(lease.clone());
                State::On(Link { _breakpoints: breakpoints, _lease: lease })
            }
        };
    }

    pub(super) fn begin_closing(&mut self) -> Option<(ProbeId, Link)> {
        match std::mem::replace(&mut self.state, State::Closing) {
            State::On(link) => {
                self.off_since.get_or_insert_with(clock::steady);
                Some((self.id, link))
            }
            other => {
                self.state = other;
                None
            }
        }
    }

    pub(super) fn set_claims(&mut self, claims: BTreeMap<Scope, ArtifactId>, ledger: &mut Ledger) {
        self.cells().filter(|cell| !claims.contains_key(&cell.scope)).for_each(|cell| ledger.release(cell));
        for (&scope, &artifact) in claims.iter().filter(|(scope, _)| !self.claims.contains_key(scope)) {
            let Key { function, digest, .. } = self.key.clone();
            let subject = Subject {
                artifact,
                function,
                binary_digest: digest,
                source: Source::EbpfUprobe,
                kind: Kind::FunctionEntry,
            };
            ledger.claim(CellKey { scope, probe: self.id }, subject, &self.location.resolved);
        }
        self.claims = claims;
    }

    /// Tells the ledger of the time that the probe has spent off.
    pub(super) fn account_for_time_off(&mut self, ledger: &mut Ledger, now: Duration) {
        for period in
            std::mem::take(&mut self.was_off).into_iter().chain(self.off_since.map(|since| since..now))
        {
            self.cells().for_each(|cell| ledger.note_off(cell, period.clone()));
        }
    }
}

/// The leases that probes hold, each with the digest that it keeps true.
#[derive(Debug, Default)]
pub(super) struct Leases(HashMap<FileId, (Digest, Weak<Lease>)>);

impl Leases {
    pub(super) fn guards(&self, file: FileId) -> bool {
        self.0.get(&file).is_some_and(|(_, lease)| lease.strong_count() > 0)
    }

    pub(super) fn awaited_by_writers(&self) -> Vec<FileId> {
        let awaited =
            self.0.iter().filter(|(_, (_, lease))| lease.upgrade().is_some_and(|lease| lease.is_wanted()));
        awaited.map(|(&file, _)| file).collect()
    }

    pub(super) fn prune(&mut self) {
        self.0.retain(|_, (_, lease)| lease.strong_count() > 0);
    }

    /// The lease on a file that still has the content that was hashed; `WouldBlock` if it may not.
    fn take(&mut self, file: &HashedFile) -> io::Result<Arc<Lease>> {
        if let Some((digest, lease)) =
            self.0.get(&file.id).and_then(|(digest, lease)| Some((digest, lease.upgrade()?)))
        {
            return if *digest == file.digest && !lease.is_wanted() {
                Ok(lease)
            } else {
                Err(io::ErrorKind::WouldBlock.into())
            };
        }
        let lease = Lease::take(&file.file)?;
        if Stamp::from(&file.file.metadata()?) != file.stamp {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        self.0.insert(file.id, (file.digest, Arc::downgrade(&lease)));
        Ok(lease)
    }
}
