//! Captures for execution evidence: short traces of which syscall families an artifact uses, and
//! where its CPU time goes. They run on a thread of their own, and between them nothing is attached.

mod allowance;
mod candidates;
mod handle;
mod hooks;
mod recording;
mod schedule;
mod spaces;
mod syscalls;

use std::io;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use aya::Ebpf;
use execproof_evidence::ArtifactId;
use execproof_evidence::beacon::batch::Moment;
use execproof_evidence::execution::{Capture, Family, TraceSource};

use self::allowance::Allowance;
pub(super) use self::candidates::Candidate;
use self::candidates::{Candidates, Ready};
pub(super) use self::handle::Captures;
use self::hooks::{Fallible, Hooks};
use self::recording::{Origin, Recording};
use self::schedule::Schedule;
use self::spaces::Spaces;
use super::clock;
use super::file::{FileId, Stamp};
use super::kernel::{Kernel, describe};
use super::worker::{Mailbox, Worker};
use crate::{Audience, Captured, Options};

/// Samples per second of CPU time. Primes, so as not to keep step with a workload's own timers.
const FLEET_FREQUENCY: u64 = 199;
const COMMAND_FREQUENCY: u64 = 997;
const TICK: Duration = Duration::from_millis(50);
/// Captures that run together share the cost of the hooks.
const MAX_AT_ONCE: usize = 16;
/// Until the rate limiter has had its say about a capture, and after a failure.
const HOLD_AFTERWARDS: Duration = Duration::from_secs(60);

/// Whether the programs for a capture load. None is attached.
pub(super) fn try_hooks(kernel: &Kernel) -> Result<(), String> {
    Hooks::load(kernel.programs(), FLEET_FREQUENCY, None).map(drop).map_err(|error| describe(&*error))
}

#[derive(Debug)]
enum Order {
    /// How long a capture lasts, and what may be captured. With `spread`, what is running already
    /// waits for a random time, so that a fleet does not start as one.
    Consider {
        length: Duration,
        candidates: Vec<Candidate>,
        spread: bool,
    },
    Started(FileId),
    Hold(ArtifactId, Duration),
    /// Answered with [`Answer::Ready`] once all earlier orders have been acted on.
    Confirm,
    /// Ends every capture. Answered with [`Answer::Finished`] after their results.
    Finish,
}

#[derive(Debug)]
pub(super) enum Answer {
    Captured(Captured),
    Failed(String),
    Ready,
    Finished,
}

/// Starts the thread. It ends when the sender is dropped.
fn start(
    options: &Options,
    programs: Arc<Mutex<Ebpf>>,
    engine: Mailbox<Answer>,
) -> io::Result<mpsc::Sender<Order>> {
    let (sender, orders) = mpsc::channel();
    let capturer = Capturer {
        audience: options.audience,
        host_root: options.host_root.clone(),
        programs,
        hooks: None,
        spaces: None,
        length: Duration::ZERO,
        candidates: Candidates::default(),
        schedule: Schedule::default(),
        running: Vec::new(),
        captures_made: 0,
        namer: Worker::start("name", true)?,
        engine,
    };
    std::thread::Builder::new().name("capture".to_owned()).spawn(move || capturer.run(&orders))?;
    Ok(sender)
}

struct Running {
    number: u32,
    subject: Ready,
    start: Moment,
    recording: Recording,
    rationed: bool,
}

struct Capturer {
    audience: Audience,
    host_root: PathBuf,
    programs: Arc<Mutex<Ebpf>>,
    /// Loaded for the first capture.
    hooks: Option<Hooks>,
    spaces: Option<Spaces>,
    length: Duration,
    candidates: Candidates,
    schedule: Schedule,
    running: Vec<Running>,
    captures_made: u32,
    namer: Worker,
    engine: Mailbox<Answer>,
}

impl Capturer {
    fn run(mut self, orders: &mpsc::Receiver<Order>) {
        let mut pause = Duration::MAX;
        loop {
            let first = match orders.recv_timeout(pause) {
                Err(RecvTimeoutError::Disconnected) => return,
                received => received.ok(),
            };
            let now = clock::steady();
            self.schedule.advance(now, !self.running.is_empty());
            let closing: Vec<Order> = first
                .into_iter()
                .chain(orders.try_iter())
                .filter_map(|order| self.obey(order, now))
                .collect();
            let finish = closing.iter().any(|order| matches!(order, Order::Finish));
            if let Err(error) = self.work(finish) {
                // Dropping the hooks detaches them, and they cannot be loaded twice.
                self.tell(Answer::Failed(format!("cannot take traces: {}", describe(&*error))));
                return;
            }
            for order in closing {
                let (engine, answer) = (
                    self.engine.clone(),
                    if matches!(order, Order::Finish) { Answer::Finished } else { Answer::Ready },
                );
                self.namer.run(move || engine.send(answer));
            }
            if finish {
                return;
            }
            pause = self.pause();
        }
    }

    /// Gives back the orders that are answered after the work.
    fn obey(&mut self, order: Order, now: Duration) -> Option<Order> {
        match order {
            Order::Consider { length, candidates, spread } => {
                self.length = length;
                self.candidates.replace(
                    candidates,
                    now + if spread { length.mul_f64(fastrand::f64()) } else { Duration::ZERO },
                );
                if self.audience == Audience::Launched {
                    self.candidates.assume_all_started();
                }
            }
            Order::Started(file) => self.candidates.started(file),
            Order::Hold(artifact, time) => self.schedule.hold(artifact, now + time),
            Order::Confirm | Order::Finish => return Some(order),
        }
        None
    }

