//! `execproof audit`: who changed what.

use std::process::ExitCode;

use clap::builder::NonEmptyStringValueParser;
use execproof_evidence::EnvironmentId;
use execproof_proto::timestamp_to_wire;
use execproof_proto::v1::ListAuditEntriesRequest;
use execproof_proto::v1::audit_service_client::AuditServiceClient;
use serde_json::json;

use crate::server::{Server, wire_time};
use crate::terminal::{Listing, Output, or_dash, or_null};
use crate::time::{Period, with_age};

const EXAMPLE: &str = "Example:\n  execproof audit list --action config --environment prod --since 7d";

/// Read the log of changes to config, agents, tokens, tenants and roots
#[derive(Debug, clap::Subcommand)]
#[command(after_help = EXAMPLE)]
pub enum Command {
    /// List changes, oldest first
    #[command(after_help = EXAMPLE)]
    List {
        /// Only this action, such as config.push, or this kind of action, such as config
        #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
        action: Option<String>,
        /// Only what this token did
        #[arg(long, value_name = "ID", value_parser = NonEmptyStringValueParser::new())]
        actor: Option<String>,
        /// Only changes to this agent, token, tenant, root or config version
        #[arg(long, value_name = "ID", value_parser = NonEmptyStringValueParser::new())]
        subject: Option<String>,
        /// Only this environment
        #[arg(long, value_name = "NAME")]
        environment: Option<EnvironmentId>,
        #[command(flatten)]
        period: Period,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

pub async fn run(command: Command, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    let Command::List { action, actor, subject, environment, period, json } = command;
    let mut request = ListAuditEntriesRequest {
        action: action.unwrap_or_default(),
        actor: actor.unwrap_or_default(),
        subject: subject.unwrap_or_default(),
        environment: environment.map(String::from).unwrap_or_default(),
        since: period.since.map(timestamp_to_wire),
        until: period.until.map(timestamp_to_wire),
        page_size: 1000,
        page_token: String::new(),
    };
    let mut client = AuditServiceClient::new(server.channel());
    let mut listing =
        Listing::new(json, ["TIME", "ACTOR", "FROM", "ACTION", "ENVIRONMENT", "SUBJECT", "DETAIL"]);
    loop {
        let page = server.call("read the audit log", client.list_audit_entries(request.clone())).await?;
        for entry in page.entries {
            let at = wire_time(entry.at);
            let item = json!({
                "at": at,
                "actor": entry.actor,
                "address": or_null(&entry.address),
                "action": entry.action,
                "environment": or_null(&entry.environment),
                "subject": entry.subject,
                "detail": entry.detail,
            });
            let (address, environment) = (or_dash(entry.address), or_dash(entry.environment));
            let row =
                [with_age(at), entry.actor, address, entry.action, environment, entry.subject, entry.detail];
            listing.push(out, &item, row)?;
        }
        if !listing.turn_page(out, &mut request.page_token, page.next_page_token)? {
            break;
        }
    }
    listing.finish(
        out,
        "No change matches. The log has changes to config, agents, tokens, tenants and roots.",
    )?;
    Ok(ExitCode::SUCCESS)
}
