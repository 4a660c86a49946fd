//! `execproof replay verify` and `log`: the server's own checks, and its record of them.

use std::process::ExitCode;

use execproof_proto::v1::{ListVerificationsRequest, ProofVerification};
use serde_json::{Value, json};
use uuid::Uuid;

use super::remote;
use crate::server::{Server, wire_time};
use crate::terminal::{self, JsonArray, Output, StatusLine, Table, counted};
use crate::time::{Period, with_age};
use crate::{EXIT_ERROR, EXIT_FAILED};

/// Have the server replay the proofs that it keeps, and log the result
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Exits 0 if every proof passes, 1 if any fails, and otherwise 2 if one could not be judged.

Example:
  execproof replay verify --all")]
pub struct Arguments {
    /// Every proof
    #[arg(long, conflicts_with = "run_id")]
    all: bool,
    /// One proof
    #[arg(long, value_name = "ID", required_unless_present = "all")]
    run_id: Option<Uuid>,
    /// Check only signatures and the proofs' own digests
    #[arg(long)]
    quick: bool,
    /// What to file the checks under in the log [default: a new id]
    #[arg(long, value_name = "ID")]
    correlation_id: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// List every time that the server verified a proof
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  execproof replay log --run-id 660e8400-e29b-41d4-a716-446655440001")]
pub struct Log {
    /// The run
    #[arg(long, value_name = "ID")]
    run_id: Uuid,
    #[command(flatten)]
    period: Period,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(arguments: &Arguments, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    let mut runs: Vec<String> = arguments.run_id.iter().map(Uuid::to_string).collect();
    if arguments.all {
        let collect = async |page: Vec<execproof_proto::v1::StoredProof>| {
            runs.extend(page.into_iter().map(|stored| stored.run_id));
            Ok(true)
        };
        remote::list(server, "", collect).await?;
    }
    let correlation = arguments.correlation_id.clone().unwrap_or_else(|| Uuid::new_v4().to_string());
    let (mut array, mut failed, mut unjudged) = (JsonArray::default(), 0, 0);
    let mut progress = StatusLine::new("Verifying");
    for (done, run) in runs.iter().enumerate() {
        progress.set(&format!("Verifying: {done} of {} proofs", runs.len()));
        let verification = remote::verify(server, run.clone(), !arguments.quick, correlation.clone()).await?;
        let line = match remote::refusal(&verification) {
            None => format!("PASS  {run}"),
            Some(error) if error.code.refutes() => {
                failed += 1;
                format!("FAIL  {run}: {error}")
            }
            Some(error) => {
                unjudged += 1;
                format!("ERROR {run}: {error}")
            }
        };
        if arguments.json { array.push(out, &to_json(run, &verification)) } else { out.line(line) }?;
    }
    drop(progress);
    if arguments.json {
        array.finish(out)?;
    } else if runs.is_empty() {
        out.line("0 of 0 proofs passed. `execproof evaluate` stores one when it has a context.")?;
    } else {
        let (passed, all) = (runs.len() - failed - unjudged, counted(runs.len() as u64, "proof"));
        out.line(format!("{passed} of {all} passed. The log has the checks under {correlation}."))?;
    }
    Ok(match (failed, unjudged) {
        (0, 0) => ExitCode::SUCCESS,
        (0, _) => ExitCode::from(EXIT_ERROR),
        _ => ExitCode::from(EXIT_FAILED),
    })
}

pub async fn log(arguments: &Log, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    let mut request = ListVerificationsRequest { run_id: arguments.run_id.to_string(), ..Default::default() };
    let (mut array, mut table) =
        (JsonArray::default(), Table::new(["VERIFIED AT", "BY", "TYPE", "CORRELATION ID", "RESULT"]));
    loop {
        let page =
            remote::call(server, "read the log", remote::client(server).list_verifications(request.clone()))
                .await?;
        for entry in page
            .verifications
            .into_iter()
            .filter(|entry| arguments.period.holds(wire_time(entry.verified_at)))
        {
            if arguments.json {
                array.push(out, &to_json(&request.run_id, &entry))?;
            } else {
                let result =
                    remote::refusal(&entry).map_or_else(|| "passed".to_owned(), |error| error.to_string());
                let (time, kind) = (with_age(wire_time(entry.verified_at)), kind(&entry).to_owned());
                table.row([time, entry.verified_by, kind, entry.correlation_id, result]);
            }
        }
        table.print(out)?;
        if page.next_page_token.is_empty() || out.is_closed() {
            break;
        }
        request.page_token = page.next_page_token;
    }
    if arguments.json {
        array.finish(out)?;
    } else if table.is_empty() {
        terminal::note(arguments.period.if_empty("No check is logged; `execproof replay verify` makes one."));
    }
    Ok(ExitCode::SUCCESS)
}

fn kind(verification: &ProofVerification) -> &'static str {
    if verification.full { "full" } else { "quick" }
}

/// The fields are spelled as the REST route spells them.
fn to_json(run: &str, verification: &ProofVerification) -> Value {
    let refusal = remote::refusal(verification);
    json!({
        "verificationId": verification.verification_id,
        "correlationId": verification.correlation_id,
        "runId": run,
        "type": kind(verification),
        "passed": refusal.is_none(),
        "code": refusal.as_ref().map(|error| error.code.to_string()),
        "failureReason": refusal.map(|error| error.detail),
        "durationMs": verification.duration_ms,
        "verifiedAt": wire_time(verification.verified_at),
        "verifiedBy": verification.verified_by,
    })
}
