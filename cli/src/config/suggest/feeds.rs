//! Reading the feeds, with progress shown.

use std::path::PathBuf;

use anyhow::ensure;
use execproof_policy::feed;
use execproof_policy::matching::{Matcher, Matches};
use execproof_policy::sbom::Sbom;

use crate::terminal::{StatusLine, note};

pub fn find(sboms: &[Sbom], feeds: &[PathBuf]) -> anyhow::Result<Matches> {
    let matcher = Matcher::new(sboms.iter().flat_map(|sbom| &sbom.components));
    let mut progress = StatusLine::new("Reading the feeds");
    for feed in feeds {
        let folder = if feed.is_dir() { feed } else { feed.parent().unwrap_or(feed) };
        feed::read(feed, |name, document| {
            let name = folder.join(name).display().to_string();
            match document {
                Ok(bytes) => matcher.add(&name, bytes),
                Err(error) => matcher.add_unreadable(&name, error),
            }
            progress.set(&format!("Matching: {} advisories", matcher.advisories()));
            anyhow::Ok(())
        })?;
    }
    drop(progress);
    let found = matcher.finish();
    if let Some(first) = found.bad.first().filter(|_| found.counts.advisories == 0) {
        anyhow::bail!("no advisory could be read; {first}");
    }
    ensure!(found.counts.advisories > 0, "the feeds hold no advisory in OSV or NVD 2.0 form");
    found.bad.iter().for_each(|bad| note(format!("warning: {bad}")));
    Ok(found)
}
