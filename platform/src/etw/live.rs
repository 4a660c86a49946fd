//! Keeps one real-time session healthy, and asks it for no more than the plan needs. Time is an argument.
//!
//! A session counts as healthy only while our own test events come out of it. Each new plan and each loss gets a new
//! session, because only the rundown at a session's start tells again what is running.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use execproof_evidence::ArtifactId;
use execproof_evidence::beacon::batch::Moment;

use super::decode::{Event, What};
use super::marker::Marker;
use super::modules::{Modules, Trigger};
use super::observer::Observer;
use super::processes::Processes;
use super::record::Guid;
use super::shelf::Shelf;
use crate::tally::System;
use crate::{Plan, Report, Status};

pub(crate) const SILENT: &str = "ETW delivers nothing: our own test event never came out of the session";
const MAX_QUEUED: usize = 1 << 17;
const TEST_EVERY: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(10);
/// Time alone would not do, since this thread may have spent it on hashing files.
const LEAST_TESTS: u32 = 3;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(30);
/// A rundown adds to the load that caused the loss.
const PAUSE_AFTER_LOSS: Duration = Duration::from_secs(2);
/// Buffers are handed over once a second, so reports stay this far behind if nothing newer has come.
const DELAY: Duration = Duration::from_secs(3);

/// What a session is to deliver besides processes, threads and images.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Needs {
    pub samples: bool,
    /// The samples' stacks, and file and network events.
    pub details: bool,
    /// With the keywords of each.
    pub providers: BTreeMap<Guid, u64>,
}

/// What Windows has refused of a session that works otherwise.
#[derive(Debug, Clone, Default)]
pub(crate) struct Refusals {
    /// File and network events.
    pub activity: bool,
    /// With the reason for each.
    pub providers: BTreeMap<Guid, String>,
}

/// The calls into Windows. Dropping it ends the session. An error is a reason that users will read.
pub(crate) trait Session: Sized {
    fn open(queue: &Queue) -> Result<Self, String>;
    fn configure(&mut self, needs: &Needs) -> Result<Refusals, String>;
    /// Writes a test event, and has all that is buffered handed over.
    fn test(&mut self);
    fn is_test(&self, what: &What) -> bool;
    /// All the events and buffers that it has dropped.
    fn lost(&mut self) -> Result<u64, String>;
}

/// From the thread that ETW calls. What finds no room is counted.
#[derive(Debug, Clone, Default)]
pub(crate) struct Queue(Arc<Mutex<(Vec<Event>, u64)>>);

impl Queue {
    pub(crate) fn push(&self, event: Event) {
        let (events, dropped) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if events.len() < MAX_QUEUED { events.push(event) } else { *dropped += 1 }
    }

