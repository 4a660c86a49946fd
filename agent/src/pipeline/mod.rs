//! The actors between a probe and a signed envelope in the spool: tracer, batcher or rate limiter, signer.
//!
//! Each waits for the next before it takes more, so there is never more than one batch in a queue.
//! While they are held up the tracer keeps counting, and events that it has no room for become gaps.

mod batcher;
mod keys;
mod limiter;
mod signer;
mod silence;
mod tracer;

use std::time::Duration;

use actix::{Addr, Message, Recipient, Supervisor};
use anyhow::Context;
use execproof_evidence::beacon::batch::Settings;
use execproof_evidence::beacon::window::Window;
use execproof_evidence::trust::issue::Certifier;
use execproof_evidence::{ArtifactId, EnvironmentId};
use execproof_platform::{Options, Plan, Status, Tracer};
use tokio::sync::{mpsc, watch};

pub(crate) use self::batcher::stream;
use self::batcher::{BatcherActor, Configure};
pub(crate) use self::keys::{CertifiedKeys, Keys, Signing};
pub(crate) use self::limiter::Limits;
use self::limiter::{Defer, Limit, LimiterActor};
use self::signer::{ChangeAuthor, Rekey, Sign, SignImported, SignerActor};
use self::tracer::{Apply, Hold, Stop, TracerActor};
use crate::import::{Imported, Rules};
use crate::store::Store;

/// Tells whoever delivers envelopes that the spool has grown.
#[derive(Debug, Message)]
#[rtype(result = "()")]
pub(crate) struct Spooled;

/// Whose evidence this is.
#[derive(Debug)]
pub(crate) struct Author {
    /// It begins the producer id.
    pub name: String,
    pub environment: EnvironmentId,
    pub keys: Keys,
}

/// Where an actor reports that evidence can no longer be made, which ends the process.
#[derive(Debug, Clone)]
pub(crate) struct Alarm(mpsc::Sender<anyhow::Error>);

impl Alarm {
    pub(crate) fn new() -> (Self, mpsc::Receiver<anyhow::Error>) {
        let (sender, receiver) = mpsc::channel(1);
        (Self(sender), receiver)
    }

    /// The first failure is the one that explains the rest.
    pub(crate) fn raise(&self, error: impl Into<anyhow::Error>) {
        let _ = self.0.try_send(error.into());
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Pipeline {
    tracer: Addr<TracerActor>,
    batcher: Addr<BatcherActor>,
    limiter: Addr<LimiterActor>,
    signer: Addr<SignerActor>,
    status: watch::Receiver<Option<Status>>,
    rules: watch::Sender<Rules>,
}

impl Pipeline {
    /// Starts the actors, after signing the windows that a crash left open.
    pub(crate) async fn start(
        tracer: Tracer,
        options: Options,
        store: Store,
        author: Author,
        outlet: Recipient<Spooled>,
        alarm: Alarm,
    ) -> anyhow::Result<Self> {
        let Author { name, environment, keys } = author;
        let signer = SignerActor::new(store.clone(), name, keys, outlet);
        let signer = Supervisor::start(|_| signer);
        signer.send(Sign(batcher::interrupted(&store))).await??;
        let limiter = LimiterActor::new(store.clone(), environment.clone(), signer.clone());
        let limiter = Supervisor::start(|_| limiter);
        let batcher = BatcherActor::new(store, environment, signer.clone());
        let batcher = Supervisor::start(|_| batcher);
        let (status_sender, status) = watch::channel(None);
        let actor = TracerActor::new(tracer, options, batcher.clone(), limiter.clone(), status_sender, alarm);
        Ok(Self {
            tracer: Supervisor::start(|_| actor),
            batcher,
            limiter,
            signer,
            status,
            rules: watch::Sender::default(),
        })
    }

    pub(crate) async fn apply(&self, plan: Plan, settings: Settings, limits: Limits) -> anyhow::Result<()> {
        self.rules.send_replace(Rules { plan: plan.clone(), settings, limits, copies: Vec::new() });
        self.batcher.send(Configure(settings)).await.context("the batcher has stopped")?;
        let holds = self.limiter.send(Limit(limits)).await.context("the rate limiter has stopped")??;
        self.tracer.send(Hold(holds)).await.context("the tracer has stopped")?;
        self.tracer.send(Apply(plan)).await.context("the tracer has stopped")
    }

    /// Windows that are open now are signed with the new profile.
    pub(crate) async fn use_profile(&self, name: &str) -> anyhow::Result<()> {
        self.signer.send(Rekey::Profile(name.to_owned())).await.context("the signer has stopped")
    }

    pub(crate) async fn use_certifier(&self, certifier: Certifier) -> anyhow::Result<()> {
        self.signer.send(Rekey::Certifier(Box::new(certifier))).await.context("the signer has stopped")
    }

    /// Signs as another agent from now on, if the spool is empty and `install` succeeds. Nothing is signed in between.
    pub(crate) async fn change_author(
        &self,
        name: String,
        certifier: Certifier,
        install: impl FnOnce() -> anyhow::Result<()> + Send + 'static,
    ) -> anyhow::Result<bool> {
        let change = ChangeAuthor { name, certifier, install: Box::new(install) };
        self.signer.send(change).await.context("the signer has stopped")?
    }

    /// Signs closed windows under new sequence numbers, before the signer does anything that is asked later.
    pub(crate) fn sign_again(&self, windows: Vec<Window>) {
        self.signer.do_send(Sign(windows));
    }

    /// What was last applied, for reading a recording by.
    pub(crate) fn rules(&self) -> Rules {
        self.rules.borrow().clone()
    }

    /// Returns how many attestations are now in the spool.
    pub(crate) async fn sign_imported(&self, imported: Imported) -> anyhow::Result<usize> {
        self.signer.send(SignImported(imported)).await.context("the signer has stopped")?
    }

    /// Takes no trace of `artifact` for this long, since another host has.
    pub(crate) async fn defer(&self, artifact: ArtifactId, time: Duration) -> anyhow::Result<()> {
        let holds =
            self.limiter.send(Defer(artifact, time)).await.context("the rate limiter has stopped")??;
        self.tracer.send(Hold(holds)).await.context("the tracer has stopped")
    }

    /// The latest status of the beacons, from when a first plan has been tried.
    pub(crate) fn status(&self) -> watch::Receiver<Option<Status>> {
        self.status.clone()
    }

    /// Takes the probes off and signs every open window.
    pub(crate) async fn finish(&self) -> anyhow::Result<()> {
        self.tracer.send(Stop).await.context("the tracer has stopped")?
    }
}
