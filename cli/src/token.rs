//! `execproof token`: join tokens for agents.

use std::io::{self, IsTerminal};
use std::num::NonZeroU32;
use std::process::ExitCode;
use std::time::Duration;

use execproof_evidence::EnvironmentId;
use execproof_proto::v1::CreateJoinTokenRequest;
use execproof_proto::v1::fleet_service_client::FleetServiceClient;
use serde_json::json;

use crate::server::{Server, wire_time};
use crate::terminal::{self, Output, counted};
use crate::time::parse_duration;

const EXAMPLE: &str = "Example:\n  execproof token create --environment staging --ttl 15m --uses 1";

/// Make the tokens that admit agents
#[derive(Debug, clap::Subcommand)]
#[command(after_help = EXAMPLE)]
pub enum Command {
    /// Print a join token for `execproof-agent --join`
    #[command(after_help = EXAMPLE)]
    Create {
        /// The one environment that its agents may sign for
        #[arg(long, value_name = "NAME")]
        environment: EnvironmentId,
        /// How long it admits agents, from 1s to 366d
        #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = parse_duration)]
        ttl: Duration,
        /// How many agents it admits [default: any number]
        #[arg(long, value_name = "N")]
        uses: Option<NonZeroU32>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

pub async fn run(command: Command, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    let Command::Create { environment, ttl, uses, json } = command;
    let request = CreateJoinTokenRequest {
        environment: environment.to_string(),
        lifetime: Some(ttl.try_into()?),
        max_uses: uses.map_or(0, NonZeroU32::get),
    };
    let mut client = FleetServiceClient::new(server.channel());
    let created = server.call("create a join token", client.create_join_token(request)).await?;
    let expires_at = wire_time(created.expires_at);
    if json {
        out.json(&json!({"token": created.token, "environment": environment, "expires_at": expires_at, "max_uses": uses}))?;
        return Ok(ExitCode::SUCCESS);
    }
    out.line(&created.token)?;
    if io::stdout().is_terminal() {
        let agents =
            uses.map_or_else(|| "any number of agents".to_owned(), |uses| counted(uses.get(), "agent"));
        terminal::note(format!(
            "It admits {agents} to {environment} until {expires_at}, and is not shown again."
        ));
    }
    Ok(ExitCode::SUCCESS)
}
