//! The bookkeeping: hands out counters, and turns them into reports. Time is an argument.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use execproof_evidence::beacon::batch::{Moment, Reading, TracedEvent};
use execproof_evidence::beacon::function::Function;
use execproof_evidence::beacon::{Kind, Source};
use execproof_evidence::{ArtifactId, Digest};

use super::pages::{COUNTERS_PER_PAGE, Page, Purpose};
use super::status::Findings;
use super::survey::{Finding, Survey, applies_here, fits};
use super::traces::Traces;
use super::wire::{self, Answer, Hook};
use crate::vigil::{Calendar, Vigil};
use crate::{Audience, Bucket, Plan, Report, Selector, Status, Subject, Watched};

/// One for each watched file and user. Beyond these, the page that has been idle longest is given up.
const MAX_PAGES: usize = 512;
const MAX_PAGES_PER_USER: usize = 128;
/// For one reading, however large the plan's burst is.
const MAX_EVENTS: u64 = 65_536;

pub(super) type Pages = HashMap<(Digest, u32), Page>;

#[derive(Debug)]
pub(super) struct Book {
    plan: Arc<Plan>,
    pages: Pages,
    accounts: HashMap<(Digest, Function), Account>,
    traces: Traces,
    findings: Findings,
    /// The files that the plan names have been read, so its status can be told.
    settled: bool,
    status_is_stale: bool,
    status: Option<Status>,
    calendar: Calendar,
    collected_at: Moment,
    reported_at: Duration,
    pub has_hooked: bool,
}

#[derive(Debug)]
struct Account {
    armed_at: Duration,
    /// Since the last report.
    hits: u64,
    bucket: Bucket,
    vigil: Vigil,
}

impl Book {
    pub(super) fn new(audience: Audience, library: PathBuf, now: Moment) -> Self {
        Self {
            plan: Arc::default(),
            pages: HashMap::new(),
            accounts: HashMap::new(),
            traces: Traces::default(),
            findings: Findings::new(audience, library),
            settled: false,
            status_is_stale: false,
            status: None,
            calendar: Calendar::default(),
            collected_at: now,
            reported_at: now.steady,
            has_hooked: false,
        }
    }

    pub(super) fn plan(&self) -> Arc<Plan> {
        self.plan.clone()
    }

    /// Running processes go on counting what both plans want. What is new is hooked only in images that load later.
    pub(super) fn apply(&mut self, plan: Arc<Plan>, now: Moment) {
        self.collect(now);
        self.pages.retain(|&(digest, _), page| {
            let (path, earlier) = (&page.path, &page.selectors);
            let selects =
                |selector: &Selector| earlier.contains(selector) || fits(selector, path, Some(digest));
            let beacons =
                plan.beacons.iter().filter(|beacon| applies_here(beacon) && selects(&beacon.selector));
            let (mut selectors, mut functions) = (Vec::new(), HashSet::new());
            for beacon in beacons {
                functions.insert(&beacon.function);
                add_new(&mut selectors, &beacon.selector);
            }
            let captured = Vec::from_iter(plan.captured.iter().filter(|selector| selects(selector)));
            captured.iter().for_each(|selector| add_new(&mut selectors, selector));
            page.selectors = selectors;
            for counter in &mut page.counters {
                let wanted = match &counter.purpose {
                    Purpose::Beacon(function) => functions.contains(function),
                    Purpose::Trace(_) => !captured.is_empty(),
                };
                counter.wanted_since = wanted.then(|| counter.wanted_since.unwrap_or(now.steady));
            }
            page.counters.iter().any(|counter| counter.wanted_since.is_some())
        });
        self.calendar.restart(plan.window, now.steady);
        self.findings.clear();
        (self.plan, self.settled, self.status) = (plan, false, None);
    }

