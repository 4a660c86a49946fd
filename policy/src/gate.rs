//! Gates: whether the evidence about one artifact in one environment is enough to release it.

mod beacon;
mod check;
mod custom;
mod execution;
mod pool;

use execproof_evidence::beacon::Kind;
use execproof_evidence::{ArtifactId, EnvironmentId, Timestamp};

pub use self::check::{Answer, Check};
pub(crate) use self::custom::VARIABLES;
use self::pool::{Pool, Wanted};
use crate::engine::{Decision, Outcome};
use crate::rules::GateRules;
use crate::runtime::{self, Runtime, Witness, counted};

pub(crate) const KINDS: [(&str, Kind); 6] = [
    ("function_entry", Kind::FunctionEntry),
    ("interposed_call", Kind::InterposedCall),
    ("sampled_in_function", Kind::SampledInFunction),
    ("provider_event", Kind::ProviderEvent),
    ("image_loaded", Kind::ImageLoaded),
    ("reported", Kind::Reported),
];

#[derive(Debug, Clone, Copy)]
pub struct Question<'a> {
    /// `None` if the name that was asked about is unknown, so that nothing counts.
    pub artifact: Option<ArtifactId>,
    pub environment: &'a EnvironmentId,
    pub rules: &'a GateRules,
    pub now: Timestamp,
    /// It may hold repeats, and evidence about other artifacts and environments.
    pub evidence: &'a [Witness],
    /// With this, the artifact's findings are judged too.
    pub evaluation: Option<&'a Outcome>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Report {
    pub answer: Answer,
    /// Never empty, and the first cannot pass without evidence.
    pub checks: Vec<Check>,
}

impl Report {
    /// Whether more evidence could still make it pass.
    pub fn may_yet_pass(&self) -> bool {
        self.answer != Answer::Pass && self.checks.iter().all(|check| !check.settled)
    }
}

pub fn judge(question: &Question<'_>) -> Report {
    let rules = question.rules;
    let mut checks = Vec::new();
    let ran = Pool::new(question, &rules.accept, Wanted::Either);
    if rules.beacon.is_none() && rules.execution.is_none() {
        checks.extend(ran.presence(""));
    }
    if let Some(rules) = &rules.beacon {
        checks.extend(beacon::checks(question, rules));
    }
    if let Some(rules) = &rules.execution {
        checks.extend(execution::checks(question, rules));
    }
    checks.extend(custom::checks(question, &ran));
    checks.extend(question.evaluation.into_iter().flat_map(findings));
    Report { answer: checks.iter().map(|check| check.answer).max().unwrap_or(Answer::Fail), checks }
}

/// One check for the evaluation as a whole, and one for each objection.
fn findings(outcome: &Outcome) -> Vec<Check> {
    let failing: Vec<_> =
        outcome.findings.iter().filter(|finding| finding.decision == Decision::Fail).collect();
    let total = outcome.summary.total;
    let mut seen = vec![format!("{} of {}", failing.len(), counted(total, "finding"))];
    let doubts = outcome.verdicts.iter().take(1).flat_map(|whole| &whole.objections);
    seen.extend(doubts.map(|doubt| doubt.message.clone()));
    let passes = outcome.decision != Decision::Fail;
    let mut checks = vec![Check::new("Findings", passes, "none failing", failing.len(), seen.join("; "))];
    for finding in failing {
        for objection in &finding.objections {
            let seen = format!("{}: {}", finding.runtime.name(), runtime::explain(finding));
            let rule = format!("Findings.{}", objection.rule);
            checks.push(Check {
                subject: Some(format!("{} in {}", finding.advisory, finding.package)),
                evidence: finding.runtime_detail.figures.evidence.clone(),
                settled: finding.runtime == Runtime::Ran && objection.rule == "FailOn.Ran",
                ..Check::new(
                    rule,
                    false,
                    "no objection",
                    finding.runtime.name(),
                    format!("{} ({seen})", objection.message),
                )
            });
        }
    }
    checks
}
