//! The execution-evidence gate.

use execproof_evidence::execution::{ExecutionEvidence, Family};

use super::pool::{self, Item, Pool, Wanted};
use super::{Check, Question};
use crate::rules::ExecutionRules;
use crate::runtime::counted;

pub fn checks(question: &Question<'_>, rules: &ExecutionRules) -> Vec<Check> {
    let pool = Pool::new(question, &rules.accept, Wanted::Traces);
    let mut checks = Vec::from(pool.presence("Execution."));
    checks.extend(rules.required.iter().map(|&family| required(&pool, family).about(Some(family.name()))));
    checks.extend(
        rules.forbidden.iter().map(|&family| forbidden(&pool, family, rules).about(Some(family.name()))),
    );
    checks
}

fn required(pool: &Pool<'_>, family: Family) -> Check {
    let showing = those(&pool.items, |trace| shows(trace, family));
    let (count, all) = (showing.len(), pool.items.len());
    let cited = pool::ids(if showing.is_empty() { &pool.items } else { &showing });
    Check::new(
        "Execution.RequiredFamilies",
        count > 0,
        "in a trace",
        (all > 0).then_some(count),
        share(count, all),
    )
    .citing(cited)
}

fn forbidden(pool: &Pool<'_>, family: Family, rules: &ExecutionRules) -> Check {
    let check = |passes, value: Option<usize>, seen| {
        Check::new("Execution.ForbiddenFamilies", passes, "in no trace", value, seen)
    };
    let all = [&pool.items[..], &pool.ahead].concat();
    let showing = those(&all, |trace| shows(trace, family));
    if !showing.is_empty() {
        let failed = check(false, Some(showing.len()), share(showing.len(), all.len()));
        return Check { settled: true, ..failed.citing(pool::ids(&showing)) };
    }
    let whole = those(&pool.items, |trace| rules.allow_rationed || !trace.observation.syscalls_rationed);
    let rationed = (pool.items.len() - whole.len()) as u64;
    if rationed > 0 && pool::hosts(&whole) < rules.accept.min_hosts.into() {
        let seen = format!(
            "unknown: {} did not see every system call; see AllowRationed",
            counted(rationed, "trace")
        );
        return check(false, None, seen).citing(pool::ids(&pool.items));
    }
    check(!whole.is_empty(), whole.first().map(|_| 0), share(0, whole.len())).citing(pool::ids(&whole))
}

fn those<'a>(items: &[Item<'a>], test: impl Fn(&ExecutionEvidence) -> bool) -> Vec<Item<'a>> {
    items.iter().filter(|item| pool::trace(item.witness).is_some_and(&test)).copied().collect()
}

fn shows(trace: &ExecutionEvidence, family: Family) -> bool {
    trace.trace_summary.syscall_families_observed.contains(&family)
}

fn share(count: usize, all: usize) -> String {
    if all == 0 { "no data".to_owned() } else { format!("in {count} of {}", counted(all as u64, "trace")) }
}
