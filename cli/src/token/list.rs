//! `execproof token list` and `execproof token revoke`.

use execproof_evidence::{EnvironmentId, Timestamp};
use execproof_proto::v1::fleet_service_client::FleetServiceClient;
use execproof_proto::v1::{ListTokensRequest, RevokeTokenRequest, Role, Token};
use serde_json::{Value, json};

use crate::server::{Server, wire_time};
use crate::terminal::{self, Listing, Output, counted, or_null};
use crate::time::{self, Period};

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// Also those that are expired, used up or revoked
    #[arg(long)]
    all: bool,
    /// Only those that open this environment, alone or with all others
    #[arg(long, value_name = "NAME")]
    environment: Option<EnvironmentId>,
    #[command(flatten)]
    period: Period,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn list(arguments: Arguments, server: &Server, out: &mut Output) -> anyhow::Result<()> {
    let Arguments { all, environment, period, json } = arguments;
    let is_wanted = |token: &Token| {
        let opens = |name: &EnvironmentId| ["", name.as_str()].contains(&token.environment.as_str());
        environment.as_ref().is_none_or(opens) && period.holds(wire_time(token.created_at))
    };
    let mut client = FleetServiceClient::new(server.channel());
    let mut request = ListTokensRequest { include_ended: all, page_size: 1000, page_token: String::new() };
    let mut listing = Listing::new(json, ["TOKEN", "ROLE", "ENVIRONMENT", "USES", "CREATED", "ENDS", "NAME"]);
    loop {
        let page = server.call("list tokens", client.list_tokens(request.clone())).await?;
        for token in page.tokens.into_iter().filter(is_wanted) {
            listing.push(out, &to_json(&token), to_row(token, time::now()))?;
        }
        if !listing.turn_page(out, &mut request.page_token, page.next_page_token)? {
            return listing
                .finish(out, period.if_empty("No token matches; `execproof token create` makes one."));
        }
    }
}

pub async fn revoke(id: &str, json: bool, server: &Server, out: &mut Output) -> anyhow::Result<()> {
    let mut client = FleetServiceClient::new(server.channel());
    let request = RevokeTokenRequest { id: id.to_ascii_lowercase() };
    let token =
        server.call("revoke the token", client.revoke_token(request)).await?.token.unwrap_or_default();
    if json {
        return out.json(&to_json(&token));
    }
    out.line(format!("Token {} is revoked since {}.", token.id, wire_time(token.revoked_at)))?;
    if token.uses > 0 {
        terminal::note(format!(
            "It admitted {}, and revoking it cuts off none. To see them: execproof audit list --actor {}",
            counted(token.uses, "agent"),
            token.id
        ));
    }
    Ok(())
}

fn role(token: &Token) -> &'static str {
    match token.role() {
        _ if token.join => "join",
        Role::Admin => "admin",
        Role::Reader => "reader",
        Role::Ingest => "ingest",
        Role::Unspecified => "unknown",
    }
}

fn to_row(token: Token, now: Timestamp) -> [String; 7] {
    let when = |time| time::relative(wire_time(time), now);
    let uses = match token.max_uses {
        _ if !token.join => "-".to_owned(),
        0 => token.uses.to_string(),
        limit => format!("{} of {limit}", token.uses),
    };
    let ends = match (token.revoked_at, token.expires_at) {
        (Some(_), _) => format!("revoked {}", when(token.revoked_at)),
        (None, Some(_)) => when(token.expires_at),
        (None, None) => "never".to_owned(),
    };
    let (role, environment) =
        (role(&token).to_owned(), or_null(&token.environment).unwrap_or("(all)").to_owned());
    [token.id, role, environment, uses, when(token.created_at), ends, token.name]
}

fn to_json(token: &Token) -> Value {
    json!({
        "id": token.id,
        "name": token.name,
        "role": role(token),
        "environment": or_null(&token.environment),
        "created_at": wire_time(token.created_at),
        "expires_at": token.expires_at.map(|time| wire_time(Some(time))),
        "revoked_at": token.revoked_at.map(|time| wire_time(Some(time))),
        "uses": token.join.then_some(token.uses),
        "max_uses": Some(token.max_uses).filter(|&limit| limit > 0),
    })
}
