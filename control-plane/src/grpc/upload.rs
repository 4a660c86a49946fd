//! An agent's upload: its turn, its verdicts and its answer.

use std::num::NonZero;
use std::sync::Arc;
use std::thread::available_parallelism;

use execproof_evidence::text::printable;
use execproof_evidence::{Digest, Timestamp};
use execproof_proto::MAX_UPLOAD_COUNT;
use execproof_proto::v1::{self, UploadAttestationsRequest, UploadOutcome, UploadResult};
use tonic::Status;

use super::{Api, wire};
use crate::fairness::{Slots, Turn, Turns};
use crate::ids::{AgentId, TenantId};
use crate::intake::{self, Rejection};
use crate::limits::{MAX_UPLOADS_PER_TENANT, MAX_WAITING_UPLOADS, fit_aliases};
use crate::metrics::METRICS;
use crate::store::{AgentIdentity, Entry, Insertion};

/// What uploads queue for.
#[derive(Debug)]
pub struct Gates {
    agents: Turns<AgentId>,
    tenants: Turns<TenantId>,
    cores: Slots,
}

impl Gates {
    pub fn new() -> Self {
        let cores = available_parallelism().map_or(1, NonZero::get);
        Self {
            agents: Turns::new(1),
            tenants: Turns::new(MAX_UPLOADS_PER_TENANT),
            cores: Slots::new(cores, cores),
        }
    }

    /// Comes before the upload is read, so that a fleet with a backlog waits on its own disks and not in our memory.
    pub async fn enter(&self, agent: &AgentIdentity) -> Result<(Turn<AgentId>, Turn<TenantId>), Status> {
        let busy = || Status::resource_exhausted("too many uploads are waiting; try again in a moment");
        // The one that may wait is the agent's retry on a new connection, while the old one times out.
        let own = self.agents.try_take(agent.id.clone(), 1).await.ok_or_else(busy)?;
        Ok((own, self.tenants.try_take(agent.scope.tenant, MAX_WAITING_UPLOADS).await.ok_or_else(busy)?))
    }
}

type Verdicts = Vec<Result<Entry, Rejection>>;

impl Api {
    pub(super) async fn upload(
        &self,
        agent: &AgentIdentity,
        request: UploadAttestationsRequest,
    ) -> Result<Vec<UploadResult>, Status> {
        let UploadAttestationsRequest { attestations, aliases } = request;
        if attestations.len() > MAX_UPLOAD_COUNT {
            return Err(wire::invalid(format!("send at most {MAX_UPLOAD_COUNT} attestations in one upload")));
        }
        let (uploads, now): (Arc<[_]>, _) = (attestations.into(), crate::now());
        let mut verdicts = self.judge(agent, uploads.clone(), now).await?;
        // A rejection is final, and another replica may have made a new root a moment ago.
        if verdicts.iter().any(|verdict| matches!(verdict, Err(Rejection::UnknownSigner(_)))) {
            self.replica.catch_up().await.map_err(wire::unavailable)?;
            verdicts = self.judge(agent, uploads, now).await?;
        }

        let mut results = vec![UploadResult::default(); verdicts.len()];
        let (mut places, mut batch) = (Vec::new(), Vec::new());
        for (index, verdict) in verdicts.into_iter().enumerate() {
            match verdict {
                Ok(entry) => {
                    places.push((index, entry.attestation.id()));
                    batch.push(entry);
                }
                Err(rejection) => results[index] = rejected(rejection.to_string()),
            }
        }
        let aliases = fit_aliases(aliases, &batch);
        let insertions = self.store.add_attestations(agent, batch, aliases, now).await?;
        for ((index, id), insertion) in places.into_iter().zip(insertions) {
            results[index] = inserted(id, insertion);
        }
        log_upload(agent, &results);
        Ok(results)
    }

    async fn judge(
        &self,
        agent: &AgentIdentity,
        uploads: Arc<[v1::Attestation]>,
        now: Timestamp,
    ) -> Result<Verdicts, Status> {
        let (agent, tenant) = (agent.clone(), agent.scope.tenant);
        let trust = self.replica.trust.current(tenant).await.map_err(wire::unavailable)?;
        let turn = self.gates.cores.take().await;
        let judge = move || {
            let _turn = turn;
            let entry = |attestation| {
                Entry::new(attestation, now).map_err(|error| Rejection::Malformed(error.to_string()))
            };
            uploads
                .iter()
                .map(|upload| intake::judge(upload, &agent, &trust.root, now).and_then(entry))
                .collect()
        };
        tokio::task::spawn_blocking(judge).await.map_err(wire::internal)
    }
}

fn inserted(id: Digest, insertion: Insertion) -> UploadResult {
    let accepted = |outcome: UploadOutcome| UploadResult {
        outcome: outcome.into(),
        id: id.to_string(),
        ..UploadResult::default()
    };
    match insertion {
        Insertion::Stored => accepted(UploadOutcome::Stored),
        Insertion::Duplicate => accepted(UploadOutcome::Duplicate),
        Insertion::RateLimited(holder) => UploadResult {
            id: holder.id.to_string(),
            retry_after_seconds: holder.retry_after_seconds,
            ..accepted(UploadOutcome::RateLimited)
        },
        Insertion::Overlaps { id, first_sequence, last_sequence } => rejected(format!(
            "sequence overlap: attestation {id} of the same producer and function already covers \
             {first_sequence} to {last_sequence}; was the agent's data folder copied or restored?"
        )),
    }
}

fn rejected(reason: String) -> UploadResult {
    UploadResult { outcome: UploadOutcome::Rejected.into(), reason, ..UploadResult::default() }
}

/// One line for a whole upload, so that a broken agent cannot multiply the log by its batch size.
fn log_upload(agent: &AgentIdentity, results: &[UploadResult]) {
    results.iter().for_each(|result| METRICS.count_attestation(result.outcome()));
    let mut rejections = results.iter().filter(|result| result.outcome() == UploadOutcome::Rejected);
    match rejections.next() {
        Some(first) => {
            let (count, first_reason) = (1 + rejections.count(), printable(&first.reason));
            tracing::warn!(agent = %agent.id, count, %first_reason, "rejected attestations");
        }
        None => tracing::debug!(agent = %agent.id, count = results.len(), "accepted attestations"),
    }
}
