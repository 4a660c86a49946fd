//! The tracer's one thread of control. It never waits on a file or a reader, so it can always take a probe off.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::time::Duration;

use execproof_evidence::ArtifactId;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::capture::{self, Captures};
use super::containers::{self, Containers};
use super::file::{FileId, LEASE_SIGNAL};
use super::findings::Findings;
use super::host::{self, Host};
use super::kernel::{CellKey, Kernel, Notice, ProbeId, Scope};
use super::ledger::Ledger;
use super::probes::Probes;
use super::worker::{Inbox, Mailbox};
use super::{clock, links};
use crate::vigil::Calendar;
use crate::{Audience, Mode, Options, Plan, Report, Status, Watched};

/// How long a stop waits for a runtime to name the containers whose hits are held.
const NAMING_PATIENCE: Duration = Duration::from_secs(3);

pub(super) type Reply = Box<dyn FnOnce(Report) + Send>;
type Fallible = Result<(), Box<dyn std::error::Error>>;

pub(super) enum Message {
    Apply(Plan),
    Read(Reply),
    /// Take every probe off, send a last report, and end.
    Stop(Reply),
    Launcher(u32, mpsc::Sender<Result<(), String>>),
    Host(host::Answer),
    Containers(containers::Answer),
    Capture(capture::Answer),
    Hold(Vec<(ArtifactId, Duration)>),
    Closed(Vec<ProbeId>),
}

pub(super) struct Engine {
    audience: Audience,
    kernel: Kernel,
    ledger: Ledger,
    probes: Probes,
    host: Host,
    containers: Containers,
    captures: Captures,
    plan: Plan,
    findings: Findings,
    calendar: Calendar,
    /// `findings` must be gathered again.
    outdated: bool,
    /// Every beacon of this plan has been tried.
    settled: bool,
    status_outdated: bool,
    rationed: usize,
    last_status: Option<Status>,
    new_aliases: BTreeMap<ArtifactId, BTreeSet<String>>,
    /// With the time after which held hits are waited for no longer.
    stop_asked: Option<(Reply, Duration)>,
    stopping: Option<Reply>,
    inbox: Inbox<Message>,
    mailbox: Mailbox<Message>,
    lease_signals: UnixStream,
    lease_handler: signal_hook::SigId,
    mounts: File,
}

impl Engine {
    pub(super) fn new(
        options: &Options,
        kernel: Kernel,
        inbox: Inbox<Message>,
        mailbox: Mailbox<Message>,
    ) -> io::Result<Self> {
        let (lease_signals, signal_writer) = UnixStream::pair()?;
        lease_signals.set_nonblocking(true)?;
        Ok(Self {
            audience: options.audience,
            kernel,
            ledger: Ledger::default(),
            probes: Probes::new(options.placement),
            containers: Containers::new(options, mailbox.of(Message::Containers)),
            captures: Captures::new(options, mailbox.of(Message::Capture)),
            host: Host::new(options, mailbox.of(Message::Host))?,
            plan: Plan::default(),
            findings: Findings::default(),
            calendar: Calendar::default(),
            outdated: false,
            settled: true,
            status_outdated: false,
            rationed: 0,
            last_status: None,
            new_aliases: BTreeMap::new(),
            stop_asked: None,
            stopping: None,
            inbox,
            mailbox,
            mounts: File::open("/proc/self/mountinfo")?,
            lease_signals,
            lease_handler: signal_hook::low_level::pipe::register(LEASE_SIGNAL, signal_writer)?,
        })
    }

    /// Runs until it is stopped or the kernel fails it. Either way no probe is left behind.
    pub(super) fn run(mut self) {
        self.ledger.take(clock::steady(), false);
        if let Err(error) = self.serve() {
            tracing::error!(error = super::kernel::describe(&*error), "the tracer failed");
        }
        signal_hook::low_level::unregister(self.lease_handler);
    }