    pub(crate) fn take(&self) -> (Vec<Event>, u64) {
        std::mem::take(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

#[derive(Debug)]
struct Running<S> {
    session: S,
    queue: Queue,
    needs: Needs,
    /// When the first test event was written that has not come back, and how many have been since.
    unanswered: Option<(Duration, u32)>,
    next_test: Duration,
    is_proven: bool,
}

#[derive(Debug)]
pub(crate) struct Engine<S> {
    observer: Observer,
    running: Option<Running<S>>,
    next_session: Duration,
    failure: Option<String>,
    refusals: Refusals,
    /// Someone has yet to hear of the plan's first status, which waits for a session to prove itself or fail.
    is_settling: bool,
    told: Option<Status>,
    /// The time up to which events have come.
    heard_until: Duration,
}

impl<S: Session> Engine<S> {
    /// With an `ancestor`, only the processes that it starts count, and their descendants.
    pub(crate) fn new(shelf: Shelf, ancestor: Option<u32>) -> Self {
        Self {
            observer: Observer::new(Modules::new(shelf, None), Processes::new(ancestor), ancestor.is_some()),
            running: None,
            next_session: Duration::ZERO,
            failure: None,
            refusals: Refusals::default(),
            is_settling: true,
            told: None,
            heard_until: Duration::ZERO,
        }
    }

    pub(crate) fn apply(&mut self, plan: Plan, now: Moment) {
        self.drain(now);
        self.observer.apply(plan, now.steady);
        self.is_settling = self.needs().is_some();
        (self.running, self.next_session, self.failure, self.told) = (None, now.steady, None, None);
    }

    pub(crate) fn hold(&mut self, holds: Vec<(ArtifactId, Duration)>, now: Moment) {
        for (artifact, time) in holds {
            self.observer.captures.hold(artifact, now.steady.saturating_add(time));
        }
    }

    /// To be called several times a second.
    pub(crate) fn step(&mut self, now: Moment) {
        self.drain(now);
        if let Err(why) = self.tend(now.steady) {
            if self.failure.as_ref() != Some(&why) {
                tracing::error!("nothing can be watched: {why}");
            }
            self.close(now.steady + PAUSE_AFTER_FAILURE);
            (self.failure, self.is_settling) = (Some(why), false);
        }
    }

    /// Asks for all that has happened until now. [`Self::has_caught_up`] says when it has come.
    pub(crate) fn catch_up(&mut self) {
        self.running.iter_mut().for_each(|running| running.session.test());
    }

    pub(crate) fn has_caught_up(&self, with: Duration) -> bool {
        self.running.is_none() || self.heard_until >= with
    }

    pub(crate) fn report(&mut self, now: Moment, last: bool) -> Report {
        self.step(now);
        self.heard_until =
            self.heard_until.max(now.steady.saturating_sub(if last { Duration::ZERO } else { DELAY }));
        self.observer.captures.all().for_each(|capture| capture.is_partial |= self.refusals.activity);
        let behind = now.steady.saturating_sub(self.heard_until);
        let mut report =
            self.observer.report(Moment { wall: now.wall.minus(behind), steady: now.steady - behind }, last);
        // A watch that heard nothing is no watch.
        if self.failure.is_some() {
            report.watched.silences.clear();
        }
        if last {
            self.running = None;
        } else if !self.is_settling {
            let status = Some(self.status());
            report.status = status.clone().filter(|_| self.told != status);
            self.told = status;
        }
        report
    }

    fn status(&self) -> Status {
        let mut status = self.observer.status(self.failure.as_deref());
        for (beacon, status) in self.observer.plan.beacons.iter().zip(&mut status.beacons) {
            if let Some(Ok(marker)) = Marker::of(&beacon.function)
                && let Some(why) = self.refusals.providers.get(&marker.provider)
            {
                *status = self.observer.modules.status(beacon, Some(why));
            }
        }
        status
    }

    fn close(&mut self, next_session: Duration) {
        (self.running, self.next_session) = (None, next_session);
        self.observer.processes.forget();
    }

    fn drain(&mut self, now: Moment) {
        let Some(running) = &mut self.running else { return };
        let (events, mut lost) = running.queue.take();
        // If this fails, so will the next test.
        let dropped_by_etw = running.session.lost().unwrap_or(0);
        let noticed = events.iter().filter(|event| event.what == What::Lost).count() as u64;
        // Our queue drops only what comes after all that it holds. Where ETW's loss falls is not known, and an
        // event after it might be put down to a process or an image that has gone.
        if dropped_by_etw.max(noticed) > 0 {
            lost += dropped_by_etw.max(noticed) + events.len() as u64 - noticed;
        } else {
            for event in &events {
                if running.session.is_test(&event.what) {
                    (running.unanswered, running.is_proven) = (None, true);
                    (self.failure, self.is_settling) = (None, false);
                }
                self.observer.take(event, now);
                self.heard_until = self.heard_until.max(event.at);
            }
        }
        if lost > 0 {
            tracing::warn!(events = lost, "ETW has dropped events; starting a new session");
            self.observer.lost += lost;
            self.close(now.steady + PAUSE_AFTER_LOSS);
        }
    }

    fn tend(&mut self, now: Duration) -> Result<(), String> {
        let Some(needs) = self.needs() else { return Ok(()) };
        let running = match &mut self.running {
            Some(running) => running,
            None if now < self.next_session => return Ok(()),
            none => {
                let queue = Queue::default();
                let (session, needs) = (S::open(&queue)?, Needs::default());
                none.insert(Running {
                    session,
                    queue,
                    needs,
                    unanswered: None,
                    next_test: now,
                    is_proven: false,
                })
            }
        };
        if running.needs != needs {
            self.refusals = running.session.configure(&needs)?;
            running.needs = needs;
        }
        // The first test events may have been written before the reader was listening.
        if now >= running.next_test || !running.is_proven {
            running.session.test();
            running.next_test = now + TEST_EVERY;
            running.unanswered.get_or_insert((now, 0)).1 += 1;
        }
        if running.unanswered.is_some_and(|(since, tests)| now >= since + PATIENCE && tests >= LEAST_TESTS) {
            let stopped = "ETW has stopped delivering; another program may have ended our session";
            return Err(if running.is_proven { stopped } else { SILENT }.to_owned());
        }
        Ok(())
    }

    /// `None` if the plan has nothing for this host, which then runs no session.
    fn needs(&mut self) -> Option<Needs> {
        let Observer { plan, modules, captures, hears_all, .. } = &mut self.observer;
        let mut beacons = plan.beacons.iter().filter(|beacon| System::Windows.can_watch(beacon)).peekable();
        let has_captures = plan.captured.iter().any(|selector| System::Windows.misfit(selector).is_none());
        if beacons.peek().is_none() && !has_captures {
            return None;
        }
        let mut providers = BTreeMap::new();
        for marker in beacons.filter_map(|beacon| Marker::of(&beacon.function)?.ok()) {
            *providers.entry(marker.provider).or_default() |= marker.keywords;
        }
        let details = captures.all().len() > 0 || (*hears_all && has_captures);
        let mut triggers = modules.watches().flat_map(|watch| &watch.triggers);
        let samples = details || triggers.any(|(_, trigger)| matches!(trigger, Ok(Trigger::Sample(_))));
        Some(Needs { samples, details, providers })
    }
}
