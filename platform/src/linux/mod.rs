//! The Linux tracer: eBPF programs on uprobes.

mod bench;
mod budget;
mod capture;
mod checkup;
mod clock;
mod containers;
mod cost;
mod engine;
mod file;
mod findings;
mod host;
mod inspect;
mod kernel;
mod ledger;
mod links;
mod memory;
mod multi;
mod privileges;
mod probes;
mod processes;
mod sideband;
mod worker;

use std::io;
use std::process::{Child, Command};
use std::sync::{OnceLock, mpsc};
use std::thread;
use std::time::Duration;

use execproof_evidence::ArtifactId;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub use self::bench::{cpu_time, empty_probe};
pub use self::checkup::checkup;
use self::engine::{Engine, Message};
use self::kernel::Kernel;
pub use self::memory::keep_heap_small;
use self::worker::Mailbox;
use crate::{Options, Plan, Report, StartError};

/// The limit on open files that this process began with, which a launched command must get.
static FIRST_FILE_LIMIT: OnceLock<Rlimit> = OnceLock::new();

/// Watches what its [`Plan`] names. Dropping it takes every probe off.
///
/// If the tracer has failed, a `reply` is dropped without being called.
#[derive(Debug)]
pub struct Tracer(Mailbox<Message>);

/// Starts commands for a tracer whose audience is [`crate::Audience::Launched`].
#[derive(Debug)]
pub struct Launcher(Mailbox<Message>);

impl Tracer {
    pub fn start(options: &Options) -> Result<Self, StartError> {
        privileges::check(options.audience)?;
        allow_many_files();
        let kernel = Kernel::load(options.audience)?;
        memory::release();
        let start = || {
            let (mailbox, inbox) = worker::mailbox()?;
            let engine = Engine::new(options, kernel, inbox, mailbox.clone())?;
            thread::Builder::new().name("tracer".to_owned()).spawn(|| engine.run())?;
            io::Result::Ok(Self(mailbox))
        };
        start().map_err(|error| StartError::Failed { step: "start the tracer", cause: error.to_string() })
    }

    pub fn apply(&self, plan: Plan) {
        self.0.send(Message::Apply(plan));
    }

    /// Leaves these artifacts untraced for so long from now. It replaces any earlier hold on them.
    pub fn hold_captures(&self, holds: Vec<(ArtifactId, Duration)>) {
        self.0.send(Message::Hold(holds));
    }

    /// Asks for all that happened since the last report.
    pub fn read(&self, reply: impl FnOnce(Report) + Send + 'static) {
        self.0.send(Message::Read(Box::new(reply)));
    }

    /// Takes every probe off, and then reports the last hits.
    pub fn stop(&self, reply: impl FnOnce(Report) + Send + 'static) {
        self.0.send(Message::Stop(Box::new(reply)));
    }

    pub fn launcher(&self) -> Launcher {
        Launcher(self.0.clone())
    }
}

impl Drop for Tracer {
    fn drop(&mut self) {
        self.stop(drop);
    }
}

impl Launcher {
    /// Starts `command`, so that its calls and those of its descendants count.
    pub fn launch(&self, command: &mut Command) -> io::Result<Child> {
        self.name_launcher(rustix::thread::gettid().as_raw_pid().cast_unsigned())?;
        // Programs that use `select` break with a limit that they did not ask for.
        FIRST_FILE_LIMIT.get().map_or(Ok(()), |&limit| setrlimit(Resource::Nofile, limit))?;
        let child = command.spawn();
        allow_many_files();
        // If the tracer has failed meanwhile, its next report says so; the command must run on.
        let _ = self.name_launcher(0);
        child
    }

    fn name_launcher(&self, thread: u32) -> io::Result<()> {
        let (done, outcome) = mpsc::channel();
        self.0.send(Message::Launcher(thread, done));
        outcome.recv().map_err(|_| io::Error::other("the tracer has stopped"))?.map_err(io::Error::other)
    }
}

/// Each probe holds a descriptor or more, and the usual soft limit is 1,024.
fn allow_many_files() {
    let first = FIRST_FILE_LIMIT.get_or_init(|| getrlimit(Resource::Nofile));
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: first.maximum, ..*first }) {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
}
