//! The Windows tracer: a thread for [`crate::etw::live`], and the calls into ETW that it needs.

mod checkup;
mod consumer;
mod host;
mod session;

use std::io;
use std::process::{Child, Command};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use execproof_evidence::ArtifactId;

pub use self::checkup::checkup;
use self::session::Etw;
use crate::etw::live::Engine;
use crate::etw::shelf::Shelf;
use crate::{Audience, Options, Plan, Report, StartError};

const STEP: Duration = Duration::from_millis(200);
/// How long the end of a session waits for its last events.
const LAST_EVENTS: Duration = Duration::from_secs(5);

type Reply = Box<dyn FnOnce(Report) + Send>;

enum Message {
    Apply(Plan),
    Hold(Vec<(ArtifactId, Duration)>),
    Read(Reply),
    Stop(Reply),
}

/// Watches what its [`Plan`] names. Dropping it ends its session.
///
/// If the tracer has failed, a `reply` is dropped without being called.
#[derive(Debug)]
pub struct Tracer {
    messages: Sender<Message>,
    thread: Option<thread::JoinHandle<()>>,
}

/// Starts commands for a tracer whose audience is [`Audience::Launched`].
#[derive(Debug)]
pub struct Launcher(());

impl Tracer {
    /// Whether ETW works shows only later, in the status of each beacon.
    pub fn start(options: &Options) -> Result<Self, StartError> {
        host::enable_profiling().map_err(|cause| StartError::Failed { step: "use ETW", cause })?;
        session::reclaim_leftovers();
        let ancestor = (options.audience == Audience::Launched).then(std::process::id);
        if ancestor.is_some() {
            session::end_with_console();
        }
        let (messages, inbox) = mpsc::channel();
        let thread = thread::Builder::new().name("tracer".to_owned());
        let thread = thread.spawn(move || run(Engine::new(Shelf::default(), ancestor), &inbox));
        let thread = thread
            .map_err(|error| StartError::Failed { step: "start the tracer", cause: error.to_string() })?;
        Ok(Self { messages, thread: Some(thread) })
    }

    pub fn apply(&self, plan: Plan) {
        self.send(Message::Apply(plan));
    }

    /// Leaves these artifacts untraced for so long from now. It replaces any earlier hold on them.
    pub fn hold_captures(&self, holds: Vec<(ArtifactId, Duration)>) {
        self.send(Message::Hold(holds));
    }

    /// Asks for all that happened since the last report.
    pub fn read(&self, reply: impl FnOnce(Report) + Send + 'static) {
        self.send(Message::Read(Box::new(reply)));
    }

    /// Reports the last hits, and ends the session.
    pub fn stop(&self, reply: impl FnOnce(Report) + Send + 'static) {
        self.send(Message::Stop(Box::new(reply)));
    }

    pub fn launcher(&self) -> Launcher {
        Launcher(())
    }

    fn send(&self, message: Message) {
        // A thread that has ended drops the message, and with it any reply.
        let _ = self.messages.send(message);
    }
}

impl Drop for Tracer {
    /// It waits, since a session would outlive the process.
    fn drop(&mut self) {
        self.stop(drop);
        self.thread.take().map(thread::JoinHandle::join);
    }
}

impl Launcher {
    /// Starts `command`. ETW tells who started each process, so its descendants are known without more ado.
    pub fn launch(&self, command: &mut Command) -> io::Result<Child> {
        command.spawn()
    }
}

fn run(mut engine: Engine<Etw>, inbox: &Receiver<Message>) {
    loop {
        match inbox.recv_timeout(STEP) {
            Ok(Message::Apply(plan)) => {
                catch_up(&mut engine);
                engine.apply(plan, host::now());
            }
            Ok(Message::Hold(holds)) => engine.hold(holds, host::now()),
            Ok(Message::Read(reply)) => reply(engine.report(host::now(), false)),
            Ok(Message::Stop(reply)) => {
                catch_up(&mut engine);
                return reply(engine.report(host::now(), true));
            }
            Err(RecvTimeoutError::Timeout) => engine.step(host::now()),
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}

fn catch_up(engine: &mut Engine<Etw>) {
    let asked = host::now().steady;
    while !engine.has_caught_up(asked) && host::now().steady < asked + LAST_EVENTS {
        engine.catch_up();
        thread::sleep(STEP);
        engine.step(host::now());
    }
}
