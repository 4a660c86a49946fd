//! Turns the kernel's events and running totals into readings, each for the artifact it belongs to.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::time::Duration;

use aya::maps::MapError;
use execproof_evidence::beacon::batch::{Reading, TracedEvent};

use super::clock;
use super::kernel::{Cell, CellKey, Kernel, ProbeId, Scope};
use crate::symbols::Resolved;
use crate::vigil::Vigil;
use crate::{Silence, Subject};

/// Events kept for a reader that is late. Those beyond it count as lost.
const MAX_WAITING_EVENTS: usize = 65_536;
/// Events kept for one cell of a cgroup that has no name yet. Its further hits are only counted.
const MAX_HELD_EVENTS: usize = 1024;
/// Hits that are held longer than this may never be counted, and windows say so meanwhile.
const HELD_TOO_LONG: Duration = Duration::from_secs(5);
/// A bucket gains a token at least once a second, so this long after the last event, any hit would
/// have made another. Until one comes the totals need no reading.
const QUIET_AFTER: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct Ledger {
    /// Whose evidence each cell is. Hits in other cells are dropped.
    claims: HashMap<CellKey, Subject>,
    accounts: HashMap<Subject, Account>,
    totals: HashMap<CellKey, Cell>,
    /// The image of each cgroup that has been named.
    images: HashMap<Scope, Scope>,
    /// The hits of cgroups that have not.
    held: HashMap<CellKey, Reading>,
    /// Cgroups that were named, with the time. Once no hit can be on its way into their own cells, those are freed.
    named: Vec<(Scope, Duration)>,
    /// Images with a container that no probe sees.
    blind: HashSet<Scope>,
    /// Calls since the budget last asked, whoever made them.
    calls: HashMap<ProbeId, u32>,
    waiting_events: usize,
    uncounted: u64,
    last_event: Option<Duration>,
    totals_read_at: Duration,
    reported_at: Duration,
}

#[derive(Debug, Default)]
struct Account {
    /// Copies of one file are one artifact with several claims.
    claims: usize,
    /// No count of this function is ever exact.
    never_exact: bool,
    first_armed: Option<Duration>,
    reading: Reading,
    vigil: Vigil,
}

impl Ledger {
    /// From now on the hits in `cell` are evidence about `subject`.
    pub(super) fn claim(&mut self, cell: CellKey, subject: Subject, resolved: &Resolved) {
        let account = self.accounts.entry(subject.clone()).or_default();
        if account.claims == 0 && account.first_armed.is_some() {
            account.vigil.doubt();
        }
        account.claims += 1;
        account.never_exact |= resolved.inexact.is_some();
        account.vigil.inlined |= resolved.is_inlined();
        self.claims.insert(cell, subject);
    }

    /// Ends a claim. Call [`Self::read_totals`] first, or its last hits are dropped.
    pub(super) fn release(&mut self, cell: CellKey) {
        if self.held.keys().any(|held| held.probe == cell.probe) {
            self.note_missed(cell);
        }
        if let Some(account) = self.claims.remove(&cell).and_then(|subject| self.accounts.get_mut(&subject)) {
            account.claims -= 1;
        }
    }

    /// Notes when a probe was set. No window begins before the first.
    pub(super) fn note_armed(&mut self, cell: CellKey, at: Duration) {
        if let Some(account) = self.claims.get(&cell).and_then(|subject| self.accounts.get_mut(subject)) {
            account.first_armed.get_or_insert(at);
        }
    }

    /// Notes that calls may have gone uncounted.
    pub(super) fn note_missed(&mut self, cell: CellKey) {
        if let Some(reading) = self.reading(cell) {
            reading.missed = true;
        }
    }

    /// Gives a cgroup's hits, past and future, to an image. Those in files that are not that image's are dropped.
    pub(super) fn name_cgroup(
        &mut self,
        cgroup: Scope,
        image: Scope,
        kernel: &mut Kernel,
    ) -> Result<(), MapError> {
        if self.images.insert(cgroup, image).is_none() {
            self.named.push((cgroup, clock::steady()));
        }
        for (cell, held) in self.take_held(cgroup) {
            self.waiting_events += held.events.len();
            if let Some(reading) = self.reading(cell) {
                reading.since =
                    if reading.since.is_zero() { held.since } else { reading.since.min(held.since) };
                reading.events.extend(held.events);
                reading.events.sort_by_key(|event| event.at);
                reading.lost += held.lost;
                reading.unadmitted += held.unadmitted;
            }
        }
        kernel.name_cgroup(cgroup, image)
    }

