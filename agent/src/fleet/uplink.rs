//! The actor that talks to the server: config comes down, status and evidence go up.
//!
//! The rest of the agent never waits for it. With no server in reach, evidence gathers in the spool.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::rc::Rc;
use std::time::{Duration, Instant};

use actix::prelude::*;
use execproof_evidence::text::printable;
use execproof_proto::backoff::Backoff;
use execproof_proto::v1::agent_service_client::AgentServiceClient;
use execproof_proto::{client, v1};
use tokio::sync::{Notify, watch};
use tonic::Code;
use tonic::transport::Channel;

use super::call::{Break, call};
use super::delivery::Delivery;
use super::identity::Identity;
use super::rejected::Rejected;
use super::{cloning, config, enrollment, status};
use crate::metrics::METRICS;
use crate::pipeline::{Alarm, Pipeline, Signing, Spooled};
use crate::store::Store;

const SAVE_AGAIN_AFTER: Duration = Duration::from_secs(2);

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
    identity: RefCell<Rc<Identity>>,
    signing: watch::Receiver<Signing>,
    store: Store,
    delivery: Delivery,
    config: RefCell<Option<v1::Config>>,
    config_changed: Notify,
    spool_grew: Notify,
    /// True while the spool may hold something that a server in reach has not been offered.
    delivering: watch::Sender<bool>,
    retry_now: Notify,
    /// Whether this run has advanced the agent's mark.
    has_claimed: Cell<bool>,
    connected_at: Cell<Option<Instant>>,
    alarm: Alarm,
}

impl UplinkActor {
    pub(super) fn new(
        identity: Identity,
        signing: watch::Receiver<Signing>,
        store: Store,
        alarm: Alarm,
    ) -> Self {
        let rejected = Rejected::open(identity.folder().join("rejected"), store.clone());
        Self(Rc::new(Uplink {
            identity: Rc::new(identity).into(),
            signing,
            delivery: Delivery::new(store.clone(), rejected),
            store,
            config: RefCell::default(),
            config_changed: Notify::new(),
            spool_grew: Notify::new(),
            delivering: watch::Sender::new(false),
            retry_now: Notify::new(),
            has_claimed: Cell::new(false),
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
        context.spawn(async move { uplink.keep_config_saved().await }.into_actor(self));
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
        self.0.delivering.send_replace(self.0.store.health().backlog > 0);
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
            METRICS.connected.set(0);
            let cause = match ended {
                Break::Cloned => continue,
                Break::Local(error) => return error,
                Break::Server(cause) => cause,
                // Nothing that it saw would count, so its probes would only cost.
                Break::Revoked(cause) => match self.take_config(v1::Config::default(), pipeline).await {
                    Ok(()) => cause,
                    Err(error) => return error,
                },
            };
            self.delivering.send_replace(false);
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
        let identity = self.identity.borrow().clone();
        let connected = client::connect(&identity.server(), Some(&identity.tls()?)).await;
        let channel = connected.map_err(|error| Break::Server(error.to_string()))?;
        if identity.record().is_copy {
            self.identity.replace(cloning::part(&channel, &identity, &self.delivery, pipeline).await?.into());
            self.has_claimed.set(false);
            return Err(Break::Cloned);
        }
        cloning::claim(&channel, &identity, !self.has_claimed.get()).await?;
        let advanced = !self.has_claimed.replace(true);
        let mut server = AgentServiceClient::new(channel.clone());
        let configs =
            call(server.watch_config(v1::WatchConfigRequest { host: Some(enrollment::host()) })).await?;
        tracing::info!("connected to the server");
        self.connected_at.set(Some(Instant::now()));
        METRICS.connections.inc();
        METRICS.connected.set(1);
        tokio::select! {
            ended = self.follow_config(configs, &identity, pipeline) => ended,
            ended = self.report_status(server, pipeline) => ended,
            ended = self.deliver(&channel, pipeline) => ended,
            ended = cloning::keep_claiming(&channel, &identity, &self.delivery, advanced) => ended,
        }
    }

    async fn follow_config(
        &self,
        mut configs: tonic::Streaming<v1::WatchConfigResponse>,
        identity: &Identity,
        pipeline: &Pipeline,
    ) -> Result<Infallible, Break> {
        loop {
            let update = configs
                .message()
                .await?
                .ok_or_else(|| Break::Server("the server ended the stream".to_owned()))?;
            if let Some(certifier) = identity.renew(&update.identity_certificate) {
                tracing::info!("moved to the server's new root");
                pipeline.use_certifier(certifier).await?;
            }
            self.take_config(update.config.unwrap_or_default(), pipeline).await?;
        }
    }

    async fn take_config(&self, config: v1::Config, pipeline: &Pipeline) -> anyhow::Result<()> {
        if self.config.borrow().as_ref() != Some(&config) {
            config::apply(&config, false, pipeline).await?;
            self.config.replace(Some(config));
            self.config_changed.notify_one();
            self.delivery.counts_changed.notify_one();
        }
        Ok(())
    }

    /// A full disk delays the saving of a config, and not its use.
    async fn keep_config_saved(&self) {
        let save = || {
            config::save(self.identity.borrow().folder(), &self.config.borrow().clone().unwrap_or_default())
        };
        loop {
            self.config_changed.notified().await;
            if let Err(error) = save() {
                tracing::warn!(%error, "cannot save the config yet");
                while save().is_err() {
                    tokio::time::sleep(SAVE_AGAIN_AFTER).await;
                }
            }
        }
    }

    async fn report_status(
        &self,
        mut server: AgentServiceClient<Channel>,
        pipeline: &Pipeline,
    ) -> Result<Infallible, Break> {
        let (mut statuses, mut signing) = (pipeline.status(), self.signing.clone());
        let (mut health, mut reported, mut backoff) = (self.store.watch_health(), None, Backoff::default());
        loop {
            let Signing { profile, problem } = signing.borrow_and_update().clone();
            let counts = self.store.health();
            let current = match (&*self.config.borrow(), &*statuses.borrow_and_update()) {
                (Some(config), Some(traced)) if traced.version == config.version => Some(v1::AgentStatus {
                    config_version: config.version,
                    functions: status::functions(config, traced),
                    backlog: counts.backlog,
                    rejected: self.delivery.rejected(),
                    dropped: counts.dropped,
                    signing_profile: profile.to_string(),
                    signing_problem: problem.unwrap_or_default(),
                }),
                _ => None,
            };
            if current.is_some() && current != reported {
                match call(server.report_status(v1::ReportStatusRequest { status: current.clone() })).await {
                    Ok(_) => (reported, backoff) = (current, Backoff::default()),
                    Err(status) if status.code() == Code::ResourceExhausted => {
                        tokio::time::sleep(backoff.pause()).await;
                        continue;
                    }
                    Err(status) => return Err(status.into()),
                }
            }
            tokio::select! {
                            changed = statuses.changed() => changed.map_err(|_| anyhow::anyhow!("the tracer has stopped"))?,
                            Ok(()) = signing.changed() => {}
                            Ok(_) = health.wait_for(|now| now.dropped != counts.dropped) => {}
            () = self.delivery.counts_changed.notified() => {}
                        }
        }
    }

    async fn deliver(&self, channel: &Channel, pipeline: &Pipeline) -> Result<Infallible, Break> {
        let mut health = self.store.watch_health();
        loop {
            self.delivery.empty_spool(channel, pipeline).await?;
            self.delivering.send_replace(false);
            // A database that is open again brings its backlog with it.
            tokio::select! {
                () = self.spool_grew.notified() => {}
                Ok(()) = health.changed() => {}
            }
        }
    }
}
