//! Following a pushed version until the agents have answered.

use std::time::Duration;

use execproof_evidence::EnvironmentId;
use execproof_proto::v1::fleet_service_client::FleetServiceClient;
use execproof_proto::v1::{GetRolloutRequest, GetRolloutResponse};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep_until, timeout_at};
use tonic::Status;

use crate::agent::{function_json, remarks};
use crate::server::{Server, may_pass, within_deadline};
use crate::terminal::{Output, StatusLine, Table, counted};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// The last poll starts at the deadline, and gets this long to answer.
const LAST_POLL: Duration = Duration::from_secs(2);
const READING_TIME: Duration = Duration::from_secs(30);
/// A server that has just restarted has no agent connected yet, which must not pass for "all reported".
const RECONNECT_TIME: Duration = Duration::from_secs(10);

pub fn is_complete(rollout: &GetRolloutResponse) -> bool {
    rollout.reported >= rollout.connected
}

/// The rollout once it is complete, or as it stands when the time is up.
pub async fn wait(
    server: &Server,
    environment: &EnvironmentId,
    version: u64,
    timeout: Duration,
) -> anyhow::Result<GetRolloutResponse> {
    let mut client = FleetServiceClient::new(server.channel());
    // Counts are cheap for the server, so it is asked for what the agents say only at the end.
    let mut request = GetRolloutRequest { environment: environment.to_string(), version, counts_only: true };
    let mut progress = StatusLine::new("Waiting for the agents");
    let deadline = Instant::now() + timeout;
    let (mut pause, mut settled_from) = (FIRST_PAUSE, Instant::now());
    loop {
        // A large fleet's statuses take a while to read, so that one call may outlast `timeout`.
        let latest = if request.counts_only { deadline + LAST_POLL } else { Instant::now() + READING_TIME };
        let poll = timeout_at(latest, within_deadline(client.get_rollout(request.clone())));
        let answer =
            poll.await.unwrap_or_else(|_| Err(Status::deadline_exceeded("no answer before --timeout")));
        let now = Instant::now();
        match answer {
            Ok(rollout) if now >= deadline || (is_complete(&rollout) && now >= settled_from) => {
                if !std::mem::take(&mut request.counts_only) {
                    return Ok(rollout);
                }
                continue;
            }
            Ok(GetRolloutResponse { reported, connected, .. }) => {
                progress.set(&format!("Waiting for the agents: {reported} of {connected} have reported"));
                request.counts_only = true;
            }
            Err(status) if now < deadline && may_pass(status.code()) => settled_from = now + RECONNECT_TIME,
            Err(status) => {
                return Err(server.failure(&format!("follow version {version}, which is stored"), &status));
            }
        }
        sleep_until(deadline.min(now + pause)).await;
        pause = LONGEST_PAUSE.min(pause * 3 / 2);
    }
}

pub fn print(
    rollout: &GetRolloutResponse,
    environment: &EnvironmentId,
    out: &mut Output,
) -> anyhow::Result<()> {
    let mut table = Table::new(["STATE", "FUNCTION", "ARTIFACT PATTERN", "HOSTS"]);
    for line in &rollout.lines {
        let Some(status) = &line.status else { continue };
        let hosts = hosts(&line.hostnames, line.agents);
        table.row([
            status.state().label().to_owned(),
            status.function.clone(),
            status.artifact_pattern.clone(),
            hosts,
        ]);
        remarks(status).into_iter().for_each(|remark| table.detail(remark));
    }
    table.print(out)?;
    if rollout.omitted_answers > 0 {
        out.line(format!(
            "{} did not fit; see `execproof agent list`.",
            counted(rollout.omitted_answers, "more answer")
        ))?;
    }
    if rollout.signing_failures > 0 {
        let agents = counted(rollout.signing_failures, "agent");
        out.line(format!(
            "{agents} cannot sign with this profile, and will use ecdsa-p256. {}",
            rollout.signing_problem
        ))?;
    }
    if rollout.outside_share > 0 {
        out.line(format!(
            "The share leaves out {}, until `execproof config promote`.",
            counted(rollout.outside_share, "agent")
        ))?;
    }
    if rollout.connected == 0 && rollout.outside_share > 0 {
        out.line("No connected agent is in the share, so nothing has tried this version yet.")
    } else if rollout.connected == 0 {
        out.line(format!("No agent is connected in {environment}. Each gets this version when it connects."))
    } else {
        let away = match rollout.disconnected {
            0 => String::new(),
            count => format!(" {} will get it on return.", counted(count, "disconnected agent")),
        };
        out.line(format!(
            "{} of {} reported.{away}",
            rollout.reported,
            counted(rollout.connected, "connected agent")
        ))
    }
}

/// "web-1, web-2 and 7 more".
pub fn hosts(names: &[String], total: u32) -> String {
    match (total as usize).saturating_sub(names.len()) {
        0 => names.join(", "),
        more => format!("{} and {more} more", names.join(", ")),
    }
}

pub fn to_json(rollout: &GetRolloutResponse) -> Value {
    let functions = rollout.lines.iter().filter_map(|line| {
        let mut function = function_json(line.status.as_ref()?);
        function["agents"] = json!(line.agents);
        function["hostnames"] = json!(line.hostnames);
        Some(function)
    });
    json!({
        "complete": is_complete(rollout),
        "connected": rollout.connected,
        "reported": rollout.reported,
        "disconnected": rollout.disconnected,
        "outside_share": rollout.outside_share,
        "pending_hostnames": rollout.pending_hostnames,
        "omitted_answers": rollout.omitted_answers,
        "signing_failures": rollout.signing_failures,
        "signing_problem": rollout.signing_problem,
        "functions": functions.collect::<Value>(),
    })
}