    /// Says which images have a container that no probe sees, so that none of their counts is exact.
    pub(super) fn set_blind(&mut self, images: HashSet<Scope>) {
        self.blind = images;
    }

    pub(super) fn holds_hits(&self) -> bool {
        !self.held.is_empty()
    }

    /// Frees all that is kept for cgroups and images that are gone.
    pub(super) fn end_scopes(&mut self, scopes: &[Scope], kernel: &mut Kernel) -> Result<(), MapError> {
        self.read_totals(kernel)?;
        for &scope in scopes {
            for (cell, held) in self.take_held(scope) {
                let hits = held.events.len() as u64 + held.lost + held.unadmitted;
                tracing::warn!(hits, "dropping the hits of a cgroup that no container runtime named");
                let claimed: Vec<CellKey> =
                    self.claims.keys().filter(|claimed| claimed.probe == cell.probe).copied().collect();
                claimed.into_iter().for_each(|claimed| self.note_missed(claimed));
            }
            self.images.remove(&scope);
            kernel.forget_cgroup(scope);
        }
        self.free_cells(scopes, kernel)
    }

    fn free_cells(&mut self, scopes: &[Scope], kernel: &mut Kernel) -> Result<(), MapError> {
        let ended = |cell: CellKey| scopes.contains(&cell.scope);
        self.totals.retain(|&cell, _| !ended(cell));
        kernel.free(ended, ended)
    }

    /// Notes a time when the probe was off. Where two probes were off at once, the time counts once.
    pub(super) fn note_off(&mut self, cell: CellKey, period: Range<Duration>) {
        let period = period.start.max(self.reported_at)..period.end;
        let Some(Reading { off, .. }) = self.reading(cell) else { return };
        let overlapping = off.extract_if(.., |other| other.start <= period.end && period.start <= other.end);
        let merged =
            overlapping.fold(period.clone(), |all, other| all.start.min(other.start)..all.end.max(other.end));
        off.push(merged);
    }

    pub(super) fn drain_events(&mut self, kernel: &mut Kernel) {
        kernel.drain_events(|cell, event| self.add_event(cell, event));
    }

    /// Takes in all that the kernel has counted.
    pub(super) fn read_totals(&mut self, kernel: &mut Kernel) -> Result<(), MapError> {
        let started = clock::steady();
        self.drain_events(kernel);
        let unread = self.last_event.is_some_and(|last| self.totals_read_at < last + QUIET_AFTER);
        if unread {
            for cell in kernel.cell_keys()? {
                self.add_totals(cell, kernel.cell(cell)?);
            }
        }
        self.totals_read_at = started;
        let named: Vec<Scope> = self
            .named
            .extract_if(.., |(_, at)| started > *at + QUIET_AFTER)
            .map(|(cgroup, _)| cgroup)
            .collect();
        if !named.is_empty() {
            self.free_cells(&named, kernel)?;
        }
        let uncounted = kernel.uncounted()?;
        if std::mem::replace(&mut self.uncounted, uncounted) != uncounted {
            tracing::warn!(
                uncounted,
                "the kernel had no room to count some hits; open windows will not be exact"
            );
            self.accounts.values_mut().for_each(|account| account.reading.missed = true);
        }
        Ok(())
    }

    /// Takes in one cell at once, as after its alarm.
    pub(super) fn read_cell(&mut self, cell: CellKey, kernel: &Kernel) {
        // Bystanders make no events, so this is the only sign that totals are moving.
        self.last_event = Some(clock::steady());
        // The cell may have been freed since.
        if let Ok(totals) = kernel.cell(cell) {
            self.add_totals(cell, totals);
        }
    }

    pub(super) fn take_calls(&mut self) -> HashMap<ProbeId, u32> {
        std::mem::take(&mut self.calls)
    }

