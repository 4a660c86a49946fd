//! Recorded Windows traces that an administrator puts in the data folder, to be imported under the config in force.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use execproof_evidence::EnvironmentId;
use execproof_evidence::files::{self, Access};
use execproof_evidence::text::printable;
use execproof_platform::etw::Recording;

use crate::pipeline::Pipeline;

pub(super) const FOLDER: &str = "import";
/// A file is taken once it has stayed the same for this long.
const PAUSE: Duration = Duration::from_secs(3);
const MAX_FILES: usize = 1000;

type Stamp = (PathBuf, u64, Option<SystemTime>);

pub(super) async fn attend(folder: PathBuf, environment: EnvironmentId, pipeline: Pipeline) {
    let mut earlier = Vec::new();
    loop {
        tokio::time::sleep(PAUSE).await;
        let waiting = recordings(&folder);
        for (path, ..) in waiting.iter().filter(|stamp| earlier.contains(*stamp)) {
            if let Err(error) = take(path, &environment, &pipeline).await {
                let why = printable(&format!("{error:#}")).into_owned();
                tracing::error!(?path, "cannot import a recording: {why}");
                // The log has said it already.
                let _ = files::replace(
                    &path.with_added_extension("error.txt"),
                    format!("{why}\n").as_bytes(),
                    Access::Owner,
                );
            }
        }
        earlier = waiting;
    }
}

fn contents(folder: &Path) -> impl Iterator<Item = PathBuf> {
    folder.read_dir().into_iter().flatten().flatten().take(MAX_FILES).map(|entry| entry.path())
}

fn recordings(folder: &Path) -> Vec<Stamp> {
    let is_recording =
        |path: &PathBuf| path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("etl"));
    let stamp = |path: PathBuf| path.metadata().ok().map(|file| (path, file.len(), file.modified().ok()));
    contents(folder).filter(is_recording).filter_map(stamp).collect()
}

/// The file is renamed first and never deleted. So no crash makes it count twice, and none loses it.
async fn take(path: &Path, environment: &EnvironmentId, pipeline: &Pipeline) -> anyhow::Result<()> {
    let mut rules = pipeline.rules();
    if rules.plan.version == 0 {
        return Ok(());
    }
    let named = |state: &str| path.with_added_extension(state);
    std::fs::rename(path, named("taken")).context("cannot rename it")?;
    rules.copies = contents(path.parent().unwrap_or(path)).collect();
    let (taken, environment) = (named("taken"), environment.clone());
    let read = move || {
        let recording = Recording::read(&taken, &rules.plan)?;
        rules.apply(&recording, &environment)
    };
    let imported = tokio::task::spawn_blocking(read).await??;
    for (artifact, file) in &imported.files {
        tracing::info!(%artifact, path = %printable(&file.path), hashed = file.is_hashed, "a recording shows a watched file");
    }
    let attestations = pipeline.sign_imported(imported).await?;
    tracing::info!(?path, attestations, "imported a recording");
    std::fs::rename(named("taken"), named("done")).context("it is imported, but cannot be renamed")
}
