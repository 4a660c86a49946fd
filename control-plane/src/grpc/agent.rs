//! `AgentService`: config goes down, status and evidence come up.

use std::sync::Arc;

use execproof_evidence::Digest;
use execproof_evidence::text::printable;
use execproof_proto::MAX_UPLOAD_COUNT;
use execproof_proto::v1::agent_service_server::AgentService;
use execproof_proto::v1::{
    Config, ReportStatusRequest, ReportStatusResponse, UploadAttestationsRequest, UploadAttestationsResponse,
    UploadOutcome, UploadResult, WatchConfigRequest, WatchConfigResponse,
};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{broadcast, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

use super::guard::{caller, revoked};
use super::trust::Notice;
use super::{Api, wire};
use crate::limits::{fit_aliases, fit_host, fit_status};
use crate::metrics::METRICS;
use crate::store::{AgentIdentity, Insertion};
use crate::{config, intake};

type Update = Result<WatchConfigResponse, Status>;

#[tonic::async_trait]
impl AgentService for Api {
    type WatchConfigStream = ReceiverStream<Update>;

    async fn watch_config(
        &self,
        request: Request<WatchConfigRequest>,
    ) -> Result<Response<Self::WatchConfigStream>, Status> {
        let agent: AgentIdentity = caller(&request)?;
        let attendance = self.presence.enter(&agent.id).ok_or_else(|| {
            Status::resource_exhausted(
                "this agent has too many config streams; do several hosts share its data folder?",
            )
        })?;
        // Subscribing comes before reading, so that a push in between is not missed.
        let watch = Watch {
            agent: agent.clone(),
            configs: self.feed.subscribe(&agent.scope),
            notices: self.notices.subscribe(),
        };
        let identity_certificate = self.identity_certificate(&agent).await?;
        let current = self.store.current_config(&agent.scope).await?;
        let config = Some(current.map_or_else(config::defaults, |record| record.config));
        self.store.record_contact(&agent, request.into_inner().host.map(fit_host), crate::now()).await?;
        tracing::info!(agent = %agent.id, environment = %agent.scope.environment, "an agent connected");

        let (sender, receiver) = mpsc::channel(1);
        let api = self.clone();
        tokio::spawn(async move {
            tokio::select! {
                // The stream ends when the sender drops. The agent takes that as its cue to dial again.
                () = api.shutdown.requested() => return,
                () = sender.closed() => {}
                outcome = api.forward(WatchConfigResponse { config, identity_certificate }, watch, &sender) => {
                    if let Err(status) = outcome {
                        // An agent that has stopped reading hears the same when it dials again.
                        let _ = sender.try_send(Err(status));
                    }
                }
            }
            drop(attendance);
            tracing::info!(agent = %agent.id, "an agent's config stream ended");
            if let Err(error) = api.store.record_contact(&agent, None, crate::now()).await {
                tracing::error!(%error, agent = %agent.id, "cannot note an agent's last contact");
            }
        });
        Ok(Response::new(ReceiverStream::new(receiver)))
    }

    async fn report_status(
        &self,
        request: Request<ReportStatusRequest>,
    ) -> Result<Response<ReportStatusResponse>, Status> {
        let agent: AgentIdentity = caller(&request)?;
        let status = request.into_inner().status.ok_or_else(|| wire::invalid("status is missing"))?;
        self.store.set_status(&agent, fit_status(status).map_err(wire::invalid)?, crate::now()).await?;
        Ok(Response::new(ReportStatusResponse {}))
    }

    async fn upload_attestations(
        &self,
        request: Request<UploadAttestationsRequest>,
    ) -> Result<Response<UploadAttestationsResponse>, Status> {
        let agent: AgentIdentity = caller(&request)?;
        let UploadAttestationsRequest { attestations: uploads, aliases } = request.into_inner();
        if uploads.len() > MAX_UPLOAD_COUNT {
            return Err(wire::invalid(format!("send at most {MAX_UPLOAD_COUNT} attestations in one upload")));
        }
        let (trust, signer, now) = (self.trust.current(), agent.clone(), crate::now());
        let judge =
            move || uploads.iter().map(|upload| intake::judge(upload, &signer, &trust.root, now)).collect();
        let verdicts: Vec<_> = tokio::task::spawn_blocking(judge).await.map_err(wire::internal)?;

        let mut results = vec![UploadResult::default(); verdicts.len()];
        let (mut places, mut batch) = (Vec::new(), Vec::new());
        for (index, verdict) in verdicts.into_iter().enumerate() {
            match verdict {
                Ok(attestation) => {
                    places.push((index, attestation.id()));
                    batch.push(attestation);
                }
                Err(rejection) => results[index] = rejected(rejection.to_string()),
            }
        }
        let aliases = fit_aliases(aliases, &batch);
        if !aliases.is_empty() {
            self.store.add_aliases(&agent, aliases).await?;
        }
        let insertions = self.store.add_attestations(&agent, batch, now).await?;
        for ((index, id), insertion) in places.into_iter().zip(insertions) {
            results[index] = inserted(id, insertion);
        }
        log_upload(&agent, &results);
        Ok(Response::new(UploadAttestationsResponse { results }))
    }
}

/// What keeps one agent up to date.
struct Watch {
    agent: AgentIdentity,
    configs: broadcast::Receiver<Arc<Config>>,
    notices: broadcast::Receiver<Notice>,
}

impl Api {
    async fn identity_certificate(&self, agent: &AgentIdentity) -> Result<Vec<u8>, Status> {
        self.store.identity_certificate(agent, crate::now()).await?.ok_or_else(revoked)
    }

    /// Sends `next` and then each change, until the agent stops listening or is revoked.
    async fn forward(
        &self,
        mut next: WatchConfigResponse,
        mut watch: Watch,
        sender: &mpsc::Sender<Update>,
    ) -> Result<(), Status> {
        while sender.send(Ok(next.clone())).await.is_ok() {
            let sent = next.config.as_ref().map_or(0, |config| config.version);
            loop {
                tokio::select! {
                    config = watch.configs.recv() => match config {
                        Ok(config) if config.version > sent => break next.config = Some(Config::clone(&config)),
                        Ok(_) | Err(RecvError::Lagged(_)) => {}
                        Err(RecvError::Closed) => return Ok(()),
                    },
                    notice = watch.notices.recv() => match notice {
                        Ok(Notice::Revoked(other)) if other != watch.agent.id => {}
                        _ => break next.identity_certificate = self.identity_certificate(&watch.agent).await?,
                    },
                }
            }
        }
        Ok(())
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
