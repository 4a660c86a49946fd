//! The set of probes, kept equal to what the plan and the host's files call for.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use aya::maps::MapError;
use execproof_evidence::beacon::function::Function;
use execproof_evidence::beacon::{Kind, Source};
use execproof_evidence::{ArtifactId, Digest};

use super::clock;
use super::file::{FileId, HashedFile, Lease, Stamp};
use super::inspect::Location;
use super::kernel::{CellKey, Cookie, Kernel, ProbeId, Scope};
use super::ledger::Ledger;
use super::links::Link;
use crate::symbols::Site;
use crate::{Mode, Placement, Subject};

/// Half of the kernel's cells, which leaves the rest for containers.
const MAX_PROBES: usize = 4096;
/// How long attaching may keep the engine from a waiting writer.
const ATTACH_SLICE: Duration = Duration::from_millis(20);

/// One beacon's need for one probe.
#[derive(Debug, Clone)]
pub(super) struct Want {
    pub beacon: usize,
    pub function: Function,
    pub mode: Mode,
    pub location: Location,
    pub artifact: ArtifactId,
    pub scope: Scope,
}

/// A probe is shared by all who want that function in that inode.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Key {
    file: FileId,
    digest: Digest,
    function: Function,
    by_container: bool,
}

impl From<&Want> for Key {
    fn from(want: &Want) -> Self {
        Self {
            file: want.location.file.id,
            digest: want.location.file.digest,
            function: want.function.clone(),
            by_container: want.scope != Scope::ANYONE,
        }
    }
}

#[derive(Debug)]
struct Probe {
    key: Key,
    location: Location,
    bucket: ProbeId,
    mode: Mode,
    state: State,
    wanted: bool,
    claims: BTreeMap<Scope, ArtifactId>,
    /// Set while a probe that has been on is off.
    off_since: Option<Duration>,
    /// Times off that have ended since the last report.
    was_off: Vec<Range<Duration>>,
}

#[derive(Debug)]
enum State {
    Queued,
    On(Link),
    /// It may still count, so no second probe goes to the same place until this is over.
    Closing,
    Failed(String),
}

/// How far a want has come.
#[derive(Debug)]
pub(super) enum Progress<'a> {
    Pending,
    Attached,
    Failed(&'a str),
}

/// What one turn of work came to.
#[derive(Debug, Default)]
pub(super) struct Turn {
    /// Claims whose probe was just set.
    pub armed: Vec<(CellKey, FileId)>,
    /// Files that may have changed since they were hashed. What is known of them must be dropped.
    pub changed: HashSet<FileId>,
}

#[derive(Debug, Default)]
pub(super) struct Probes {
    probes: BTreeMap<ProbeId, Probe>,
    ids: HashMap<Key, ProbeId>,
    leases: HashMap<FileId, (Digest, Weak<Lease>)>,
    last_id: u64,
    to_close: Vec<(ProbeId, Link)>,
    placement: Placement,
}

impl Probes {
    pub(super) fn new(placement: Placement) -> Self {
        Self { placement, ..Self::default() }
    }

    /// Queues the probes that are missing, and starts to take off those that nobody wants.
    /// Returns the new claims on probes that were on already.
    pub(super) fn reconcile(
        &mut self,
        wants: &[Want],
        kernel: &mut Kernel,
        ledger: &mut Ledger,
    ) -> Result<Vec<(CellKey, FileId)>, MapError> {
        let mut armed = Vec::new();
        let mut buckets: HashMap<_, _> = self
            .probes
            .values()
            .map(|probe| ((probe.key.digest, probe.key.function.clone()), probe.bucket))
            .collect();
        let mut wanted: HashMap<ProbeId, (Mode, BTreeMap<Scope, ArtifactId>)> = HashMap::new();
        for want in wants {
            if let Some(id) = self.ids.get(&Key::from(want)).copied().or_else(|| self.add(want, &mut buckets))
            {
                let (mode, claims) = wanted.entry(id).or_insert_with(|| {
                    // The same content may have been hashed again, at a later stamp.
                    self.probes.entry(id).and_modify(|probe| probe.location = want.location.clone());
                    (want.mode, BTreeMap::new())
                });
                *mode = want.mode.max(*mode);
                claims.insert(want.scope, want.artifact);
            }
        }
        ledger.read_totals(kernel)?;
        for (&id, probe) in &mut self.probes {
            probe.wanted = wanted.contains_key(&id);
            match wanted.remove(&id) {
                Some((mode, claims)) => {
                    probe.mode = mode;
                    let new = claims.keys().filter(|scope| {
                        matches!(probe.state, State::On(_)) && !probe.claims.contains_key(scope)
                    });
                    armed.extend(new.map(|&scope| (CellKey { scope, probe: id }, probe.key.file)));
                    probe.set_claims(id, claims, ledger);
                }
                None => self.to_close.extend(probe.begin_closing().map(|link| (id, link))),
            }
        }
        self.sweep(kernel, ledger).map(|()| armed)
    }

