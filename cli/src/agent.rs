//! `execproof agent`: the fleet as the server sees it.

use std::process::ExitCode;

use execproof_evidence::EnvironmentId;
use execproof_proto::v1::fleet_service_client::FleetServiceClient;
use execproof_proto::v1::{Agent, FunctionStatus, ListAgentsRequest};
use serde_json::{Value, json};

use crate::server::{Server, wire_time};
use crate::terminal::{self, JsonArray, Output, Table, counted};
use crate::time;

const EXAMPLE: &str = "Example:\n  execproof agent list --environment staging";
const COLUMNS: [&str; 8] =
    ["AGENT", "HOST", "ENVIRONMENT", "VERSION", "CONFIG", "BACKLOG", "REJECTED", "CONTACT"];

/// Look at enrolled agents
#[derive(Debug, clap::Subcommand)]
#[command(after_help = EXAMPLE)]
pub enum Command {
    /// List agents, with what each last said about every function
    #[command(after_help = EXAMPLE)]
    List {
        /// Only this environment
        #[arg(long, value_name = "NAME")]
        environment: Option<EnvironmentId>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

pub async fn run(
    Command::List { environment, json }: Command,
    server: &Server,
    out: &mut Output,
) -> anyhow::Result<ExitCode> {
    let mut client = FleetServiceClient::new(server.channel());
    let mut request = ListAgentsRequest {
        environment: environment.as_ref().map(ToString::to_string).unwrap_or_default(),
        page_size: 1000,
        page_token: String::new(),
    };
    let (mut array, mut table) = (JsonArray::default(), Table::new(COLUMNS));
    loop {
        let page = server.call("list agents", client.list_agents(request.clone())).await?;
        for agent in page.agents {
            if json { array.push(out, &to_json(agent))? } else { add_rows(&mut table, agent) }
        }
        table.print(out)?;
        if page.next_page_token.is_empty() || out.is_closed() {
            break;
        }
        request.page_token = page.next_page_token;
    }
    if json {
        array.finish(out)?;
    } else if table.is_empty() {
        let place = environment.map(|name| format!(" in {name}")).unwrap_or_default();
        terminal::note(format!(
            "No agent has enrolled{place}. `execproof token create` makes a token for one."
        ));
    }
    Ok(ExitCode::SUCCESS)
}

fn add_rows(table: &mut Table<8>, agent: Agent) {
    let contact = if agent.connected {
        "connected".to_owned()
    } else {
        format!("disconnected, seen {}", time::relative(wire_time(agent.last_contact), time::now()))
    };
    let host = agent.host.unwrap_or_default();
    let [config, backlog, rejected] = match &agent.status {
        Some(status) => {
            [status.config_version, status.backlog, status.rejected].map(|number| number.to_string())
        }
        None => ["-"; 3].map(str::to_owned),
    };
    table.row([
        agent.id,
        host.hostname,
        agent.environment,
        host.agent_version,
        config,
        backlog,
        rejected,
        contact,
    ]);
    for function in agent.status.iter().flat_map(|status| &status.functions) {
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
        "rejected": status.rejected,
        "public_key": agent.public_key,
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
