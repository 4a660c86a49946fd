//! The actor that reads the tracer, and starts it again if it fails.

use std::time::Duration;

use actix::prelude::*;
use anyhow::Context as _;
use execproof_platform::{Captured, Options, Plan, Report, Status, Tracer};
use tokio::sync::{oneshot, watch};

use super::Alarm;
use super::batcher::{BatcherActor, Ingest, Interrupted};
use super::limiter::{Holds, Judge, LimiterActor};

/// While a new plan is being tried, someone is waiting for its status.
const SETTLING_PAUSE: Duration = Duration::from_millis(10);
const ACTIVE_PAUSE: Duration = Duration::from_millis(250);
const IDLE_PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug, Message)]
#[rtype(result = "()")]
pub(super) struct Apply(pub Plan);

#[derive(Debug, Message)]
#[rtype(result = "()")]
pub(super) struct Hold(pub Holds);

#[derive(Debug, Message)]
#[rtype(result = "anyhow::Result<()>")]
pub(super) struct Stop;

#[derive(Debug, Message)]
#[rtype(result = "()")]
struct Read;

#[derive(Debug)]
pub(super) struct TracerActor {
    /// `None` once it has been stopped for good.
    tracer: Option<Tracer>,
    options: Options,
    plan: Option<Plan>,
    settling: bool,
    next_read: Option<SpawnHandle>,
    batcher: Addr<BatcherActor>,
    limiter: Addr<LimiterActor>,
    status: watch::Sender<Option<Status>>,
    alarm: Alarm,
}

impl TracerActor {
    pub(super) fn new(
        tracer: Tracer,
        options: Options,
        batcher: Addr<BatcherActor>,
        limiter: Addr<LimiterActor>,
        status: watch::Sender<Option<Status>>,
        alarm: Alarm,
    ) -> Self {
        Self {
            tracer: Some(tracer),
            options,
            plan: None,
            settling: false,
            next_read: None,
            batcher,
            limiter,
            status,
            alarm,
        }
    }

    fn log_changes(&self, status: &Status) {
        let Some(plan) = self.plan.as_ref().filter(|plan| plan.version == status.version) else { return };
        let last = self.status.borrow();
        let last = last.as_ref().filter(|last| last.version == status.version);
        for (index, (beacon, now)) in plan.beacons.iter().zip(&status.beacons).enumerate() {
            if last.and_then(|last| last.beacons.get(index)) != Some(now) {
                let (function, files) = (beacon.function.to_string(), now.probes.len());
                let reason = Some(now.reason.as_str()).filter(|reason| !reason.is_empty());
                tracing::info!(
                    pattern = beacon.selector.to_string(),
                    function,
                    files,
                    reason,
                    "{}",
                    now.state.label()
                );
            }
        }
    }

    fn read_after(&mut self, pause: Duration, context: &mut Context<Self>) {
        if let Some(earlier) = self.next_read.replace(context.notify_later(Read, pause)) {
            context.cancel_future(earlier);
        }
    }
}

impl Actor for TracerActor {
    type Context = Context<Self>;
}

impl Supervised for TracerActor {
    fn restarting(&mut self, context: &mut Context<Self>) {
        if self.tracer.is_none() {
            return;
        }
        tracing::warn!("starting the tracer again");
        self.batcher.do_send(Interrupted);
        match Tracer::start(&self.options) {
            Ok(tracer) => {
                tracer.apply(Plan { resumed: true, ..self.plan.clone().unwrap_or_default() });
                self.tracer = Some(tracer);
                self.read_after(IDLE_PAUSE, context);
            }
            Err(error) => self.alarm.raise(error),
        }
    }
}

impl Handler<Apply> for TracerActor {
    type Result = ();

    fn handle(&mut self, Apply(plan): Apply, context: &mut Context<Self>) {
        if let Some(tracer) = &self.tracer {
            tracer.apply(plan.clone());
            (self.plan, self.settling) = (Some(plan), true);
            self.read_after(SETTLING_PAUSE, context);
        }
    }
}

