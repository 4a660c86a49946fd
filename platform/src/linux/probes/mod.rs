//! The set of probes, kept equal to what the plan, the host and the budget call for.

mod probe;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use aya::maps::MapError;
use execproof_evidence::beacon::function::Function;
use execproof_evidence::{ArtifactId, Digest};

pub(super) use self::probe::Link;
use self::probe::{Key, Leases, Probe, State};
use super::budget::Budget;
use super::clock;
use super::cost::Costs;
use super::file::FileId;
use super::inspect::Location;
use super::kernel::{CellKey, Cookie, Kernel, ProbeId, Scope};
use super::ledger::Ledger;
use crate::{Mode, Placement, Plan};

/// Half of the kernel's cells, which leaves the rest for containers.
const MAX_PROBES: usize = 4096;
/// How long attaching may keep the engine from a waiting writer or a probe that is over budget.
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

/// How far a want has come.
#[derive(Debug)]
pub(super) enum Progress<'a> {
    Pending,
    /// If `rationed`, the budget has it on for only part of the time.
    Attached {
        cost: Duration,
        rationed: bool,
    },
    Failed(&'a str),
}

/// What one turn of attaching came to.
#[derive(Debug, Default)]
pub(super) struct Turn {
    /// Claims whose probe was just set, other than by the budget's recall.
    pub armed: Vec<(CellKey, FileId)>,
    /// Files that may have changed since they were hashed. What is known of them must be dropped.
    pub changed: HashSet<FileId>,
}

#[derive(Debug, Default)]
pub(super) struct Probes {
    probes: BTreeMap<ProbeId, Probe>,
    ids: HashMap<Key, ProbeId>,
    leases: Leases,
    last_id: u64,
    to_close: Vec<(ProbeId, Link)>,
    placement: Placement,
    costs: Option<Costs>,
    budget: Budget,
    /// Some want found no room at the last reconciling.
    is_full: bool,
}

impl Probes {
    pub(super) fn new(placement: Placement) -> Self {
        Self { placement, ..Self::default() }
    }

    /// Takes on a plan's budget, and lets the probes that failed try again.
    pub(super) fn apply(&mut self, plan: &Plan) {
        self.budget.configure(plan.budget_percent, plan.window);
        for probe in self.probes.values_mut().filter(|probe| matches!(probe.state, State::Failed(_))) {
            probe.state = State::Queued;
        }
    }

    /// Measures what probes cost here, unless that is known.
    pub(super) fn calibrate(&mut self, kernel: &mut Kernel) {
        self.costs.get_or_insert_with(|| Costs::measure(kernel));
    }

    /// Queues the probes that are missing, and starts to take off those that nobody wants.
    /// Returns the new claims on probes that were set already.
    pub(super) fn reconcile(
        &mut self,
        wants: &[Want],
        kernel: &mut Kernel,
        ledger: &mut Ledger,
    ) -> Result<Vec<(CellKey, FileId)>, MapError> {
        let mut buckets: HashMap<_, _> = self
            .probes
            .values()
            .map(|probe| ((probe.key.digest, probe.key.function.clone()), probe.bucket))
            .collect();
        let mut wanted: HashMap<ProbeId, (Mode, &Location, BTreeMap<Scope, ArtifactId>)> = HashMap::new();
        self.is_full = false;
        for want in wants {
            if let Some(id) = self.ids.get(&Key::from(want)).copied().or_else(|| self.add(want, &mut buckets))
            {
                let (mode, _, claims) =
                    wanted.entry(id).or_insert((want.mode, &want.location, BTreeMap::new()));
                *mode = want.mode.max(*mode);
                claims.insert(want.scope, want.artifact);
            }
        }
        ledger.read_totals(kernel)?;
        let mut armed = Vec::new();
        for (&id, probe) in &mut self.probes {
            if probe.wanted && !wanted.contains_key(&id) {
                // Rests until now are holes in its count. Coming off for good is not.
                probe.account_for_time_off(ledger, clock::steady());
            }
            probe.wanted = wanted.contains_key(&id);
            let Some((mode, location, claims)) = wanted.remove(&id) else {
                probe.lease = None;
                self.budget.forget(id);
                self.to_close.extend(probe.begin_closing());
                continue;
            };
            // The same content may have been hashed again, at a later stamp.
            probe.location = location.clone();
            // The mode is in the link's cookie, so another takes a new link.
            if std::mem::replace(&mut probe.mode, mode) != mode {
                self.budget.forget(id);
                self.to_close.extend(probe.begin_closing());
                if matches!(probe.state, State::Resting) {
                    probe.state = State::Queued;
                }
            }
            let new =
                claims.keys().filter(|scope| probe.lease.is_some() && !probe.claims.contains_key(scope));
            armed.extend(new.map(|&scope| (CellKey { scope, probe: id }, probe.key.file)));
            probe.set_claims(claims, ledger);
        }
        self.sweep(kernel, ledger).map(|()| armed)
    }

    /// Charges the calls that the ledger has seen, and takes probes off or queues them as the budget says.
    pub(super) fn keep_to_budget(&mut self, ledger: &mut Ledger) {
        let now = clock::steady();
        let calls = ledger.take_calls();
        for (id, count) in &calls {
            self.probes
                .entry(*id)
                .and_modify(|probe| self.budget.charge(*id, probe.cost.saturating_mul(*count), now));
        }
        for id in if calls.is_empty() { Vec::new() } else { self.budget.evict(now) } {
            match self.probes.get_mut(&id) {
                Some(probe) if matches!(probe.state, State::Queued) => probe.state = State::Resting,
                probe => self.to_close.extend(probe.and_then(Probe::begin_closing)),
            }
        }
        for id in self.budget.recall(now) {
            if let Some(probe) =
                self.probes.get_mut(&id).filter(|probe| matches!(probe.state, State::Resting))
            {
                probe.state = State::Queued;
            }
        }
    }

