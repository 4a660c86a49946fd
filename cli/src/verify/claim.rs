//! What a verified payload claims, checked as far as this release understands it.

use std::path::Path;

use execproof_evidence::beacon::BeaconAttestation;
use execproof_evidence::dsse::Payload;
use execproof_evidence::execution::{ExecutionEvidence, Trace};
use execproof_evidence::statement::{Predicate, Statement};
use execproof_evidence::watch::WatchReport;
use serde_json::Value;

use super::{Verdict, read_beside};
use crate::trace;

pub enum Claim {
    Beacon(Statement<BeaconAttestation>),
    Execution {
        statement: Statement<ExecutionEvidence>,
        trace_checked: bool,
    },
    Watch(Statement<WatchReport>),
    /// Someone else's content.
    Foreign,
}

impl Claim {
    /// `json` is the payload, and `path` the envelope's file.
    pub(super) fn read(payload: &Payload, json: &Value, path: &Path) -> Result<Self, Verdict> {
        let bad = |what, error| Verdict::Fail(format!("the signature holds, but over {what}: {error}"));
        if json["predicateType"] == WatchReport::TYPE {
            return Statement::parse(payload)
                .map(Self::Watch)
                .map_err(|error| bad("a bad watch report", error));
        }
        // Other producers use these predicate types without `observation`, and our rules do not bind them.
        match json["predicateType"].as_str().filter(|_| json["predicate"].get("observation").is_some()) {
            Some(BeaconAttestation::TYPE) => Statement::parse(payload)
                .map(Self::Beacon)
                .map_err(|error| bad("a bad beacon attestation", error)),
            Some(ExecutionEvidence::TYPE) => {
                let statement =
                    Statement::parse(payload).map_err(|error| bad("bad execution evidence", error))?;
                Ok(Self::Execution { trace_checked: check_trace(&statement.predicate, path)?, statement })
            }
            _ => Ok(Self::Foreign),
        }
    }
}

/// Says whether there was a trace beside the envelope.
fn check_trace(evidence: &ExecutionEvidence, envelope: &Path) -> Result<bool, Verdict> {
    let Some((path, bytes)) = read_beside(envelope, "trace.json", trace::MAX_FILE_BYTES)? else {
        return Ok(false);
    };
    let reason = match Trace::parse(&bytes) {
        Ok(trace) if evidence.follows_from(&trace) => return Ok(true),
        Ok(_) => "`execproof trace replay` shows what differs".to_owned(),
        Err(error) => error.to_string(),
    };
    Err(Verdict::Fail(format!("the signature holds, but {} is not its trace: {reason}", path.display())))
}
