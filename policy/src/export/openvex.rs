//! OpenVEX 0.2.0.

use execproof_evidence::Digest;
use serde_json::{Value, json};

use crate::engine::{Finding, Outcome};
use crate::matching::Basis;
use crate::runtime::{self, Runtime};
use crate::vex::Status;

/// One statement for each finding. `None` if there are none, since the format needs at least one.
pub fn openvex(outcome: &Outcome, author: &str) -> Option<Value> {
    let statements: Vec<Value> = outcome.findings.iter().map(|one| statement(outcome, one)).collect();
    if statements.is_empty() {
        return None;
    }
    let mut document = json!({
        "@context": "https://openvex.dev/ns/v0.2.0",
        "author": author,
        "timestamp": outcome.evaluated_at,
        "version": 1,
        "tooling": "execproof",
        "statements": statements,
    });
    let id = Digest::of(document.to_string().as_bytes());
    document["@id"] = format!("urn:execproof:vex:{}", id.hex()).into();
    Some(document)
}

fn statement(outcome: &Outcome, finding: &Finding) -> Value {
    let mut notes = vec![format!("Runtime: {}: {}.", finding.runtime.name(), runtime::explain(finding))];
    let cited: Vec<String> = finding.runtime_detail.figures.evidence.iter().map(Digest::to_string).collect();
    if !cited.is_empty() {
        notes.push(format!("Attestations: {}.", cited.join(", ")));
    }
    let mut statement = json!({
        "vulnerability": {"name": finding.advisory, "aliases": finding.aliases},
        "products": [{
            "@id": outcome.artifact,
            "hashes": {"sha-256": outcome.artifact.0.hex()},
            "subcomponents": [{"@id": finding.package, "identifiers": {"purl": finding.package}}],
        }],
    });
    // Only an author's statement clears a finding. Neither silence nor an exception does.
    let status = match finding.vex.as_ref().filter(|ruling| !ruling.contradicted) {
        Some(ruling) if ruling.suppresses() || finding.runtime != Runtime::Ran => {
            notes.push(format!("The status is that of {}, from {}.", ruling.author, ruling.timestamp));
            // With its own date, it cannot outrank what its author has said since.
            statement["timestamp"] = json!(ruling.timestamp);
            ruling.status
        }
        _ if finding.runtime == Runtime::Ran => Status::Affected,
        _ => Status::UnderInvestigation,
    };
    let ruling = finding.vex.as_ref();
    match status {
        Status::NotAffected => {
            let justification = ruling.and_then(|ruling| ruling.justification);
            let impact = ruling.and_then(|ruling| ruling.impact_statement.as_deref());
            if let Some(justification) = justification {
                statement["justification"] = json!(justification);
            }
            if let Some(impact) = impact {
                statement["impact_statement"] = impact.into();
            }
        }
        Status::Affected => {
            let action = ruling.and_then(|ruling| ruling.action_statement.clone());
            statement["action_statement"] = action.unwrap_or_else(|| super::advice(finding)).into();
        }
        Status::Fixed | Status::UnderInvestigation => {}
    }
    if let Some(ruling) = ruling.filter(|ruling| ruling.contradicted) {
        notes.push(format!("This contradicts the not_affected of {}.", ruling.author));
    }
    if finding.basis == Basis::Cpe {
        notes.push("It was matched by CPE alone.".to_owned());
    }
    statement["status"] = json!(status);
    statement["status_notes"] = notes.join(" ").into();
    statement
}