    pub(super) fn settle(&mut self, plan: Arc<Plan>, findings: Vec<Finding>) {
        if Arc::ptr_eq(&plan, &self.plan) {
            findings.iter().for_each(|finding| _ = self.findings.add(finding));
            (self.settled, self.status_is_stale) = (true, true);
        }
    }

    pub(super) fn hold(&mut self, holds: Vec<(ArtifactId, Duration)>, now: Moment) {
        holds
            .into_iter()
            .for_each(|(artifact, time)| self.traces.hold(artifact, now.steady.saturating_add(time)));
    }

    /// Gives a process its counters. `None` if `plan`, which the survey was made for, is no longer in force.
    pub(super) fn enrol(
        &mut self,
        plan: &Arc<Plan>,
        user: u32,
        survey: Survey,
        now: Moment,
    ) -> Option<Answer> {
        if !Arc::ptr_eq(plan, &self.plan) {
            return None;
        }
        for finding in &survey.findings {
            self.status_is_stale |= self.findings.add(finding);
        }
        let (mut answer, mut problem) = (Answer::default(), None);
        for wish in survey.wishes {
            let finding = &survey.findings[wish.finding];
            let mut hook = || {
                let page = self.page(finding, user, now)?;
                let counter = page.counter(wish.purpose.clone(), caveat(finding, &wish.purpose), now.steady);
                let counter =
                    counter.ok_or_else(|| format!("it has over {COUNTERS_PER_PAGE} watched functions"))?;
                let known = answer.pages.iter().position(|(id, _)| *id == page.id);
                if known.is_none() && answer.pages.len() == wire::MAX_PAGES {
                    return Err(format!("its process has over {} watched files", wire::MAX_PAGES));
                }
                answer.pages.extend(known.is_none().then(|| (page.id, page.descriptor.clone())));
                let page = known.unwrap_or(answer.pages.len() - 1);
                Ok(Hook { pointer: wish.pointer, function: wish.function, page, counter })
            };
            match hook() {
                Ok(hook) => answer.hooks.push(hook),
                Err(why) => problem = Some((&finding.path, why)),
            }
        }
        if let Some((path, why)) = problem {
            tracing::warn!(?path, "some calls of a file will not be counted: {why}");
        }
        Some(answer)
    }

