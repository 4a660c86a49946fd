//! Reading the feeds, with progress shown.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

use anyhow::ensure;
use execproof_policy::feed;
use execproof_policy::matching::{Matcher, Matches};
use execproof_policy::sbom::Sbom;

use crate::terminal::note;

pub fn find(sboms: &[Sbom], feeds: &[PathBuf]) -> anyhow::Result<Matches> {
    let matcher = Matcher::new(sboms.iter().flat_map(|sbom| &sbom.components));
    let mut progress = Progress::default();
    for feed in feeds {
        let folder = if feed.is_dir() { feed } else { feed.parent().unwrap_or(feed) };
        feed::read(feed, |name, document| {
            let name = folder.join(name).display().to_string();
            match document {
                Ok(bytes) => matcher.add(&name, bytes),
                Err(error) => matcher.add_unreadable(&name, error),
            }
            progress.show(matcher.advisories());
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

/// A count for a person at a terminal, which goes when this is dropped.
#[derive(Debug, Default)]
struct Progress {
    shown: u64,
}

impl Progress {
    fn show(&mut self, advisories: u64) {
        if advisories >= self.shown + 5000 {
            self.shown = advisories;
            Self::write(&format!("Matching: {advisories} advisories"));
        }
    }

    fn write(line: &str) {
        if io::stderr().is_terminal() {
            // There is nowhere left to report a failure.
            let _ = write!(io::stderr(), "\r\x1b[K{line}");
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.shown > 0 {
            Self::write("");
        }
    }
}
