//! `execproof replay list`.

use std::process::ExitCode;

use execproof_policy::replay::Proof;
use execproof_proto::DigestPrefix;
use serde_json::json;

use super::remote::{self, Record};
use crate::EXIT_FAILED;
use crate::server::Server;
use crate::terminal::{self, JsonArray, Output, Table, short_digest};
use crate::time::{Period, with_age};

/// List the server's proofs, oldest first
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  execproof replay list --subject sha256:9f86d081884c")]
pub struct Arguments {
    /// Only those about this image: a digest, or its first 8 digits
    #[arg(long, visible_aliases = ["artifact", "image"], value_name = "DIGEST")]
    subject: Option<DigestPrefix>,
    #[command(flatten)]
    period: Period,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(arguments: &Arguments, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    let mut table = Table::new(["RUN", "SUBJECT", "SIGNED AT", "DECISION", "FINDINGS", "KEY", "UPLOADED BY"]);
    let (mut array, mut status) = (JsonArray::default(), ExitCode::SUCCESS);
    // The server takes only a whole digest.
    let subject = arguments.subject.and_then(DigestPrefix::whole);
    let subject = subject.map(|subject| subject.to_string()).unwrap_or_default();
    let is_wanted = |proof: &Proof| {
        arguments.period.holds(proof.signed_at)
            && arguments.subject.iter().all(|short| short.begins(proof.subject.0))
    };
    remote::list(server, &subject, async |page| {
        for stored in page {
            let run = stored.run_id.clone();
            match Record::check(stored, None) {
                Ok(Record { proof, .. }) if !is_wanted(&proof) => {}
                Ok(Record { proof, uploaded_by, uploaded_at, .. }) if arguments.json => {
                    let mut item = json!(proof);
                    (item["uploadedBy"], item["uploadedAt"]) = (json!(uploaded_by), json!(uploaded_at));
                    array.push(out, &item)?;
                }
                Ok(Record { proof, uploaded_by, .. }) => table.row([
                    proof.run_id.to_string(),
                    short_digest(&proof.subject.to_string()),
                    with_age(proof.signed_at),
                    proof.output_digest.decision.name().to_owned(),
                    proof.output_digest.finding_count.to_string(),
                    short_digest(&proof.signed_by.hex()),
                    uploaded_by,
                ]),
                Err(error) => {
                    terminal::note(format!("execproof: run {run} is damaged: {error}"));
                    status = ExitCode::from(EXIT_FAILED);
                }
            }
        }
        table.print(out)?;
        Ok(!out.is_closed())
    })
    .await?;
    if arguments.json {
        array.finish(out)?;
    } else if table.is_empty() {
        out.line(
            arguments
                .period
                .if_empty("No proof matches. `execproof evaluate` stores one when it has a context."),
        )?;
    }
    Ok(status)
}
