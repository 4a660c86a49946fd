//! `execproof bundle`: evidence sealed for an auditor.

mod download;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::ensure;
use clap::builder::{NonEmptyStringValueParser, PossibleValuesParser};
use execproof_evidence::bundle::SigningProfile;
use execproof_evidence::bundle::write::{MAX_ATTACHMENT_BYTES, MAX_ATTACHMENTS};
use execproof_evidence::files::{self, Access};
use execproof_evidence::{EnvironmentId, Timestamp};
use execproof_proto::timestamp_to_wire;
use execproof_proto::v1::bundle_attachment::Kind;
use execproof_proto::v1::export_bundle_request::Part;
use execproof_proto::v1::{BundleAttachment, BundleSelection, BundleSummary};
use serde_json::json;

use crate::server::Server;
use crate::terminal::{Output, counted};
use crate::time::parse_since;
use crate::verify::summary::left_out;

const EXAMPLE: &str = "Example:
  execproof bundle export --artifact shop:1.4 --environment staging \\
      --sbom shop.cdx.json --out shop.tar.gz
  execproof verify --trust trust-root.pem --bundle shop.tar.gz";
const PART_BYTES: usize = 1 << 20;

/// Seal evidence in one file that an auditor can check offline
#[derive(Debug, clap::Subcommand)]
#[command(after_help = EXAMPLE)]
pub enum Command {
    /// Seal the evidence for one artifact in one environment
    #[command(after_help = EXAMPLE)]
    Export(Export),
}

#[derive(Debug, clap::Args)]
pub struct Export {
    /// One file or image: a digest or its first 8 digits, or an image's tag, index or config digest
    #[arg(long, visible_alias = "image", value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    artifact: String,
    /// Where it ran
    #[arg(long, value_name = "NAME")]
    environment: EnvironmentId,
    /// The bundle; FILE.tar.gz.dsse.json, which signs its digest, is written beside it
    #[arg(long, value_name = "FILE.tar.gz")]
    out: PathBuf,
    /// Only windows that ended then or later: an RFC 3339 time, a date in UTC, or an age such as 2h
    #[arg(long, value_name = "TIME", value_parser = parse_since)]
    since: Option<Timestamp>,
    /// Only windows that ended before then
    #[arg(long, value_name = "TIME", value_parser = parse_since)]
    until: Option<Timestamp>,
    /// Attach a CycloneDX or SPDX document; may be repeated
    #[arg(long, value_name = "FILE", num_args = 1..)]
    sbom: Vec<PathBuf>,
    /// Attach an OpenVEX, CSAF or CycloneDX VEX document; may be repeated
    #[arg(long, value_name = "FILE", num_args = 1..)]
    vex: Vec<PathBuf>,
    /// Attach a policy; may be repeated
    #[arg(long, value_name = "FILE")]
    policy: Vec<PathBuf>,
    /// The seal's algorithm: Ed25519, P-256, GOST R 34.10-2012 or ML-DSA-65, in the order of these names
    #[arg(long, value_name = "NAME", default_value = SigningProfile::default().name())]
    #[arg(value_parser = PossibleValuesParser::new(SigningProfile::ALL.iter().map(|profile| profile.name())))]
    profile: String,
    /// Do not record the seal in the server's transparency log
    #[arg(long)]
    offline: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(
    Command::Export(export): Command,
    server: &Server,
    out: &mut Output,
) -> anyhow::Result<ExitCode> {
    let summary = download::save(server, export.parts()?, &export.out).await?;
    let statement = export.out.with_added_extension("dsse.json");
    files::replace(&statement, &summary.detached_statement, Access::Everyone)?;
    if export.json {
        out.json(&to_json(&summary, &export.out, &statement))
    } else {
        print(&summary, &export, out)
    }?;
    Ok(ExitCode::SUCCESS)
}

impl Export {
    fn parts(&self) -> anyhow::Result<Vec<Part>> {
        let mut parts = vec![Part::Selection(BundleSelection {
            artifact: self.artifact.clone(),
            environment: self.environment.to_string(),
            since: self.since.map(timestamp_to_wire),
            until: self.until.map(timestamp_to_wire),
            signing_profile: self.profile.clone(),
            offline: self.offline,
        })];
        let (mut count, mut total) = (0, 0);
        for (kind, paths) in [(Kind::Sbom, &self.sbom), (Kind::Vex, &self.vex), (Kind::Policy, &self.policy)]
        {
            for path in paths {
                let bytes = files::read(path, MAX_ATTACHMENT_BYTES)?;
                (count, total) = (count + 1, total + bytes.len());
                ensure!(
                    count <= MAX_ATTACHMENTS && total <= MAX_ATTACHMENT_BYTES,
                    "cannot attach {}: a bundle takes {MAX_ATTACHMENTS} documents and {} MiB in all",
                    path.display(),
                    MAX_ATTACHMENT_BYTES >> 20
                );
                let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
                parts.push(Part::Attachment(BundleAttachment { kind: kind.into(), name }));
                parts.extend(bytes.chunks(PART_BYTES).map(|data| Part::AttachmentData(data.to_vec())));
            }
        }
        Ok(parts)
    }
}

fn print(summary: &BundleSummary, export: &Export, out: &mut Output) -> anyhow::Result<()> {
    let (file, attestations) =
        (export.out.display(), summary.beacon_attestations.saturating_add(summary.execution_attestations));
    out.line(format!(
        "Sealed {} of {} in {} into {file}.",
        counted(attestations, "attestation"),
        summary.artifact_id,
        export.environment
    ))?;
    left_out(summary.left_out_revoked, summary.left_out_unverifiable).try_for_each(|line| out.line(line))?;
    if !summary.unverifiable_reason.is_empty() {
        out.line(format!("  For example, {}", summary.unverifiable_reason))?;
    }
    if summary.logged {
        out.line("The seal is in the transparency log.")?;
    }
    out.line("An auditor needs this file and the server's trust-root.pem:")?;
    out.line(format!("  execproof verify --trust trust-root.pem --bundle {file}"))
}

fn to_json(summary: &BundleSummary, file: &Path, statement: &Path) -> serde_json::Value {
    json!({
        "file": file.to_string_lossy(),
        "statement_file": statement.to_string_lossy(),
        "bundle_id": summary.bundle_id,
        "artifact_id": summary.artifact_id,
        "digest": summary.digest,
        "size_bytes": summary.size_bytes,
        "beacon_attestations": summary.beacon_attestations,
        "execution_attestations": summary.execution_attestations,
        "left_out": {"revoked": summary.left_out_revoked, "unverifiable": summary.left_out_unverifiable},
        "logged": summary.logged,
    })
}
