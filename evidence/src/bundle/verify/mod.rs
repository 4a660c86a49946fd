//! Checking a bundle. It is read twice and never unpacked: first every file is hashed and the seal is
//! checked, and only then is any evidence parsed. The order of the files does not matter.

mod archive;
mod evidence;
mod inventory;
mod statements;
mod tally;

use std::fmt::Display;
use std::io::{self, Read, Seek};

use self::archive::Archive;
use self::inventory::Inventory;
use super::chunk::Judge;
use super::{Contents, Problem, Report, Verdict, layout};
use crate::Digest;
use crate::trust::TrustRoot;

/// Checks the `.tar.gz` in `bundle` against the bytes of a `trust-root.pem`, on every core.
///
/// It reads no clock: keys are judged at the times that were signed.
pub fn verify(mut bundle: impl Read + Seek, trust_root: &[u8]) -> Report {
    let digest = bundle.rewind().and_then(|()| Digest::of_reader(&mut bundle));
    let bundle_digest = digest.as_ref().ok().copied();
    let verdict = match digest.map_err(Stop::from).and_then(|_| check(bundle, trust_root)) {
        Ok(contents) => Verdict::Pass(Box::new(contents)),
        Err(Stop::Fail(problem)) => Verdict::Fail(problem),
        Err(Stop::Error(problem)) => Verdict::Error(problem),
    };
    Report::new(verdict, bundle_digest, Some(Digest::of(trust_root)))
}

/// Why verification ended early.
#[derive(Debug)]
enum Stop {
    Fail(Problem),
    Error(Problem),
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Error(Problem::general(format!("cannot read the bundle: {error}")))
    }
}

fn fail(file: &str, cause: impl Display) -> Stop {
    Stop::Fail(Problem::of(file, cause))
}

fn check(bundle: impl Read + Seek, trust_root: &[u8]) -> Result<Contents, Stop> {
    let mut trust = TrustRoot::from_pem(trust_root).map_err(|error| Stop::Error(Problem::general(error)))?;
    let mut archive = Archive::new(bundle)?;
    let inventory = Inventory::take(&mut archive)?;
    let sealed = statements::check(&inventory, &trust, trust_root)?;
    trust
        .add_revocations(inventory.bytes(layout::REVOCATIONS)?)
        .map_err(|error| fail(layout::REVOCATIONS, error))?;
    let files = inventory.len() as u64;
    drop(inventory);

    let manifest = sealed.seal.manifest;
    let judge = Judge { trust, selection: manifest.selection.clone() };
    let totals = evidence::check(&mut archive, &manifest, judge)?;
    Ok(Contents {
        bundle_id: manifest.bundle_id,
        produced_at: manifest.produced_at,
        signing_profile: manifest.signing_profile,
        key_id: sealed.key_id,
        subject: sealed.seal.subject,
        tree_root: sealed.seal.tree_root,
        files,
        selection: manifest.selection,
        attestations: totals.attestations,
        hosts: totals.hosts,
        functions: totals.functions,
        executions: totals.executions,
        hole_count: totals.hole_count,
        holes: totals.holes,
        revoked_later: totals.revoked_later,
        left_out: manifest.left_out,
        attachments: manifest.entries.into_iter().filter(|entry| entry.section.is_attachment()).collect(),
        transparency: sealed.logged,
    })
}