    /// When [`Self::keep_to_budget`] is due even if no call comes.
    pub(super) fn deadline(&self) -> Option<Duration> {
        self.budget.next_recall(clock::steady())
    }

    /// Attaches queued probes for a moment.
    pub(super) fn attach_some(&mut self, kernel: &mut Kernel) -> Turn {
        let mut turn = Turn::default();
        let deadline = clock::steady() + ATTACH_SLICE;
        let queued = self.probes.values_mut().filter(|probe| matches!(probe.state, State::Queued));
        for probe in queued.take_while(|_| clock::steady() < deadline) {
            let first = probe.lease.is_none();
            probe.attach(self.placement, kernel, &mut self.leases);
            match probe.state {
                State::On(_) => {
                    turn.armed.extend(probe.cells().filter(|_| first).map(|cell| (cell, probe.key.file)));
                    if probe.mode == Mode::Budget {
                        self.budget.armed(probe.id, clock::steady());
                        // It may be hot already, and every moment that it goes unwatched is paid for.
                        if kernel.has_notices() {
                            break;
                        }
                    }
                }
                State::Queued => drop(turn.changed.insert(probe.key.file)),
                _ => self.budget.forget(probe.id),
            }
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
        for &id in ids {
            let state = if self.budget.is_resting(id) { State::Resting } else { State::Queued };
            self.probes.entry(id).and_modify(|probe| probe.state = state);
        }
        ledger.read_totals(kernel)?;
        self.sweep(kernel, ledger)
    }

    pub(super) fn account_for_time_off(&mut self, ledger: &mut Ledger, now: Duration) {
        self.probes
            .values_mut()
            .filter(|probe| probe.wanted)
            .for_each(|probe| probe.account_for_time_off(ledger, now));
    }

    pub(super) fn progress(&self, want: &Want) -> Progress<'_> {
        match self.ids.get(&Key::from(want)).map(|id| &self.probes[id]) {
            None => Progress::Failed("the agent is at its limit of 4,096 probes"),
            Some(Probe { state: State::Failed(reason), .. }) => Progress::Failed(reason),
            Some(probe) if !self.is_in_place(probe) => Progress::Pending,
            Some(probe) => Progress::Attached { cost: probe.cost, rationed: self.is_rationed(probe) },
        }
    }

    /// How many probes the budget is rationing. The status changes with it.
    pub(super) fn rationed(&self) -> usize {
        self.probes.values().filter(|probe| self.is_rationed(probe)).count()
    }

    /// Whether the file is sure to be unchanged since it was hashed.
    pub(super) fn guards(&self, file: FileId) -> bool {
        self.leases.guards(file)
    }

    /// The files whose probes must come off before a writer may go on.
    pub(super) fn files_awaited_by_writers(&self) -> Vec<FileId> {
        self.leases.awaited_by_writers()
    }

    /// Whether a want that was refused would find room now.
    pub(super) fn has_new_room(&self) -> bool {
        self.is_full && self.probes.len() < MAX_PROBES
    }

    pub(super) fn is_empty(&self) -> bool {
        self.probes.is_empty()
    }

    pub(super) fn has_queue(&self) -> bool {
        self.probes.values().any(|probe| matches!(probe.state, State::Queued))
    }

    /// Whether every probe is as it should be.
    pub(super) fn is_settled(&self) -> bool {
        self.probes.values().all(|probe| matches!(probe.state, State::Failed(_)) || self.is_in_place(probe))
    }

    fn is_in_place(&self, probe: &Probe) -> bool {
        matches!(probe.state, State::On(_)) || self.is_rationed(probe)
    }

    fn is_rationed(&self, probe: &Probe) -> bool {
        probe.mode == Mode::Budget && self.budget.is_rationed(probe.id, clock::steady())
    }

    fn add(&mut self, want: &Want, buckets: &mut HashMap<(Digest, Function), ProbeId>) -> Option<ProbeId> {
        if self.probes.len() >= MAX_PROBES {
            self.is_full = true;
            return None;
        }
        let id = loop {
            self.last_id = self.last_id % Cookie::MAX_ID + 1;
            if !self.probes.contains_key(&ProbeId(self.last_id)) {
                break ProbeId(self.last_id);
            }
        };
        let bucket = *buckets.entry((want.location.file.digest, want.function.clone())).or_insert(id);
        let cost = self.costs.unwrap_or_default().of(&want.location.resolved.sites, self.placement);
        self.ids.insert(want.into(), id);
        self.probes.insert(id, Probe::new(id, bucket, want, cost));
        Some(id)
    }

    /// Drops the probes that are off and unwanted, with all that the kernel holds for them.
    fn sweep(&mut self, kernel: &mut Kernel, ledger: &mut Ledger) -> Result<(), MapError> {
        let before = self.probes.len();
        for (_, mut probe) in
            self.probes.extract_if(.., |_, probe| !probe.wanted && !matches!(probe.state, State::Closing))
        {
            probe.set_claims(BTreeMap::new(), ledger);
            self.ids.remove(&probe.key);
        }
        if self.probes.len() == before {
            return Ok(());
        }
        let buckets: HashSet<ProbeId> = self.probes.values().map(|probe| probe.bucket).collect();
        self.leases.prune();
        ledger.forget(|id| !self.probes.contains_key(&id));
        kernel.free(|cell| !self.probes.contains_key(&cell.probe), |bucket| !buckets.contains(&bucket.probe))
    }
}
