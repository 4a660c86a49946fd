//! Taking the spool to the server in order, without letting one attestation hold up the rest.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use execproof_evidence::Digest;
use execproof_evidence::beacon::BeaconAttestation;
use execproof_evidence::beacon::window::{Stream, Window};
use execproof_evidence::dsse::Envelope;
use execproof_evidence::execution::ExecutionEvidence;
use execproof_evidence::statement::Statement;
use execproof_evidence::text::printable;
use execproof_proto::backoff::Backoff;
use execproof_proto::v1::agent_service_client::AgentServiceClient;
use execproof_proto::v1::{self, UploadOutcome};
use execproof_proto::{MAX_ALIAS_BYTES, MAX_ALIASES};
use tokio::sync::Notify;
use tonic::transport::Channel;
use tonic::{Code, Status};

use super::call::{Break, call};
use super::rejected::Rejected;
use crate::metrics::METRICS;
use crate::pipeline::Pipeline;
use crate::store::{Entry, Store};

/// With the most aliases for each, and one trace, this many still fit one message.
const UPLOAD_AT_ONCE: usize = 128;
/// After this many failures in a row, another replica may do better.
const FAILURES_PER_CONNECTION: u32 = 3;
/// How many others the server must store, while it fails on one, before that one is blamed.
const WITNESSES: u32 = 3;

/// The oldest attestation, whose upload has failed.
#[derive(Debug, Clone, Copy)]
struct Suspect {
    envelope: Digest,
    /// How many of those behind it were offered in its place, and how many were stored.
    offered: usize,
    witnesses: u32,
}

#[derive(Debug)]
pub(super) struct Delivery {
    store: Store,
    rejected: RefCell<Rejected>,
    at_once: Cell<usize>,
    suspect: Cell<Option<Suspect>>,
    /// The backlog or the rejections are worth a new status.
    pub counts_changed: Notify,
    /// The server has other evidence under this agent's numbers.
    pub overlapped: Notify,
}

impl Delivery {
    pub(super) fn new(store: Store, rejected: Rejected) -> Self {
        Self {
            store,
            rejected: rejected.into(),
            at_once: UPLOAD_AT_ONCE.into(),
            suspect: None.into(),
            counts_changed: Notify::new(),
            overlapped: Notify::new(),
        }
    }

    pub(super) fn rejected(&self) -> u64 {
        self.rejected.borrow().count()
    }

    /// Returns when nothing is left that can be read.
    pub(super) async fn empty_spool(&self, channel: &Channel, pipeline: &Pipeline) -> Result<(), Break> {
        let (mut backoff, mut failures) = (Backoff::default(), 0);
        loop {
            let batch = self.store.spooled(0, self.at_once.get());
            if batch.is_empty() {
                return Ok(());
            }
            let (progress, pause) = match self.upload(channel, &batch).await {
                Ok(results) => {
                    self.settle(&batch, results, pipeline).await?;
                    self.at_once.set(UPLOAD_AT_ONCE.min(self.at_once.get() * 2));
                    (true, false)
                }
                Err(status) => match status.code() {
                    Code::PermissionDenied | Code::Unauthenticated => return Err(status.into()),
                    // Dialling again would only add to the server's load.
                    Code::ResourceExhausted => (false, true),
                    _ => {
                        let progress = self.investigate(channel, &batch, &status).await;
                        failures += 1;
                        if failures >= FAILURES_PER_CONNECTION && !progress {
                            return Err(status.into());
                        }
                        (progress, true)
                    }
                },
            };
            self.counts_changed.notify_one();
            if progress {
                (backoff, failures) = (Backoff::default(), 0);
            }
            if pause {
                tokio::time::sleep(backoff.pause()).await;
            }
        }
    }

    /// An outage and an attestation that the server chokes on look alike, so the attestation is blamed only
    /// if the server calls it invalid, or stores others meanwhile. Says whether anything moved.
    async fn investigate(&self, channel: &Channel, batch: &[Entry], status: &Status) -> bool {
        let [entry] = batch else {
            self.at_once.set(1);
            return false;
        };
        let envelope = Digest::of(&entry.envelope);
        let known = self.suspect.get().filter(|suspect| suspect.envelope == envelope);
        let mut suspect = known.unwrap_or(Suspect { envelope, offered: 0, witnesses: 0 });
        if suspect.witnesses >= WITNESSES || matches!(status.code(), Code::InvalidArgument | Code::OutOfRange)
        {
            self.rejected.borrow_mut().keep(entry, &format!("the upload fails: {}", status.message()));
            self.store.forget(batch);
            return true;
        }
        // It stays in the spool, and is a duplicate when its turn comes.
        let witness = self.store.spooled(1 + suspect.offered, 1);
        let outcome = match witness.is_empty() {
            true => None,
            false => self.upload(channel, &witness).await.ok().map(|results| results[0].outcome()),
        };
        suspect.offered = if witness.is_empty() { 0 } else { suspect.offered + 1 };
        // A server that cannot write may still know a duplicate.
        suspect.witnesses += u32::from(outcome == Some(UploadOutcome::Stored));
        self.suspect.set(Some(suspect));
        outcome == Some(UploadOutcome::Stored)
    }

