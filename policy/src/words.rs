//! What an attestation claims, for a reader who does not know the format. The CLI and the console say the same.

use std::time::Duration;

use execproof_evidence::Timestamp;
use execproof_evidence::beacon::{BeaconAttestation, Import, Kind};
use execproof_evidence::execution::{ExecutionEvidence, TraceSummary};
use execproof_evidence::text::quoted;
use execproof_evidence::watch::{Reason, WatchReport};

use crate::duration::rough;

const NAMED_SYMBOLS: usize = 5;

/// A weaker kind of evidence gets weaker words.
pub fn beacon(beacon: &BeaconAttestation) -> Vec<String> {
    let seen = &beacon.observation;
    let function = &beacon.beacon_function;
    let times =
        format!("{}{}", if seen.count_exact { "" } else { "at least " }, counted(seen.hit_count, "time"));
    let claim = match seen.kind {
        Kind::FunctionEntry => format!("Function {function} was called {times}"),
        Kind::InterposedCall => {
            format!("The program itself counted calls of {function} {times}, which it could forge,")
        }
        Kind::SampledInFunction => {
            format!("A CPU sample landed in {function} {times}, which does not count its calls,")
        }
        Kind::ProviderEvent => format!("The program wrote its own event {function} {times}"),
        Kind::ImageLoaded => format!("The file was loaded {times}, which shows no call,"),
        _ => format!("A client reported {function} {times}, which execproof did not see,"),
    };
    let mut lines = vec![
        format!("{claim} in environment {}.", beacon.environment_id),
        format!("artifact  {}", beacon.artifact_id),
    ];
    lines.extend(seen.imported.map(imported));
    let author = if seen.imported.is_some() { "read by" } else { "seen by" };
    let inner_file = seen.binary_digest.filter(|&digest| digest != beacon.artifact_id.0);
    lines.extend(inner_file.map(|digest| format!("file      {digest}")));
    lines.extend([
        format!("window    {} to {}", beacon.window_start, beacon.window_end),
        format!(
            "events    {} arrived and {} lost, numbered {} to {} (verification rate {})",
            beacon.beacon_count,
            beacon.sequence_gaps,
            beacon.first_sequence,
            beacon.last_sequence,
            rate(beacon.verification_rate),
        ),
        format!("{author}   {}, through {}", seen.producer, beacon.beacon_source.name()),
    ]);
    lines
}

pub fn execution(evidence: &ExecutionEvidence, trace_checked: bool) -> Vec<String> {
    let ExecutionEvidence { environment_id: environment, trace_summary: summary, observation: seen, .. } =
        evidence;
    let samples = counted(seen.hit_count, "sample");
    let (claim, author) = match seen.kind {
        Kind::Reported => (
            format!(
                "A client reported a trace of {samples}, which execproof did not see, in environment {environment}."
            ),
            "sent by",
        ),
        Kind::InterposedCall => (
            format!(
                "The program itself counted {} of the system, which it could forge, in environment {environment}.",
                counted(seen.hit_count, "call")
            ),
            "seen by",
        ),
        _ => {
            (format!("The artifact was found running in {samples} in environment {environment}."), "seen by")
        }
    };
    let named = &summary.hot_symbols[..summary.hot_symbols.len().min(NAMED_SYMBOLS)];
    let busiest = match summary.hot_symbol_count - named.len() as u64 {
        _ if named.is_empty() => "no function could be named".to_owned(),
        0 => named.join(", "),
        rest => format!("{} and {rest} more", named.join(", ")),
    };
    let trace = if trace_checked {
        "the predicate follows from it"
    } else {
        "not checked: none lies beside the envelope"
    };
    let mut lines = vec![claim, format!("artifact  {}", evidence.artifact_id)];
    lines.extend(seen.imported.map(imported));
    let author = if seen.imported.is_some() { "read by" } else { author };
    lines.extend([
        format!("window    {} to {}", evidence.observation_window.start, evidence.observation_window.end),
        format!(
            "syscalls  {}{}",
            families(summary),
            if seen.syscalls_rationed { " (watched for only part of the time)" } else { "" }
        ),
        format!("busiest   {busiest}"),
        format!("trace     {} ({trace})", short_digest(&evidence.trace_digest.hex())),
        format!("{author}   {}", seen.producer),
    ]);
    lines
}

fn imported(import: Import) -> String {
    let artifact = if import.file_hashed { "" } else { "; the artifact's id is no file's hash" };
    format!(
        "imported  from the recording {}, and not seen live{artifact}",
        short_digest(&import.recording_digest.to_string())
    )
}

pub fn watch(report: &WatchReport) -> Vec<String> {
    let claim = format!(
        "What follows was not seen to run in environment {}. That is no proof that it did not.",
        report.environment_id
    );
    let silent = report.silent.iter().map(|entry| {
        let doubt = match (entry.complete, entry.inlined) {
            (true, _) => "",
            (_, true) => "; its inlined copies were not",
            _ => "; calls may have been missed",
        };
        format!(
            "silent    {}, watched for {:.1} s{doubt}",
            quoted(&entry.function),
            entry.armed_ms as f64 / 1000.0
        )
    });
    let unwatched = report.unwatched.iter().map(|entry| {
        let why = match entry.reason {
            Reason::Inlined => "it was inlined into all its callers",
            Reason::NotFound => "no symbol has that name",
            _ => "it cannot be probed",
        };
        format!("no probe  {}: {why}", quoted(&entry.function))
    });
    let head = [
        claim,
        format!("artifact  {}", report.artifact_id),
        format!("window    {} to {}", report.window_start, report.window_end),
    ];
    head.into_iter()
        .chain(silent)
        .chain(unwatched)
        .chain([format!("seen by   {}", report.producer)])
        .collect()
}

pub fn families(summary: &TraceSummary) -> String {
    let names: Vec<&str> = summary.syscall_families_observed.iter().map(|family| family.name()).collect();
    if names.is_empty() { "none seen".to_owned() } else { names.join(", ") }
}

/// Two decimals, and never 1.00 when something was lost.
pub fn rate(rate: f64) -> String {
    format!("{:.2}", if rate < 1.0 { rate.min(0.99) } else { rate })
}

/// The first 12 hex digits of a digest.
pub fn short_digest(digest: &str) -> String {
    digest.strip_prefix("sha256:").unwrap_or(digest).chars().take(12).collect()
}

/// "1 agent", "2 agents".
pub fn counted(count: impl Into<u64>, noun: &str) -> String {
    match count.into() {
        1 => format!("1 {noun}"),
        count => format!("{count} {noun}s"),
    }
}

/// "5m ago" or "in 2h". A time within a few seconds is "just now", since clocks differ.
pub fn relative(time: Timestamp, now: Timestamp) -> String {
    match (now.since(time), time.since(now)) {
        (past, future) if past.max(future) < Duration::from_secs(2) => "just now".to_owned(),
        (past, Duration::ZERO) => format!("{} ago", rough(past)),
        (_, future) => format!("in {}", rough(future)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn relative_times_go_both_ways() {
        let now = Timestamp::from_unix_millis(1_000_000_000);
        let shown = [-300_000_000, -90_000, 500, 7_200_000]
            .map(|offset| relative(Timestamp::from_unix_millis(now.unix_millis() + offset), now));
        assert_eq!(shown, ["3d ago", "90s ago", "just now", "in 2h"]);
    }
}
