//! Receiving a bundle. It gets its name only once it is whole and on disk.

use std::io::{Seek, Write};
use std::path::Path;

use anyhow::{Context as _, bail, ensure};
use execproof_evidence::Digest;
use execproof_evidence::files::{self, Access, Partial};
use execproof_proto::v1::bundle_service_client::BundleServiceClient;
use execproof_proto::v1::export_bundle_request::Part;
use execproof_proto::v1::{BundleSummary, ExportBundleRequest};
use tonic::Status;

use crate::server::Server;
use crate::terminal::StatusLine;

const ACTION: &str = "export a bundle";

pub async fn save(server: &Server, parts: Vec<Part>, path: &Path) -> anyhow::Result<BundleSummary> {
    ensure!(!path.is_dir(), "{} is a folder; --out takes the name of a .tar.gz file", path.display());
    path.parent().map_or(Ok(()), |folder| files::create_folder(folder, Access::Everyone))?;
    let mut partial = Partial::new(path, Access::Everyone)?;
    let summary = tokio::select! {
        // The handlers must be in place before the first byte is asked for.
        biased;
        // Ending by return, and not by the signal itself, removes the partial file.
        Ok(()) = interrupted() => bail!("interrupted; {} was not written", path.display()),
        summary = receive(server, parts, &mut partial, path) => summary?,
    };
    let file = partial.file();
    let digest = file
        .rewind()
        .and_then(|()| Digest::of_reader(file))
        .with_context(|| format!("cannot read back {}", path.display()))?;
    ensure!(
        digest.to_string() == summary.digest,
        "the bundle was damaged on its way to {}, and was not kept; try again",
        path.display()
    );
    partial.replace()?;
    Ok(summary)
}

async fn receive(
    server: &Server,
    parts: Vec<Part>,
    partial: &mut Partial,
    path: &Path,
) -> anyhow::Result<BundleSummary> {
    let requests = tokio_stream::iter(parts.into_iter().map(|part| ExportBundleRequest { part: Some(part) }));
    let mut client = BundleServiceClient::new(server.channel());
    let mut answers = server.patiently(ACTION, client.export_bundle(requests)).await?.into_inner();
    let (mut progress, mut length) = (StatusLine::new("Sealing"), 0);
    while let Some(answer) = server.patiently(ACTION, answers.message()).await? {
        partial.file().write_all(&answer.data).with_context(|| format!("cannot write {}", path.display()))?;
        length += answer.data.len() as u64;
        if let Some(summary) = answer.summary {
            return Ok(summary);
        }
        let (read, total, megabytes) = (answer.read, answer.total, length as f64 / 1e6);
        progress.show(&format!("Sealing: {read} of {total} attestations, {megabytes:.1} MB"));
    }
    Err(server.failure(ACTION, &Status::cancelled("the bundle ended early")))
}

#[cfg(unix)]
async fn interrupted() -> std::io::Result<()> {
    let mut terminate = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    tokio::select! {
        outcome = tokio::signal::ctrl_c() => outcome,
        _ = terminate.recv() => Ok(()),
    }
}

#[cfg(not(unix))]
async fn interrupted() -> std::io::Result<()> {
    tokio::signal::ctrl_c().await
}
