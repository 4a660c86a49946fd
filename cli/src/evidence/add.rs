//! `execproof evidence add`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::builder::NonEmptyStringValueParser;
use execproof_evidence::files;
use execproof_evidence::keys::PublicKey;
use execproof_policy::MAX_DOCUMENT_BYTES;
use execproof_proto::v1::record_service_client::RecordServiceClient;
use execproof_proto::v1::{PutRecordsRequest, PutRecordsResponse};
use serde_json::{Value, json};

use crate::EXIT_ERROR;
use crate::server::Server;
use crate::terminal::{self, Output, counted, short_digest};
use crate::verify::keyring::Keyring;

const PART_BYTES: usize = 1 << 20;

/// Store SBOMs, VEX, attestations, scan results, verdicts and exceptions as records
#[derive(Debug, clap::Args)]
#[command(after_help = "\
The format is told by content. Each file is stored whole or not at all, and adding it again changes nothing.
If a file is refused, the others are still added, and the status is 2.

Example:
  execproof evidence add --artifact shop:1.4 shop.cdx.json trivy.json
  execproof evidence add --key builder.pem provenance.dsse.json")]
pub struct Arguments {
    /// The documents
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// The file or image that they are about: a digest, or the tag, index or config digest of an image that has run
    #[arg(long, visible_alias = "image", value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    artifact: Option<String>,
    /// Take an attestation only if this key, or one in this folder, signed it; may be repeated
    #[arg(long, value_name = "PUBLIC.pem")]
    key: Vec<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(arguments: Arguments, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    let header = PutRecordsRequest {
        artifact: arguments.artifact.unwrap_or_default(),
        public_keys: Keyring::load(&arguments.key)?.keys().iter().map(PublicKey::to_pem).collect(),
        ..Default::default()
    };
    let (mut reports, mut status) = (Vec::new(), ExitCode::SUCCESS);
    for path in &arguments.files {
        match send(server, header.clone(), path).await {
            Ok(added) => {
                if !arguments.json {
                    out.line(describe(path, &added))?;
                }
                for warning in &added.warnings {
                    terminal::note(format!("warning: {}: {warning}", path.display()));
                }
                reports.push(to_json(path, added));
            }
            Err(error) => {
                terminal::note(format!("execproof: {error:#}"));
                reports.push(json!({"file": path.to_string_lossy(), "error": format!("{error:#}")}));
                status = ExitCode::from(EXIT_ERROR);
            }
        }
    }
    if arguments.json {
        out.json(&reports.into())?;
    }
    Ok(status)
}

async fn send(server: &Server, header: PutRecordsRequest, path: &Path) -> anyhow::Result<PutRecordsResponse> {
    let document = files::read(path, MAX_DOCUMENT_BYTES)?;
    let mut parts = vec![PutRecordsRequest { size_bytes: document.len() as u64, ..header }];
    let part = |data: &[u8]| PutRecordsRequest { data: data.to_vec(), ..Default::default() };
    parts.extend(document.chunks(PART_BYTES).map(part));
    let mut client = RecordServiceClient::new(server.channel());
    let action = format!("add {}", path.display());
    Ok(server.patiently(&action, client.put_records(tokio_stream::iter(parts))).await?.into_inner())
}

fn describe(path: &Path, added: &PutRecordsResponse) -> String {
    let about = match &added.artifact_ids[..] {
        [] => String::new(),
        [only] => format!(", about {}", short_digest(only)),
        several => format!(", about {} artifacts", several.len()),
    };
    let signers: Vec<String> = added.verified_by.iter().map(|key| short_digest(key)).collect();
    let signed = match added.item.as_str() {
        "subject" if signers.is_empty() => ", not verified".to_owned(),
        "subject" => format!(", verified by key {}", signers.join(" and ")),
        _ => String::new(),
    };
    let records = match &added.record_ids[..] {
        [only] => format!("record {}", short_digest(only)),
        _ => counted(added.record_count, "record"),
    };
    let outcome = match added.new_record_count {
        new if new == added.record_count => format!("Stored {records}."),
        0 => format!("The server had {records} already."),
        new => format!("Stored {new} of {records}; the server had the rest."),
    };
    let items = counted(added.item_count, &added.item);
    format!("{}: {} with {items}{about}{signed}. {outcome}", path.display(), added.format)
}

fn to_json(path: &Path, added: PutRecordsResponse) -> Value {
    json!({
        "file": path.to_string_lossy(),
        "format": added.format,
        "item": added.item,
        "item_count": added.item_count,
        "artifact_ids": added.artifact_ids,
        "record_ids": added.record_ids,
        "record_count": added.record_count,
        "new_record_count": added.new_record_count,
        "verified_by": added.verified_by,
        "warnings": added.warnings,
    })
}
