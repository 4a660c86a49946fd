//! A chunk of `attestations/`: one attestation a line. The writer and the verifier judge a line by the
//! same function, so nothing is sealed that would not pass.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::Selection;
use super::manifest::Counts;
use crate::canonical::JsonError;
use crate::dsse::Envelope;
use crate::execution::Trace;
use crate::trust::{Attestation, Attested, TrustError, TrustRoot};
use crate::{Digest, Timestamp};

/// Between two predicates in `predicates/*.json`.
pub(super) const SEPARATOR: &[u8] = b",\n";

/// An attestation as the server stored it.
#[derive(Debug, Clone)]
pub struct Record {
    /// Exactly as it arrived.
    pub envelope: Vec<u8>,
    /// The canonical trace of execution evidence.
    pub trace: Option<Vec<u8>>,
    /// By the server's clock.
    pub received_at: Timestamp,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Line<'a> {
    received_at: Timestamp,
    #[serde(borrow, default, skip_serializing_if = "Option::is_none")]
    envelope: Option<&'a RawValue>,
    /// For an envelope that is not one line of UTF-8, since its bytes must not change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    envelope_base64: Option<Cow<'a, str>>,
    #[serde(borrow, default, skip_serializing_if = "Option::is_none")]
    trace: Option<&'a RawValue>,
}

impl Record {
    /// The bytes that it holds.
    pub fn size(&self) -> usize {
        self.envelope.len() + self.trace.as_ref().map_or(0, Vec::len)
    }

    /// Without its line break.
    pub(super) fn to_line(&self) -> Result<Vec<u8>, JsonError> {
        let envelope = one_line(&self.envelope);
        Ok(serde_json::to_vec(&Line {
            received_at: self.received_at,
            envelope,
            envelope_base64: envelope.is_none().then(|| STANDARD.encode(&self.envelope).into()),
            trace: self.trace.as_deref().and_then(one_line),
        })?)
    }
}

fn one_line(bytes: &[u8]) -> Option<&RawValue> {
    let json: &RawValue = serde_json::from_slice(bytes).ok()?;
    (json.get().len() == bytes.len() && !bytes.contains(&b'\n')).then_some(json)
}

/// Why a line does not belong in a bundle.
#[derive(Debug, thiserror::Error)]
pub(super) enum LineError {
    #[error(transparent)]
    Trust(#[from] TrustError),
    #[error("{0}")]
    Other(String),
}

fn other(cause: impl ToString) -> LineError {
    LineError::Other(cause.to_string())
}

/// What lines are judged by.
#[derive(Debug)]
pub(super) struct Judge {
    pub trust: TrustRoot,
    pub selection: Selection,
}

/// One chunk's part of each file in `predicates/`.
#[derive(Debug, Default)]
pub(super) struct Predicates {
    pub segments: [Vec<u8>; 2],
    pub counts: Counts,
}

impl Judge {
    /// Checks a line, and adds its predicate to `predicates` if it passes.
    pub fn admit(&self, line: &[u8], predicates: &mut Predicates) -> Result<Attested, LineError> {
        let line: Line<'_> = serde_json::from_slice(line)
            .map_err(|error| other(format!("not an attestation record: {}", JsonError::from(error))))?;
        let envelope = match (line.envelope, line.envelope_base64) {
            (Some(json), None) => Envelope::parse(json.get().as_bytes()),
            (None, Some(text)) => {
                Envelope::parse(&STANDARD.decode(&*text).map_err(|_| other("envelope_base64 is not base64"))?)
            }
            _ => return Err(other("it must have either envelope or envelope_base64")),
        };
        let envelope = envelope.map_err(other)?;
        let predicate = predicate_of(&envelope.unverified_payload().bytes);
        let attested = self.trust.verify(envelope, Some(line.received_at))?;
        self.selection.check(&attested.attestation).map_err(other)?;
        let predicate = predicate.map_err(other)?;
        let (segment, count) = match (&attested.attestation, line.trace) {
            (Attestation::Beacon(_), None) => (&mut predicates.segments[0], &mut predicates.counts.beacons),
            (Attestation::Beacon(_), Some(_)) => return Err(other("a beacon attestation has no trace")),
            (Attestation::Watch(_), _) => return Err(other(super::manifest::NO_WATCH_REPORTS)),
            (Attestation::Execution(_), None) => {
                return Err(other("the trace of this execution evidence is missing"));
            }
            (Attestation::Execution(execution), Some(trace)) => {
                let (evidence, trace) = (&execution.content().predicate, trace.get().as_bytes());
                if Digest::of(trace) != evidence.trace_digest
                    || !evidence.follows_from(&Trace::parse(trace).map_err(other)?)
                {
                    return Err(other("the execution evidence does not follow from its trace"));
                }
                (&mut predicates.segments[1], &mut predicates.counts.executions)
            }
        };
        if *count > 0 {
            segment.extend(SEPARATOR);
        }
        segment.extend(predicate.as_bytes());
        *count += 1;
        Ok(attested)
    }
}

/// The signed text itself, so that fields of a later release are kept. In JSON a line break is only spacing.
fn predicate_of(payload: &[u8]) -> Result<String, JsonError> {
    #[derive(Deserialize)]
    struct Statement<'a> {
        #[serde(borrow)]
        predicate: &'a RawValue,
    }
    Ok(serde_json::from_slice::<Statement<'_>>(payload)?.predicate.get().replace('\n', " "))
}
