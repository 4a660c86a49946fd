//! `execproof where`: where an artifact has run, and when last.

use std::process::ExitCode;

use clap::builder::NonEmptyStringValueParser;
use execproof_evidence::EnvironmentId;
use execproof_evidence::text::quoted;
use execproof_proto::v1::evidence_service_client::EvidenceServiceClient;
use execproof_proto::v1::{ListSightingsRequest, Sighting};
use serde_json::{Value, json};

use crate::server::{Server, wire_time};
use crate::terminal::{Listing, Output, or_null, short_digest};
use crate::{EXIT_FAILED, time};

/// Show where a file or image has run, and when last; exits 1 if there is no evidence
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  execproof where sha256:9f86d081\n  execproof where myapp:1.4 --environment prod --hosts"
)]
pub struct Arguments {
    /// A digest or its first 8 digits, or an image's tag, index or config digest
    #[arg(required_unless_present = "flagged", value_parser = NonEmptyStringValueParser::new())]
    artifact: Option<String>,
    /// The same, as the other commands take it
    #[arg(long = "artifact", visible_alias = "image", value_name = "NAME", conflicts_with = "artifact")]
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    flagged: Option<String>,
    /// Only this environment
    #[arg(long, value_name = "NAME")]
    environment: Option<EnvironmentId>,
    /// A line for each host, and not for each environment
    #[arg(long)]
    hosts: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(arguments: Arguments, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    const ACTION: &str = "find where it ran";
    let Arguments { artifact, flagged, environment, hosts: by_host, json } = arguments;
    let artifact = artifact.or(flagged).unwrap_or_default();
    let place = environment.as_ref().map(|name| format!(" in {name}")).unwrap_or_default();
    let nothing = format!(
        "No evidence shows that {} ran{place}. It may have run unwatched; `execproof agent list` shows what is watched.",
        quoted(&artifact)
    );
    let request = ListSightingsRequest {
        artifact,
        environment: environment.map(String::from).unwrap_or_default(),
        by_host,
    };
    let mut answers =
        server.call(ACTION, EvidenceServiceClient::new(server.channel()).list_sightings(request)).await?;
    let hosts = if by_host { ["AGENT", "HOST"] } else { ["HOSTS", "LAST ON"] };
    let mut listing =
        Listing::new(json, ["ARTIFACT", "ENVIRONMENT", "FIRST SEEN", "LAST SEEN", hosts[0], hosts[1]]);
    let mut code = ExitCode::from(EXIT_FAILED);
    while !out.is_closed()
        && let Some(answer) = server.patiently(ACTION, answers.message()).await?
    {
        for sighting in answer.sightings {
            listing.push(out, &to_json(&sighting), to_row(sighting, by_host))?;
            code = ExitCode::SUCCESS;
        }
    }
    listing.finish(out, &nothing)?;
    Ok(code)
}

fn to_row(sighting: Sighting, by_host: bool) -> [String; 6] {
    let [first, last] = [sighting.first_seen, sighting.last_seen].map(wire_time);
    let (who, host) = match sighting.hosts {
        0 => ("-".to_owned(), "(reported)".to_owned()),
        _ if by_host => (sighting.agent_id, sighting.hostname),
        hosts => (hosts.to_string(), sighting.hostname),
    };
    [
        short_digest(&sighting.artifact_id),
        sighting.environment,
        first.to_string(),
        time::with_age(last),
        who,
        host,
    ]
}

fn to_json(sighting: &Sighting) -> Value {
    json!({
        "artifact_id": sighting.artifact_id,
        "environment": sighting.environment,
        "reported": sighting.hosts == 0,
        "hosts": sighting.hosts,
        "agent_id": or_null(&sighting.agent_id),
        "hostname": or_null(&sighting.hostname),
        "first_seen": wire_time(sighting.first_seen),
        "last_seen": wire_time(sighting.last_seen),
    })
}