    fn work(&mut self, finish: bool) -> Fallible {
        let now = clock::now();
        let over =
            |capture: &Running| finish || now.steady >= capture.start.steady.saturating_add(self.length);
        let ended: Vec<u32> =
            self.running.iter().filter(|capture| over(capture)).map(|capture| capture.number).collect();
        if let (Some(hooks), Some(spaces)) = (&mut self.hooks, &mut self.spaces) {
            let families: Vec<_> =
                ended.iter().map(|&number| hooks.remove(number)).collect::<Result<_, _>>()?;
            spaces.replay(
                || hooks.take_stacks(),
                |stack, mappings| {
                    self.running
                        .iter_mut()
                        .filter(|capture| capture.number == stack.target)
                        .for_each(|capture| capture.recording.add(stack, mappings));
                },
            );
            let ended: Vec<Running> =
                self.running.extract_if(.., |capture| ended.contains(&capture.number)).collect();
            for (capture, families) in ended.into_iter().zip(families) {
                let mut result = Capture::default();
                result.families.extend(families);
                let complete = [Family::Filesystem, Family::Network]
                    .iter()
                    .all(|family| result.families.contains(family));
                result.syscalls_rationed = capture.rationed && !complete;
                self.conclude(capture, result, now.steady);
            }
        }
        if !finish && self.schedule.wait_for_room(self.length).is_zero() {
            let held = |artifact| {
                self.schedule.is_held(artifact)
                    || self.running.iter().any(|capture| capture.subject.artifact() == artifact)
            };
            for subject in self.candidates.ready(now.steady, MAX_AT_ONCE - self.running.len(), held) {
                self.begin(subject)?;
            }
        }
        self.candidates.let_starts_pass(now.steady);
        if let Some(hooks) = self.hooks.as_mut().filter(|_| self.spaces.is_some()) {
            let unwatched = hooks.adjust(now.steady)?;
            self.running
                .iter_mut()
                .for_each(|capture| capture.rationed |= unwatched.contains(&capture.number));
            self.spaces.take_if(|_| self.running.is_empty());
        }
        Ok(())
    }

    fn begin(&mut self, subject: Ready) -> Fallible {
        let (frequency, allowance) = match self.audience {
            Audience::Host => (FLEET_FREQUENCY, Some(Allowance::default())),
            Audience::Launched => (COMMAND_FREQUENCY, None),
        };
        let hooks = match &mut self.hooks {
            Some(hooks) => hooks,
            none => none.insert(Hooks::load(self.programs.clone(), frequency, allowance)?),
        };
        if self.spaces.is_none() {
            self.spaces = Some(Spaces::follow()?);
        }
        self.captures_made += 1;
        let (number, start) = (self.captures_made, clock::now());
        let origin = match &subject {
            Ready::Program(program) => {
                hooks.add_program(number, &program.file).map(|()| Origin::Host(self.host_root.clone()))
            }
            Ready::Image { scope, layers, .. } => {
                hooks.add_image(number, *scope).map(|()| Origin::Image(layers.clone()))
            }
        };
        tracing::debug!(artifact = %subject.artifact(), "starting a capture");
        self.running.push(Running {
            number,
            subject,
            start,
            recording: Recording::new(origin?),
            rationed: false,
        });
        Ok(())
    }

    fn conclude(
        &mut self,
        Running { subject, start, recording, .. }: Running,
        mut capture: Capture,
        end: Duration,
    ) {
        let artifact = subject.artifact();
        self.schedule.hold(artifact, end + HOLD_AFTERWARDS);
        // A program that was written to meanwhile may have run as other code than was hashed. Losing
        // its name changes the stamp too, but not the time of its content.
        if let Ready::Program(program) = &subject
            && !program.file.metadata().is_ok_and(|now| {
                Stamp::from(&now) == program.stamp || is_merely_unlinked(&now, program.stamp)
            })
        {
            return;
        }
        let window = start.wall..start.wall.plus(end.saturating_sub(start.steady));
        let engine = self.engine.clone();
        self.namer.run(move || {
            capture.samples = recording.into_samples();
            engine.send(Answer::Captured(Captured { artifact, source: TraceSource::Ebpf, window, capture }));
        });
    }

    fn pause(&self) -> Duration {
        let now = clock::steady();
        let room = Some(self.schedule.wait_for_room(self.length)).filter(|wait| !wait.is_zero());
        let due = self
            .schedule
            .next_release()
            .into_iter()
            .chain(self.candidates.next_look(now))
            .map(|at| at.saturating_sub(now));
        if self.running.is_empty() {
            due.chain(room).min().map_or(Duration::MAX, |pause| pause.max(TICK))
        } else {
            TICK
        }
    }

    fn tell(&self, answer: Answer) {
        self.engine.send(answer);
    }
}

fn is_merely_unlinked(now: &std::fs::Metadata, then: Stamp) -> bool {
    use std::os::unix::fs::MetadataExt;
    let modified_ns = i128::from(now.mtime()) * 1_000_000_000 + i128::from(now.mtime_nsec());
    now.nlink() == 0 && now.len() == then.size && modified_ns <= then.changed_ns
}
