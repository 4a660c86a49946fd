//! The macOS tracer: a library that dyld inserts at launch, in `interposer/`, and [`crate::interpose`] to answer it.

mod checkup;
pub(crate) mod system;

use std::io;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::Arc;
use std::time::Duration;

use execproof_evidence::ArtifactId;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub use self::checkup::checkup;
use crate::interpose::{Home, Library, Watch};
use crate::symbols::macho::Cpu;
use crate::{Audience, Options, Plan, Report, StartError};

const LIBRARY: Library =
    Library { bytes: include_bytes!(concat!(env!("OUT_DIR"), "/libexecproof.dylib")), cpu: Cpu::OWN };
const USUAL_FOLDER: &str = "/Library/execproof";
const FOLDER_VARIABLE: &str = "EXECPROOF_INTERPOSER_DIR";
/// Each page of counters holds a descriptor, and the usual soft limit is 256.
const FILES_WANTED: u64 = 2048;

/// Watches what its [`Plan`] names, in processes that start with the interposer.
///
/// If the tracer has failed, a `reply` is dropped without being called.
#[derive(Debug)]
pub struct Tracer {
    watch: Watch,
    home: Arc<Home>,
    audience: Audience,
}

/// Starts commands for a tracer whose audience is [`Audience::Launched`].
#[derive(Debug)]
pub struct Launcher(Arc<Home>);

impl Tracer {
    pub fn start(options: &Options) -> Result<Self, StartError> {
        let (audience, folder) = (options.audience, public_folder());
        let failed = |step, error: io::Error| {
            let cause = match audience {
                Audience::Launched => error.to_string(),
                Audience::Host => format!(
                    "{}: {error}; the agent needs root for this folder, or {FOLDER_VARIABLE} to name another",
                    folder.display()
                ),
            };
            StartError::Failed { step, cause }
        };
        let home = match audience {
            Audience::Launched => Home::private(LIBRARY),
            Audience::Host => {
                allow_more_files();
                Home::public(&folder, LIBRARY)
            }
        };
        let home = Arc::new(home.map_err(|error| failed("install the interposer", error))?);
        let watch =
            Watch::start(&home, audience).map_err(|error| failed("listen for the interposer", error))?;
        Ok(Self { watch, home, audience })
    }

    pub fn apply(&self, plan: Plan) {
        self.watch.apply(plan);
    }

    /// Leaves these artifacts untraced for so long from now. It replaces any earlier hold on them.
    pub fn hold_captures(&self, holds: Vec<(ArtifactId, Duration)>) {
        self.watch.hold_captures(holds);
    }

    /// Asks for all that happened since the last report.
    pub fn read(&self, reply: impl FnOnce(Report) + Send + 'static) {
        if let Some(report) = self.watch.read() {
            reply(report);
        }
    }

    /// Reports the last hits. Processes that run on go on counting, into memory that nobody reads.
    pub fn stop(&self, reply: impl FnOnce(Report) + Send + 'static) {
        if let Some(report) = self.watch.stop() {
            if self.audience == Audience::Launched && !self.watch.has_hooked() {
                tracing::warn!(
                    "the interposer redirected nothing in the command, so nothing in it was watched"
                );
            }
            reply(report);
        }
    }

    pub fn launcher(&self) -> Launcher {
        Launcher(self.home.clone())
    }
}

impl Launcher {
    /// Starts `command`, so that its calls and those of the children that it forks count. It is not started if dyld
    /// would ignore the interposer, or abort it for that.
    pub fn launch(&self, command: &mut Command) -> io::Result<Child> {
        self.0.launch(command)
    }
}

fn public_folder() -> PathBuf {
    std::env::var_os(FOLDER_VARIABLE)
        .filter(|folder| !folder.is_empty())
        .map_or(USUAL_FOLDER.into(), PathBuf::from)
}

fn allow_more_files() {
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.map_or(FILES_WANTED, |most| most.min(FILES_WANTED));
    if limit.current.is_some_and(|current| current < wanted)
        && let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit })
    {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
}
