//! `execproof replay`, and what it shares with `evaluate`, `prove` and `verify --proof`.

mod audit;
mod diff;
mod export;
mod list;
pub mod local;
mod migrate;
pub mod remote;

use std::ffi::OsStr;
use std::io::{self, IsTerminal};
use std::num::NonZeroUsize;
use std::process::ExitCode;

use execproof_policy::engine::Summary;
use execproof_policy::replay::Progress;

pub use self::export::save;
pub use self::local::Run;
use crate::server;
use crate::terminal::{self, Output, StatusLine, counted};

pub const DEFAULT_TENANT: &str = "default";
/// A log gets a line of progress for this many documents.
const LOGGED_STEP: u64 = 100_000;

/// Keep, compare and check the proofs that `execproof evaluate` signs
#[derive(Debug, clap::Subcommand)]
#[command(after_help = "Example:
  execproof replay list --subject sha256:9f86d081884c
  execproof replay diff monday tuesday")]
pub enum Command {
    List(list::Arguments),
    Export(export::Arguments),
    Upload(export::Upload),
    Diff(diff::Arguments),
    Verify(audit::Arguments),
    Log(audit::Log),
    Migrate(migrate::Arguments),
}

pub fn run(command: &Command, context: Option<&OsStr>, out: &mut Output) -> anyhow::Result<ExitCode> {
    match command {
        Command::List(arguments) => {
            server::with(context, async |server| list::run(arguments, server, out).await)
        }
        Command::Export(arguments) => export::run(arguments, context, out),
        Command::Upload(arguments) => export::upload(arguments, context, out),
        Command::Diff(arguments) => diff::run(arguments, context, out),
        Command::Verify(arguments) => {
            server::with(context, async |server| audit::run(arguments, server, out).await)
        }
        Command::Log(arguments) => {
            server::with(context, async |server| audit::log(arguments, server, out).await)
        }
        Command::Migrate(arguments) => migrate::run(arguments, out),
    }
}

/// One more than there are cores, since the thread that reads often waits for the oldest job.
pub fn threads() -> NonZeroUsize {
    std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN).saturating_add(1)
}

/// The line of progress goes when this is dropped.
pub fn show_progress() -> impl FnMut(Progress) {
    let (mut line, mut logged, is_terminal) =
        (StatusLine::new("Judging the findings"), 0, io::stderr().is_terminal());
    move |progress| {
        let (done, text) = match progress {
            Progress::Matching { done, total: None } => (done, format!("Matching: {done} feed documents")),
            Progress::Matching { done, total: Some(total) } => {
                (done, format!("Matching: {done} of {total} feed documents"))
            }
            Progress::Packing { done, total } => (done, format!("Packing: {done} of {total} feed documents")),
        };
        if is_terminal {
            line.show(&text);
        } else if std::mem::replace(&mut logged, done / LOGGED_STEP) < done / LOGGED_STEP {
            terminal::note(text);
        }
    }
}

/// "3 findings (1 critical, 2 suppressed)".
pub fn tally(&Summary { critical, high, medium, low, informational, suppressed, total }: &Summary) -> String {
    let names = ["critical", "high", "medium", "low", "informational", "suppressed"];
    let parts = [critical, high, medium, low, informational, suppressed].into_iter().zip(names);
    let parts: Vec<_> =
        parts.filter(|(count, _)| *count > 0).map(|(count, name)| format!("{count} {name}")).collect();
    if total == 0 {
        "no finding".to_owned()
    } else {
        format!("{} ({})", counted(total, "finding"), parts.join(", "))
    }
}
