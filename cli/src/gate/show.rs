//! A gate's report, for people and as JSON.

use execproof_evidence::{Digest, Timestamp};
use execproof_policy::gate::{Answer, Check, Report};
use serde_json::{Value, json};

use super::{Arguments, Found};
use crate::terminal::{Output, Table, counted, short_digest};

const MAX_IDS_SHOWN: usize = 3;
const MAX_REJECTED_SHOWN: usize = 20;

pub fn to_json(arguments: &Arguments, found: &Found, report: &Report, now: Timestamp) -> Value {
    let rejected = found.rejected.iter().map(|(id, reason)| json!({"id": id, "reason": reason}));
    json!({
        "result": report.answer,
        "artifact": found.artifact,
        "environment": arguments.environment,
        "judged_at": now,
        "rules": report.checks,
        "rejected": rejected.collect::<Value>(),
    })
}

pub fn print(arguments: &Arguments, found: &Found, report: &Report, out: &mut Output) -> anyhow::Result<()> {
    let mut table = Table::new(["RESULT", "RULE", "WANTED", "SEEN"]);
    for (index, check) in report.checks.iter().enumerate() {
        table.row([
            word(check.answer).to_owned(),
            check.rule.clone(),
            check.wanted.clone(),
            check.seen.clone(),
        ]);
        if let Some(subject) = &check.subject {
            table.detail(format!("      about: {subject}"));
        }
        // Neighbours often rest on the same attestations, which then stand under the last of them.
        let shared = report.checks.get(index + 1).is_some_and(|next| next.evidence == check.evidence);
        if !check.evidence.is_empty() && !shared {
            table.detail(format!("      evidence: {}", ids(&check.evidence)));
        }
    }
    table.print(out)?;
    for (id, reason) in found.rejected.iter().take(MAX_REJECTED_SHOWN) {
        out.line(format!("Rejected {id}: {reason}"))?;
    }
    if let Some(rest @ 1..) = found.rejected.len().checked_sub(MAX_REJECTED_SHOWN) {
        out.line(format!("Rejected {} besides.", counted(rest as u64, "attestation")))?;
    }
    let (asked, environment) = (&arguments.artifact, &arguments.environment);
    let artifact = match found.artifact {
        Some(artifact) if asked.parse() == Ok(artifact) => artifact.to_string(),
        Some(artifact) if !arguments.evidence.is_empty() => artifact.to_string(),
        Some(artifact) => format!("{asked}, which the server says is {artifact},"),
        None => format!("{asked}, a name that the server does not know,"),
    };
    out.line(format!("{}: {artifact} in {environment}", word(report.answer)))
}

/// The first rule that does not hold, in one line.
pub fn obstacle(report: &Report) -> String {
    let first = report.checks.iter().find(|check| check.answer != Answer::Pass);
    first.map(|check| format!("{} wants {}", name(check), check.wanted)).unwrap_or_default()
}

fn name(check: &Check) -> String {
    check.subject.as_ref().map_or_else(|| check.rule.clone(), |subject| format!("{} {subject}", check.rule))
}

fn ids(evidence: &[Digest]) -> String {
    let shown: Vec<_> = evidence.iter().take(MAX_IDS_SHOWN).map(|id| short_digest(&id.hex())).collect();
    shown.join(", ") + if evidence.len() > MAX_IDS_SHOWN { " and more" } else { "" }
}

fn word(answer: Answer) -> &'static str {
    match answer {
        Answer::Pass => "PASS",
        Answer::Fail => "FAIL",
        Answer::Error => "ERROR",
    }
}
