//! The actor that gathers readings into windows, and keeps the open ones safe against a crash.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use actix::prelude::*;
use anyhow::Context as _;
use execproof_evidence::beacon::batch::{Batcher, Moment, Reading, Settings};
use execproof_evidence::beacon::window::{Stream, Window};
use execproof_evidence::{ArtifactId, EnvironmentId};
use execproof_platform::{Subject, Watched};

use super::signer::{Sign, SignReports, SignerActor};
use super::silence;
use crate::metrics::METRICS;
use crate::store::Store;

/// The kernel hands each event over once, so a short memory is enough, and it keeps the agent small.
const NONCE_CAPACITY: usize = 8192;
/// With the pause between readings, the most that a crash can take from an open window.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(1);

#[derive(Debug, Message)]
#[rtype(result = "()")]
pub(super) struct Configure(pub Settings);

/// The tracer failed, and took unread hits with it.
#[derive(Debug, Message)]
#[rtype(result = "()")]
pub(super) struct Interrupted;

/// Answered once all that it closed is signed, with the steady time at which the next window is due.
#[derive(Debug, Message)]
#[rtype(result = "anyhow::Result<Option<Duration>>")]
pub(super) struct Ingest {
    pub now: Moment,
    pub sightings: Vec<(Subject, Reading)>,
    pub aliases: BTreeMap<ArtifactId, BTreeSet<String>>,
    pub watched: Watched,
    /// No reading follows, so every window closes.
    pub last: bool,
}

#[derive(Debug)]
pub(super) struct BatcherActor {
    batcher: Batcher,
    environment: EnvironmentId,
    checkpointed_at: Duration,
    store: Store,
    signer: Addr<SignerActor>,
}

impl BatcherActor {
    pub(super) fn new(store: Store, environment: EnvironmentId, signer: Addr<SignerActor>) -> Self {
        let batcher = Batcher::new(Settings::default(), NONCE_CAPACITY);
        Self { batcher, environment, checkpointed_at: Duration::ZERO, store, signer }
    }

    fn close_windows(&mut self, Ingest { now, sightings, last, .. }: Ingest) -> Vec<Window> {
        let mut closed = interrupted(&self.store);
        for (subject, reading) in sightings {
            METRICS.hits.inc_by(reading.events.len() as u64 + reading.lost + reading.unadmitted);
            METRICS.lost_events.inc_by(reading.lost);
            closed.extend(self.batcher.observe(&stream(&subject, &self.environment), &reading, now));
        }
        closed.extend(if last { self.batcher.close_all(now) } else { self.batcher.close_due(now) });
        closed
    }

    fn checkpoint(&mut self, now: Moment) -> anyhow::Result<()> {
        if now.steady >= self.checkpointed_at + CHECKPOINT_EVERY {
            let changed = self.batcher.checkpoint(now);
            if !changed.is_empty() {
                self.checkpointed_at = now.steady;
                self.store.save_open_windows(&changed)?;
                tracing::debug!(windows = changed.len(), "saved open windows");
            }
        }
        Ok(())
    }
}

/// The signer fills in the producer.
pub(crate) fn stream(subject: &Subject, environment: &EnvironmentId) -> Stream {
    Stream {
        producer: String::new(),
        artifact: subject.artifact,
        environment: environment.clone(),
        function: subject.function.to_string(),
        source: subject.source,
        kind: subject.kind,
        binary_digest: Some(subject.binary_digest),
    }
}

/// On a full disk, the store may come upon these long after the start.
pub(super) fn interrupted(store: &Store) -> Vec<Window> {
    let windows = store.take_interrupted();
    if !windows.is_empty() {
        tracing::warn!(windows = windows.len(), "signing the windows that were open when the agent died");
    }
    windows
}

impl Actor for BatcherActor {
    type Context = Context<Self>;
}

impl Supervised for BatcherActor {}

impl Handler<Configure> for BatcherActor {
    type Result = ();

    fn handle(&mut self, Configure(settings): Configure, _: &mut Context<Self>) {
        self.batcher.configure(settings);
    }
}

impl Handler<Interrupted> for BatcherActor {
    type Result = ();

    fn handle(&mut self, _: Interrupted, _: &mut Context<Self>) {
        self.batcher.note_all_missed();
    }
}

impl Handler<Ingest> for BatcherActor {
    type Result = AtomicResponse<Self, anyhow::Result<Option<Duration>>>;

    fn handle(&mut self, mut ingest: Ingest, _: &mut Context<Self>) -> Self::Result {
        let now = ingest.now;
        self.store.maintain();
        let noted = self.store.save_aliases(&ingest.aliases);
        let reports = silence::reports(std::mem::take(&mut ingest.watched), now, &self.environment);
        let closed = self.close_windows(ingest);
        let signer = self.signer.clone();
        let sign = async move {
            if !closed.is_empty() {
                signer.send(Sign(closed)).await.context("the signer has stopped")??;
            }
            if !reports.is_empty() {
                signer.send(SignReports(reports)).await.context("the signer has stopped")??;
            }
            anyhow::Ok(())
        };
        // Signing removes a stream's saved window, so its next window is saved only afterwards.
        AtomicResponse::new(Box::pin(sign.into_actor(self).map(move |signed, actor, _| {
            noted?;
            signed?;
            actor.checkpoint(now)?;
            Ok(actor.batcher.next_due())
        })))
    }
}
