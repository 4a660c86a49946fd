//! `execproof observe`: signed evidence of one command's calls, with no server.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{ExitCode, ExitStatus};

use clap::{ArgGroup, ValueEnum};
use execproof_agent::logging;
use execproof_agent::observe::{self, LaunchError, Options, Outcome, Written};
use execproof_evidence::beacon::Kind;
use execproof_evidence::beacon::function::{AddressRange, Function};

use crate::signing::Signing;
use crate::terminal::{counted, note};

/// These are `env`'s and `timeout`'s, and few commands use them for themselves.
const EXIT_OWN_FAILURE: u8 = 125;
const EXIT_CANNOT_RUN: u8 = 126;
const EXIT_NOT_FOUND: u8 = 127;

/// Run a command, count its calls of some functions, and sign the counts
#[derive(Debug, clap::Args)]
#[command(
    group(ArgGroup::new("functions").required(true).multiple(true)),
    after_help = "Exits with the command's status, or 125 if it cannot be watched.

Example:
  execproof observe --symbol echo_builtin --out proof -- ./bash -c 'echo hello'"
)]
pub struct Arguments {
    /// A function to watch; may be repeated
    #[arg(long, visible_alias = "function", value_name = "NAME", group = "functions", value_parser = Function::symbol)]
    symbol: Vec<Function>,
    /// The functions that start in this range of addresses, such as 0x1000-0x1100; may be repeated
    #[arg(long, value_name = "RANGE", group = "functions")]
    address_range: Vec<AddressRange>,
    /// Also sign execution evidence: the command's syscall families and busiest functions
    #[arg(long, group = "functions")]
    trace: bool,
    /// The file that holds the functions, if that is not the command itself
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// What gives way when a function is hot: the count, or the command's speed
    #[arg(long, default_value = "exact", ignore_case = true)]
    mode: Mode,
    /// Where in a function the probe goes
    #[arg(long, default_value = "cheapest", ignore_case = true)]
    placement: Placement,
    #[command(flatten)]
    signing: Signing,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum Mode {
    /// Count every call, whatever it costs
    Exact,
    /// Take a probe off while it costs more than 1% of the time
    Budget,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum Placement {
    /// Probe the cheapest instruction that every call passes once
    Cheapest,
    /// Probe the function's entry, to compare
    Entry,
}

pub fn run(arguments: Arguments) -> ExitCode {
    logging::start(tracing::Level::WARN, logging::Format::Text);
    let observed = options(arguments).and_then(|options| {
        let (functions, trace, out) = (options.functions.clone(), options.trace, options.out.clone());
        observe::run(options).inspect(|outcome| summarise(&outcome.written, &functions, trace, &out))
    });
    ExitCode::from(match observed {
        Ok(Outcome { status, .. }) => pass_on(status),
        Err(error) => {
            note(format!("execproof: {error:#}"));
            match error.downcast_ref::<LaunchError>() {
                Some(launch) if launch.is_not_found() => EXIT_NOT_FOUND,
                Some(_) => EXIT_CANNOT_RUN,
                None => EXIT_OWN_FAILURE,
            }
        }
    })
}

#[cfg(unix)]
fn pass_on(status: ExitStatus) -> u8 {
    let signal = std::os::unix::process::ExitStatusExt::signal(&status);
    status.code().or(signal.map(|signal| 128 + signal)).map_or(EXIT_OWN_FAILURE, |code| code as u8)
}

/// A status has 32 bits here, and cut to the 8 of an `ExitCode` a failure could read as success.
#[cfg(windows)]
fn pass_on(status: ExitStatus) -> u8 {
    status
        .code()
        .map_or(EXIT_OWN_FAILURE, |code| u8::try_from(code).unwrap_or_else(|_| std::process::exit(code)))
}

fn options(arguments: Arguments) -> anyhow::Result<Options> {
    let key = arguments.signing.key()?;
    let mut functions = arguments.symbol;
    functions.extend(arguments.address_range.into_iter().map(Function::Range));
    functions.sort();
    functions.dedup();
    let mut command = arguments.command.into_iter();
    Ok(Options {
        program: command.next().unwrap_or_default(),
        arguments: command.collect(),
        binary: arguments.binary,
        functions,
        trace: arguments.trace,
        mode: match arguments.mode {
            Mode::Exact => execproof_platform::Mode::Exact,
            Mode::Budget => execproof_platform::Mode::Budget,
        },
        placement: match arguments.placement {
            Placement::Cheapest => execproof_platform::Placement::Cheapest,
            Placement::Entry => execproof_platform::Placement::Entry,
        },
        environment: arguments.signing.environment,
        key,
        out: arguments.signing.out,
    })
}

/// Standard output is the command's, so this goes to standard error.
fn summarise(
    Written { beacons, executions, watch_reports }: &Written,
    functions: &[Function],
    trace: bool,
    out: &std::path::Path,
) {
    for function in functions.iter().map(Function::to_string) {
        let seen: Vec<_> = beacons
            .iter()
            .filter(|beacon| beacon.beacon_function == function)
            .map(|beacon| &beacon.observation)
            .collect();
        let hit = match seen.first().map(|window| window.kind) {
            Some(Kind::SampledInFunction) => "CPU sample",
            Some(Kind::ProviderEvent) => "event",
            Some(Kind::ImageLoaded) => "load",
            _ => "call",
        };
        let calls = counted(seen.iter().map(|window| window.hit_count).sum::<u64>(), hit);
        note(match seen.iter().all(|window| window.count_exact) {
            _ if seen.is_empty() => format!("execproof: {function}: not seen while watched"),
            true => format!("execproof: {function}: {calls}"),
            false => format!("execproof: {function}: at least {calls}"),
        });
    }
    for summary in executions.iter().map(|execution| &execution.trace_summary) {
        let families: Vec<&str> =
            summary.syscall_families_observed.iter().map(|family| family.name()).collect();
        let busiest = summary.hot_symbols.first().map_or("unknown", String::as_str);
        note(format!(
            "execproof: trace: syscall families [{}], busiest function {busiest}",
            families.join(", ")
        ));
    }
    if trace && executions.is_empty() {
        note(
            "execproof: no execution evidence: the program used under 5 ms of CPU time; if another does the work, as for a script, name it with --binary",
        );
    }
    note(format!(
        "execproof: wrote {} to {}",
        counted((beacons.len() + executions.len() + watch_reports) as u64, "attestation"),
        out.display()
    ));
}