    /// One result for each of `batch`.
    async fn upload(&self, channel: &Channel, batch: &[Entry]) -> Result<Vec<v1::UploadResult>, Status> {
        let attestation = |entry: &Entry| v1::Attestation {
            envelope: entry.envelope.clone(),
            trace: entry.trace.clone().unwrap_or_default(),
        };
        let request = v1::UploadAttestationsRequest {
            attestations: batch.iter().map(attestation).collect(),
            aliases: self.aliases(batch),
        };
        let answer = call(AgentServiceClient::new(channel.clone()).upload_attestations(request)).await;
        let results = answer.and_then(|v1::UploadAttestationsResponse { results }| {
            let whole = results.len() == batch.len()
                && results.iter().all(|result| result.outcome() != UploadOutcome::Unspecified);
            whole
                .then_some(results)
                .ok_or_else(|| Status::unknown("the server did not answer for every attestation"))
        });
        results.inspect_err(|status| {
            tracing::debug!(code = ?status.code(), cause = %printable(status.message()), count = batch.len(), "an upload failed");
            METRICS.upload_failures.inc();
        })
    }

    async fn settle(
        &self,
        batch: &[Entry],
        results: Vec<v1::UploadResult>,
        pipeline: &Pipeline,
    ) -> anyhow::Result<()> {
        let (mut overlapping, mut limited) = (Vec::new(), Vec::new());
        for (entry, result) in batch.iter().zip(results) {
            if result.outcome() != UploadOutcome::Rejected {
                METRICS.delivered.inc();
            } else if let Some(window) =
                result.reason.starts_with("sequence overlap").then(|| window_of(entry)).flatten()
            {
                overlapping.push(window);
            } else {
                self.rejected.borrow_mut().keep(entry, &result.reason);
            }
            if result.outcome() == UploadOutcome::RateLimited && !is_imported(entry) {
                tracing::info!(artifact = %entry.artifact, seconds = result.retry_after_seconds, "rate limited: the fleet has execution evidence for this window");
                limited.push((entry.artifact, Duration::from_secs(result.retry_after_seconds.into())));
            }
        }
        if !overlapping.is_empty() {
            // A clone of a running machine cannot know that it is one. What each saw is still true.
            tracing::warn!(
                windows = overlapping.len(),
                "a copy of this agent has used its sequence numbers; signing again as a new producer"
            );
            self.store.change_producer();
            pipeline.sign_again(overlapping);
            self.overlapped.notify_one();
        }
        // No wait comes before this, so a connection that breaks cannot have a window signed again twice.
        self.store.forget(batch);
        for (artifact, time) in limited {
            pipeline.defer(artifact, time).await?;
        }
        Ok(())
    }

    fn aliases(&self, batch: &[Entry]) -> Vec<v1::Aliases> {
        let mut aliases = Vec::new();
        for artifact in batch.iter().map(|entry| entry.artifact).collect::<BTreeSet<_>>() {
            let mut names = self.store.aliases(artifact);
            names.retain(|name| name.len() <= MAX_ALIAS_BYTES);
            // An image can have any number of tags, and they must not crowd out its few digests.
            names.sort_by_key(|name| !name.starts_with("sha256:"));
            names.truncate(MAX_ALIASES);
            aliases.extend(
                (!names.is_empty()).then(|| v1::Aliases { artifact_id: artifact.to_string(), names }),
            );
        }
        aliases
    }
}

/// A recording has a rate limit of its own, which says nothing about live traces.
fn is_imported(entry: &Entry) -> bool {
    let read = |envelope: Envelope| Statement::<ExecutionEvidence>::parse(envelope.unverified_payload()).ok();
    Envelope::parse(&entry.envelope)
        .ok()
        .and_then(read)
        .is_some_and(|trace| trace.predicate.observation.imported.is_some())
}

/// The window that a beacon attestation from this agent's own spool was made from.
fn window_of(entry: &Entry) -> Option<Window> {
    let envelope = Envelope::parse(&entry.envelope).ok()?;
    let beacon = Statement::<BeaconAttestation>::parse(envelope.unverified_payload()).ok()?.predicate;
    // Signed again as a window, it would lose its mark.
    beacon.observation.imported.is_none().then_some(Window {
        stream: Stream {
            producer: beacon.observation.producer,
            artifact: beacon.artifact_id,
            environment: beacon.environment_id,
            function: beacon.beacon_function,
            source: beacon.beacon_source,
            kind: beacon.observation.kind,
            binary_digest: beacon.observation.binary_digest,
        },
        start: beacon.window_start,
        end: beacon.window_end,
        first_sequence: beacon.first_sequence,
        last_sequence: beacon.last_sequence,
        events: beacon.beacon_count,
        hits: beacon.observation.hit_count,
        exact: beacon.observation.count_exact,
        armed_ms: beacon.observation.armed_ms,
    })
}