    fn page(&mut self, finding: &Finding, user: u32, now: Moment) -> Result<&mut Page, String> {
        let key = (finding.digest.ok_or("it cannot be hashed")?, user);
        if !self.pages.contains_key(&key) {
            self.make_room(user, now);
        }
        let page = match self.pages.entry(key) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(
                Page::new(finding.path.clone(), now.steady)
                    .map_err(|error| format!("no shared memory: {error}"))?,
            ),
        };
        page.path.clone_from(&finding.path);
        page.used_at = now.steady;
        finding.selectors.iter().for_each(|selector| add_new(&mut page.selectors, selector));
        Ok(page)
    }

    fn make_room(&mut self, user: u32, now: Moment) {
        let own = self.pages.keys().filter(|key| key.1 == user).count() >= MAX_PAGES_PER_USER;
        if own || self.pages.len() >= MAX_PAGES {
            self.collect(now);
            let candidates = self.pages.iter().filter(|(key, _)| !own || key.1 == user);
            let idlest = candidates.min_by_key(|(_, page)| page.used_at).map(|(key, _)| *key);
            if let Some(page) = idlest.and_then(|key| self.pages.remove(&key)) {
                tracing::warn!(path = ?page.path, "too many files are watched, so the running processes of this one are not");
                self.status_is_stale = true;
            }
        }
    }

    /// Takes in all that has been counted.
    fn collect(&mut self, now: Moment) {
        let since = std::mem::replace(&mut self.collected_at, now);
        for (&(digest, _), page) in &mut self.pages {
            self.status_is_stale |= page.read(now.steady, |counter, calls| {
                self.has_hooked = true;
                let Some(armed_at) = counter.wanted_since else { return };
                match &counter.purpose {
                    Purpose::Trace(call) => self.traces.add(ArtifactId(digest), *call, calls, since),
                    Purpose::Beacon(function) => {
                        let new = || Account {
                            armed_at,
                            hits: 0,
                            bucket: Bucket::default(),
                            vigil: Vigil::default(),
                        };
                        let account = self.accounts.entry((digest, function.clone())).or_insert_with(new);
                        account.armed_at = account.armed_at.min(armed_at);
                        account.hits += calls;
                    }
                }
            });
        }
    }

    /// All that happened since the last report. With `last`, everything ends.
    pub(super) fn report(&mut self, now: Moment, last: bool) -> Report {
        self.collect(now);
        if last {
            self.pages.clear();
        }
        let since = std::mem::replace(&mut self.reported_at, now.steady);
        let silences_end = self.calendar.take_turn(now.steady) || last;
        let (mut sightings, mut watched, mut live) = (Vec::new(), Watched::default(), HashSet::new());
        for ((digest, _), page) in &self.pages {
            for counter in page.counters.iter().filter(|counter| counter.wanted_since.is_some()) {
                if let Purpose::Beacon(function) = &counter.purpose {
                    live.insert((digest, function));
                }
            }
        }
        self.accounts.retain(|(digest, function), account| {
            let ended = !live.contains(&(digest, function));
            let subject = Subject {
                artifact: ArtifactId(*digest),
                function: function.clone(),
                binary_digest: *digest,
                source: Source::DyldInterpose,
                kind: Kind::InterposedCall,
            };
            let has_news = account.hits > 0 || ended;
            let reading = account.take_reading(since.max(account.armed_at)..now.steady, &self.plan, ended);
            account.vigil.note(&reading);
            if silences_end || ended {
                watched.silences.extend(account.vigil.close(&subject, Some(account.armed_at), now.steady));
            }
            sightings.extend(has_news.then_some((subject, reading)));
            !ended
        });
        if silences_end {
            watched.unwatched = self.findings.unwatched();
        }
        let captures = self.traces.take(if last { Duration::ZERO } else { self.plan.capture_length }, now);
        let status = if last { None } else { self.changed_status() };
        if last {
            // Requests that are still under way find nothing to watch.
            self.plan = Arc::default();
        }
        Report { now, sightings, status, captures, aliases: BTreeMap::new(), watched }
    }

    fn changed_status(&mut self) -> Option<Status> {
        if !self.settled || !std::mem::take(&mut self.status_is_stale) {
            return None;
        }
        let status = Some(self.findings.status(&self.plan, &self.pages));
        (std::mem::replace(&mut self.status, status) != self.status).then(|| self.status.clone()).flatten()
    }
}

impl Account {
    /// A counter has no times, so the first event opens the period and the others close it.
    fn take_reading(&mut self, period: std::ops::Range<Duration>, plan: &Plan, ended: bool) -> Reading {
        let hits = std::mem::take(&mut self.hits);
        let admitted = self.bucket.admit(hits.min(MAX_EVENTS), plan, period.end);
        let event = |index| TracedEvent {
            at: if index == 0 { period.start } else { period.end },
            nonce: fastrand::u128(..).to_le_bytes(),
        };
        Reading {
            since: period.start,
            events: (0..admitted).map(event).collect(),
            unadmitted: hits - admitted,
            // A process may have run without the interposer, or have called by a way that it does not see.
            missed: true,
            ended,
            ..Reading::default()
        }
    }
}

fn caveat(finding: &Finding, purpose: &Purpose) -> &'static str {
    let is_it = |function| matches!(purpose, Purpose::Beacon(own) if own == function);
    let target = finding.functions.iter().find(|(function, _)| is_it(function));
    target.and_then(|(_, target)| target.as_ref().ok()).map_or("", |target| target.caveat())
}

fn add_new(selectors: &mut Vec<Selector>, selector: &Selector) {
    if !selectors.contains(selector) {
        selectors.push(selector.clone());
    }
}