impl Handler<Hold> for TracerActor {
    type Result = ();

    fn handle(&mut self, Hold(holds): Hold, _: &mut Context<Self>) {
        if let Some(tracer) = self.tracer.as_ref().filter(|_| !holds.is_empty()) {
            tracer.hold_captures(holds);
        }
    }
}

/// How a reading went.
enum Outcome {
    Read { status: Option<Status>, pause: Duration, holds: Holds },
    TracerFailed,
}

impl Handler<Read> for TracerActor {
    type Result = AtomicResponse<Self, ()>;

    fn handle(&mut self, _: Read, _: &mut Context<Self>) -> Self::Result {
        let Some(tracer) = &self.tracer else { return AtomicResponse::new(Box::pin(fut::ready(()))) };
        let (reply, report) = reply_channel();
        tracer.read(reply);
        let (batcher, limiter) = (self.batcher.clone(), self.limiter.clone());
        let read = async move {
            let Ok(Report { now, sightings, status, captures, aliases, watched }) = report.await else {
                return Ok(Outcome::TracerFailed);
            };
            let pause = if sightings.is_empty() { IDLE_PAUSE } else { ACTIVE_PAUSE };
            let due = batcher
                .send(Ingest { now, sightings, aliases, watched, last: false })
                .await
                .context("the batcher has stopped")??;
            let holds = judge(&limiter, captures).await?;
            anyhow::Ok(Outcome::Read {
                holds,
                status,
                pause: due.map_or(pause, |due| pause.min(due.saturating_sub(now.steady))),
            })
        };
        AtomicResponse::new(Box::pin(read.into_actor(self).map(|outcome, actor, context| match outcome {
            Ok(Outcome::Read { status, pause, holds }) => {
                actor.handle(Hold(holds), context);
                if let Some(status) = status {
                    actor.settling &= actor.plan.as_ref().is_some_and(|plan| plan.version != status.version);
                    actor.log_changes(&status);
                    actor.status.send_replace(Some(status));
                }
                actor.read_after(if actor.settling { SETTLING_PAUSE } else { pause }, context);
            }
            // A launched command's family cannot be found again, so its count would be wrong from here on.
            Ok(Outcome::TracerFailed) if actor.options.audience == execproof_platform::Audience::Launched => {
                actor.alarm.raise(anyhow::anyhow!("the tracer failed"));
            }
            Ok(Outcome::TracerFailed) => context.stop(),
            Err(error) => actor.alarm.raise(error),
        })))
    }
}

impl Handler<Stop> for TracerActor {
    type Result = AtomicResponse<Self, anyhow::Result<()>>;

    fn handle(&mut self, _: Stop, _: &mut Context<Self>) -> Self::Result {
        let (reply, report) = reply_channel();
        let tracer = self.tracer.take().inspect(|tracer| tracer.stop(reply));
        let (batcher, limiter) = (self.batcher.clone(), self.limiter.clone());
        let stop = async move {
            let Report { now, sightings, captures, aliases, watched, .. } =
                report.await.context("the tracer failed")?;
            drop(tracer);
            judge(&limiter, captures).await?;
            batcher
                .send(Ingest { now, sightings, aliases, watched, last: true })
                .await
                .context("the batcher has stopped")?
                .map(drop)
        };
        AtomicResponse::new(Box::pin(stop.into_actor(self)))
    }
}

async fn judge(limiter: &Addr<LimiterActor>, captures: Vec<Captured>) -> anyhow::Result<Holds> {
    if captures.is_empty() {
        Ok(Vec::new())
    } else {
        limiter.send(Judge(captures)).await.context("the rate limiter has stopped")?
    }
}

fn reply_channel() -> (impl FnOnce(Report) + Send + 'static, oneshot::Receiver<Report>) {
    let (sender, receiver) = oneshot::channel();
    (move |report| drop(sender.send(report)), receiver)
}
