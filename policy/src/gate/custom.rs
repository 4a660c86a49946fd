//! A gate's rules in CEL, and what they can see.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::pool::{self, Item, Pool};
use super::{Answer, Check, Question, beacon};
use crate::engine;
use crate::rules::{Facts, Variables};

/// The steps that one rule may take.
const BUDGET: u32 = 2_000_000;

pub const VARIABLES: Variables = &[
    ("artifact", &[]),
    ("environment", &[]),
    ("hosts", &[]),
    ("beacons", &["symbol", "hits", "events", "gaps", "rate", "windows", "hosts", "age_seconds"]),
    ("traces", &["kind", "families", "rationed", "hot_symbols", "samples", "duration_ms", "age_seconds"]),
    ("findings", engine::FIELDS),
];

pub fn checks(question: &Question<'_>, pool: &Pool<'_>) -> Vec<Check> {
    if question.rules.custom.is_empty() {
        return Vec::new();
    }
    let facts = facts(question, pool);
    let checks = question.rules.custom.iter().map(|rule| {
        let name = format!("Rules.{}", rule.name);
        let check = match rule.holds(&facts) {
            Ok(holds) => Check::new(name, holds, &rule.source, holds, holds.to_string()),
            Err(error) => Check {
                answer: Answer::Error,
                ..Check::new(name, false, &rule.source, Value::Null, format!("cannot be evaluated: {error}"))
            },
        };
        check.citing(pool::ids(&pool.items))
    });
    checks.collect()
}

fn facts(question: &Question<'_>, pool: &Pool<'_>) -> Facts {
    let mut functions = BTreeMap::<&str, Vec<Item<'_>>>::new();
    for item in &pool.items {
        if let Some(beacon) = pool::beacon(item.witness) {
            functions.entry(&beacon.beacon_function).or_default().push(*item);
        }
    }
    // `function` is a reserved word in CEL.
    let beacons = functions.iter().filter_map(|(symbol, items)| {
        let rate = beacon::rate(items)?;
        Some(json!({
            "symbol": symbol,
            "hits": rate.hits,
            "events": rate.events,
            "gaps": rate.gaps,
            "rate": rate.verification_rate,
            "windows": rate.windows,
            "hosts": pool::hosts(items),
            "age_seconds": question.now.since(rate.last_end).as_secs(),
        }))
    });
    let traces = pool.items.iter().filter_map(|item| {
        let trace = pool::trace(item.witness)?;
        Some(json!({
            "kind": trace.observation.standing(),
            "families": trace.trace_summary.syscall_families_observed,
            "rationed": trace.observation.syscalls_rationed,
            "hot_symbols": trace.trace_summary.hot_symbols,
            "samples": trace.observation.hit_count,
            "duration_ms": trace.observation_window.duration_ms,
            "age_seconds": question.now.since(item.end).as_secs(),
        }))
    });
    let mut facts = Facts::new(BUDGET);
    facts.set("artifact", json!(question.artifact));
    facts.set("environment", json!(question.environment));
    facts.set("hosts", pool::hosts(&pool.items).into());
    facts.set("beacons", beacons.collect());
    facts.set("traces", traces.collect());
    // With no evaluation it stays unset, since an empty list would make `findings.all(…)` true.
    if let Some(outcome) = question.evaluation {
        let open = outcome.findings.iter().filter(|finding| finding.suppressed.is_none());
        facts.set("findings", open.map(engine::facts).collect());
    }
    facts
}
