//! The actor that talks to the server: config comes down, status and evidence go up.
//!
//! The rest of the agent never waits for it. With no server in reach, evidence gathers in the spool.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::convert::Infallible;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

use actix::prelude::*;
use execproof_evidence::Digest;
use execproof_evidence::files::{self, Access};
use execproof_evidence::text::printable;
use execproof_proto::backoff::Backoff;
use execproof_proto::v1::agent_service_client::AgentServiceClient;
use execproof_proto::v1::{self, UploadOutcome};
use execproof_proto::{MAX_ALIAS_BYTES, MAX_ALIASES, client};
use prost::Message as _;
use tokio::sync::{Notify, watch};
use tonic::transport::Channel;

use super::identity::Identity;
use super::{config, enrollment, status};
use crate::pipeline::{Alarm, Pipeline, Signing, Spooled};
use crate::store::{self, Store, StoreError};

/// With the most aliases for each, and one trace, this many still fit one message.
const UPLOAD_AT_ONCE: usize = 128;
const CALL_TIMEOUT: Duration = Duration::from_secs(60);

/// Starts to talk. `config` is the one in force.
#[derive(Debug, Message)]
#[rtype(result = "()")]
pub(super) struct Begin {
    pub pipeline: Pipeline,
    pub config: Option<v1::Config>,
}

/// Answered once the spool is empty or the server is out of reach.
#[derive(Debug, Message)]
#[rtype(result = "()")]
pub(super) struct Drain;

#[derive(Debug)]
pub(super) struct UplinkActor(Rc<Uplink>);

#[derive(Debug)]
struct Uplink {
    identity: Identity,
    signing: watch::Receiver<Signing>,
    store: Store,
    rejected_folder: PathBuf,
    rejected: Cell<u64>,
    config: RefCell<Option<v1::Config>>,
    spool_grew: Notify,
    counts_changed: Notify,
    /// True while the spool may hold something that a server in reach has not been offered.
    delivering: watch::Sender<bool>,
    retry_now: Notify,
    connected_at: Cell<Option<Instant>>,
    alarm: Alarm,
}

/// Why a connection ended.
#[derive(Debug, thiserror::Error)]
enum Break {
    #[error("{0}")]
    Server(String),
    #[error("{0}")]
    Revoked(String),
    /// Trying again cannot help.
    #[error(transparent)]
    Local(#[from] anyhow::Error),
}

impl From<tonic::Status> for Break {
    fn from(status: tonic::Status) -> Self {
        let cause = status.message().to_owned();
        if status.code() == tonic::Code::PermissionDenied {
            Self::Revoked(cause)
        } else {
            Self::Server(cause)
        }
    }
}

impl From<StoreError> for Break {
    fn from(error: StoreError) -> Self {
        Self::Local(error.into())
    }
}

impl UplinkActor {
    pub(super) fn new(
        identity: Identity,
        signing: watch::Receiver<Signing>,
        store: Store,
        rejected_folder: PathBuf,
        alarm: Alarm,
    ) -> Self {
        let kept = rejected_folder.read_dir().into_iter().flatten().flatten();
        let rejected =
            kept.filter(|entry| entry.file_name().to_string_lossy().ends_with(".dsse.json")).count();
        Self(Rc::new(Uplink {
            identity,
            signing,
            store,
            rejected_folder,
            rejected: Cell::new(rejected as u64),
            config: RefCell::default(),
            spool_grew: Notify::new(),
            counts_changed: Notify::new(),
            delivering: watch::Sender::new(false),
            retry_now: Notify::new(),
            connected_at: Cell::new(None),
            alarm,
        }))
    }
}

impl Actor for UplinkActor {
    type Context = Context<Self>;
}

impl Supervised for UplinkActor {}

impl Handler<Begin> for UplinkActor {
    type Result = ();

    fn handle(&mut self, Begin { pipeline, config }: Begin, context: &mut Context<Self>) {
        self.0.config.replace(config);
        let uplink = self.0.clone();
        context.spawn(
            async move { uplink.alarm.raise(uplink.stay_connected(&pipeline).await) }.into_actor(self),
        );
    }
}

impl Handler<Spooled> for UplinkActor {
    type Result = ();

