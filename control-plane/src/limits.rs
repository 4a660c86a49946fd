//! How much a caller may send or ask for. `docs/server.md` and `docs/rest.md` list these with the wire's own limits.

use std::collections::HashSet;
use std::time::Duration;

use execproof_evidence::ArtifactId;
use execproof_evidence::beacon::function::MAX_NAME_BYTES;
use execproof_evidence::pattern::MAX_PATTERN_BYTES;
use execproof_proto::v1::{AgentStatus, Aliases, Host};
use execproof_proto::{MAX_ALIAS_BYTES, MAX_ALIASES, MAX_FUNCTIONS};
use prost::Message;

use crate::store::Entry;

/// A request that needs no credential before it is read: enrolment, health and reflection.
pub const MAX_OPEN_REQUEST_BYTES: usize = 16 << 10;
/// A config's functions and patterns to trace, encoded. With the file beside them, they still fit one message.
pub const MAX_FUNCTION_LIST_BYTES: usize = 2 << 20;
/// A page ends before it would pass this size, which leaves room for the message's framing.
pub const MAX_PAGE_BYTES: usize = 3 << 20;
pub const MAX_PAGE_SIZE: usize = 1000;
pub const DEFAULT_PAGE_SIZE: usize = 100;
pub const DEFAULT_TOKEN_LIFETIME: Duration = Duration::from_secs(3600);
pub const DEFAULT_API_TOKEN_LIFETIME: Duration = Duration::from_secs(30 * 86_400);
pub const MAX_TOKEN_LIFETIME: Duration = Duration::from_secs(366 * 86_400);
pub const MAX_TOKEN_NAME_BYTES: usize = 256;
pub const MAX_TENANTS: u32 = 1000;
/// A host, actor or subject to filter by.
pub const MAX_FILTER_BYTES: usize = 256;
/// What one tag may stand for when someone asks where it ran.
pub const MAX_SIGHTED_ARTIFACTS: u32 = 1000;
/// Config streams that one agent may hold. More than one is normal while a dead connection times out.
pub const MAX_STREAMS_PER_AGENT: usize = 16;
/// Uploads of one tenant that are being read, verified or stored, and those that may wait to be.
pub const MAX_UPLOADS_PER_TENANT: usize = 64;
pub const MAX_WAITING_UPLOADS: usize = 1024;
/// From an upload's turn to its answer, so that a stalled sender gives its turn back.
pub const UPLOAD_TIMEOUT: Duration = Duration::from_secs(90);

/// How long a document may take to arrive, and how many keys may be tried on it.
pub const DOCUMENT_TIMEOUT: Duration = Duration::from_secs(120);
pub const MAX_DOCUMENT_KEYS: usize = 32;
/// What one message of a stream carries of a file.
pub const PART_BYTES: usize = 1 << 20;

pub const MAX_BODY_BYTES: usize = 4 << 20;
pub const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// REST calls by one token, on one server.
pub const CALLS_PER_SECOND: u32 = 200;
pub const CALL_BURST: u32 = 2000;
pub const MAX_POSTED_BEACONS: usize = 10_000;
pub const MAX_POSTED_TRACE_EVENTS: usize = 100_000;
/// Windows that one token may have open.
pub const MAX_OPEN_WINDOWS: u32 = 10_000;
/// One slip to a huge number would make every honest number after it a replay.
pub const MAX_SEQUENCE_STEP: u64 = 1_000_000_000;
/// How far a client's clock may run ahead.
pub const MAX_CLOCK_LEAD: Duration = Duration::from_mins(15);
/// A nonce or a replay seed.
pub const MAX_LABEL_BYTES: usize = 256;
/// What a client adds to its token's producer.
pub const MAX_INSTANCE_BYTES: usize = 128;

/// The two bundles of a replay proof together. An upload holds them in memory.
pub const MAX_REPLAY_BUNDLE_BYTES: u64 = 512 << 20;
/// A replay proof's envelope, manifest or key.
pub const MAX_SIGNED_PROOF_BYTES: usize = 256 << 10;
pub const MAX_CORRELATION_ID_BYTES: usize = 128;

const MAX_HOST_TEXT_BYTES: usize = 256;
const MAX_REASON_BYTES: usize = 2048;
const BRIEF_REASON_BYTES: usize = 200;
const MAX_PROBES: usize = 32;
const MAX_PATH_BYTES: usize = 4096;
const MAX_ARTIFACT_ID_BYTES: usize = 128;