    /// Forgets the totals of probes that are gone.
    pub(super) fn forget(&mut self, gone: impl Fn(ProbeId) -> bool) {
        self.totals.retain(|cell, _| !gone(cell.probe));
        self.held.retain(|cell, _| !gone(cell.probe));
    }

    /// Hands over everything since the last call, with the silences that have ended. With `all_end`, they all do.
    pub(super) fn take(&mut self, now: Duration, all_end: bool) -> (Vec<(Subject, Reading)>, Vec<Silence>) {
        let since = std::mem::replace(&mut self.reported_at, now);
        self.waiting_events = 0;
        let doubtful: HashSet<ProbeId> = self
            .held
            .iter()
            .filter(|(_, held)| now > held.since + HELD_TOO_LONG)
            .map(|(cell, _)| cell.probe)
            .collect();
        for (_, subject) in self
            .claims
            .iter()
            .filter(|(cell, _)| self.blind.contains(&cell.scope) || doubtful.contains(&cell.probe))
        {
            self.accounts
                .entry(subject.clone())
                .and_modify(|account| account.reading.missed |= account.reading != Reading::default());
        }
        // Hits that are held may turn out to be this artifact's.
        let holding: HashSet<ProbeId> = self.held.keys().map(|cell| cell.probe).collect();
        for (cell, subject) in &self.claims {
            if self.blind.contains(&cell.scope) || (all_end && holding.contains(&cell.probe)) {
                self.accounts.get_mut(subject).into_iter().for_each(|account| account.vigil.doubt());
            }
        }
        let (mut sightings, mut silences) = (Vec::new(), Vec::new());
        self.accounts.retain(|subject, account| {
            let mut reading = std::mem::take(&mut account.reading);
            reading.ended = account.claims == 0;
            account.vigil.note(&reading);
            if all_end || reading.ended {
                if account.never_exact {
                    account.vigil.doubt();
                }
                silences.extend(account.vigil.close(subject, account.first_armed, now));
            }
            if reading != Reading::default() {
                reading.missed |= account.never_exact;
                // Only hits that were held bring a time of their own.
                let since = if reading.since.is_zero() { since } else { reading.since };
                sightings.push((
                    subject.clone(),
                    Reading { since: since.max(account.first_armed.unwrap_or(since)), ..reading },
                ));
            }
            account.claims > 0
        });
        (sightings, silences)
    }

    fn take_held(&mut self, cgroup: Scope) -> Vec<(CellKey, Reading)> {
        self.held.extract_if(|cell, _| cell.scope == cgroup).collect()
    }

    fn is_held(&self, cell: CellKey) -> bool {
        cell.scope.is_cgroup() && !self.images.contains_key(&cell.scope)
    }

    fn add_event(&mut self, cell: CellKey, event: TracedEvent) {
        self.last_event = Some(clock::steady());
        let (held, has_room) = (self.is_held(cell), self.waiting_events < MAX_WAITING_EVENTS);
        match self.reading(cell) {
            Some(reading) if held && reading.events.len() >= MAX_HELD_EVENTS => reading.unadmitted += 1,
            Some(reading) if held || has_room => {
                reading.events.push(event);
                self.waiting_events += usize::from(!held);
            }
            Some(reading) => reading.lost += 1,
            None => {}
        }
    }

    fn add_totals(&mut self, cell: CellKey, totals: Cell) {
        let before = self.totals.insert(cell, totals).unwrap_or_default();
        if totals.calls != before.calls {
            let calls = self.calls.entry(cell.probe).or_default();
            *calls = calls.saturating_add(totals.calls.wrapping_sub(before.calls));
        }
        if totals != before
            && let Some(reading) = self.reading(cell)
        {
            reading.unadmitted += totals.unadmitted.wrapping_sub(before.unadmitted);
            reading.lost += u64::from(totals.lost.wrapping_sub(before.lost));
        }
    }

    fn reading(&mut self, cell: CellKey) -> Option<&mut Reading> {
        if self.is_held(cell) {
            return Some(
                self.held
                    .entry(cell)
                    .or_insert_with(|| Reading { since: self.reported_at, ..Reading::default() }),
            );
        }
        let scope = self.images.get(&cell.scope).copied().unwrap_or(cell.scope);
        Some(&mut self.accounts.get_mut(self.claims.get(&CellKey { scope, ..cell })?)?.reading)
    }
}
