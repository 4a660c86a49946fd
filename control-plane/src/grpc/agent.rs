//! `AgentService`: config goes down, status and evidence come up.

use std::sync::Arc;
use std::time::Duration;

use execproof_proto::v1::agent_service_server::AgentService;
use execproof_proto::v1::{
    Config, ReportStatusRequest, ReportStatusResponse, UploadAttestationsRequest, UploadAttestationsResponse,
    WatchConfigRequest, WatchConfigResponse,
};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{broadcast, mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

use super::guard::{caller, revoked};
use super::{Api, wire};
use crate::fairness;
use crate::fleet::InForce;
use crate::limits::{fit_host, fit_status};
use crate::replica::Notice;
use crate::store::{AgentIdentity, Connection, Contact};

const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);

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
        // An agent that comes from another replica must not go back to an earlier config.
        self.replica.catch_up().await.map_err(wire::unavailable)?;
        // Subscribing comes before reading, so that a change in between is not missed.
        let notices = self.replica.notices.subscribe();
        let identity_certificate = self.identity_certificate(&agent).await?;
        let (in_force, configs) = self.replica.feed.subscribe(&self.store, &agent.scope).await?;
        let config = in_force.config_of(&agent.id);
        let watch = Watch { agent: agent.clone(), config, identity_certificate, configs, notices };

        let ((sender, receiver), (opened, recorded)) = (mpsc::channel(1), oneshot::channel());
        let (api, host) = (self.clone(), request.into_inner().host.map(fit_host));
        // One task records both ends of the stream, so that a caller who hangs up leaves none open.
        tokio::spawn(fairness::on_behalf_of(Some(agent.scope.tenant), async move {
            let connection = api.replica.new_connection();
            let outcome = api
                .store
                .record_contact(&agent, Contact::Opened(connection.clone(), host), crate::now())
                .await;
            if outcome.is_ok() & opened.send(outcome).is_ok() {
                tracing::info!(agent = %agent.id, environment = %agent.scope.environment, "an agent connected");
                tokio::select! {
                    // The stream ends when the sender drops. The agent takes that as its cue to dial again.
                    () = api.shutdown.requested() => return,
                    () = api.replica.isolated() => {}
                    () = sender.closed() => {}
                    // An agent that has stopped reading hears the same when it dials again.
                    Err(status) = api.forward(watch, &sender) => drop(sender.try_send(Err(status))),
                }
                tracing::info!(agent = %agent.id, "an agent's config stream ended");
            }
            drop((sender, attendance));
            api.record_close(&agent, connection).await;
        }));
        recorded.await.map_err(wire::internal)??;
        Ok(Response::new(ReceiverStream::new(receiver)))
    }

    async fn report_status(
        &self,
        request: Request<ReportStatusRequest>,
    ) -> Result<Response<ReportStatusResponse>, Status> {
        let agent: AgentIdentity = caller(&request)?;
        let status = request.into_inner().status.ok_or_else(|| wire::invalid("status is missing"))?;
        let contact = Contact::Reported(fit_status(status).map_err(wire::invalid)?);
        self.store.record_contact(&agent, contact, crate::now()).await?;
        Ok(Response::new(ReportStatusResponse {}))
    }

    async fn upload_attestations(
        &self,
        request: Request<UploadAttestationsRequest>,
    ) -> Result<Response<UploadAttestationsResponse>, Status> {
        let results = self.upload(&caller(&request)?, request.into_inner()).await?;
        Ok(Response::new(UploadAttestationsResponse { results }))
    }
}

/// What keeps one agent up to date.
struct Watch {
    agent: AgentIdentity,
    config: Arc<Config>,
    identity_certificate: Vec<u8>,
    configs: broadcast::Receiver<InForce>,
    notices: broadcast::Receiver<Notice>,
}

impl Api {
    async fn identity_certificate(&self, agent: &AgentIdentity) -> Result<Vec<u8>, Status> {
        self.store.identity_certificate(agent, crate::now()).await?.ok_or_else(revoked)
    }

    /// Sends how things stand and then each change, until the agent stops listening or is revoked.
    async fn forward(&self, mut watch: Watch, sender: &mpsc::Sender<Update>) -> Result<(), Status> {
        while let Ok(slot) = sender.reserve().await {
            let (config, identity_certificate) =
                (Some(Config::clone(&watch.config)), watch.identity_certificate.clone());
            slot.send(Ok(WatchConfigResponse { config, identity_certificate }));
            loop {
                tokio::select! {
                    in_force = watch.configs.recv() => match in_force.map(|in_force| in_force.config_of(&watch.agent.id)) {
                        Ok(config) if config.version > watch.config.version => break watch.config = config,
                        Ok(_) | Err(RecvError::Lagged(_)) => {}
                        Err(RecvError::Closed) => return Err(Status::unavailable("the server is stopping")),
                    },
                    notice = watch.notices.recv() => match notice {
                        Ok(Notice::Revoked(other)) if other != watch.agent.id => {}
                        Ok(Notice::NewRoot(other)) if other != watch.agent.scope.tenant => {}
                        _ => break watch.identity_certificate = self.identity_certificate(&watch.agent).await?,
                    },
                }
            }
        }
        Ok(())
    }

    /// Until it is stored, the agent would count as connected.
    async fn record_close(&self, agent: &AgentIdentity, connection: Connection) {
        let ended = crate::now();
        while let Err(error) =
            self.store.record_contact(agent, Contact::Closed(connection.clone()), ended).await
        {
            tracing::debug!(%error, agent = %agent.id, "cannot note yet that a stream ended");
            tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
        }
    }
}
