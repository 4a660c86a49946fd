//! `execproof evidence records`, `get` and `exists`.

use std::process::ExitCode;

use anyhow::Context as _;
use clap::builder::{NonEmptyStringValueParser, PossibleValuesParser};
use execproof_evidence::graph::{EvidenceType, Node, Record};
use execproof_proto::v1::record_service_client::RecordServiceClient;
use execproof_proto::v1::{GetRecordRequest, ListRecordsRequest, RecordExistsRequest, StoredRecord};
use serde_json::{Value, json};

use crate::graph::words;
use crate::server::{Server, wire_time};
use crate::terminal::{self, JsonArray, Output, Table, short_digest};
use crate::{EXIT_FAILED, time};

#[derive(Debug, clap::Args)]
struct About {
    /// A package URL, a node's id, or an artifact's digest or tag
    #[arg(long, visible_aliases = ["artifact", "image"], value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    subject: Option<String>,
    /// Only this type of record
    #[arg(long = "type", value_name = "TYPE", ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(EvidenceType::ALL.iter().map(|one| one.name())))]
    evidence_type: Option<String>,
}

/// List records of every type by their subject, oldest first
#[derive(Debug, clap::Args)]
#[command(after_help = "\
A beacon record is about its function. For all that bears on an artifact, use `execproof graph export`.

Example:
  execproof evidence records --subject pkg:npm/lodash@4.17.21 --type vex")]
pub struct List {
    #[command(flatten)]
    about: About,
    #[command(flatten)]
    period: time::Period,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Print one record as JSON
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  execproof evidence get 3f1c9a7e02bd --payload | jq -r .document")]
pub struct Get {
    /// An id from `execproof evidence records`, or its first 8 digits
    id: String,
    /// Print only the payload, byte for byte and whatever its size
    #[arg(long)]
    payload: bool,
    /// Print JSON, as it does anyway
    #[arg(long)]
    json: bool,
}

/// Exit 0 if there is such a record and it is not revoked, and 1 if not
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  execproof evidence exists --subject shop:1.4 --type scan || ./scan.sh")]
pub struct Exists {
    /// A record's id, or its first 8 digits
    #[arg(required_unless_present = "subject", value_parser = NonEmptyStringValueParser::new())]
    id: Option<String>,
    #[command(flatten)]
    about: About,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn list(
    List { about, period, json }: List,
    server: &Server,
    out: &mut Output,
) -> anyhow::Result<()> {
    let mut client = RecordServiceClient::new(server.channel());
    let mut request = ListRecordsRequest {
        subject: about.subject.unwrap_or_default(),
        evidence_type: about.evidence_type.unwrap_or_default(),
        page_size: 1000,
        page_token: String::new(),
    };
    let mut array = JsonArray::default();
    let mut table = Table::new(["ID", "TYPE", "RECEIVED", "FROM", "SUBJECT"]);
    loop {
        let page = server.call("list records", client.list_records(request.clone())).await?;
        for stored in page.records.iter().filter(|stored| period.holds(wire_time(stored.received_at))) {
            let (record, subject) = read(stored)?;
            if json {
                array.push(out, &to_json(stored, &record, &subject))?;
            } else {
                table.row([
                    short_digest(&stored.id),
                    format!("{}{}", record.evidence_type(), if stored.revoked { " (revoked)" } else { "" }),
                    time::relative(wire_time(stored.received_at), time::now()),
                    record.provenance().generator_id.clone(),
                    words::node(&subject),
                ]);
            }
        }
        table.print(out)?;
        request.page_token = page.next_page_token;
        if request.page_token.is_empty() || out.is_closed() {
            break;
        }
    }
    if json {
        array.finish(out)?;
    } else if table.is_empty() {
        terminal::note(period.if_empty(match &request.subject {
            purl if purl.starts_with("pkg:") => "No record matches. A package URL must have the version and qualifiers of its node.",
            all if all.is_empty() => "No record matches. Records come from agents, and from `execproof evidence add`.",
            _ => "No record matches. A beacon record is about its function; `execproof evidence list` finds those by artifact.",
        }));
    }
    Ok(())
}

pub async fn get(Get { id, payload, .. }: Get, server: &Server, out: &mut Output) -> anyhow::Result<()> {
    const ACTION: &str = "get a record";
    let mut client = RecordServiceClient::new(server.channel());
    const ADVICE: &str = "`execproof evidence records` shows their ids, and `execproof evidence list --id ID` finds an attestation";
    let mut answers = server.find(ACTION, ADVICE, client.get_record(GetRecordRequest { id })).await?;
    let first = server.patiently(ACTION, answers.message()).await?;
    let stored = first.and_then(|answer| answer.record).context("the server sent no record")?;
    let (mut record, subject) = read(&stored)?;
    if !payload {
        return out.json(&to_json(&stored, &record, &subject));
    }
    if record.payload().is_none() {
        let mut bytes = Vec::new();
        while let Some(answer) = server.patiently(ACTION, answers.message()).await? {
            bytes.extend(answer.payload);
        }
        record.attach_payload(&bytes)?;
    }
    out.exact_json(record.payload().unwrap_or_default())
}

pub async fn exists(arguments: Exists, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    let Exists { id, about, json } = arguments;
    let [id, subject, evidence_type] =
        [id, about.subject, about.evidence_type].map(Option::unwrap_or_default);
    let mut client = RecordServiceClient::new(server.channel());
    let request = RecordExistsRequest { id, subject, evidence_type };
    let exists = server.call("look for a record", client.record_exists(request)).await?.exists;
    if json { out.json(&json!({"exists": exists})) } else { out.line(if exists { "yes" } else { "no" }) }?;
    Ok(if exists { ExitCode::SUCCESS } else { ExitCode::from(EXIT_FAILED) })
}

/// Reading them checks their ids.
fn read(stored: &StoredRecord) -> anyhow::Result<(Record, Node)> {
    let both = serde_json::from_slice(&stored.record)
        .and_then(|record| Ok((record, serde_json::from_slice(&stored.subject)?)));
    both.with_context(|| format!("cannot read record {}", stored.id))
}

fn to_json(stored: &StoredRecord, record: &Record, subject: &Node) -> Value {
    json!({
        "id": record.id(),
        "record": record,
        "subject": subject,
        "received_at": wire_time(stored.received_at),
        "revoked": stored.revoked,
    })
}
