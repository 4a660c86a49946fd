//! What matching yields.

use serde::{Deserialize, Serialize};

use crate::advisory::Symbol;
use crate::cvss::Severity;
use crate::purl::Purl;

/// All that the feeds say about the packages. Every list is sorted and has no repeats.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Matches {
    pub matches: Vec<Match>,
    /// These are neither affected nor clean.
    pub unjudged: Vec<Unjudged>,
    /// Ecosystems of the packages about which the feeds hold no advisory at all.
    pub uncovered: Vec<Uncovered>,
    /// The first [`MAX_BAD_ADVISORIES`] of `counts.bad`.
    pub bad: Vec<BadAdvisory>,
    /// The first of the files that are sound JSON and no advisories, such as a schema or an index.
    #[serde(default)]
    pub skipped: Vec<String>,
    pub counts: Counts,
}

pub const MAX_BAD_ADVISORIES: usize = 1000;

/// One vulnerability in one package, however many records describe it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Match {
    /// The id of a record that matched: the ecosystem's own before a GHSA, and that before a CVE.
    pub advisory: String,
    /// A component that has only a CPE is named `pkg:generic/NAME@VERSION`.
    pub package: Purl,
    /// The vulnerability's other ids.
    pub aliases: Vec<String>,
    /// What a distribution's advisory fixes. These are not aliases, since there may be several.
    pub upstream: Vec<String>,
    pub summary: Option<String>,
    pub severity: Severity,
    /// The version that ends the affected range: the latest, if the records differ.
    pub fixed: Option<String>,
    /// The vulnerable functions, as far as the records name them.
    pub functions: Vec<Symbol>,
    /// Go packages that are vulnerable as a whole, so that `functions` is not all there is to watch.
    pub whole_packages: Vec<String>,
    /// RustSec's `unmaintained`, `unsound` or `notice`, if the record is no more than that.
    pub informational: Option<String>,
    pub basis: Basis,
    /// Platforms that the advisory is limited to, and that the SBOM neither confirms nor rules out.
    pub platforms: Vec<String>,
}

/// What tied the advisory to the package.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Basis {
    /// Its name in its ecosystem, or its source package in its release.
    Package,
    /// Only a CPE, which knows nothing of a distribution's patches.
    Cpe,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Unjudged {
    /// A purl, or the name of a component that has none.
    pub package: String,
    /// None if no advisory at all could be compared with the package.
    pub advisory: Option<String>,
    pub reason: Reason,
    /// A sentence for people, safe to print.
    pub detail: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    /// Neither a CPE nor a purl of a type that advisories name.
    NoIdentity,
    NoVersion,
    /// The package's version is not one of its ecosystem.
    BadVersion,
    /// A distribution's package whose release the SBOM does not give.
    NoRelease,
    /// The advisory's range is malformed, or gives only commits.
    BadRange,
    /// We do not know how this ecosystem orders versions.
    NoOrder,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Uncovered {
    /// Such as `npm` or `debian-12`.
    pub ecosystem: String,
    pub packages: u64,
}

/// A record, or a file of them, that could not be read. All three parts are safe to print.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, thiserror::Error)]
#[error("{file}: {}{}{cause}", place.as_deref().unwrap_or_default(), if place.is_some() { ": " } else { "" })]
pub struct BadAdvisory {
    pub file: String,
    pub place: Option<String>,
    pub cause: String,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    /// Distinct packages.
    pub packages: u64,
    /// Records read, with withdrawn ones and repeats.
    pub advisories: u64,
    pub withdrawn: u64,
    /// Records that name no package and no CPE, such as a CVE that the NVD has yet to analyse.
    #[serde(default)]
    pub unattached: u64,
    /// A record with several flaws counts once.
    pub bad: u64,
}
