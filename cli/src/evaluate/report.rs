//! What `execproof evaluate` prints.

use std::cmp::Reverse;
use std::path::Path;

use execproof_policy::engine::{Decision, Finding, Suppression};
use execproof_policy::replay::{Evaluation, PROOF_FILE, Proof};
use execproof_policy::runtime::{Reason, explain};
use serde_json::{Value, json};

use super::sources::Anchor;
use crate::replay::tally;
use crate::terminal::{self, Output, Table, counted};

/// `--json` has the rest.
const MAX_LISTED: usize = 10;

pub struct Report<'a> {
    pub evaluation: &'a Evaluation,
    pub proof: &'a Proof,
    pub anchor: Option<Anchor>,
    pub folder: &'a Path,
    pub stored: bool,
}

pub fn print(report: &Report<'_>, json: bool, out: &mut Output) -> anyhow::Result<()> {
    let Evaluation { outcome, matches, evidence, warnings, .. } = report.evaluation;
    warn("bad advisory", matches.bad.iter().map(ToString::to_string));
    warn(
        "evidence that does not count",
        evidence.rejected.iter().map(|(file, reason)| format!("{file}: {reason}")),
    );
    warn("warning", warnings.iter().chain(&outcome.warnings).cloned());
    if json {
        return out.json(&to_json(report));
    }

    let mut findings: Vec<&Finding> = outcome.findings.iter().collect();
    findings.sort_by_key(|finding| (Reverse(finding.decision), finding.runtime, Reverse(finding.severity)));
    let mut table = Table::new(["DECISION", "SEVERITY", "RUNTIME", "ADVISORY", "PACKAGE", "FIXED IN"]);
    for finding in &findings {
        add(&mut table, finding);
    }
    table.print(out)?;
    if !findings.is_empty() {
        out.line("")?;
    }
    for unjudged in matches.unjudged.iter().take(MAX_LISTED) {
        out.line(format!("Not judged: {}: {}", unjudged.package, unjudged.detail))?;
    }

    let (decision, proof) = (outcome.decision.name().to_uppercase(), report.proof);
    out.line(format!("{decision}  {}: {}", outcome.artifact, tally(&outcome.summary)))?;
    let (packages, advisories) = (counted(matches.counts.packages, "package"), matches.counts.advisories);
    let doubts = outcome.verdicts.iter().take(1).flat_map(|whole| &whole.objections);
    let lines = (doubts.map(|doubt| format!("In doubt: {}.", doubt.message)))
        .chain([format!("Compared {packages} with {}.", counted(advisories, "advisory record"))])
        .chain(report.anchor.as_ref().map(|anchor| verified_with(report.evaluation, anchor)))
        .chain([format!(
            "The proof of run {} is {}.",
            proof.run_id,
            report.folder.join(PROOF_FILE).display()
        )])
        .chain(
            report
                .stored
                .then(|| format!("The server replayed it, and keeps it as {}.", proof.bundles.manifest_uri)),
        );
    lines.into_iter().try_for_each(|line| out.line(format!("      {line}")))
}

fn warn(kind: &str, mut lines: impl Iterator<Item = String>) {
    lines.by_ref().take(MAX_LISTED).for_each(|line| terminal::note(format!("{kind}: {line}")));
    if let more @ 1.. = lines.count() {
        terminal::note(format!("{kind}: and {more} more, which --json lists"));
    }
}

fn add(table: &mut Table<6>, finding: &Finding) {
    let decision = match finding.suppressed {
        Some(Suppression::Vex) => "vex",
        Some(Suppression::Exception) => "excepted",
        None => finding.decision.name(),
    };
    table.row([
        decision.to_owned(),
        if finding.severity_assumed { "unrated" } else { finding.severity.name() }.to_owned(),
        finding.runtime.name().to_owned(),
        finding.advisory.clone(),
        finding.package.to_string(),
        finding.fixed.clone().unwrap_or_default(),
    ]);
    // Most advisories name no function, and a line under each would bury the others.
    if !matches!(finding.runtime_detail.reason, Some(Reason::NoSymbol | Reason::NoEvidence)) {
        table.detail(explain(finding));
    }
    if let Some(exception) = finding.exception.as_ref().filter(|exception| exception.expired) {
        table.detail(format!("Its exception expired at {}.", exception.expires));
    }
    if finding.decision == Decision::Fail {
        for objection in finding.objections.iter().filter(|objection| !objection.rule.starts_with("FailOn."))
        {
            table.detail(format!("{}: {}", objection.rule, objection.message));
        }
    }
}

fn verified_with(evaluation: &Evaluation, anchor: &Anchor) -> String {
    let files: Vec<_> = anchor.files.iter().map(|file| file.to_string_lossy()).collect();
    let (verified, total) = (evaluation.evidence.verified, evaluation.input_digest.evidence_count);
    let caveat = match anchor.kind {
        "folder_keys" => {
            ", found beside them; whoever can write there can forge evidence, so prefer --trust or --evidence-key"
        }
        _ => "",
    };
    format!("Verified {verified} of {} with {}{caveat}.", counted(total, "attestation"), files.join(", "))
}

fn to_json(Report { evaluation, proof, anchor, folder, stored }: &Report<'_>) -> Value {
    let Evaluation { outcome, matches, evidence, warnings, .. } = evaluation;
    let rejected = evidence.rejected.iter().map(|(file, reason)| json!({"file": file, "reason": reason}));
    let anchor = anchor.as_ref().map(|Anchor { kind, files }| {
        json!({"kind": kind, "files": files.iter().map(|file| file.to_string_lossy()).collect::<Vec<_>>()})
    });
    json!({
        "artifact": outcome.artifact,
        "decision": outcome.decision,
        "summary": outcome.summary,
        "findings": outcome.findings,
        "verdicts": outcome.verdicts,
        "unjudged": matches.unjudged,
        "uncovered": matches.uncovered,
        "bad_advisories": matches.bad,
        "counts": matches.counts,
        "evidence": {
            "verified_with": anchor,
            "verified": evidence.verified,
            "about_other_artifacts": evidence.about_other_artifacts,
            "rejected": rejected.collect::<Vec<_>>(),
        },
        "warnings": warnings.iter().chain(&outcome.warnings).collect::<Vec<_>>(),
        "run_id": proof.run_id,
        "proof": proof,
        "proof_file": folder.join(PROOF_FILE).to_string_lossy(),
        "stored": stored,
    })
}