    fn serve(&mut self) -> Fallible {
        loop {
            self.wait()?;
            self.ledger.drain_events(&mut self.kernel);
            self.read_notices();
            for message in self.inbox.take() {
                self.handle(message)?;
            }
            self.work()?;
            if let Some((reply, _)) =
                self.stop_asked.take_if(|(_, at)| !self.ledger.holds_hits() || clock::steady() >= *at)
            {
                (self.stopping, self.outdated) = (Some(reply), true);
                self.captures.finish();
            }
            if let Some(reply) = self
                .stopping
                .take_if(|_| !self.outdated && self.probes.is_empty() && !self.captures.is_busy())
            {
                reply(self.report()?);
                return Ok(());
            }
        }
    }

    fn wait(&mut self) -> Fallible {
        let deadline = if self.probes.has_queue() || self.outdated {
            Some(Duration::ZERO)
        } else {
            self.host
                .deadline()
                .into_iter()
                .chain(self.containers.deadline())
                .chain(self.probes.deadline())
                .chain(self.stop_asked.as_ref().map(|(_, at)| *at))
                .min()
        };
        let timeout = deadline
            .map(|deadline| Timespec::try_from(deadline.saturating_sub(clock::steady())))
            .transpose()?;
        let readable = [self.inbox.as_fd(), self.lease_signals.as_fd()]
            .into_iter()
            .chain(self.kernel.fds())
            .chain(self.host.fds());
        let mut fds = vec![PollFd::new(&self.mounts, PollFlags::PRI)];
        fds.extend(readable.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)));
        match poll(&mut fds, timeout.as_ref()) {
            Ok(_) if !fds[0].revents().is_empty() => {
                self.host.mounts_changed();
                self.containers.mounts_changed();
            }
            Ok(_) | Err(rustix::io::Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    fn read_notices(&mut self) {
        let mut alarmed = HashSet::new();
        for notice in self.kernel.take_notices() {
            match notice {
                Notice::Alarm(cell) if alarmed.insert(cell) => self.ledger.read_cell(cell, &self.kernel),
                Notice::Alarm(_) => {}
                Notice::CgroupSeen(id, path) => self.containers.cgroup_seen(id, path),
                Notice::CgroupRemoved(id) => {
                    self.kernel
                        .removed_cgroups()
                        .into_iter()
                        .chain([id])
                        .for_each(|id| self.containers.cgroup_ended(id));
                }
            }
        }
    }

    fn handle(&mut self, message: Message) -> Fallible {
        match message {
            Message::Apply(plan) => {
                self.kernel.set_rate(plan.event_burst, plan.events_per_second)?;
                self.host.apply(&plan);
                self.containers.apply(&plan)?;
                self.captures.apply(&plan, &self.kernel)?;
                self.probes.apply(&plan);
                self.calendar.restart(plan.window, clock::steady());
                // A command that is counted exactly has no use for the figure, and should start at once.
                if plan
                    .beacons
                    .iter()
                    .any(|beacon| self.audience == Audience::Host || beacon.mode == Mode::Budget)
                {
                    self.probes.calibrate(&mut self.kernel);
                }
                // A plan that replaces one still being resumed inherits its doubt.
                let resumed = plan.resumed || (self.plan.resumed && !self.settled);
                (self.plan, self.settled, self.outdated) = (Plan { resumed, ..plan }, false, true);
            }
            Message::Read(reply) => reply(self.report()?),
            Message::Stop(reply) => self.stop_asked = Some((reply, clock::steady() + NAMING_PATIENCE)),
            Message::Launcher(thread, done) => {
                let _ = done.send(self.kernel.set_launcher(thread).map_err(|error| error.to_string()));
            }
            Message::Host(answer) => {
                self.host.accept(answer, &self.probes);
                self.outdated = true;
            }
            Message::Containers(answer) => self.outdated |= self.containers.accept(answer),
            Message::Capture(answer) => {
                self.captures.accept(answer);
                self.status_outdated = true;
            }
            Message::Hold(holds) => self.captures.hold(holds, &self.kernel)?,
            Message::Closed(ids) => {
                self.probes.closed(&ids, &mut self.kernel, &mut self.ledger)?;
                self.outdated |= self.probes.has_new_room();
                self.status_outdated = true;
            }
        }
        Ok(())
    }

    fn work(&mut self) -> Fallible {
        if (&self.lease_signals).read(&mut [0; 256]).is_ok() {
            for file in self.probes.files_awaited_by_writers() {
                self.invalidate(file, true);
            }
        }
        if std::mem::take(&mut self.outdated) {
            self.findings = Findings::default();
            if self.stopping.is_none() {
                self.host.report(&mut self.findings);
                self.containers.report(&mut self.findings);
                self.captures.consider(
                    self.host.candidates().chain(self.containers.candidates()).collect(),
                    !self.settled,
                );
                self.new_aliases.extend(self.findings.aliases.clone());
            }
            let armed = self.probes.reconcile(&self.findings.wants, &mut self.kernel, &mut self.ledger)?;
            self.note_armed(armed, clock::steady());
            self.status_outdated = true;
        }
        self.probes.keep_to_budget(&mut self.ledger);
        let (ids, links): (Vec<_>, Vec<_>) = self.probes.take_links_to_close().into_iter().unzip();
        if !ids.is_empty() {
            let mailbox = self.mailbox.clone();
            links::close(links, move || mailbox.send(Message::Closed(ids)));
        }
        if self.probes.has_queue() {
            self.attach_some();
        }
        self.host.work();
        self.host.take_started().into_iter().for_each(|file| self.captures.started(file));
        if !self.outdated {
            self.containers.work(&mut self.kernel, &mut self.ledger)?;
        }
        self.settled |= !self.outdated
            && !self.host.is_busy()
            && !self.containers.is_busy()
            && !self.captures.is_busy()
            && self.probes.is_settled();
        Ok(())
    }

    fn attach_some(&mut self) {
        let began = clock::steady();
        let turn = self.probes.attach_some(&mut self.kernel);
        self.note_armed(turn.armed, began);
        for file in turn.changed {
            self.invalidate(file, false);
        }
        self.status_outdated = true;
    }

    /// Works out whether calls may have come before these probes.
    fn note_armed(&mut self, armed: Vec<(CellKey, FileId)>, at: Duration) {
        for (cell, file) in armed {
            self.ledger.note_armed(cell, at);
            let missed = match self.audience {
                // The command starts once the plan has settled, so only a later probe can be late.
                Audience::Launched => self.settled,
                Audience::Host if self.plan.resumed && !self.settled => true,
                Audience::Host if cell.scope == Scope::ANYONE => self.host.may_have_run(file),
                Audience::Host => {
                    self.containers.note_armed(cell);
                    false
                }
            };
            if missed {
                self.ledger.note_missed(cell);
            }
        }
    }

    fn invalidate(&mut self, file: FileId, by_writer: bool) {
        self.host.invalidate(file, by_writer);
        self.containers.invalidate(file);
        self.outdated = true;
    }

    fn report(&mut self) -> Result<Report, Box<dyn std::error::Error>> {
        self.ledger.read_totals(&mut self.kernel)?;
        let now = clock::now();
        self.probes.account_for_time_off(&mut self.ledger, now.steady);
        let rationed = self.probes.rationed();
        self.status_outdated |= std::mem::replace(&mut self.rationed, rationed) != rationed;
        let mut status = None;
        if self.settled
            && !self.outdated
            && self.stopping.is_none()
            && std::mem::take(&mut self.status_outdated)
        {
            let beacons = self.findings.statuses(&self.plan.beacons, &self.probes);
            status = Some(Status {
                version: self.plan.version,
                beacons,
                capture_failure: self.captures.failure(),
            })
            .filter(|new| self.last_status.as_ref() != Some(new));
            self.last_status = status.clone().or(self.last_status.take());
        }
        let due = self.settled && self.calendar.take_turn(now.steady);
        let (sightings, silences) = self.ledger.take(now.steady, due);
        let unwatched = if due { self.findings.unwatched.clone() } else { BTreeSet::new() };
        Ok(Report {
            now,
            sightings,
            watched: Watched { silences, unwatched },
            status,
            captures: self.captures.take_results(),
            aliases: std::mem::take(&mut self.new_aliases),
        })
    }
}
