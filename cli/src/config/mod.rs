//! `execproof config`: what an environment's agents watch.

mod change;
mod history;
mod rollout;
pub mod suggest;

use std::ffi::OsStr;
use std::num::NonZeroU64;
use std::process::ExitCode;

use execproof_evidence::EnvironmentId;

use crate::server;
use crate::terminal::Output;
use crate::time::Period;

const EXAMPLE: &str = "Example:\n  execproof config push --environment staging beacons.yaml --wait";
const TRIAL: &str = "Example:
  execproof config push --environment prod beacons.yaml --share 5 --wait
  execproof config promote --environment prod --share 50 --wait
  execproof config promote --environment prod";

/// Choose the functions that an environment's agents watch
#[derive(Debug, clap::Subcommand)]
#[command(after_help = EXAMPLE)]
pub enum Command {
    /// Check a config file and make it the environment's next version
    #[command(after_help = EXAMPLE)]
    Push(change::Push),
    /// Give the version that a share of the agents has to more of them, or to all
    #[command(after_help = TRIAL)]
    Promote(change::Promote),
    /// Give all agents an earlier config, as a new version
    #[command(after_help = "Example:\n  execproof config rollback --environment prod --wait")]
    Rollback(change::Rollback),
    /// Print a config as it was pushed
    #[command(after_help = "Example:\n  execproof config show --environment staging > beacons.yaml")]
    Show {
        /// The environment
        #[arg(long, value_name = "NAME")]
        environment: EnvironmentId,
        /// Which one [default: the newest]
        #[arg(long, value_name = "VERSION")]
        version: Option<NonZeroU64>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List an environment's versions, oldest first
    #[command(after_help = "Example:\n  execproof config history --environment prod")]
    History {
        /// The environment
        #[arg(long, value_name = "NAME")]
        environment: EnvironmentId,
        #[command(flatten)]
        period: Period,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Compare two versions, or a version and a file; exits 1 if they differ
    #[command(after_help = "Example:
  execproof config diff --environment prod beacons.yaml
  execproof config diff --environment prod --from 3 --to 7")]
    Diff(history::Diff),
    /// Print a config with beacons for the functions that advisories name; needs no server
    Suggest(suggest::Arguments),
}

pub fn run(command: Command, context: Option<&OsStr>, out: &mut Output) -> anyhow::Result<ExitCode> {
    match command {
        Command::Push(arguments) => {
            server::with(context, async |server| change::push(arguments, server, out).await)
        }
        Command::Promote(arguments) => {
            server::with(context, async |server| change::promote(arguments, server, out).await)
        }
        Command::Rollback(arguments) => {
            server::with(context, async |server| change::roll_back(arguments, server, out).await)
        }
        Command::Show { environment, version, json } => server::with(context, async |server| {
            history::show(&environment, version, json, server, out).await
        }),
        Command::History { environment, period, json } => {
            server::with(context, async |server| history::list(&environment, period, json, server, out).await)
        }
        Command::Diff(arguments) => {
            server::with(context, async |server| history::diff(arguments, server, out).await)
        }
        Command::Suggest(arguments) => suggest::run(&arguments, out),
    }
}
