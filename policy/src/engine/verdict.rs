//! From findings, and from what could not be judged, to a decision for each package and for the artifact.

use std::collections::BTreeMap;

use serde_json::json;

use super::{Decision, Finding, Inputs, Objection, Verdict, id_of};
use crate::matching::{Matches, Uncovered};
use crate::runtime::counted;

/// The artifact's decision, and all verdicts with the artifact's first.
pub fn all(inputs: &Inputs<'_>, findings: &[Finding]) -> (Decision, Vec<Verdict>) {
    let blank = |package: Option<String>| Verdict {
        id: id_of(&json!({"type": "verdict", "artifact": inputs.artifact, "package": package})),
        artifact: inputs.artifact,
        package,
        decision: Decision::Pass,
        findings: Vec::new(),
        unjudged: Vec::new(),
        objections: Vec::new(),
    };
    let if_unjudged = if inputs.policy.findings.fail_unjudged { Decision::Fail } else { Decision::Warn };
    let mut packages = BTreeMap::<String, Verdict>::new();
    for finding in findings {
        let verdict =
            packages.entry(finding.package.to_string()).or_insert_with_key(|name| blank(Some(name.clone())));
        verdict.findings.push(finding.id);
        verdict.decision = verdict.decision.max(finding.decision);
    }
    for unjudged in &inputs.matches.unjudged {
        let verdict =
            packages.entry(unjudged.package.clone()).or_insert_with_key(|name| blank(Some(name.clone())));
        verdict.unjudged.push(unjudged.clone());
        verdict.decision = verdict.decision.max(if_unjudged);
    }

    let mut whole = blank(None);
    whole.findings = findings.iter().filter(|one| one.decision == Decision::Fail).map(|one| one.id).collect();
    let in_doubt = packages.values().filter(|verdict| !verdict.unjudged.is_empty()).count();
    let doubts = doubts(inputs.matches, in_doubt as u64);
    whole.objections =
        doubts.into_iter().map(|message| Objection { rule: "Unjudged".to_owned(), message }).collect();
    let own = whole.objections.first().map(|_| if_unjudged);
    whole.decision =
        packages.values().map(|verdict| verdict.decision).chain(own).max().unwrap_or(Decision::Pass);
    (whole.decision, [whole].into_iter().chain(packages.into_values()).collect())
}

/// Why having no finding would not mean being clean. No file is named, since names differ in a replay.
fn doubts(matches: &Matches, packages: u64) -> Vec<String> {
    let mut doubts = Vec::new();
    if matches.counts.packages == 0 {
        doubts.push("the SBOMs list no package that an advisory could name".to_owned());
    }
    if packages > 0 {
        doubts.push(format!("{} could not be judged", counted(packages, "package")));
    }
    for Uncovered { ecosystem, packages } in &matches.uncovered {
        doubts.push(format!(
            "the feeds hold no advisory about {ecosystem}, which has {} here",
            counted(*packages, "package")
        ));
    }
    if matches.counts.bad > 0 {
        doubts.push(format!("{} of the feeds could not be read", counted(matches.counts.bad, "record")));
    }
    doubts
}
