//! Execution evidence from a trace that a client posted.

use execproof_evidence::beacon::Kind;
use execproof_evidence::execution::{ExecutionEvidence, Inputs, Trace};
use execproof_evidence::{Digest, Timestamp};

use super::signer;
use crate::ids::Scope;
use crate::store::attestations::{self, Arrival, Holder};
use crate::store::{Attestation, Entry, Insertion, Store, StoreError, configs};

#[derive(Debug, PartialEq, Eq)]
pub enum TraceFate {
    Stored { id: Digest, predicate_digest: String, trace_digest: Digest },
    RateLimited(Holder),
    BelowThreshold(u32),
    Disabled,
}

impl Store {
    pub async fn report_trace(
        &self,
        scope: Scope,
        trace: Trace,
        producer: String,
        replay_seed: Option<String>,
        now: Timestamp,
    ) -> Result<TraceFate, StoreError> {
        let keys = self.keys.clone();
        self.write_or_undo(move |sql| {
            let settings = configs::settings(sql, &scope)?.execution;
            let arrival = Arrival { scope: &scope, agent: None, now };
            if !settings.enabled {
                return Ok(TraceFate::Disabled);
            }
            if trace.hit_count() < settings.min_events_threshold.into() {
                return Ok(TraceFate::BelowThreshold(settings.min_events_threshold));
            }
            // Asked first, so that nothing is signed only to be thrown away.
            if let Some(holder) = attestations::holder(sql, arrival, trace.artifact_id, true, now)? {
                return Ok(TraceFate::RateLimited(holder));
            }
            let mut inputs = Inputs::new(Kind::Reported, settings.max_hot_symbols, producer, now);
            inputs.replay_seed = replay_seed;
            let predicate = ExecutionEvidence::new(&trace, inputs).map_err(StoreError::signing)?;
            let (predicate_digest, trace_digest) =
                (predicate.digest().map_err(StoreError::signing)?, predicate.trace_digest);
            let signed = signer::sign(&signer::key(sql, &keys, &scope, now)?, predicate)?;
            let attestation = Attestation::Execution(signed, trace.to_bytes().map_err(StoreError::signing)?);
            let entry = Entry::new(attestation, now)?;
            match attestations::insert(sql, arrival, &entry)? {
                Insertion::Stored => {
                    Ok(TraceFate::Stored { id: entry.attestation.id(), predicate_digest, trace_digest })
                }
                other => Err(StoreError::signing(format!("the store refused its own evidence as {other:?}"))),
            }
        })
        .await
    }
}
