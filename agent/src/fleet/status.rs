//! From the tracer's status to the server's message.

use execproof_evidence::text::shortened;
use execproof_platform::{BeaconStatus, ProbeStatus, State, Status};
use execproof_proto::v1::beacon_function::Target;
use execproof_proto::v1::{self, FunctionState, FunctionStatus};
use prost::Message;

use super::config;

const MAX_PROBES_SHOWN: usize = 8;
const MAX_TEXT_CHARACTERS: usize = 500;
const SHORT_TEXT_CHARACTERS: usize = 80;

/// One status for each function of `config`, which `status` must belong to.
pub(super) fn functions(config: &v1::Config, status: &Status) -> Vec<FunctionStatus> {
    let section = config.beacon.clone().unwrap_or_default();
    let mut traced = status.beacons.iter().cloned();
    let mut readable = config::beacons(&section);
    let untraced = |state, reason| BeaconStatus { state, reason, probes: Vec::new() };
    let of_entry = |entry| {
        let status = match readable.next() {
            None => untraced(State::Waiting, "Signals.Beacon.Enabled is false".to_owned()),
            Some(Err(reason)) => untraced(State::Failed, reason),
            Some(Ok(_)) => traced.next().unwrap_or_else(|| untraced(State::Waiting, String::new())),
        };
        function(entry, status)
    };
    let mut functions: Vec<FunctionStatus> = section.functions.iter().map(of_entry).collect();
    if functions.iter().map(Message::encoded_len).sum::<usize>() > execproof_proto::MAX_MESSAGE_BYTES / 2 {
        for function in &mut functions {
            function.probes.clear();
            function.reason = shortened(&function.reason, SHORT_TEXT_CHARACTERS).into_owned();
        }
    }
    functions
}

fn function(entry: &v1::BeaconFunction, status: BeaconStatus) -> FunctionStatus {
    let state = match status.state {
        State::Attached => FunctionState::Attached,
        State::Waiting => FunctionState::Waiting,
        State::Failed => FunctionState::Failed,
        State::NotApplicable => FunctionState::NotApplicable,
    };
    FunctionStatus {
        artifact_pattern: entry.artifact_pattern.clone(),
        function: entry
            .target
            .clone()
            .map(|(Target::SymbolName(text) | Target::AddressRange(text))| text)
            .unwrap_or_default(),
        state: state.into(),
        reason: short(&status.reason),
        probe_count: status.probes.len().try_into().unwrap_or(u32::MAX),
        probes: status.probes.iter().take(MAX_PROBES_SHOWN).map(probe).collect(),
    }
}

fn probe(probe: &ProbeStatus) -> v1::Probe {
    v1::Probe {
        artifact_id: probe.artifact.to_string(),
        path: short(&probe.path.to_string_lossy()),
        place: short(&probe.place),
        cost_ns: probe.cost.as_nanos().try_into().unwrap_or(u32::MAX),
        inexact_reason: short(probe.inexact.as_deref().unwrap_or_default()),
    }
}

fn short(text: &str) -> String {
    shortened(text, MAX_TEXT_CHARACTERS).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_function_from_a_newer_server_fails_alone() {
        let entry = |name: &str, mode| v1::BeaconFunction {
            artifact_pattern: "/bin/app".into(),
            target: Some(Target::SymbolName(name.into())),
            mode,
            ..Default::default()
        };
        let section = v1::BeaconConfig {
            enabled: true,
            functions: vec![entry("new", 99), entry("old", 0)],
            ..Default::default()
        };
        let config = v1::Config { beacon: Some(section), ..Default::default() };
        let attached = BeaconStatus { state: State::Attached, reason: String::new(), probes: Vec::new() };
        let statuses =
            functions(&config, &Status { version: 0, beacons: vec![attached], capture_failure: None });
        assert_eq!(
            (statuses[0].state(), statuses[1].state()),
            (FunctionState::Failed, FunctionState::Attached)
        );
        assert!(statuses[0].reason.contains("too old to know the function's mode"));
    }
}
