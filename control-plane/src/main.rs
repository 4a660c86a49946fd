//! The `execproof-server` command.

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory as _, FromArgMatches as _, Parser, Subcommand as _, ValueEnum};
use execproof_evidence::text::printable;
use execproof_server::Maintenance;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// Enrols agents, pushes config to them, and verifies and keeps what they sign.
#[derive(Debug, Parser)]
#[command(
    version,
    args_conflicts_with_subcommands = true,
    after_help = "Example:\n  execproof-server --data-dir /var/lib/execproof-server --listen 0.0.0.0:7443"
)]
struct Arguments {
    #[command(flatten)]
    options: execproof_server::Options,
    /// The least severe level to log: error, warn, info, debug or trace
    #[arg(long, env = "EXECPROOF_LOG_LEVEL", value_name = "LEVEL", default_value = "info")]
    log_level: Level,
    /// How to write logs on standard error
    #[arg(
        long,
        env = "EXECPROOF_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text",
        ignore_case = true
    )]
    log_format: LogFormat,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

fn main() -> ExitCode {
    // Derived, the server's own required flags would be asked of the subcommands too.
    let command = || Maintenance::augment_subcommands(Arguments::command()).subcommand_negates_reqs(true);
    if let Some(status) = execproof_manuals::write_if_asked(command) {
        return status;
    }
    let matches = command().get_matches();
    let outcome = if matches.subcommand().is_some() {
        maintain(Maintenance::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()))
    } else {
        let arguments = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
        start_logging(arguments.log_level, arguments.log_format);
        serve(arguments.options)
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "execproof-server: {}", printable(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

fn serve(options: execproof_server::Options) -> anyhow::Result<()> {
    // A push wakes a task for each agent, and those go to the shared queue. By default they would wait behind the
    // statuses of the agents that were served first.
    let runtime =
        tokio::runtime::Builder::new_multi_thread().enable_all().global_queue_interval(2).build()?;
    let outcome = runtime.block_on(execproof_server::run(options));
    // A transaction that is stuck on the disk was never acknowledged, so it is safe to leave.
    runtime.shutdown_timeout(Duration::from_secs(2));
    outcome
}

fn maintain(command: Maintenance) -> anyhow::Result<()> {
    for line in tokio::runtime::Runtime::new()?.block_on(command.run())? {
        // The work is done, whether or not anyone still reads.
        let _ = writeln!(io::stdout(), "{}", printable(&line));
    }
    Ok(())
}

fn start_logging(level: Level, format: LogFormat) {
    // Libraries stay at warnings: their debug output would show request headers, and so secrets.
    let filter = Targets::new().with_default(level.min(Level::WARN)).with_target("execproof_server", level);
    let layer = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let layer = match format {
        LogFormat::Text => layer.boxed(),
        LogFormat::Json => layer.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(layer.with_filter(filter)).init();
}