    fn handle(&mut self, _: Spooled, _: &mut Context<Self>) {
        self.0.spool_grew.notify_one();
    }
}

impl Handler<Drain> for UplinkActor {
    type Result = ResponseFuture<()>;

    fn handle(&mut self, _: Drain, _: &mut Context<Self>) -> Self::Result {
        self.0.delivering.send_replace(self.0.store.backlog() > 0);
        self.0.spool_grew.notify_one();
        self.0.retry_now.notify_one();
        let mut delivering = self.0.delivering.subscribe();
        Box::pin(async move { drop(delivering.wait_for(|busy| !busy).await) })
    }
}

impl Uplink {
    /// Returns only a failure on this host.
    async fn stay_connected(&self, pipeline: &Pipeline) -> anyhow::Error {
        let mut backoff = Backoff::default();
        let mut last_cause = String::new();
        loop {
            let Err(ended) = self.converse(pipeline).await;
            self.delivering.send_replace(false);
            let cause = match ended {
                Break::Local(error) => return error,
                Break::Server(cause) => cause,
                // Nothing that it saw would count, so its probes would only cost.
                Break::Revoked(cause) => match self.take_config(v1::Config::default(), pipeline).await {
                    Ok(()) => cause,
                    Err(error) => return error,
                },
            };
            if let Some(since) = self.connected_at.take() {
                backoff.connection_lasted(since.elapsed());
                last_cause.clear();
            }
            // An outage is one line in the log, however long it lasts.
            if cause != last_cause {
                tracing::warn!(cause = %printable(&cause), "no connection to the server; evidence is kept until there is");
            }
            last_cause = cause;
            let _ = tokio::time::timeout(backoff.pause(), self.retry_now.notified()).await;
        }
    }

    async fn converse(&self, pipeline: &Pipeline) -> Result<Infallible, Break> {
        let connecting = client::connect(&self.identity.server, Some(&self.identity.tls));
        let mut server =
            AgentServiceClient::new(connecting.await.map_err(|error| Break::Server(error.to_string()))?);
        let configs =
            call(server.watch_config(v1::WatchConfigRequest { host: Some(enrollment::host()) })).await?;
        tracing::info!("connected to the server");
        self.connected_at.set(Some(Instant::now()));
        tokio::select! {
            ended = self.follow_config(configs, pipeline) => ended,
            ended = self.report_status(server.clone(), pipeline) => ended,
            ended = self.deliver(server, pipeline) => ended,
        }
    }

    async fn follow_config(
        &self,
        mut configs: tonic::Streaming<v1::WatchConfigResponse>,
        pipeline: &Pipeline,
    ) -> Result<Infallible, Break> {
        loop {
            let update = configs
                .message()
                .await?
                .ok_or_else(|| Break::Server("the server ended the stream".to_owned()))?;
            if let Some(certifier) = self.identity.renew(&update.identity_certificate)? {
                tracing::info!("moved to the server's new root");
                pipeline.use_certifier(certifier).await?;
            }
            self.take_config(update.config.unwrap_or_default(), pipeline).await?;
        }
    }

    async fn take_config(&self, config: v1::Config, pipeline: &Pipeline) -> anyhow::Result<()> {
        if self.config.borrow().as_ref() != Some(&config) {
            self.store.save_config(&config.encode_to_vec())?;
            config::apply(&config, false, pipeline).await?;
            self.config.replace(Some(config));
            self.counts_changed.notify_one();
        }
        Ok(())
    }

    async fn report_status(
        &self,
        mut server: AgentServiceClient<Channel>,
        pipeline: &Pipeline,
    ) -> Result<Infallible, Break> {
        let (mut statuses, mut signing) = (pipeline.status(), self.signing.clone());
        let mut reported = None;
        loop {
            let Signing { profile, problem } = signing.borrow_and_update().clone();
            let current = match (&*self.config.borrow(), &*statuses.borrow_and_update()) {
                (Some(config), Some(traced)) if traced.version == config.version => Some(v1::AgentStatus {
                    config_version: config.version,
                    functions: status::functions(config, traced),
                    backlog: self.store.backlog(),
                    rejected: self.rejected.get(),
                    dropped: 0,
                    signing_profile: profile.to_string(),
                    signing_problem: problem.unwrap_or_default(),
                }),
                _ => None,
            };
            if current.is_some() && current != reported {
                call(server.report_status(v1::ReportStatusRequest { status: current.clone() })).await?;
                reported = current;
            }
            tokio::select! {
                changed = statuses.changed() => changed.map_err(|_| anyhow::anyhow!("the tracer has stopped"))?,
                Ok(()) = signing.changed() => {}
                () = self.counts_changed.notified() => {}
            }
        }
    }

