//! Changing what is in force: `config push`, `config promote` and `config rollback`.

use std::num::NonZeroU64;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::bail;
use clap::builder::NonEmptyStringValueParser;
use clap::builder::TypedValueParser as _;
use execproof_evidence::{EnvironmentId, files};
use execproof_proto::MAX_CONFIG_BYTES;
use execproof_proto::v1::config_service_client::ConfigServiceClient;
use execproof_proto::v1::{PromoteConfigRequest, PushConfigRequest, RollBackConfigRequest};
use serde_json::{Value, json};
use tonic::Code;

use super::history::Side;
use super::rollout;
use crate::EXIT_FAILED;
use crate::server::{Server, within_deadline};
use crate::terminal::{self, Output, counted};
use crate::time::{self, parse_duration};

/// What all three commands take.
#[derive(Debug, clap::Args)]
pub struct Change {
    /// The environment
    #[arg(long, value_name = "NAME")]
    environment: EnvironmentId,
    /// Wait until every connected agent that gets it has reported, and show what they say; exits 0 even if a function failed
    #[arg(long)]
    wait: bool,
    /// How long to wait before exiting 1; the config stays in force
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = parse_duration, requires = "wait")]
    timeout: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Debug, clap::Args)]
pub struct Push {
    /// The YAML file
    file: PathBuf,
    /// Give it to only this share of the agents, until `execproof config promote`
    #[arg(long, value_name = "PERCENT", default_value = "100", value_parser = percent())]
    share: u32,
    /// Check the file and show what it would change, but store nothing
    #[arg(long, conflicts_with = "wait")]
    dry_run: bool,
    #[command(flatten)]
    change: Change,
}

#[derive(Debug, clap::Args)]
pub struct Promote {
    /// The share of the agents that is to have it
    #[arg(long, value_name = "PERCENT", default_value = "100", value_parser = percent())]
    share: u32,
    /// Refuse unless this is the newest version
    #[arg(long, value_name = "VERSION")]
    version: Option<NonZeroU64>,
    #[command(flatten)]
    change: Change,
}

#[derive(Debug, clap::Args)]
pub struct Rollback {
    /// The version to bring back [default: the last that all agents had before the newest]
    #[arg(long, visible_alias = "version", value_name = "VERSION")]
    to: Option<NonZeroU64>,
    #[command(flatten)]
    change: Change,
}

fn percent() -> impl clap::builder::TypedValueParser<Value = u32> {
    NonEmptyStringValueParser::new().try_map(|text| {
        let number = text.strip_suffix('%').unwrap_or(&text).parse().ok();
        number.filter(|number| (1..=100).contains(number)).ok_or("expected a whole number from 1 to 100")
    })
}

pub async fn push(arguments: Push, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    let Push { file, share, dry_run, change } = arguments;
    let (environment, document) = (&change.environment, files::read(&file, MAX_CONFIG_BYTES)?);
    let request = PushConfigRequest {
        environment: environment.to_string(),
        document: document.clone(),
        share_percent: share,
        dry_run,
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
    let (version, reach) = (pushed.version, reach(share, environment));
    pushed.warnings.iter().for_each(|warning| terminal::note(located(&file, "warning: ", warning)));
    let mut report = json!({"warnings": pushed.warnings, "dry_run": dry_run});
    if !dry_run {
        return change
            .follow(version, share, &format!("Pushed version {version} to {reach}."), report, server, out)
            .await;
    }
    let newest = Side::fetch(server, environment, Some(version.saturating_sub(1))).await?;
    let diff = newest.diff_to(&Side::of_file(&file, &document)?);
    if !change.json {
        diff.lines().try_for_each(|line| out.line(line))?;
    }
    let changes = if diff.is_empty() { ", and changes no line" } else { "" };
    report["diff"] = diff.into();
    let words = format!("Nothing was stored. {file} would be version {version} for {reach}{changes}.");
    change.follow(version, share, &words, report, server, out).await
}

pub async fn promote(arguments: Promote, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    let Promote { share, version, change } = arguments;
    let request = PromoteConfigRequest {
        environment: change.environment.to_string(),
        version: version.map_or(0, NonZeroU64::get),
        share_percent: share,
    };
    let mut client = ConfigServiceClient::new(server.channel());
    let version = server.call("promote the config", client.promote_config(request)).await?.version;
    let words = format!("Version {version} is in force for {}.", reach(share, &change.environment));
    change.follow(version, share, &words, json!({}), server, out).await
}

pub async fn roll_back(arguments: Rollback, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    let Rollback { to, change } = arguments;
    let request = RollBackConfigRequest {
        environment: change.environment.to_string(),
        to_version: to.map_or(0, NonZeroU64::get),
    };
    let mut client = ConfigServiceClient::new(server.channel());
    let answer = server.call("roll the config back", client.roll_back_config(request)).await?;
    let (version, restores) = (answer.version, answer.restores);
    let words =
        format!("Pushed version {version} to {}, as a copy of version {restores}.", change.environment);
    change.follow(version, 100, &words, json!({"restores": restores}), server, out).await
}

impl Change {
    /// Says what was done, in `words` or by adding to `report`, and waits for the agents if asked to.
    async fn follow(
        &self,
        version: u64,
        share: u32,
        words: &str,
        mut report: Value,
        server: &Server,
        out: &mut Output,
    ) -> anyhow::Result<ExitCode> {
        let &Self { ref environment, wait, timeout, json } = self;
        if !json {
            out.line(words)?;
        }
        let rollout =
            if wait { Some(rollout::wait(server, environment, version, timeout).await?) } else { None };
        if json {
            report["environment"] = json!(environment);
            report["version"] = json!(version);
            report["share_percent"] = json!(share);
            report["rollout"] = json!(rollout.as_ref().map(rollout::to_json));
            out.json(&report)?;
        } else if let Some(rollout) = &rollout {
            rollout::print(rollout, environment, out)?;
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
}

fn reach(share: u32, environment: &EnvironmentId) -> String {
    if share < 100 { format!("{share}% of {environment}") } else { environment.to_string() }
}

/// Turns the server's "line 7: …" into the form that editors jump to.
fn located(file: &str, label: &str, remark: &str) -> String {
    match remark.strip_prefix("line ").and_then(|rest| rest.split_once(": ")) {
        Some((line, message)) => format!("{file}:{line}: {label}{message}"),
        None => format!("{file}: {label}{remark}"),
    }
}
