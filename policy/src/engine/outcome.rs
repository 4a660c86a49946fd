//! What an evaluation gives. Findings and verdicts are hashed into proofs as their canonical JSON.

use execproof_evidence::{ArtifactId, Digest, Timestamp};
use serde::{Deserialize, Serialize};

use crate::lattice::Ruling;
use crate::matching::{Basis, Unjudged};
use crate::purl::Purl;
use crate::runtime::{Runtime, RuntimeDetail};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    pub rules_version: u32,
    pub artifact: ArtifactId,
    pub evaluated_at: Timestamp,
    /// The same as that of the first verdict.
    pub decision: Decision,
    pub summary: Summary,
    /// By package, then advisory.
    pub findings: Vec<Finding>,
    /// The artifact's, then one for each package that has a finding or could not be judged.
    pub verdicts: Vec<Verdict>,
    /// Inputs that were passed over, and why. They decide nothing.
    pub warnings: Vec<String>,
}

/// From best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Decision {
    /// Nothing is open, and everything was judged.
    Pass,
    /// Something is open or could not be judged, and the policy lets it through.
    Warn,
    Fail,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Informational,
    Low,
    Medium,
    High,
    Critical,
}

/// One vulnerability in one package.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    /// The content id of `advisory` and `package`, so it is the same in every evaluation.
    pub id: Digest,
    pub advisory: String,
    pub package: Purl,
    /// The package's node in the evidence graph, which is what an exception binds to.
    pub package_id: Digest,
    pub aliases: Vec<String>,
    pub upstream: Vec<String>,
    pub summary: Option<String>,
    pub basis: Basis,
    /// Platforms that the advisory is limited to, and that the SBOM neither confirms nor rules out.
    pub platforms: Vec<String>,
    pub severity: Level,
    /// No record rates it, so `severity` is the policy's `UnknownSeverity`.
    pub severity_assumed: bool,
    pub score: Option<f64>,
    pub vector: Option<String>,
    pub fixed: Option<String>,
    pub runtime: Runtime,
    pub runtime_detail: RuntimeDetail,
    pub vex: Option<Ruling>,
    /// The exception in force, or else the one that expired last.
    pub exception: Option<Excepted>,
    pub suppressed: Option<Suppression>,
    pub decision: Decision,
    /// Why it fails.
    pub objections: Vec<Objection>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Suppression {
    Vex,
    Exception,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Excepted {
    pub reason: String,
    pub author: String,
    pub expires: Timestamp,
    pub expired: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Objection {
    /// The policy's key, such as `FailOn.Ran`, or the name of a custom rule.
    pub rule: String,
    pub message: String,
}

/// The decision about one package, or about the whole artifact.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    /// The content id of `artifact` and `package`.
    pub id: Digest,
    pub artifact: ArtifactId,
    /// A purl, or the name of a component that has none. The artifact's own verdict has neither.
    pub package: Option<String>,
    pub decision: Decision,
    /// A package's findings. For the artifact, those that fail.
    pub findings: Vec<Digest>,
    pub unjudged: Vec<Unjudged>,
    /// What counts against it besides its findings.
    pub objections: Vec<Objection>,
}

/// A suppressed finding counts under no severity, so the six add up to `total`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub critical: u64,
    pub high: u64,
    pub medium: u64,
    pub low: u64,
    pub informational: u64,
    pub suppressed: u64,
    pub total: u64,
}

impl Summary {
    pub fn of(findings: &[Finding]) -> Self {
        let mut summary = Self { total: findings.len() as u64, ..Self::default() };
        for finding in findings {
            *match finding.severity {
                _ if finding.suppressed.is_some() => &mut summary.suppressed,
                Level::Critical => &mut summary.critical,
                Level::High => &mut summary.high,
                Level::Medium => &mut summary.medium,
                Level::Low => &mut summary.low,
                Level::Informational => &mut summary.informational,
            } += 1;
        }
        summary
    }
}

impl Decision {
    pub fn name(self) -> &'static str {
        match self {
            Self::Pass => "pass",
            Self::Warn => "warn",
            Self::Fail => "fail",
        }
    }
}

impl Level {
    pub const ALL: [Self; 5] = [Self::Informational, Self::Low, Self::Medium, Self::High, Self::Critical];

    pub fn name(self) -> &'static str {
        match self {
            Self::Informational => "informational",
            Self::Low => "low",
            Self::Medium => "medium",
            Self::High => "high",
            Self::Critical => "critical",
        }
    }
}

impl Finding {
    /// The advisory's id and its aliases.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        [&self.advisory].into_iter().chain(&self.aliases).map(String::as_str)
    }
}