    async fn deliver(
        &self,
        mut server: AgentServiceClient<Channel>,
        pipeline: &Pipeline,
    ) -> Result<Infallible, Break> {
        loop {
            let batch = self.store.spooled(UPLOAD_AT_ONCE)?;
            if batch.is_empty() {
                self.delivering.send_replace(false);
                self.spool_grew.notified().await;
                continue;
            }
            let attestations = batch
                .iter()
                .map(|spooled| v1::Attestation {
                    envelope: spooled.envelope.clone(),
                    trace: spooled.trace.clone().unwrap_or_default(),
                })
                .collect();
            let results = call(server.upload_attestations(v1::UploadAttestationsRequest {
                attestations,
                aliases: self.aliases(&batch)?,
            }))
            .await?
            .results;
            if results.len() != batch.len()
                || results.iter().any(|result| result.outcome() == UploadOutcome::Unspecified)
            {
                return Err(Break::Server("the server did not answer for every attestation".to_owned()));
            }
            for (spooled, result) in batch.iter().zip(results) {
                match result.outcome() {
                    UploadOutcome::Rejected => {
                        self.set_aside(spooled, &result.reason).map_err(anyhow::Error::from)?
                    }
                    UploadOutcome::RateLimited => {
                        tracing::info!(artifact = %spooled.artifact, seconds = result.retry_after_seconds, "rate limited: the fleet has execution evidence for this window");
                        pipeline
                            .defer(spooled.artifact, Duration::from_secs(result.retry_after_seconds.into()))
                            .await?;
                    }
                    _ => {}
                }
            }
            self.store.forget(&batch)?;
            self.counts_changed.notify_one();
        }
    }

    fn aliases(&self, batch: &[store::Spooled]) -> Result<Vec<v1::Aliases>, StoreError> {
        let mut aliases = Vec::new();
        for artifact in batch.iter().map(|spooled| spooled.artifact).collect::<BTreeSet<_>>() {
            let mut names = self.store.aliases(artifact)?;
            names.retain(|name| name.len() <= MAX_ALIAS_BYTES);
            // An image can have any number of tags, and they must not crowd out its few digests.
            names.sort_by_key(|name| !name.starts_with("sha256:"));
            names.truncate(MAX_ALIASES);
            aliases.extend(
                (!names.is_empty()).then(|| v1::Aliases { artifact_id: artifact.to_string(), names }),
            );
        }
        Ok(aliases)
    }

    /// Keeps an attestation that the server will never take, out of the way of those behind it.
    fn set_aside(
        &self,
        store::Spooled { envelope, trace, .. }: &store::Spooled,
        reason: &str,
    ) -> std::io::Result<()> {
        let path = self.rejected_folder.join(Digest::of(envelope).hex());
        tracing::error!(reason = %printable(reason), kept_in = %self.rejected_folder.display(), "the server rejected an attestation");
        files::create_folder(&self.rejected_folder, Access::Owner)?;
        files::replace(
            &path.with_extension("reason.txt"),
            format!("{}\n", printable(reason)).as_bytes(),
            Access::Owner,
        )?;
        if let Some(trace) = trace {
            files::replace(&path.with_extension("trace.json"), trace, Access::Owner)?;
        }
        files::replace(&path.with_extension("dsse.json"), envelope, Access::Owner)?;
        self.rejected.set(self.rejected.get() + 1);
        Ok(())
    }
}

async fn call<T>(request: impl Future<Output = tonic::Result<tonic::Response<T>>>) -> Result<T, Break> {
    match tokio::time::timeout(CALL_TIMEOUT, request).await {
        Ok(Ok(response)) => Ok(response.into_inner()),
        Ok(Err(status)) => Err(status.into()),
        Err(_) => Err(Break::Server("the server did not answer".to_owned())),
    }
}