    /// The files whose probes must come off before a writer may go on.
    pub(super) fn files_awaited_by_writers(&self) -> Vec<FileId> {
        let awaited = self
            .leases
            .iter()
            .filter(|(_, (_, lease))| lease.upgrade().is_some_and(|lease| lease.is_wanted()));
        awaited.map(|(&file, _)| file).collect()
    }

    /// Attaches queued probes for a moment.
    pub(super) fn attach_some(&mut self, kernel: &mut Kernel) -> Turn {
        let mut turn = Turn::default();
        self.leases.retain(|_, (_, lease)| lease.strong_count() > 0);
        let deadline = clock::steady() + ATTACH_SLICE;
        let queued = self.probes.iter_mut().filter(|(_, probe)| matches!(probe.state, State::Queued));
        for (&id, probe) in queued.take_while(|_| clock::steady() < deadline) {
            probe.attach(id, self.placement, kernel, &mut self.leases, &mut turn);
        }
        turn
    }

    /// The links to close. Report each through [`Self::closed`] once it is.
    pub(super) fn take_links_to_close(&mut self) -> Vec<(ProbeId, Link)> {
        std::mem::take(&mut self.to_close)
    }

    pub(super) fn closed(
        &mut self,
        ids: &[ProbeId],
        kernel: &mut Kernel,
        ledger: &mut Ledger,
    ) -> Result<(), MapError> {
        for id in ids {
            self.probes.entry(*id).and_modify(|probe| probe.state = State::Queued);
        }
        ledger.read_totals(kernel)?;
        self.sweep(kernel, ledger)
    }

    /// Tells the ledger of the time that wanted probes have spent off.
    pub(super) fn account_for_time_off(&mut self, ledger: &mut Ledger, now: Duration) {
        for (&id, probe) in self.probes.iter_mut().filter(|(_, probe)| probe.wanted) {
            for period in probe.was_off.drain(..).chain(probe.off_since.map(|since| since..now)) {
                for &scope in probe.claims.keys() {
                    ledger.note_off(CellKey { scope, probe: id }, period.clone());
                }
            }
        }
    }

    pub(super) fn progress(&self, want: &Want) -> Progress<'_> {
        match self.ids.get(&Key::from(want)).map(|id| &self.probes[id].state) {
            None => Progress::Failed("the agent is at its limit of 4,096 probes"),
            Some(State::Queued | State::Closing) => Progress::Pending,
            Some(State::On(_)) => Progress::Attached,
            Some(State::Failed(reason)) => Progress::Failed(reason),
        }
    }

    /// Whether the file is sure to be unchanged since it was hashed.
    pub(super) fn guards(&self, file: FileId) -> bool {
        self.leases.get(&file).is_some_and(|(_, lease)| lease.strong_count() > 0)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.probes.is_empty()
    }

    pub(super) fn has_queue(&self) -> bool {
        self.probes.values().any(|probe| matches!(probe.state, State::Queued))
    }

    /// Whether every probe is as it should be.
    pub(super) fn is_settled(&self) -> bool {
        self.probes.values().all(|probe| matches!(probe.state, State::On(_) | State::Failed(_)))
    }

    /// Lets the probes that failed try again.
    pub(super) fn retry_failed(&mut self) {
        for probe in self.probes.values_mut().filter(|probe| matches!(probe.state, State::Failed(_))) {
            probe.state = State::Queued;
        }
    }

    fn add(&mut self, want: &Want, buckets: &mut HashMap<(Digest, Function), ProbeId>) -> Option<ProbeId> {
        if self.probes.len() >= MAX_PROBES {
            return None;
        }
        let id = loop {
            self.last_id = self.last_id % Cookie::MAX_ID + 1;
            if !self.probes.contains_key(&ProbeId(self.last_id)) {
                break ProbeId(self.last_id);
            }
        };
        let key = Key::from(want);
        let bucket = *buckets.entry((key.digest, key.function.clone())).or_insert(id);
        self.ids.insert(key.clone(), id);
        let (location, mode) = (want.location.clone(), want.mode);
        let claims = BTreeMap::new();
        self.probes.insert(
            id,
            Probe {
                key,
                location,
                bucket,
                mode,
                state: State::Queued,
                wanted: true,
                claims,
                off_since: None,
                was_off: Vec::new(),
            },
        );
        Some(id)
    }

    /// Drops the probes that are off and unwanted, with all that the kernel holds for them.
    fn sweep(&mut self, kernel: &mut Kernel, ledger: &mut Ledger) -> Result<(), MapError> {
        let done =
            self.probes.extract_if(.., |_, probe| !probe.wanted && !matches!(probe.state, State::Closing));
        let mut any = false;
        for (id, mut probe) in done {
            probe.set_claims(id, BTreeMap::new(), ledger);
            self.ids.remove(&probe.key);
            any = true;
        }
        if any {
            let buckets: HashSet<ProbeId> = self.probes.values().map(|probe| probe.bucket).collect();
            ledger.forget(|id| !self.probes.contains_key(&id));
            kernel.free(
                |cell| !self.probes.contains_key(&cell.probe),
                |bucket| !buckets.contains(&bucket.probe),
            )?;
        }
        Ok(())
    }
}

