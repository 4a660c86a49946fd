//! `execproof agent`: the fleet as the server sees it.

use std::process::ExitCode;
use std::time::Duration;

use execproof_evidence::{EnvironmentId, Timestamp};
use execproof_proto::timestamp_to_wire;
use execproof_proto::v1::fleet_service_client::FleetServiceClient;
use execproof_proto::v1::trust_service_client::TrustServiceClient;
use execproof_proto::v1::{Agent, FunctionState, FunctionStatus, ListAgentsRequest, RevokeAgentRequest};
use serde_json::{Value, json};

use crate::server::{Server, wire_time};
use crate::terminal::{self, JsonArray, Output, Table, counted};
use crate::time;

const EXAMPLE: &str = "Example:\n  execproof agent list --environment staging";
const COLUMNS: [&str; 10] = [
    "AGENT",
    "HOST",
    "ENVIRONMENT",
    "VERSION",
    "CONFIG",
    "BACKLOG",
    "DROPPED",
    "REJECTED",
    "FAILING",
    "CONTACT",
];
/// A longer list has lines only for the functions that failed.
const MAX_AGENTS_IN_FULL: usize = 20;

/// List or revoke enrolled agents
#[derive(Debug, clap::Subcommand)]
#[command(after_help = EXAMPLE)]
pub enum Command {
    /// List agents with their failed functions; up to 20 agents are shown with every function
    #[command(after_help = "Example:
  execproof agent list --environment prod --failing
  execproof agent list --silent 1h")]
    List(List),
    /// Cut an agent and its clones off for good, and withdraw trust from what they signed from some time on
    #[command(after_help = "Example:\n  execproof agent revoke 5f0c2a9e41d7b386 --from 2d")]
    Revoke {
        /// Its id, as `execproof agent list` shows it
        #[arg(value_name = "AGENT")]
        id: String,
        /// When the host may have been compromised: an RFC 3339 time, a date in UTC, or an age such as 2h [default: now]
        #[arg(long, visible_alias = "since", value_name = "TIME", value_parser = time::parse_since)]
        from: Option<Timestamp>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Debug, clap::Args)]
pub struct List {
    /// Only this environment
    #[arg(long, value_name = "NAME")]
    environment: Option<EnvironmentId>,
    /// Only this host name or agent id
    #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    host: Option<String>,
    /// Only agents that report a failed function, or cannot sign with the config's profile
    #[arg(long)]
    failing: bool,
    /// Only agents that have been disconnected for this long, and are not revoked
    #[arg(long, value_name = "DURATION", value_parser = time::parse_duration)]
    silent: Option<Duration>,
    /// Print JSON, with every function
    #[arg(long)]
    json: bool,
}

pub async fn run(command: Command, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    match command {
        Command::List(arguments) => list(arguments, server, out).await?,
        Command::Revoke { id, from, json } => {
            revoke(&id.to_ascii_lowercase(), from, json, server, out).await?
        }
    }
    Ok(ExitCode::SUCCESS)
}

async fn revoke(
    id: &str,
    from: Option<Timestamp>,
    json: bool,
    server: &Server,
    out: &mut Output,
) -> anyhow::Result<()> {
    let request = RevokeAgentRequest { agent_id: id.to_owned(), from: from.map(timestamp_to_wire) };
    let answer = server
        .call("revoke the agent", TrustServiceClient::new(server.channel()).revoke_agent(request))
        .await?;
    let from = wire_time(answer.revoked_from);
    if json {
        return out.json(
            &json!({"id": id, "revoked_from": from, "marked": answer.marked, "clones": answer.clones}),
        );
    }
    out.line(format!(
        "Agent {id} is cut off, and revoked from {from} on. That covers {}.",
        counted(answer.marked, "stored attestation")
    ))?;
    if !answer.clones.is_empty() {
        out.line(format!("Its clones are revoked with it: {}.", answer.clones.join(", ")))?;
    }
    out.line("Whoever verifies should get the new trust root: execproof root show > trust-root.pem")
}

async fn list(arguments: List, server: &Server, out: &mut Output) -> anyhow::Result<()> {
    let List { environment, host, failing, silent, json } = arguments;
    let is_filtered = host.is_some() || failing || silent.is_some();
    let mut client = FleetServiceClient::new(server.channel());
    let mut request = ListAgentsRequest {
        environment: environment.as_ref().map(ToString::to_string).unwrap_or_default(),
        page_size: 1000,
        page_token: String::new(),
        host: host.unwrap_or_default(),
        failing,
        silent_for: silent.map(TryInto::try_into).transpose()?,
    };
    let (mut array, mut table) = (JsonArray::default(), Table::new(COLUMNS));
    loop {
        let page = server.call("list agents", client.list_agents(request.clone())).await?;
        let is_whole = request.page_token.is_empty() && page.next_page_token.is_empty();
        let in_full = is_whole && page.agents.len() <= MAX_AGENTS_IN_FULL && !failing;
        for agent in page.agents {
            if json { array.push(out, &to_json(agent))? } else { add_rows(&mut table, agent, in_full) }
        }
        table.print(out)?;
        if page.next_page_token.is_empty() || out.is_closed() {
            break;
        }
        request.page_token = page.next_page_token;
    }
    if json {
        array.finish(out)?;
    } else if table.is_empty() && is_filtered {
        terminal::note("No agent matches. With no filter, `execproof agent list` shows them all.");
    } else if table.is_empty() {
        let place = environment.map(|name| format!(" in {name}")).unwrap_or_default();
        terminal::note(format!(
            "No agent has enrolled{place}. `execproof token create` makes a token for one."
        ));
    }
    Ok(())
}

