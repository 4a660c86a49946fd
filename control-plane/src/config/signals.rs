//! The keys of a config file, with their defaults and ranges. `docs/config.md` and
//! `docs/schemas/config.schema.json` list the same.

use std::collections::{HashMap, HashSet};

use execproof_evidence::beacon::Source;
use execproof_evidence::beacon::function::{AddressRange, Function};
use execproof_evidence::keys::Profile;
use execproof_evidence::pattern::ArtifactPattern;
use execproof_policy::yaml::{Field, Layout, Node, Reader, Section};
use execproof_proto::MAX_FUNCTIONS;
use execproof_proto::v1::beacon_function::Target;
use execproof_proto::v1::{self, BeaconConfig, BeaconFunction, Config, ExecutionEvidenceConfig, Mode};
use prost::Message;

use crate::limits::MAX_FUNCTION_LIST_BYTES;

pub const LAYOUTS: &[&Layout] = &[&FILE, &SIGNALS, &BEACON, &FUNCTION, &EXECUTION_EVIDENCE, &SIGNING];

const FILE: Layout = Layout { name: "the top level", keys: &["Signals"] };
const SIGNALS: Layout = Layout { name: "Signals", keys: &["Beacon", "ExecutionEvidence", "Signing"] };
const SIGNING: Layout = Layout { name: "Signals.Signing", keys: &["Profile"] };
const BEACON: Layout = Layout {
    name: "Signals.Beacon",
    keys: &[
        "Enabled",
        "Functions",
        "BatchWindowSeconds",
        "MaxBatchSize",
        "NonceTtlSeconds",
        "VerificationRateLookbackHours",
        "EventBurst",
        "EventsPerSecond",
        "BudgetPercent",
    ],
};
const FUNCTION: Layout = Layout {
    name: "an entry of Functions",
    keys: &["ArtifactPattern", "SymbolName", "AddressRange", "Source", "Mode"],
};
const EXECUTION_EVIDENCE: Layout = Layout {
    name: "Signals.ExecutionEvidence",
    keys: &[
        "Enabled",
        "RateLimitWindowMinutes",
        "MaxHotSymbols",
        "MinEventsThreshold",
        "CaptureSeconds",
        "Artifacts",
    ],
};

const SOURCES: [(Source, v1::Source); 3] = [
    (Source::EbpfUprobe, v1::Source::EbpfUprobe),
    (Source::EtwDynamic, v1::Source::EtwDynamic),
    (Source::DyldInterpose, v1::Source::DyldInterpose),
];

pub fn read_file(reader: &mut Reader, root: &Node) -> Config {
    let file = reader.section(root, &FILE);
    if !file.flawed && file.given("Signals").is_none() {
        reader.refuse(root.line, "there is nothing under Signals; add a Beacon section there");
    }
    let signals = reader.subsection(&file, "Signals", &SIGNALS);
    let config = read_signals(reader, &signals);
    let tracing = config.execution_evidence.as_ref().filter(|section| section.enabled);
    let traces = tracing.is_some_and(|section| !section.artifact_patterns.is_empty());
    if let Some(heading) = signals.get("ExecutionEvidence").filter(|_| tracing.is_some() && !traces) {
        reader.warn(heading.line, "Signals.ExecutionEvidence has no Artifacts, so agents will trace nothing");
    }
    if !traces && config.beacon.as_ref().is_some_and(|beacon| beacon.enabled && beacon.functions.is_empty()) {
        let line = signals.get("Beacon").map_or(root.line, |field| field.line);
        reader.warn(line, "Signals.Beacon has no Functions, so agents will watch nothing");
    }
    config
}

pub fn read_signals(reader: &mut Reader, signals: &Section) -> Config {
    let beacon = read_beacon(reader, signals);
    let execution_evidence = read_execution_evidence(reader, signals, &beacon.functions);
    let profiles: Vec<_> = Profile::ALL.iter().map(|&profile| (profile.name(), profile)).collect();
    let signing = reader.subsection(signals, "Signing", &SIGNING);
    let profile = signing.given("Profile").and_then(|field| reader.choice(field, &profiles));
    Config {
        version: 0,
        beacon: Some(beacon),
        execution_evidence: Some(execution_evidence),
        signing_profile: profile.unwrap_or_default().to_string(),
    }
}

fn read_beacon(reader: &mut Reader, signals: &Section) -> BeaconConfig {
    let section = &reader.subsection(signals, "Beacon", &BEACON);
    BeaconConfig {
        enabled: reader.flag(section, "Enabled", true),
        batch_window_seconds: reader.integer(section, "BatchWindowSeconds", 1..=86_400, 300),
        max_batch_size: reader.integer(section, "MaxBatchSize", 1..=1_000_000, 1000),
        nonce_ttl_seconds: reader.integer(section, "NonceTtlSeconds", 1..=2_592_000, 3600),
        verification_rate_lookback_hours: reader.integer(
            section,
            "VerificationRateLookbackHours",
            1..=8760,
            24,
        ),
        event_burst: reader.integer(section, "EventBurst", 1..=1_000_000, 1000),
        events_per_second: reader.integer(section, "EventsPerSecond", 1..=1_000_000, 10),
        budget_percent: reader.number(section, "BudgetPercent", 0.01..=100.0, 1.0),
        functions: section.given("Functions").map(|field| read_functions(reader, field)).unwrap_or_default(),
    }
}

