//! SARIF 2.1.0.

use std::collections::BTreeMap;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use crate::engine::{Decision, Finding, Level, Outcome, Suppression};
use crate::runtime;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_').remove(b'/');

/// One rule for each advisory and one result for each finding. Viewers want a file for each result,
/// and `sbom` is the path that they are given.
pub fn sarif(outcome: &Outcome, sbom: &str) -> Value {
    let mut worst = BTreeMap::<&str, &Finding>::new();
    for finding in &outcome.findings {
        let held = worst.entry(&finding.advisory).or_insert(finding);
        if finding.severity > held.severity {
            *held = finding;
        }
    }
    let advisories: Vec<&str> = worst.keys().copied().collect();
    let uri = utf8_percent_encode(&sbom.replace('\\', "/"), ESCAPED).to_string();
    let results = outcome.findings.iter().map(|finding| {
        result(finding, advisories.partition_point(|advisory| *advisory < finding.advisory.as_str()), &uri)
    });
    // What could not be judged must not look like a clean run.
    let notifications = outcome.verdicts.iter().flat_map(|verdict| {
        let level = if verdict.decision == Decision::Fail { "error" } else { "warning" };
        let unjudged = verdict.unjudged.iter().map(|one| format!("{}: {}", one.package, one.detail));
        let whole = verdict.objections.iter().filter(|_| verdict.package.is_none());
        unjudged
            .chain(whole.map(|objection| objection.message.clone()))
            .map(move |text| json!({"level": level, "message": {"text": plain(&text)}}))
    });
    json!({
        "$schema": "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json",
        "version": "2.1.0",
        "runs": [{
            "tool": {"driver": {
                "name": "execproof",
                "version": env!("CARGO_PKG_VERSION"),
                "rules": worst.values().map(|finding| rule(finding)).collect::<Vec<_>>(),
            }},
            "invocations": [{
                "executionSuccessful": true,
                "toolExecutionNotifications": notifications.collect::<Vec<_>>(),
            }],
            "results": results.collect::<Vec<_>>(),
            "properties": {
                "artifact": outcome.artifact,
                "decision": outcome.decision,
                "evaluatedAt": outcome.evaluated_at,
                "rulesVersion": outcome.rules_version,
            },
        }],
    })
}

fn rule(finding: &Finding) -> Value {
    // GitHub ranks by this number, so a rating with no score gets one from its band.
    let score = finding.score.unwrap_or(match finding.severity {
        Level::Informational => 0.0,
        Level::Low => 2.0,
        Level::Medium => 5.5,
        Level::High => 8.0,
        Level::Critical => 9.5,
    });
    let summary = plain(finding.summary.as_deref().unwrap_or(&finding.advisory));
    json!({
        "id": finding.advisory,
        "shortDescription": {"text": summary},
        "fullDescription": {"text": summary},
        "help": {"text": plain(&format!("See {}.", finding.names().collect::<Vec<_>>().join(", ")))},
        "properties": {"tags": ["security", "vulnerability"], "security-severity": format!("{score:.1}")},
    })
}

fn result(finding: &Finding, rule: usize, uri: &str) -> Value {
    let text = format!(
        "{} in {}. Runtime: {}: {}. {}",
        finding.advisory,
        finding.package,
        finding.runtime.name(),
        runtime::explain(finding),
        super::advice(finding),
    );
    let why = match (finding.suppressed, &finding.vex, &finding.exception) {
        (Some(Suppression::Vex), Some(ruling), _) => {
            Some(format!("{}, says {}", ruling.status, ruling.author))
        }
        (Some(Suppression::Exception), _, Some(exception)) => {
            Some(format!("{} (until {})", exception.reason, exception.expires))
        }
        _ => None,
    };
    let suppression = why.map(|why| json!({"kind": "external", "status": "accepted", "justification": why}));
    json!({
        "ruleId": finding.advisory,
        "ruleIndex": rule,
        "level": match finding.decision {
            Decision::Fail => "error",
            Decision::Warn => "warning",
            Decision::Pass => "note",
        },
        "message": {"text": plain(&text)},
        "locations": [{
            "physicalLocation": {"artifactLocation": {"uri": uri}, "region": {"startLine": 1}},
            "logicalLocations": [{"fullyQualifiedName": finding.package, "kind": "package"}],
        }],
        "partialFingerprints": {"execproofFinding/v1": finding.id.hex()},
        "suppressions": Vec::from_iter(suppression),
        "properties": {
            "package": finding.package,
            "severity": finding.severity,
            "runtime": finding.runtime,
            "runtimeDetail": finding.runtime_detail,
        },
    })
}

/// In a message, brackets make a link and braces a placeholder.
fn plain(text: &str) -> String {
    text.replace('\\', "\\\\").replace('[', "\\[").replace(']', "\\]").replace('{', "{{").replace('}', "}}")
}
