//! The sections that an evaluation applies: `Findings`, `Vex` and `Exceptions`.

use std::time::Duration;

use execproof_evidence::{Digest, Timestamp};

use super::{choice, custom_rules, duration, each, needed, words};
use crate::engine::{Level, VARIABLES, package_id};
use crate::exception::Exception;
use crate::lattice::{Conflicts, Lattice};
use crate::purl::Purl;
use crate::rules::{FailOn, FindingRules, WatchRules};
use crate::yaml::{Layout, Reader, Section};

pub const FINDINGS: Layout =
    Layout { name: "Findings", keys: &["FailOn", "UnknownSeverity", "Unjudged", "Watch", "Rules"] };
pub const FAIL_ON: Layout = Layout { name: "Findings.FailOn", keys: &["Ran", "NotSeen", "NotWatched"] };
pub const WATCH: Layout = Layout {
    name: "Findings.Watch",
    keys: &["MinTime", "MinHosts", "MaxAge", "Environments", "AllowNotFound"],
};
pub const VEX: Layout = Layout { name: "Vex", keys: &["Authors", "OtherAuthors", "Conflicts"] };
pub const EXCEPTION: Layout =
    Layout { name: "an entry of Exceptions", keys: &["Advisory", "Package", "Expires", "Reason", "Author"] };

pub fn read(reader: &mut Reader, file: &Section) -> FindingRules {
    let section = &reader.subsection(file, "Findings", &FINDINGS);
    let levels = Level::ALL.map(|level| (level.name(), level));
    let mut thresholds = vec![("any", Some(Level::Informational))];
    thresholds.extend(levels[1..].iter().map(|&(name, level)| (name, Some(level))));
    thresholds.push(("never", None));
    let fail_on = &reader.subsection(section, "FailOn", &FAIL_ON);
    let mut threshold = |key, default| choice(reader, fail_on, key, &thresholds, Some(default));
    FindingRules {
        fail_on: FailOn {
            ran: threshold("Ran", Level::Informational),
            not_seen: threshold("NotSeen", Level::Critical),
            not_watched: threshold("NotWatched", Level::High),
        },
        unknown_severity: choice(reader, section, "UnknownSeverity", &levels, Level::High),
        fail_unjudged: choice(reader, section, "Unjudged", &[("warn", false), ("fail", true)], false),
        watch: watch(reader, section),
        custom: custom_rules(reader, section, VARIABLES),
    }
}

fn watch(reader: &mut Reader, findings: &Section) -> WatchRules {
    let section = &reader.subsection(findings, "Watch", &WATCH);
    let environments =
        each(reader, section, "Environments", |reader, item| reader.parsed(item, |name| name.trim().parse()));
    WatchRules {
        environments: environments.unwrap_or_default(),
        max_age: duration(reader, section, "MaxAge", Duration::from_secs(30 * 86_400)),
        min_time: duration(reader, section, "MinTime", Duration::ZERO),
        min_hosts: reader.integer(section, "MinHosts", 1..=1_000_000, 1),
        allow_not_found: reader.flag(section, "AllowNotFound", false),
    }
}

pub fn lattice(reader: &mut Reader, file: &Section) -> Lattice {
    let section = &reader.subsection(file, "Vex", &VEX);
    let conflicts = [("latest", Conflicts::Latest), ("cautious", Conflicts::Cautious)];
    Lattice {
        authors: each(reader, section, "Authors", words).unwrap_or_default(),
        ignore_other_authors: choice(
            reader,
            section,
            "OtherAuthors",
            &[("accept", false), ("ignore", true)],
            false,
        ),
        conflicts: choice(reader, section, "Conflicts", &conflicts, Conflicts::default()),
    }
}

pub fn exceptions(reader: &mut Reader, file: &Section) -> Vec<Exception> {
    let exceptions = each(reader, file, "Exceptions", |reader, item| {
        let entry = reader.section(&item.node, &EXCEPTION);
        let [advisory, reason] = ["Advisory", "Reason"]
            .map(|key| needed(reader, &entry, key, item.line).and_then(|field| words(reader, field)));
        let package =
            needed(reader, &entry, "Package", item.line).and_then(|field| reader.parsed(field, package));
        let expires =
            needed(reader, &entry, "Expires", item.line).and_then(|field| reader.parsed(field, time));
        let author = entry.get("Author").and_then(|field| words(reader, field));
        Some(Exception {
            package: package?,
            advisory: advisory?,
            reason: reason?,
            author: author.unwrap_or_else(|| "the policy".to_owned()),
            created: Timestamp::from_unix_millis(0),
            expires: expires?,
        })
    });
    exceptions.unwrap_or_default()
}

fn package(text: &str) -> Result<Digest, String> {
    if let Ok(id) = text.trim().parse() {
        return Ok(id);
    }
    match text.parse::<Purl>() {
        Ok(purl) if purl.version().is_some() => Ok(package_id(&purl)),
        Ok(_) => Err("it has no version, and an exception is for one version only".to_owned()),
        Err(error) => Err(format!("{error}; give a finding's `package` or `package_id`")),
    }
}

fn time(text: &str) -> Result<Timestamp, &'static str> {
    let text = text.trim();
    (text.parse().or_else(|_| format!("{text}T00:00:00Z").parse()))
        .map_err(|_| "expected a date (2026-02-19) or a time with its zone (2026-02-19T12:00:00Z)")
}