fn read_execution_evidence(
    reader: &mut Reader,
    signals: &Section,
    functions: &[BeaconFunction],
) -> ExecutionEvidenceConfig {
    let section = &reader.subsection(signals, "ExecutionEvidence", &EXECUTION_EVIDENCE);
    let listed = section.given("Artifacts");
    let mut artifact_patterns = match listed {
        Some(field) => read_artifacts(reader, field),
        None => functions.iter().map(|function| function.artifact_pattern.clone()).collect(),
    };
    let mut seen = HashSet::new();
    artifact_patterns.retain(|pattern| seen.insert(pattern.clone()));
    let bytes = functions.iter().map(Message::encoded_len).chain(artifact_patterns.iter().map(String::len));
    // A list of functions that is too long on its own has been refused already.
    if bytes.sum::<usize>() > MAX_FUNCTION_LIST_BYTES && reader.mistakes.is_empty() {
        let limit = MAX_FUNCTION_LIST_BYTES >> 20;
        reader.refuse(
            listed.or(signals.get("Beacon")).map_or(1, |field| field.line),
            format!("the functions and the patterns to trace pass {limit} MiB; list fewer under Artifacts"),
        );
    }
    ExecutionEvidenceConfig {
        enabled: reader.flag(section, "Enabled", true),
        rate_limit_window_minutes: reader.integer(section, "RateLimitWindowMinutes", 1..=525_600, 60),
        max_hot_symbols: reader.integer(section, "MaxHotSymbols", 1..=10_000, 50),
        min_events_threshold: reader.integer(section, "MinEventsThreshold", 1..=1_000_000, 5),
        capture_seconds: reader.integer(section, "CaptureSeconds", 1..=300, 10),
        artifact_patterns,
    }
}

fn read_artifacts(reader: &mut Reader, field: &Field) -> Vec<String> {
    let entries = reader.list(field);
    if let Some(extra) = entries.get(MAX_FUNCTIONS) {
        let count = entries.len();
        reader.refuse(extra.line, format!("Artifacts has {count} entries; keep at most {MAX_FUNCTIONS}"));
        return Vec::new();
    }
    let read = |entry: &Node| {
        let entry = Field { key: "an entry of Artifacts", line: entry.line, node: entry.clone() };
        reader.parsed(&entry, str::parse::<ArtifactPattern>).map(|pattern| pattern.as_str().to_owned())
    };
    entries.iter().filter_map(read).collect()
}

fn read_functions(reader: &mut Reader, field: &Field) -> Vec<BeaconFunction> {
    let entries = reader.list(field);
    if let Some(extra) = entries.get(MAX_FUNCTIONS) {
        let count = entries.len();
        reader.refuse(extra.line, format!("Functions has {count} entries; keep at most {MAX_FUNCTIONS}"));
        return Vec::new();
    }
    let mut functions = Vec::new();
    let mut first_lines = HashMap::new();
    let mut bytes = 0;
    for entry in entries {
        let Some(function) = read_function(reader, entry) else { continue };
        let encoded = function.encode_to_vec();
        if let Some(first) = first_lines.get(&encoded) {
            reader.warn(entry.line, format!("this entry repeats the one on line {first} and is left out"));
            continue;
        }
        // Aliases let a small file describe a list that no message could carry.
        bytes += encoded.len();
        if bytes > MAX_FUNCTION_LIST_BYTES {
            let limit = MAX_FUNCTION_LIST_BYTES >> 20;
            reader.refuse(
                entry.line,
                format!("the patterns and names pass {limit} MiB here; watch fewer functions"),
            );
            break;
        }
        first_lines.insert(encoded, entry.line);
        functions.push(function);
    }
    functions
}

fn read_function(reader: &mut Reader, entry: &Node) -> Option<BeaconFunction> {
    let section = reader.section(entry, &FUNCTION);
    let missing = |reader: &mut Reader, what: &str| {
        if !section.flawed {
            reader.refuse(entry.line, format!("this entry needs {what}"));
        }
    };
    let pattern = match section.given("ArtifactPattern") {
        Some(field) => reader.parsed(field, str::parse::<ArtifactPattern>),
        None => {
            missing(reader, "an ArtifactPattern, such as \"/usr/sbin/nginx\" or \"myapp:*\"");
            None
        }
    };
    let target = match (section.given("SymbolName"), section.given("AddressRange")) {
        (Some(name), None) => {
            reader.parsed(name, Function::symbol).map(|name| Target::SymbolName(name.to_string()))
        }
        (None, Some(range)) => reader
            .parsed(range, str::parse::<AddressRange>)
            .map(|range| Target::AddressRange(range.to_string())),
        (Some(name), Some(range)) => {
            reader.refuse(name.line.max(range.line), "an entry takes SymbolName or AddressRange; remove one");
            None
        }
        (None, None) => {
            missing(reader, "a SymbolName or an AddressRange");
            None
        }
    };
    let sources = SOURCES.map(|(source, wire)| (source.name(), wire));
    let source = section.given("Source").and_then(|field| reader.choice(field, &sources));
    let modes = [("budget", Mode::Budget), ("exact", Mode::Exact)];
    let mode = section.given("Mode").and_then(|field| reader.choice(field, &modes));
    Some(BeaconFunction {
        artifact_pattern: pattern?.as_str().to_owned(),
        target: Some(target?),
        source: source.unwrap_or(v1::Source::Unspecified).into(),
        mode: mode.unwrap_or(Mode::Budget).into(),
    })
}
