//! Evaluation: from what the feeds, the VEX authors and the agents say, to findings and verdicts.
//!
//! The outcome depends on the sets of inputs, never on their order. Nothing here reads a clock or
//! draws a random number.

mod finding;
mod outcome;
mod verdict;

use execproof_evidence::graph::content_id;
use execproof_evidence::{ArtifactId, Digest, Timestamp};

pub(crate) use self::finding::{FIELDS, VARIABLES, facts};
pub use self::outcome::{
    Decision, Excepted, Finding, Level, Objection, Outcome, Summary, Suppression, Verdict,
};
use crate::exception::Exception;
use crate::lattice::{Lattice, Statements};
use crate::matching::Matches;
use crate::purl::Purl;
use crate::rules::Policy;
use crate::runtime::{Sightings, Witness};
use crate::sbom::Sbom;
use crate::vex::Vex;

/// The version of all that decides a finding or a verdict. Any change that can alter the bytes of one,
/// its words included, needs a new number, and must keep the old behaviour under the old number.
pub const RULES_VERSION: u32 = 1;

#[derive(Debug, Clone, Copy)]
pub struct Inputs<'a> {
    pub artifact: ArtifactId,
    pub sboms: &'a [Sbom],
    pub matches: &'a Matches,
    pub vex: &'a [Vex],
    /// Those from files of their own. The policy's count too.
    pub exceptions: &'a [Exception],
    pub policy: &'a Policy,
    /// For a first evaluation, the policy's own.
    pub lattice: &'a Lattice,
    /// The frozen clock.
    pub now: Timestamp,
    /// It may hold repeats, and evidence about other artifacts.
    pub evidence: &'a [Witness],
}

pub fn evaluate(inputs: &Inputs<'_>) -> Outcome {
    let rules = &inputs.policy.findings;
    let sightings = Sightings::new(inputs.artifact, inputs.evidence, &rules.watch, inputs.now);
    let statements = Statements::new(inputs.artifact, inputs.sboms, inputs.vex, inputs.lattice, inputs.now);
    let mut judge = finding::Judge::new(inputs, &sightings, &statements);
    let mut findings: Vec<Finding> = inputs.matches.matches.iter().map(|one| judge.finding(one)).collect();
    findings.sort_by(|a, b| (&a.package, &a.advisory).cmp(&(&b.package, &b.advisory)));
    findings.dedup_by_key(|finding| finding.id);

    let (decision, verdicts) = verdict::all(inputs, &findings);
    let mut warnings = [sightings.warnings(), statements.warnings()].concat();
    let describes_another = |sbom: &Sbom| {
        let digests = &sbom.subject.digests;
        !digests.is_empty() && !digests.contains(&inputs.artifact.0)
    };
    for sbom in inputs.sboms.iter().filter(|sbom| describes_another(sbom)) {
        let (other, artifact) = (sbom.subject.digests[0], inputs.artifact);
        warnings.push(format!("an SBOM says that it describes {other}, not {artifact}"));
    }
    warnings.sort();
    warnings.dedup();
    Outcome {
        rules_version: RULES_VERSION,
        artifact: inputs.artifact,
        evaluated_at: inputs.now,
        decision,
        summary: Summary::of(&findings),
        findings,
        verdicts,
        warnings,
    }
}

/// The id of the package's node in the evidence graph.
pub fn package_id(package: &Purl) -> Digest {
    crate::import::package_node(package).id()
}

fn id_of(content: &serde_json::Value) -> Digest {
    content_id(content).expect("an object of strings always has a content id")
}