fn add_rows(table: &mut Table<10>, agent: Agent, in_full: bool) {
    let contact = if agent.revoked_from.is_some() {
        format!("revoked from {}", wire_time(agent.revoked_from))
    } else if agent.connected {
        "connected".to_owned()
    } else {
        format!("disconnected, seen {}", time::relative(wire_time(agent.last_contact), time::now()))
    };
    let host = agent.host.unwrap_or_default();
    let [config, backlog, dropped, rejected, failing] = match &agent.status {
        Some(status) => [
            status.config_version,
            status.backlog,
            status.dropped,
            status.rejected,
            status.failed_functions() as u64,
        ]
        .map(|number| number.to_string()),
        None => ["-"; 5].map(str::to_owned),
    };
    table.row([
        agent.id,
        host.hostname,
        agent.environment,
        host.agent_version,
        config,
        backlog,
        dropped,
        rejected,
        failing,
        contact,
    ]);
    if !agent.cloned_from.is_empty() {
        table.detail(format!("cloned from {}", agent.cloned_from));
    }
    let Some(status) = agent.status.filter(|_| agent.revoked_from.is_none()) else { return };
    if !status.signing_problem.is_empty() {
        table.detail(format!("signs with {} instead: {}", status.signing_profile, status.signing_problem));
    }
    for function in
        status.functions.iter().filter(|function| in_full || function.state() == FunctionState::Failed)
    {
        let files =
            function.probes.iter().max_by_key(|probe| probe.cost_ns).map_or_else(String::new, |dearest| {
                let microseconds = f64::from(dearest.cost_ns) / 1000.0;
                format!(
                    " ({}; {}, {microseconds:.1} µs a call)",
                    counted(function.probe_count, "file"),
                    dearest.place
                )
            });
        table.detail(format!(
            "{:8}  {} in {}{files}",
            function.state().label(),
            function.function,
            function.artifact_pattern
        ));
        remarks(function).into_iter().for_each(|remark| table.detail(format!("{:8}  {remark}", "")));
    }
}

/// What a person should know beyond a function's state.
pub fn remarks(function: &FunctionStatus) -> Vec<String> {
    let inexact = function.probes.iter().filter(|probe| !probe.inexact_reason.is_empty());
    let inexact =
        inexact.map(|probe| format!("counts in {} are a lower bound: {}", probe.path, probe.inexact_reason));
    Some(function.reason.clone()).filter(|reason| !reason.is_empty()).into_iter().chain(inexact).collect()
}

fn to_json(agent: Agent) -> Value {
    let reported = agent.status.is_some();
    let (host, status) = (agent.host.unwrap_or_default(), agent.status.unwrap_or_default());
    json!({
        "id": agent.id,
        "hostname": host.hostname,
        "os": host.os,
        "architecture": host.architecture,
        "agent_version": host.agent_version,
        "environment": agent.environment,
        "connected": agent.connected,
        "enrolled_at": wire_time(agent.enrolled_at),
        "last_contact": wire_time(agent.last_contact),
        "reported": reported,
        "config_version": status.config_version,
        "backlog": status.backlog,
        "dropped": status.dropped,
        "rejected": status.rejected,
        "failed_functions": status.failed_functions(),
        "cloned_from": Some(agent.cloned_from).filter(|parent| !parent.is_empty()),
        "identity_key": agent.identity_key,
        "revoked_from": agent.revoked_from.map(|from| wire_time(Some(from))),
        "signing_profile": status.signing_profile,
        "signing_problem": status.signing_problem,
        "functions": status.functions.iter().map(function_json).collect::<Value>(),
    })
}

pub fn function_json(function: &FunctionStatus) -> Value {
    let probes = function.probes.iter().map(|probe| {
        json!({"artifact_id": probe.artifact_id, "path": probe.path, "inexact_reason": probe.inexact_reason,
               "place": probe.place, "cost_ns": probe.cost_ns})
    });
    json!({
        "artifact_pattern": function.artifact_pattern,
        "function": function.function,
        "state": function.state().label(),
        "reason": function.reason,
        "probe_count": function.probe_count,
        "probes": probes.collect::<Value>(),
    })
}
