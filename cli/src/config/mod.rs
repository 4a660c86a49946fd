//! `execproof config`: what an environment's agents watch.

mod rollout;
pub mod suggest;

use std::ffi::OsStr;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::bail;
use execproof_evidence::{EnvironmentId, files, text};
use execproof_proto::MAX_CONFIG_BYTES;
use execproof_proto::v1::config_service_client::ConfigServiceClient;
use execproof_proto::v1::{GetConfigRequest, PushConfigRequest};
use serde_json::json;
use tonic::Code;

use crate::EXIT_FAILED;
use crate::server::{self, Server, wire_time, within_deadline};
use crate::terminal::{self, Output, counted};
use crate::time::{self, parse_duration};

const EXAMPLE: &str = "Example:\n  execproof config push --environment staging beacons.yaml --wait";

/// Choose the functions that an environment's agents watch
#[derive(Debug, clap::Subcommand)]
#[command(after_help = EXAMPLE)]
pub enum Command {
    /// Check a config file and make it the environment's next version
    #[command(after_help = EXAMPLE)]
    Push(Push),
    /// Print the config in force, as it was pushed
    #[command(after_help = "Example:\n  execproof config show --environment staging > beacons.yaml")]
    Show {
        /// The environment
        #[arg(long, value_name = "NAME")]
        environment: EnvironmentId,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Print a config with beacons for the functions that advisories name; needs no server
    Suggest(suggest::Arguments),
}

#[derive(Debug, clap::Args)]
pub struct Push {
    /// The environment
    #[arg(long, value_name = "NAME")]
    environment: EnvironmentId,
    /// The YAML file
    file: PathBuf,
    /// Wait until every connected agent has reported, and show what they say; exits 0 even if a function failed
    #[arg(long)]
    wait: bool,
    /// How long to wait before exiting 1; the config stays in force
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = parse_duration, requires = "wait")]
    timeout: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(command: Command, context: Option<&OsStr>, out: &mut Output) -> anyhow::Result<ExitCode> {
    match command {
        Command::Push(arguments) => server::with(context, async |server| push(arguments, server, out).await),
        Command::Show { environment, json } => {
            server::with(context, async |server| show(&environment, json, server, out).await)
        }
        Command::Suggest(arguments) => suggest::run(&arguments, out),
    }
}

async fn push(arguments: Push, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    let Push { environment, file, wait, timeout, json } = arguments;
    let request = PushConfigRequest {
        environment: environment.to_string(),
        document: files::read(&file, MAX_CONFIG_BYTES)?,
    };
    let file = file.to_string_lossy();
    let pushed = match within_deadline(ConfigServiceClient::new(server.channel()).push_config(request)).await
    {
        Ok(pushed) => pushed,
        Err(status) if status.code() == Code::InvalidArgument => {
            status.message().lines().for_each(|mistake| terminal::note(located(&file, "", mistake)));
            bail!(
                "{file} was refused, and the config of {environment} is unchanged; correct it and push again"
            );
        }
        Err(status) => return Err(server.failure(&format!("push {file}"), &status)),
    };
    let version = pushed.version;
    pushed.warnings.iter().for_each(|warning| terminal::note(located(&file, "warning: ", warning)));
    if !json {
        out.line(format!("Pushed version {version} to {environment}."))?;
    }

    let rollout =
        if wait { Some(rollout::wait(server, &environment, version, timeout).await?) } else { None };
    if json {
        let rollout = rollout.as_ref().map(rollout::to_json);
        out.json(&json!({"environment": environment, "version": version, "warnings": pushed.warnings, "rollout": rollout}))?;
    } else if let Some(rollout) = &rollout {
        rollout::print(rollout, &environment, out)?;
    }
    let Some(late) = rollout.filter(|rollout| !rollout::is_complete(rollout)) else {
        return Ok(ExitCode::SUCCESS);
    };
    let silent = late.connected - late.reported;
    terminal::note(format!(
        "execproof: {} did not report on version {version} within {} ({}); it stays in force, so follow them with `execproof agent list`",
        counted(silent, "agent"),
        time::rough(timeout),
        rollout::hosts(&late.pending_hostnames, silent),
    ));
    Ok(ExitCode::from(EXIT_FAILED))
}

/// Turns the server's "line 7: …" into the form that editors jump to.
fn located(file: &str, label: &str, remark: &str) -> String {
    match remark.strip_prefix("line ").and_then(|rest| rest.split_once(": ")) {
        Some((line, message)) => format!("{file}:{line}: {label}{message}"),
        None => format!("{file}: {label}{remark}"),
    }
}

async fn show(
    environment: &EnvironmentId,
    json: bool,
    server: &Server,
    out: &mut Output,
) -> anyhow::Result<ExitCode> {
    let mut client = ConfigServiceClient::new(server.channel());
    let request = GetConfigRequest { environment: environment.to_string() };
    let current = server.call("read the config", client.get_config(request)).await?;
    let (version, pushed_at) =
        (current.config.map_or(0, |config| config.version), wire_time(current.pushed_at));
    let document = text::decode(&current.document)?;
    if json {
        out.json(&json!({"environment": environment, "version": version, "pushed_at": pushed_at, "document": document}))?;
        return Ok(ExitCode::SUCCESS);
    }
    terminal::note(format!(
        "# Version {version} of {environment}, pushed {}",
        time::relative(pushed_at, time::now())
    ));
    // A file or pipe gets the very bytes, so that they can be compared or pushed again.
    if io::stdout().is_terminal() {
        document.lines().try_for_each(|line| out.line(line))?;
    } else {
        out.bytes(&current.document)?;
    }
    Ok(ExitCode::SUCCESS)
}
