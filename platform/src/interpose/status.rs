//! What is known about the files that the plan selects, and each beacon's status from that.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use execproof_evidence::watch::{Reason, Unwatched};
use execproof_evidence::{ArtifactId, Digest};

use super::book::Pages;
use super::pages::Purpose;
use super::survey::Finding;
use crate::symbols::SymbolError;
use crate::tally::{System, Tally};
use crate::{Audience, Beacon, Plan, ProbeStatus, Status};

/// Further files are watched all the same, but their failures are not shown.
const MAX_FILES: usize = 1024;

#[derive(Debug)]
pub(super) struct Findings {
    audience: Audience,
    library: PathBuf,
    files: BTreeMap<PathBuf, Finding>,
}

impl Findings {
    pub(super) fn new(audience: Audience, library: PathBuf) -> Self {
        Self { audience, library, files: BTreeMap::new() }
    }

    pub(super) fn clear(&mut self) {
        self.files.clear();
    }

    /// Returns whether it was news.
    pub(super) fn add(&mut self, finding: &Finding) -> bool {
        let known = self.files.get(&finding.path);
        let is_news = known.map_or(self.files.len() < MAX_FILES, |known| known != finding);
        if is_news {
            self.files.insert(finding.path.clone(), finding.clone());
        }
        is_news
    }

    pub(super) fn unwatched(&self) -> BTreeSet<(ArtifactId, Unwatched)> {
        let mut unwatched = BTreeSet::new();
        for Finding { digest, functions, .. } in self.files.values() {
            for (function, target) in functions {
                let reason = match target {
                    Ok(_) | Err(SymbolError::NotBinary) => continue,
                    Err(SymbolError::NotFound { .. }) => Reason::NotFound,
                    Err(_) => Reason::Refused,
                };
                unwatched.extend(
                    digest.map(|digest| (ArtifactId(digest), Unwatched::new(function.to_string(), reason))),
                );
            }
        }
        unwatched
    }

    pub(super) fn status(&self, plan: &Plan, pages: &Pages) -> Status {
        let status = |beacon| self.tally(beacon, pages).status(beacon, System::MacOs);
        Status {
            version: plan.version,
            beacons: plan.beacons.iter().map(status).collect(),
            capture_failure: None,
        }
    }

    fn tally(&self, beacon: &Beacon, pages: &Pages) -> Tally {
        let mut tally = Tally::default();
        if !super::survey::applies_here(beacon) {
            return tally;
        }
        let (purpose, mut attached) = (Purpose::Beacon(beacon.function.clone()), BTreeMap::new());
        for (&(digest, _), page) in pages.iter().filter(|(_, page)| page.selectors.contains(&beacon.selector))
        {
            if let Some(counter) =
                page.counters.iter().find(|counter| counter.hooked && counter.purpose == purpose)
            {
                attached.insert((&page.path, digest), counter.caveat);
            }
        }
        for (path, finding) in self.files.iter().filter(|(_, file)| file.selectors.contains(&beacon.selector))
        {
            let targets = finding.functions.iter().filter(|(function, _)| *function == beacon.function);
            for (_, target) in targets {
                match (target, finding.digest) {
                    // The command is yet to be launched, and will be given the interposer.
                    (Ok(target), Some(digest)) if self.audience == Audience::Launched => {
                        attached.insert((path, digest), target.caveat());
                    }
                    (Ok(_), _) => {}
                    (Err(SymbolError::NotBinary), _) => {
                        tally.irrelevant.push(format!("{}: not a Mach-O program or library", path.display()));
                    }
                    (Err(error), _) => tally.failed.push(format!("{}: {error}", path.display())),
                }
            }
        }
        tally.attached =
            attached.into_iter().map(|((path, digest), caveat)| probe(path, digest, caveat)).collect();
        if tally.attached.is_empty() && tally.irrelevant.is_empty() {
            tally.waiting.push(format!(
                "no process with the interposer has linked to it since this config came; start one with DYLD_INSERT_LIBRARIES={}",
                self.library.display()
            ));
        }
        tally
    }
}

fn probe(path: &Path, digest: Digest, caveat: &str) -> ProbeStatus {
    ProbeStatus {
        artifact: ArtifactId(digest),
        path: path.to_owned(),
        inexact: Some(caveat.to_owned()),
        place: "symbol pointer".to_owned(),
        // One atomic addition, which is far below the tenth of a microsecond that statuses show.
        cost: Duration::ZERO,
    }
}
