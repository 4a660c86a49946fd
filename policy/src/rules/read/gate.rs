//! The `Gate` section.

use std::time::Duration;

use execproof_evidence::beacon::Kind;
use execproof_evidence::beacon::function::Function;
use execproof_evidence::execution::Family;

use super::{custom_rules, duration, each};
use crate::gate::{KINDS, VARIABLES};
use crate::rules::{Accept, BeaconRules, ExecutionRules, GateRules};
use crate::yaml::{Layout, Reader, Section};

pub const GATE: Layout =
    Layout { name: "Gate", keys: &["MaxAge", "MinHosts", "Kinds", "Beacon", "Execution", "Rules"] };
pub const BEACON: Layout = Layout {
    name: "Gate.Beacon",
    keys: &["MinRate", "MinCount", "Functions", "MaxAge", "MinHosts", "Kinds"],
};
pub const EXECUTION: Layout = Layout {
    name: "Gate.Execution",
    keys: &["RequiredFamilies", "ForbiddenFamilies", "AllowRationed", "MaxAge", "MinHosts", "Kinds"],
};

pub fn read(reader: &mut Reader, file: &Section) -> GateRules {
    let section = reader.subsection(file, "Gate", &GATE);
    // Loading a file runs none of its code, and a report is only a client's word.
    let kinds = vec![Kind::FunctionEntry, Kind::InterposedCall, Kind::SampledInFunction, Kind::ProviderEvent];
    let defaults = Accept { max_age: Duration::from_secs(24 * 3600), kinds, min_hosts: 1 };
    let accept = read_accept(reader, &section, &defaults);
    GateRules {
        beacon: section.get("Beacon").map(|_| beacon(reader, &section, &accept)),
        execution: section.get("Execution").map(|_| execution(reader, &section, &accept)),
        custom: custom_rules(reader, &section, VARIABLES),
        accept,
    }
}

fn read_accept(reader: &mut Reader, section: &Section, inherited: &Accept) -> Accept {
    let mistakes = reader.mistakes.len();
    let kinds = each(reader, section, "Kinds", |reader, item| reader.choice(item, &KINDS));
    if let Some(field) = section.get("Kinds")
        && kinds.as_ref().is_some_and(Vec::is_empty)
        && reader.mistakes.len() == mistakes
    {
        reader.refuse(field.line, "Kinds is empty, so no evidence would count; name one, or remove the key");
    }
    Accept {
        max_age: duration(reader, section, "MaxAge", inherited.max_age),
        kinds: kinds.unwrap_or_else(|| inherited.kinds.clone()),
        min_hosts: reader.integer(section, "MinHosts", 1..=1_000_000, inherited.min_hosts),
    }
}

fn beacon(reader: &mut Reader, gate: &Section, inherited: &Accept) -> BeaconRules {
    let section = &reader.subsection(gate, "Beacon", &BEACON);
    let functions = each(reader, section, "Functions", |reader, item| {
        reader.parsed(item, |name| Function::named(name.trim()).map(|function| function.to_string()))
    });
    BeaconRules {
        accept: read_accept(reader, section, inherited),
        functions: functions.unwrap_or_default(),
        min_rate: reader.number(section, "MinRate", 0.0..=1.0, 0.9),
        min_count: reader.integer(section, "MinCount", 1..=u32::MAX, 1),
    }
}

fn execution(reader: &mut Reader, gate: &Section, inherited: &Accept) -> ExecutionRules {
    let section = &reader.subsection(gate, "Execution", &EXECUTION);
    let families: Vec<_> = Family::ALL.iter().map(|&family| (family.name(), family)).collect();
    let [required, forbidden] = ["RequiredFamilies", "ForbiddenFamilies"].map(|key| {
        each(reader, section, key, |reader, item| reader.choice(item, &families)).unwrap_or_default()
    });
    let both = forbidden.iter().find(|family| required.contains(family));
    if let Some((family, field)) = both.zip(section.get("ForbiddenFamilies")) {
        reader.refuse(field.line, format!("{} is both required and forbidden; keep one", family.name()));
    }
    ExecutionRules {
        accept: read_accept(reader, section, inherited),
        required,
        forbidden,
        allow_rationed: reader.flag(section, "AllowRationed", false),
    }
}
