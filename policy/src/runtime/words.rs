//! A runtime verdict in words.

use std::time::Duration;

use super::{Reason, Runtime};
use crate::duration::rough;
use crate::engine::Finding;

/// What stands behind a finding's `runtime`, as a clause: "watched for 3d on 2 hosts".
pub fn explain(finding: &Finding) -> String {
    let detail = &finding.runtime_detail;
    let hosts = counted(detail.figures.hosts, "host");
    let culprits =
        detail.functions.iter().filter(|one| (one.runtime, one.reason) == (finding.runtime, detail.reason));
    let culprits: Vec<&str> = culprits.map(|one| one.function.as_str()).collect();
    let names = match culprits.as_slice() {
        [] => String::new(),
        [only] => (*only).to_owned(),
        [first, rest @ ..] => format!("{first} and {} more", rest.len()),
    };
    match (finding.runtime, detail.reason) {
        (Runtime::Ran, _) => format!("{names}, {} on {hosts}", counted(detail.figures.hits, "hit")),
        (_, None) => {
            format!(
                "{names}, watched for {} on {hosts}",
                rough(Duration::from_millis(detail.figures.watched_ms))
            )
        }
        (_, Some(Reason::NoSymbol)) if detail.functions.is_empty() => {
            "the advisory names no function".to_owned()
        }
        (_, Some(Reason::NoSymbol)) => "the advisory also names a whole package".to_owned(),
        (_, Some(Reason::Inlined)) => format!("{names}, inlined, so calls can go unseen"),
        (_, Some(Reason::Refused)) => format!("{names}, not safe to probe"),
        (_, Some(Reason::NotFound)) => format!("{names}, not found in the artifact"),
        (_, Some(Reason::Incomplete)) => format!("{names}, never watched without a break"),
        (_, Some(Reason::TooLittle)) => format!("{names}, watched less than the policy asks"),
        (_, Some(Reason::NoEvidence)) => format!("{names}, in no evidence that counts"),
    }
}

pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
