//! The `execproof` command. Each command group has a module with its arguments and a `run`.

#![warn(clippy::print_stdout, clippy::print_stderr, reason = "they panic on a closed pipe; use `terminal`")]

mod agent;
mod audit;
mod bundle;
mod canonicalize;
mod config;
#[cfg(test)]
mod conventions;
mod digest;
mod doctor;
mod evaluate;
mod evidence;
mod gate;
mod graph;
mod key;
mod observe;
mod prove;
mod rate;
mod replay;
mod root;
mod server;
mod sightings;
mod signing;
mod symbols;
mod tenant;
mod terminal;
mod time;
mod token;
mod trace;
mod verify;
mod wildcards;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand};

use terminal::Output;

/// The command did its job, and the answer is no.
const EXIT_FAILED: u8 = 1;
/// The command could not do its job.
const EXIT_ERROR: u8 = 2;

/// Prove, with a signature, that software really ran.
#[derive(Debug, Parser)]
#[command(
    name = "execproof",
    version,
    after_help = "Example:
  export EXECPROOF_CONTEXT=/var/lib/execproof-server/admin.context
  execproof config push --environment staging beacons.yaml --wait
  execproof evidence list --since 2h"
)]
struct Arguments {
    /// The server's admin.context file, for commands that talk to a server
    #[arg(long, global = true, env = "EXECPROOF_CONTEXT", value_name = "FILE")]
    #[arg(hide_env_values = true, display_order = 100)]
    context: Option<OsString>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    Observe(observe::Arguments),
    Symbols(symbols::Arguments),
    Doctor(doctor::Arguments),
    Gate(Box<gate::Arguments>),
    Evaluate(Box<evaluate::Arguments>),
    Prove(prove::Arguments),
    #[command(subcommand)]
    Replay(replay::Command),
    Verify(verify::Arguments),
    #[command(subcommand)]
    Trace(trace::Command),
    #[command(subcommand)]
    Key(key::Command),
    Canonicalize(canonicalize::Arguments),
    #[command(subcommand)]
    Token(token::Command),
    #[command(subcommand)]
    Config(config::Command),
    #[command(subcommand)]
    Agent(agent::Command),
    #[command(subcommand)]
    Evidence(evidence::Command),
    Where(sightings::Arguments),
    Rate(rate::Arguments),
    #[command(subcommand)]
    Bundle(bundle::Command),
    #[command(subcommand)]
    Graph(graph::Command),
    #[command(subcommand)]
    Root(root::Command),
    #[command(subcommand)]
    Tenant(tenant::Command),
    #[command(subcommand)]
    Audit(audit::Command),
}

fn main() -> ExitCode {
    // An older console shows the codes that erase a line of progress, unless it is told to obey them.
    #[cfg(windows)]
    anstyle_query::windows::enable_ansi_colors();
    execproof_platform::system::with_large_stack(parse_and_run)
}

fn parse_and_run() -> ExitCode {
    if let Some(status) = execproof_manuals::write_if_asked(Arguments::command) {
        return status;
    }
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error) => return usage(&error),
    };
    run(arguments, &mut Output::default()).unwrap_or_else(|error| {
        terminal::note(format!("execproof: {error:#}"));
        ExitCode::from(EXIT_ERROR)
    })
}

fn run(Arguments { context, command }: Arguments, out: &mut Output) -> anyhow::Result<ExitCode> {
    let context = context.as_deref();
    match command {
        Command::Observe(arguments) => Ok(observe::run(arguments)),
        Command::Symbols(arguments) => symbols::run(&arguments, out),
        Command::Doctor(arguments) => doctor::run(&arguments, out),
        Command::Gate(arguments) => gate::run(&arguments, context, out),
        Command::Evaluate(arguments) => evaluate::run(&arguments, context, out),
        Command::Prove(arguments) => Ok(prove::run(&arguments, context, out)),
        Command::Replay(command) => replay::run(&command, context, out),
        Command::Verify(arguments) => verify::run(&arguments, context, out),
        Command::Trace(command) => trace::run(&command, out),
        Command::Key(command) => key::run(command, out),
        Command::Canonicalize(arguments) => canonicalize::run(&arguments, out),
        Command::Token(command) => {
            server::with(context, async |server| token::run(command, server, out).await)
        }
        Command::Config(command) => config::run(command, context, out),
        Command::Agent(command) => {
            server::with(context, async |server| agent::run(command, server, out).await)
        }
        Command::Bundle(command) => {
            server::with(context, async |server| bundle::run(command, server, out).await)
        }
        Command::Graph(command) => graph::run(command, context, out),
        Command::Root(command) => server::with(context, async |server| root::run(command, server, out).await),
        Command::Tenant(command) => {
            server::with(context, async |server| tenant::run(command, server, out).await)
        }
        Command::Audit(command) => {
            server::with(context, async |server| audit::run(command, server, out).await)
        }
        Command::Where(arguments) => {
            server::with(context, async |server| sightings::run(arguments, server, out).await)
        }
        Command::Rate(arguments) => {
            server::with(context, async |server| rate::run(arguments, server, out).await)
        }
        Command::Evidence(command) => {
            server::with(context, async |server| evidence::run(command, server, out).await)
        }
    }
}

/// Shows help as clap would, and a mistake in the form of our other errors.
fn usage(error: &clap::Error) -> ExitCode {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    let text = error.render().to_string();
    for line in format!("execproof: {}", text.strip_prefix("error: ").unwrap_or(&text)).lines() {
        terminal::note(line);
    }
    // For `prove`, 2 means that there is no snapshot.
    let lenient = Arguments::command().ignore_errors(true).try_get_matches();
    let is_prove = lenient.is_ok_and(|matches| matches.subcommand_name() == Some("prove"));
    ExitCode::from(if is_prove { prove::Exit::InvalidInput as u8 } else { EXIT_ERROR })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_help_page_has_a_summary_and_an_example() {
        Arguments::command().debug_assert();
        let mut commands = vec![Arguments::command()];
        while let Some(command) = commands.pop() {
            let example = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            assert!(
                example.contains("execproof ") && command.get_about().is_some(),
                "{}",
                command.get_name()
            );
            commands.extend(command.get_subcommands().cloned());
        }
    }
}