/// Cuts long texts instead of refusing them: a host with an odd name still has evidence to give.
pub fn fit_host(mut host: Host) -> Host {
    for text in [&mut host.hostname, &mut host.os, &mut host.architecture, &mut host.agent_version] {
        cut(text, MAX_HOST_TEXT_BYTES);
    }
    host
}

/// Cuts a status until it fits on a page. Only one that no config could have caused is refused.
pub fn fit_status(mut status: AgentStatus) -> Result<AgentStatus, String> {
    if status.functions.len() > MAX_FUNCTIONS {
        return Err(format!("a status may list at most {MAX_FUNCTIONS} functions"));
    }
    cut(&mut status.signing_profile, BRIEF_REASON_BYTES);
    cut(&mut status.signing_problem, MAX_REASON_BYTES);
    for function in &mut status.functions {
        cut(&mut function.artifact_pattern, MAX_PATTERN_BYTES);
        cut(&mut function.function, MAX_NAME_BYTES);
        cut(&mut function.reason, MAX_REASON_BYTES);
        function.probes.truncate(MAX_PROBES);
        for probe in &mut function.probes {
            cut(&mut probe.artifact_id, MAX_ARTIFACT_ID_BYTES);
            cut(&mut probe.place, BRIEF_REASON_BYTES);
            cut(&mut probe.path, MAX_PATH_BYTES);
            cut(&mut probe.inexact_reason, MAX_REASON_BYTES);
        }
    }
    if status.encoded_len() > MAX_PAGE_BYTES {
        for function in &mut status.functions {
            function.probes.clear();
            cut(&mut function.reason, BRIEF_REASON_BYTES);
        }
    }
    if status.encoded_len() > MAX_PAGE_BYTES {
        return Err(format!("a status may have at most {} MiB", MAX_PAGE_BYTES >> 20));
    }
    Ok(status)
}

/// Keeps names only for artifacts that have evidence in the same upload, and only so many for each.
pub fn fit_aliases(aliases: Vec<Aliases>, batch: &[Entry]) -> Vec<(ArtifactId, String)> {
    let mut unnamed: HashSet<ArtifactId> = batch.iter().map(|entry| entry.attestation.artifact()).collect();
    let mut kept = Vec::new();
    for Aliases { artifact_id, names } in aliases {
        if let Some(artifact) = artifact_id.parse().ok().filter(|artifact| unnamed.remove(artifact)) {
            let names = names.into_iter().filter(|name| name.len() <= MAX_ALIAS_BYTES).take(MAX_ALIASES);
            kept.extend(names.map(|name| (artifact, name)));
        }
    }
    kept
}

fn cut(text: &mut String, limit: usize) {
    if text.len() > limit {
        text.truncate(text.floor_char_boundary(limit - '…'.len_utf8()));
        text.push('…');
    }
}

#[cfg(test)]
mod tests {
    use execproof_proto::v1::{FunctionStatus, Probe};

    use super::*;

    fn status(function: FunctionStatus, count: usize) -> AgentStatus {
        AgentStatus { functions: vec![function; count], ..AgentStatus::default() }
    }

    #[test]
    fn long_texts_are_cut_between_characters() {
        let host = fit_host(Host { hostname: "é".repeat(500), os: "x".repeat(256), ..Host::default() });
        assert_eq!(host.hostname, "é".repeat(126) + "…");
        assert_eq!(host.os, "x".repeat(256));
    }

    #[test]
    fn a_status_loses_detail_before_it_is_refused() {
        let probes = vec![Probe::default(); 100];
        let wordy =
            FunctionStatus { reason: "r".repeat(5000), probes, probe_count: 100, ..Default::default() };
        let one = fit_status(status(wordy.clone(), 1)).unwrap().functions.remove(0);
        assert_eq!(
            (one.reason.len(), one.probes.len(), one.probe_count),
            (MAX_REASON_BYTES, MAX_PROBES, 100)
        );

        let many = fit_status(status(wordy, MAX_FUNCTIONS)).unwrap();
        assert_eq!(
            (many.functions.len(), many.functions[0].reason.len()),
            (MAX_FUNCTIONS, BRIEF_REASON_BYTES)
        );
    }

    #[test]
    fn a_status_that_no_config_explains_is_refused() {
        assert!(fit_status(status(FunctionStatus::default(), MAX_FUNCTIONS + 1)).is_err());
        let long = FunctionStatus { function: "f".repeat(1000), ..Default::default() };
        assert!(fit_status(status(long, MAX_FUNCTIONS)).is_err());
    }
}
