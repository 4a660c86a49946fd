//! From events in the order of time to reports. Time is an argument.

use std::collections::{BTreeMap, HashSet};
use std::rc::Rc;
use std::time::Duration;

use execproof_evidence::ArtifactId;
use execproof_evidence::beacon::batch::Moment;
use execproof_evidence::beacon::function::Function;
use execproof_evidence::execution::Family;

use super::accounts::Accounts;
use super::captures::Captures;
use super::decode::{Event, What};
use super::modules::{Modules, Trigger, Watch};
use super::paths::Volumes;
use super::processes::Processes;
use crate::symbols::pe::Build;
use crate::vigil::Calendar;
use crate::{Plan, Report, Status, Watched};

/// How far the two clocks may have drifted between an event and its reading.
const CLOCK_SLACK: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub(super) struct Observer {
    pub plan: Plan,
    pub modules: Modules,
    pub processes: Processes,
    pub captures: Captures,
    /// Samples and activity arrive all the time, and not only once a capture has asked for them.
    pub hears_all: bool,
    /// What ETW has dropped since the last report.
    pub lost: u64,
    volumes: Volumes,
    accounts: Accounts,
    calendar: Calendar,
    /// The `changes` of `modules` that `accounts` and `wanted` are up to date with.
    followed: Option<u64>,
    wanted: HashSet<(ArtifactId, Function)>,
}

impl Observer {
    pub(super) fn new(modules: Modules, processes: Processes, hears_all: bool) -> Self {
        let (plan, captures, volumes, accounts, calendar, wanted) = Default::default();
        Self {
            plan,
            modules,
            processes,
            captures,
            hears_all,
            lost: 0,
            volumes,
            accounts,
            calendar,
            followed: None,
            wanted,
        }
    }

    /// A rundown must follow.
    pub(super) fn apply(&mut self, plan: Plan, now: Duration) {
        self.processes.forget();
        self.modules.apply(&plan);
        self.calendar.restart(plan.window, now);
        (self.plan, self.followed) = (plan, None);
    }

    /// `clock` is any instant on both clocks.
    pub(super) fn take(&mut self, Event { at, what }: &Event, clock: Moment) {
        let (at, processes) = (*at, &mut self.processes);
        match *what {
            What::ProcessBegan { process, key, creator, ref name } => {
                processes.begin(process, key, creator, name);
                creator.inspect(|&creator| self.note(creator, Family::Process, at));
            }
            What::ProcessEnded { process } => processes.end(process),
            What::ThreadBegan { process, thread } => processes.begin_thread(process, thread),
            What::ThreadEnded { thread } => processes.end_thread(thread),
            What::Loaded { process, base, build, ref path } => {
                self.load(process, base, build, path, at, clock)
            }
            What::Unloaded { process, base } => processes.unload(process, base),
            What::Sample { thread, address } => {
                let Some(process) = processes.of_thread(thread) else { return };
                if let Some(capture) = self.captures.of(process, at) {
                    capture.sample(process, thread, address, at);
                }
                let Some((module, _, offset)) = process.locate(address) else { return };
                let fires = |trigger: &Trigger| trigger.holds(offset);
                hit(&mut self.accounts, module.watch.as_deref(), &self.plan, at, fires);
            }
            What::Stack { thread, of, ref frames } => {
                if let Some(process) = processes.of_thread(thread)
                    && let Some(capture) = self.captures.of(process, of)
                {
                    capture.stack(process, thread, frames, of);
                }
            }
            What::Activity { process, family } => self.note(process, family, at),
            // Nothing says which of a process's images wrote it, so it is the program's.
            What::Written { process, provider, id, ref name } => {
                let program = processes.get(process).and_then(|process| process.watch());
                hit(&mut self.accounts, program, &self.plan, at, |trigger| match trigger {
                    Trigger::Event(marker) => marker.fits(provider, id, name.as_deref()),
                    _ => false,
                });
            }
            What::Volume { ref device, ref drive } => self.volumes.add(device, drive),
            What::Stamped { .. } | What::StackKey { .. } | What::KeyedStack { .. } | What::Lost => {}
        }
    }

