//! `execproof token`: join tokens for agents, and bearer tokens for programs.

mod list;

use std::io::{self, IsTerminal};
use std::num::NonZeroU32;
use std::process::ExitCode;
use std::time::Duration;

use execproof_evidence::EnvironmentId;
use execproof_proto::v1::fleet_service_client::FleetServiceClient;
use execproof_proto::v1::{self, CreateApiTokenRequest, CreateJoinTokenRequest};
use serde_json::json;

use crate::server::{Server, wire_time};
use crate::terminal::{self, Output, counted};
use crate::time::parse_duration;

const EXAMPLE: &str = "Example:
  execproof token create --environment staging --ttl 15m --uses 1
  execproof token create --role ingest --environment staging";

/// Make, list and revoke the tokens that admit agents and programs
#[derive(Debug, clap::Subcommand)]
#[command(after_help = EXAMPLE)]
pub enum Command {
    /// Print a join token for `execproof-agent --join`, or with --role a bearer token for the API
    #[command(after_help = EXAMPLE)]
    Create {
        /// The one environment that it opens [default with --role: all]
        #[arg(long, value_name = "NAME", required_unless_present = "role")]
        environment: Option<EnvironmentId>,
        /// Make a bearer token with this role
        #[arg(long, ignore_case = true)]
        role: Option<Role>,
        /// How long it works, from 1s to 366d [default: 1h, or 30d with --role]
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        ttl: Option<Duration>,
        /// How many agents a join token admits [default: any number]
        #[arg(long, value_name = "N", conflicts_with = "role")]
        uses: Option<NonZeroU32>,
        /// What it is for, as `execproof token list` will show
        #[arg(long, value_name = "TEXT")]
        name: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List the tokens that work, oldest first
    #[command(after_help = "Example:\n  execproof token list --all")]
    List(list::Arguments),
    /// End a token now, on every replica
    #[command(after_help = "Example:\n  execproof token revoke 9c41d7b3865f0c2a")]
    Revoke {
        /// Its id, as `execproof token list` shows it
        id: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
pub enum Role {
    /// Posts beacon events and traces, and adds SBOMs, scans, attestations and replay proofs
    Ingest,
    /// Reads evidence, rates, agents and config
    Reader,
    /// Does everything, in every environment
    Admin,
}

pub async fn run(command: Command, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    match command {
        Command::List(arguments) => list::list(arguments, server, out).await?,
        Command::Revoke { id, json } => list::revoke(&id, json, server, out).await?,
        Command::Create { environment, role, ttl, uses, name, json } => {
            let (name, lifetime) = (name.unwrap_or_default(), ttl.map(TryInto::try_into).transpose()?);
            return match (role, environment) {
                (Some(role), environment) => {
                    create_api_token(role, environment, lifetime, name, json, server, out).await
                }
                (None, Some(environment)) => {
                    create_join_token(environment, lifetime, uses, name, json, server, out).await
                }
                (None, None) => {
                    anyhow::bail!("give --environment for a join token, or --role for a bearer token")
                }
            };
        }
    }
    Ok(ExitCode::SUCCESS)
}

async fn create_api_token(
    role: Role,
    environment: Option<EnvironmentId>,
    lifetime: Option<prost_types::Duration>,
    name: String,
    json: bool,
    server: &Server,
    out: &mut Output,
) -> anyhow::Result<ExitCode> {
    let (label, role) = match role {
        Role::Ingest => ("ingest", v1::Role::Ingest),
        Role::Reader => ("reader", v1::Role::Reader),
        Role::Admin => ("admin", v1::Role::Admin),
    };
    let opens = environment.as_ref().map(EnvironmentId::as_str);
    let request = CreateApiTokenRequest {
        role: role.into(),
        environment: opens.unwrap_or_default().to_owned(),
        lifetime,
        name,
    };
    let mut client = FleetServiceClient::new(server.channel());
    let created = server.call("create a token", client.create_api_token(request)).await?;
    let expires_at = wire_time(created.expires_at);
    if json {
        out.json(&json!({
            "token": created.token,
            "context": created.context,
            "id": created.id,
            "role": label,
            "environment": environment,
            "expires_at": expires_at,
        }))?;
        return Ok(ExitCode::SUCCESS);
    }
    out.line(&created.token)?;
    if io::stdout().is_terminal() {
        let (id, opens) = (created.id, opens.unwrap_or("every environment"));
        terminal::note(format!(
            "Token {id} has the role {label} in {opens} until {expires_at}, and is not shown again."
        ));
    }
    Ok(ExitCode::SUCCESS)
}

async fn create_join_token(
    environment: EnvironmentId,
    lifetime: Option<prost_types::Duration>,
    uses: Option<NonZeroU32>,
    name: String,
    json: bool,
    server: &Server,
    out: &mut Output,
) -> anyhow::Result<ExitCode> {
    let request = CreateJoinTokenRequest {
        environment: environment.to_string(),
        lifetime,
        max_uses: uses.map_or(0, NonZeroU32::get),
        name,
    };
    let mut client = FleetServiceClient::new(server.channel());
    let created = server.call("create a join token", client.create_join_token(request)).await?;
    let expires_at = wire_time(created.expires_at);
    if json {
        out.json(&json!({"token": created.token, "id": created.id, "environment": environment, "expires_at": expires_at, "max_uses": uses}))?;
        return Ok(ExitCode::SUCCESS);
    }
    out.line(&created.token)?;
    if io::stdout().is_terminal() {
        let agents =
            uses.map_or_else(|| "any number of agents".to_owned(), |uses| counted(uses.get(), "agent"));
        terminal::note(format!(
            "Token {} admits {agents} to {environment} until {expires_at}, and is not shown again.",
            created.id
        ));
    }
    Ok(ExitCode::SUCCESS)
}