impl Probe {
    fn attach(
        &mut self,
        id: ProbeId,
        placement: Placement,
        kernel: &mut Kernel,
        leases: &mut HashMap<FileId, (Digest, Weak<Lease>)>,
        turn: &mut Turn,
    ) {
        let file = &self.location.file;
        let place = |site: &Site| if placement == Placement::Entry { site.entry_offset } else { site.offset };
        let offsets: Vec<u64> = self.location.resolved.sites.iter().map(place).collect();
        let cookie = Cookie { probe: id, bucket: self.bucket, by_container: self.key.by_container };
        self.state = match lease_on(file, leases) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                turn.changed.insert(file.id);
                return;
            }
            Err(error) => State::Failed(format!(
                "its file system gives no lease, which guards a probe against overwriting: {error}"
            )),
            Ok(lease) => match Link::attach(kernel, file, lease, &offsets, cookie) {
                Err(error) => State::Failed(format!("the kernel refused the probe: {error}")),
                Ok(link) => {
                    self.was_off.extend(self.off_since.take().map(|since| since..clock::steady()));
                    turn.armed
                        .extend(self.claims.keys().map(|&scope| (CellKey { scope, probe: id }, file.id)));
                    State::On(link)
                }
            },
        };
    }

    fn begin_closing(&mut self) -> Option<Link> {
        match std::mem::replace(&mut self.state, State::Closing) {
            State::On(link) => {
                self.off_since.get_or_insert_with(clock::steady);
                Some(link)
            }
            other => {
                self.state = other;
                None
            }
        }
    }

    fn set_claims(&mut self, id: ProbeId, claims: BTreeMap<Scope, ArtifactId>, ledger: &mut Ledger) {
        for &scope in self.claims.keys().filter(|scope| !claims.contains_key(scope)) {
            ledger.release(CellKey { scope, probe: id });
        }
        for (&scope, &artifact) in claims.iter().filter(|(scope, _)| !self.claims.contains_key(scope)) {
            let subject = Subject {
                artifact,
                function: self.key.function.clone(),
                binary_digest: self.key.digest,
                source: Source::EbpfUprobe,
                kind: Kind::FunctionEntry,
            };
            ledger.claim(CellKey { scope, probe: id }, subject, self.location.resolved.inexact.is_some());
        }
        self.claims = claims;
    }
}

/// The lease on a file that still has the content that was hashed; `WouldBlock` if it may not.
fn lease_on(
    file: &HashedFile,
    leases: &mut HashMap<FileId, (Digest, Weak<Lease>)>,
) -> io::Result<Arc<Lease>> {
    if let Some((digest, lease)) =
        leases.get(&file.id).and_then(|(digest, lease)| Some((digest, lease.upgrade()?)))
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
    leases.insert(file.id, (file.digest, Arc::downgrade(&lease)));
    Ok(lease)
}
