//! From one match to one finding.

use std::collections::HashMap;

use execproof_evidence::{Digest, Timestamp};
use serde_json::{Value, json};

use super::{Decision, Excepted, Finding, Inputs, Level, Objection, Suppression, id_of, package_id};
use crate::cvss::Rating;
use crate::exception::Exception;
use crate::lattice::{Ruling, Statements};
use crate::matching::Match;
use crate::rules::{Facts, FindingRules, Variables};
use crate::runtime::{Runtime, Sightings};

/// The steps that one custom rule may take on one finding.
const BUDGET: u32 = 20_000;

pub const FIELDS: &[&str] = &[
    "advisory",
    "aliases",
    "package",
    "ecosystem",
    "name",
    "version",
    "severity",
    "score",
    "fixed",
    "runtime",
    "reason",
    "functions",
    "functions_ran",
    "hits",
    "watched_seconds",
    "hosts",
    "vex",
];
pub const VARIABLES: Variables = &[("finding", FIELDS)];

pub struct Judge<'a> {
    rules: &'a FindingRules,
    now: Timestamp,
    sightings: &'a Sightings<'a>,
    statements: &'a Statements<'a>,
    exceptions: HashMap<Digest, Vec<&'a Exception>>,
    facts: Facts,
}

impl<'a> Judge<'a> {
    pub fn new(inputs: &Inputs<'a>, sightings: &'a Sightings<'a>, statements: &'a Statements<'a>) -> Self {
        let mut exceptions = HashMap::<_, Vec<_>>::new();
        for exception in inputs.exceptions.iter().chain(&inputs.policy.exceptions) {
            exceptions.entry(exception.package).or_default().push(exception);
        }
        let (rules, facts) = (&inputs.policy.findings, Facts::new(BUDGET));
        Self { rules, now: inputs.now, sightings, statements, exceptions, facts }
    }

    pub fn finding(&mut self, matched: &Match) -> Finding {
        let (runtime, runtime_detail) = self.sightings.verdict(matched);
        let vex = self.statements.ruling(matched, runtime == Runtime::Ran);
        let package_id = package_id(&matched.package);
        let exception = self.exception(package_id, matched);
        let suppressed = if vex.as_ref().is_some_and(Ruling::suppresses) {
            Some(Suppression::Vex)
        } else {
            exception.as_ref().filter(|exception| !exception.expired).map(|_| Suppression::Exception)
        };
        let rated = match matched.severity.rating {
            // An unsound function is a vulnerability; an unmaintained crate is only news.
            Rating::Unknown => {
                matched.informational.as_ref().filter(|kind| *kind != "unsound").map(|_| Level::Informational)
            }
            Rating::None => Some(Level::Informational),
            Rating::Low => Some(Level::Low),
            Rating::Medium => Some(Level::Medium),
            Rating::High => Some(Level::High),
            Rating::Critical => Some(Level::Critical),
        };
        let mut finding = Finding {
            id: id_of(&json!({"type": "finding", "advisory": matched.advisory, "package": matched.package})),
            advisory: matched.advisory.clone(),
            package: matched.package.clone(),
            package_id,
            aliases: matched.aliases.clone(),
            upstream: matched.upstream.clone(),
            summary: matched.summary.clone(),
            basis: matched.basis,
            platforms: matched.platforms.clone(),
            severity: rated.unwrap_or(self.rules.unknown_severity),
            severity_assumed: rated.is_none(),
            score: matched.severity.score(),
            vector: matched.severity.vector.clone(),
            fixed: matched.fixed.clone(),
            runtime,
            runtime_detail,
            vex,
            exception,
            suppressed,
            decision: Decision::Pass,
            objections: Vec::new(),
        };
        if suppressed.is_none() {
            finding.objections = self.objections(&finding);
            finding.decision = if finding.objections.is_empty() { Decision::Warn } else { Decision::Fail };
        }
        finding
    }

    fn exception(&self, package: Digest, matched: &Match) -> Option<Excepted> {
        let sole_upstream = matched.upstream.first().filter(|_| matched.upstream.len() == 1);
        let names = || [&matched.advisory].into_iter().chain(&matched.aliases).chain(sole_upstream);
        let about = self.exceptions.get(&package)?.iter().filter(|exception| {
            exception.created <= self.now && names().any(|name| exception.advisory.eq_ignore_ascii_case(name))
        });
        let last = about.max_by_key(|exception| (exception.expires, &exception.reason, &exception.author))?;
        Some(Excepted {
            reason: last.reason.clone(),
            author: last.author.clone(),
            expires: last.expires,
            expired: !last.covers(package, &last.advisory, self.now),
        })
    }

    fn objections(&mut self, finding: &Finding) -> Vec<Objection> {
        let (key, threshold, what) = match finding.runtime {
            Runtime::Ran => ("Ran", self.rules.fail_on.ran, "ran"),
            Runtime::NotSeen => ("NotSeen", self.rules.fail_on.not_seen, "was not seen"),
            Runtime::NotWatched => ("NotWatched", self.rules.fail_on.not_watched, "was not watched"),
        };
        let mut objections = Vec::new();
        if threshold.is_some_and(|least| finding.severity >= least) {
            let severity = if finding.severity_assumed { "is taken to be" } else { "is" };
            let message = format!("it {what}, and its severity {severity} {}", finding.severity.name());
            objections.push(Objection { rule: format!("FailOn.{key}"), message });
        }
        if !self.rules.custom.is_empty() {
            self.facts.set("finding", facts(finding));
        }
        for rule in &self.rules.custom {
            let message = match rule.holds(&self.facts) {
                Ok(true) => continue,
                Ok(false) => "the rule does not hold".to_owned(),
                Err(error) => format!("the rule cannot be evaluated: {error}"),
            };
            objections.push(Objection { rule: rule.name.clone(), message });
        }
        objections
    }
}

/// A finding as custom rules see it, with the keys of [`FIELDS`].
pub fn facts(finding: &Finding) -> Value {
    let detail = &finding.runtime_detail;
    let ran = detail.functions.iter().filter(|one| one.runtime == Runtime::Ran);
    json!({
        "advisory": finding.advisory,
        "aliases": finding.aliases.iter().chain(&finding.upstream).collect::<Vec<_>>(),
        "package": finding.package,
        "ecosystem": finding.package.kind(),
        "name": finding.package.package_name(),
        "version": finding.package.version(),
        "severity": finding.severity,
        "score": finding.score,
        "fixed": finding.fixed,
        "runtime": finding.runtime,
        "reason": detail.reason,
        "functions": detail.functions.iter().map(|one| &one.function).collect::<Vec<_>>(),
        "functions_ran": ran.map(|one| &one.function).collect::<Vec<_>>(),
        "hits": detail.figures.hits,
        "watched_seconds": detail.figures.watched_ms / 1000,
        "hosts": detail.figures.hosts,
        "vex": finding.vex.as_ref().map(|ruling| ruling.status),
    })
}
