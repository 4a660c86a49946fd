//! `execproof tenant`: teams that share a server and see nothing of each other.

use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::time::Duration;

use execproof_proto::v1::tenant_service_client::TenantServiceClient;
use execproof_proto::v1::{CreateTenantRequest, CreateTenantTokenRequest, ListTenantsRequest, TenantAdmin};
use serde_json::json;

use crate::server::{Server, wire_time};
use crate::terminal::{self, Output, Table};
use crate::time::parse_duration;

const EXAMPLE: &str = "Example:
  (umask 077; execproof tenant create payments > payments.context)
  execproof --context payments.context token create --environment staging";

/// Share the server among teams; needs an admin of the default tenant
#[derive(Debug, clap::Subcommand)]
#[command(after_help = EXAMPLE)]
pub enum Command {
    /// Make a tenant with its own root of trust, and print the context of its first admin
    #[command(after_help = EXAMPLE)]
    Create(Admin),
    /// Print a new admin's context for a tenant whose own have expired or are lost
    #[command(after_help = "Example:\n  (umask 077; execproof tenant token payments > payments.context)")]
    Token(Admin),
    /// List the tenants
    #[command(after_help = "Example:\n  execproof tenant list")]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Debug, clap::Args)]
pub struct Admin {
    /// The tenant: up to 63 lower-case letters, digits and hyphens
    name: String,
    /// How long the context works, from 1s to 366d [default: 30d]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    ttl: Option<Duration>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(command: Command, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    let mut client = TenantServiceClient::new(server.channel());
    match command {
        Command::Create(wanted) => {
            let request = CreateTenantRequest { name: wanted.name.clone(), lifetime: wanted.lifetime()? };
            wanted
                .print(server.call("create the tenant", client.create_tenant(request)).await?.admin, out)?;
        }
        Command::Token(wanted) => {
            let request =
                CreateTenantTokenRequest { name: wanted.name.clone(), lifetime: wanted.lifetime()? };
            wanted.print(
                server.call("create a token", client.create_tenant_token(request)).await?.admin,
                out,
            )?;
        }
        Command::List { json } => {
            let tenants =
                server.call("list tenants", client.list_tenants(ListTenantsRequest {})).await?.tenants;
            if json {
                let items = tenants.iter().map(
                    |tenant| json!({"name": tenant.name, "agents": tenant.agents, "admin_tokens": tenant.admin_tokens}),
                );
                out.json(&items.collect())?;
            } else {
                let mut table = Table::new(["TENANT", "AGENTS", "ADMIN TOKENS"]);
                for tenant in tenants {
                    table.row([tenant.name, tenant.agents.to_string(), tenant.admin_tokens.to_string()]);
                }
                table.print(out)?;
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}

impl Admin {
    fn lifetime(&self) -> anyhow::Result<Option<prost_types::Duration>> {
        Ok(self.ttl.map(TryInto::try_into).transpose()?)
    }

    fn print(&self, admin: Option<TenantAdmin>, out: &mut Output) -> anyhow::Result<()> {
        let TenantAdmin { token_id, context, expires_at } = admin.unwrap_or_default();
        let (name, expires_at) = (&self.name, wire_time(expires_at));
        if self.json {
            return out.json(
                &json!({"tenant": name, "id": token_id, "context": context, "expires_at": expires_at}),
            );
        }
        out.line(context)?;
        if io::stderr().is_terminal() {
            terminal::note(format!(
                "Token {token_id} is an admin of {name} until {expires_at}, and is not shown again."
            ));
        }
        Ok(())
    }
}
