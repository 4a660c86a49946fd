//! A suggestion as a config, as notes beside it, and as JSON.

use std::collections::BTreeSet;
use std::fmt::Write;

use execproof_evidence::text::{printable, shortened};
use execproof_policy::matching::{Match, Matches, Uncovered};
use serde_json::{Value, json};

use super::{Beacon, LeftOut, Suggestion};
use crate::terminal::{counted, note};

pub(super) const HEAD: &str = "Signals:\n  Beacon:\n    Functions:\n";
/// Of each kind of note. --json has them all.
const MAX_NOTES: usize = 20;

pub(super) fn config(suggestion: &Suggestion) -> String {
    if suggestion.beacons.is_empty() {
        return format!("{} []\n", HEAD.trim_end());
    }
    suggestion
        .beacons
        .iter()
        .fold(HEAD.to_owned(), |text, beacon| text + &entries(beacon, &suggestion.patterns))
}

pub(super) fn entries(beacon: &Beacon, patterns: &[String]) -> String {
    let inexact = beacon.inexact.as_ref().map(|why| format!("; inexact: {why}")).unwrap_or_default();
    let comment = format!("{}{inexact}", about(&beacon.matches));
    let mut text = format!("      # {}\n", printable(&shortened(&comment, 300)));
    for pattern in patterns {
        let (pattern, name) = (scalar(pattern), scalar(&beacon.name));
        let _ = write!(text, "      - ArtifactPattern: {pattern}\n        SymbolName: {name}\n");
    }
    text
}

/// A YAML string in ASCII, so that nothing in a feed can end it or steer a terminal.
fn scalar(text: &str) -> String {
    let mut scalar = String::from('"');
    for character in text.chars() {
        let _ = match character {
            '"' | '\\' => write!(scalar, "\\{character}"),
            ' '..='~' => write!(scalar, "{character}"),
            _ => write!(scalar, "\\U{:08x}", u32::from(character)),
        };
    }
    scalar + "\""
}

fn advisories<'a>(matches: &[&'a Match]) -> BTreeSet<&'a str> {
    matches.iter().map(|one| one.advisory.as_str()).collect()
}

fn packages(matches: &[&Match]) -> BTreeSet<String> {
    matches.iter().map(|one| one.package.to_string()).collect()
}

fn about(matches: &[&Match]) -> String {
    let (advisories, packages) = (Vec::from_iter(advisories(matches)), Vec::from_iter(packages(matches)));
    format!("{} in {}", advisories.join(", "), packages.join(", "))
}

pub(super) fn explain(Suggestion { beacons, left_out, .. }: &Suggestion, found: &Matches) {
    let line = |LeftOut { function, matches, detail, .. }: &LeftOut| match function {
        Some(function) => {
            format!("Left out {function} ({}): {detail}", Vec::from_iter(advisories(matches)).join(", "))
        }
        None => format!("No beacon for {}: {detail}", about(matches)),
    };
    // Apart, so that hundreds of absent functions do not crowd out one that is there and goes unwatched.
    for reason in ["absent", "no_symbol", "no_room", "inlined", "refused"] {
        notes(left_out.iter().filter(|one| one.reason == reason).map(line));
    }
    notes(found.unjudged.iter().map(|one| {
        let against = one.advisory.as_ref().map(|id| format!(" against {id}")).unwrap_or_default();
        format!("Could not judge {}{against}: {}", one.package, one.detail)
    }));
    notes(found.uncovered.iter().map(|Uncovered { ecosystem, packages }| {
        format!("The feeds hold nothing on {ecosystem}, with {} in the SBOM", counted(*packages, "package"))
    }));
    notes(found.skipped.iter().map(|file| format!("Skipped {file}: it holds no advisory")));
    note(format!(
        "Suggested {} for {}, from {} and {}.",
        counted(beacons.len() as u64, "beacon"),
        counted(found.matches.len() as u64, "finding"),
        counted(found.counts.packages, "package"),
        counted(found.counts.advisories, "record"),
    ));
}

fn notes(mut lines: impl Iterator<Item = String>) {
    lines.by_ref().take(MAX_NOTES).for_each(note);
    if let more @ 1.. = lines.count() {
        note(format!("… and {more} more, which --json lists"));
    }
}

pub(super) fn json(suggestion: &Suggestion, found: &Matches) -> Value {
    let beacon = |Beacon { name, matches, inexact }: &Beacon| json!({"symbol": name, "advisories": advisories(matches), "packages": packages(matches), "inexact": inexact});
    let left_out = |LeftOut { function, matches, reason, detail }: &LeftOut| {
        json!({
            "function": function,
            "advisories": advisories(matches),
            "packages": packages(matches),
            "reason": reason,
            "detail": detail,
        })
    };
    json!({
        "config": config(suggestion),
        "symbols": suggestion.beacons.iter().map(|beacon| beacon.name.as_str()).collect::<Value>(),
        "beacons": suggestion.beacons.iter().map(beacon).collect::<Value>(),
        "left_out": suggestion.left_out.iter().map(left_out).collect::<Value>(),
        "unjudged": found.unjudged,
        "uncovered": found.uncovered,
        "bad_advisories": found.bad,
        "skipped_files": found.skipped,
    })
}