    fn load(&mut self, id: u32, base: u64, build: Build, path: &str, at: Duration, clock: Moment) {
        let Some(process) = self.processes.get_mut(id) else { return };
        let loaded = clock
            .wall
            .plus(at.saturating_sub(clock.steady) + CLOCK_SLACK)
            .minus(clock.steady.saturating_sub(at));
        let module = Rc::new(self.modules.load(self.volumes.translate(path), build, loaded, &self.plan));
        process.load(base, &module);
        let captured = process.watch().filter(|watch| watch.is_captured).and_then(|watch| watch.artifact);
        captured.inspect(|&artifact| self.captures.begin(artifact, at, !self.hears_all));
        let mut triggers = module.watch.iter().flat_map(|watch| &watch.triggers);
        if triggers.any(|(_, trigger)| matches!(trigger, Ok(Trigger::Load)))
            && self.processes.count_load(id, base)
        {
            let fires = |trigger: &Trigger| matches!(trigger, Trigger::Load);
            hit(&mut self.accounts, module.watch.as_deref(), &self.plan, at, fires);
        }
    }

    fn note(&mut self, process: u32, family: Family, at: Duration) {
        if let Some(capture) = self.processes.get(process).and_then(|process| self.captures.of(process, at)) {
            capture.note(family);
        }
    }

    /// All that happened since the last report, but for the status. With `last`, everything ends.
    pub(super) fn report(&mut self, now: Moment, last: bool) -> Report {
        if self.followed.replace(self.modules.changes) != Some(self.modules.changes) {
            self.follow_modules(now.steady);
        }
        let (lost, silences_end) =
            (std::mem::take(&mut self.lost), self.calendar.take_turn(now.steady) || last);
        let is_over = |key: &_| last || !self.wanted.contains(key);
        let (sightings, silences) = self.accounts.take(now.steady, lost, silences_end, is_over);
        let unwatched = if silences_end { self.modules.unwatched() } else { Default::default() };
        self.captures.all().for_each(|capture| capture.is_partial |= lost > 0);
        let length = if last { Duration::ZERO } else { self.plan.capture_length };
        let captures = self.captures.take(length, now, &self.modules.shelf);
        for artifact in
            self.processes.programs().filter(|watch| watch.is_captured).filter_map(|watch| watch.artifact)
        {
            self.captures.begin(artifact, now.steady, !self.hears_all);
        }
        let watched = Watched { silences, unwatched };
        Report { now, sightings, status: None, captures, aliases: BTreeMap::new(), watched }
    }

    /// Opens an account for each function that is watched now, so that its silence has a beginning.
    fn follow_modules(&mut self, now: Duration) {
        self.wanted.clear();
        for watch in self.modules.watches().chain(self.processes.programs()) {
            for (function, trigger) in &watch.triggers {
                if let (Some(artifact), Ok(trigger)) = (watch.artifact, trigger) {
                    self.accounts.open(artifact, function, trigger.kind(), now);
                    self.wanted.insert((artifact, function.clone()));
                }
            }
        }
    }

    /// `failure` says why no event can arrive.
    pub(super) fn status(&self, failure: Option<&str>) -> Status {
        Status {
            version: self.plan.version,
            beacons: self.plan.beacons.iter().map(|beacon| self.modules.status(beacon, failure)).collect(),
            capture_failure: failure.filter(|_| !self.plan.captured.is_empty()).map(str::to_owned),
        }
    }
}

fn hit(
    accounts: &mut Accounts,
    watch: Option<&Watch>,
    plan: &Plan,
    at: Duration,
    fires: impl Fn(&Trigger) -> bool,
) {
    let Some(Watch { artifact: Some(artifact), triggers, .. }) = watch else { return };
    for (function, trigger) in triggers {
        if let Some(trigger) = trigger.as_ref().ok().filter(|trigger| fires(trigger)) {
            accounts.open(*artifact, function, trigger.kind(), at).hit(at, plan);
        }
    }
}
