//! `execproof rate`: how many of an artifact's beacon events arrived, over the lookback.

use std::process::ExitCode;

use clap::builder::NonEmptyStringValueParser;
use execproof_evidence::EnvironmentId;
use execproof_evidence::beacon::function::Function;
use execproof_policy::words;
use execproof_proto::v1::evidence_service_client::EvidenceServiceClient;
use execproof_proto::v1::{BeaconRate, GetBeaconRateRequest};
use serde_json::{Value, json};

use crate::server::{Server, wire_time};
use crate::terminal::{Output, counted};
use crate::time;

/// Show the share of beacon events that arrived, over VerificationRateLookbackHours
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  execproof rate --artifact myapp:1.4 --environment staging")]
pub struct Arguments {
    /// One file or image: a digest or its first 8 digits, or an image's tag, index or config digest
    #[arg(long, visible_alias = "image", value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    artifact: String,
    /// Where it ran
    #[arg(long, value_name = "NAME")]
    environment: EnvironmentId,
    /// Only this symbol name or address range
    #[arg(long, visible_alias = "symbol", value_name = "NAME", value_parser = Function::named)]
    function: Option<Function>,
    /// Print JSON, as the REST route gives it
    #[arg(long)]
    json: bool,
}

pub async fn run(arguments: Arguments, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    let Arguments { artifact, environment, function, json } = arguments;
    let function = function.as_ref().map(Function::to_string);
    let request = GetBeaconRateRequest {
        artifact,
        environment: environment.to_string(),
        function: function.clone().unwrap_or_default(),
    };
    let mut client = EvidenceServiceClient::new(server.channel());
    let rates = server
        .find(
            "get the rate",
            "`execproof evidence list` shows what has run, and where",
            client.get_beacon_rate(request),
        )
        .await?;
    if json {
        out.json(&json!({
            "artifact_id": rates.artifact_id,
            "environment_id": environment,
            "beacon_function": function,
            "lookback_hours": rates.lookback_hours,
            "since": wire_time(rates.since),
            "observed": rates.observed.map(to_json),
            "reported": rates.reported.map(to_json),
            "pending_events": rates.pending_events,
        }))?;
        return Ok(ExitCode::SUCCESS);
    }
    let function = function.map(|function| format!("{function} of ")).unwrap_or_default();
    let hours = counted(rates.lookback_hours, "hour");
    out.line(format!("{function}{} in {environment}, over {hours}", rates.artifact_id))?;
    out.line(format!("observed  {}", in_words(rates.observed)))?;
    out.line(format!("reported  {}", in_words(rates.reported)))?;
    if rates.pending_events > 0 {
        out.line(format!(
            "pending   {}, reported and not yet signed",
            counted(rates.pending_events, "event")
        ))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn in_words(rate: Option<BeaconRate>) -> String {
    let Some(rate) = rate else { return "no data".to_owned() };
    format!(
        "{}: {} arrived and {} lost, in {} from {}; the last ended {}",
        words::rate(rate.verification_rate),
        rate.beacon_count,
        rate.sequence_gaps,
        counted(rate.windows, "window"),
        counted(rate.producers, "producer"),
        time::relative(wire_time(rate.last_window_end), time::now()),
    )
}

fn to_json(rate: BeaconRate) -> Value {
    json!({
        "verification_rate": rate.verification_rate,
        "beacon_count": rate.beacon_count,
        "sequence_gaps": rate.sequence_gaps,
        "hit_count": rate.hit_count,
        "windows": rate.windows,
        "producers": rate.producers,
        "last_window_end": wire_time(rate.last_window_end),
    })
}
