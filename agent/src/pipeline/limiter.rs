//! The actor that lets one trace per artifact and window become evidence, through restarts and clock jumps.

use std::collections::HashMap;
use std::time::Duration;

use actix::prelude::*;
use anyhow::Context as _;
use execproof_evidence::beacon::Kind;
use execproof_evidence::execution::{Inputs, Trace, TraceSource};
use execproof_evidence::{ArtifactId, EnvironmentId};
use execproof_platform::{Captured, Uptime};

use super::signer::{SignTrace, SignerActor};
use crate::store::{Store, WindowUse};

/// After a trace with too few events. It doubles each time, up to a quarter of the window.
const FIRST_RETRY: Duration = Duration::from_secs(2);

/// The contract's `RateLimitWindowMinutes`, `MaxHotSymbols` and `MinEventsThreshold`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Limits {
    pub window: Duration,
    pub max_hot_symbols: u32,
    pub min_events: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self { window: Duration::from_secs(3600), max_hot_symbols: 50, min_events: 5 }
    }
}

/// For how long from now each artifact is not to be traced.
pub(super) type Holds = Vec<(ArtifactId, Duration)>;

/// Answered with every hold, as the new window makes them.
#[derive(Debug, Message)]
#[rtype(result = "anyhow::Result<Holds>")]
pub(super) struct Limit(pub Limits);

/// Answered once the traces that count are signed.
#[derive(Debug, Message)]
#[rtype(result = "anyhow::Result<Holds>")]
pub(super) struct Judge(pub Vec<Captured>);

/// The fleet already has evidence of this artifact, whose window lasts this much longer.
#[derive(Debug, Message)]
#[rtype(result = "anyhow::Result<Holds>")]
pub(super) struct Defer(pub ArtifactId, pub Duration);

#[derive(Debug, PartialEq, Eq)]
enum Verdict {
    Sign,
    RateLimited(Duration),
    /// The window is not used up. Try again after this long.
    TooFewEvents(Duration),
}

#[derive(Debug, Default)]
struct Limiter {
    limits: Limits,
    used: HashMap<ArtifactId, WindowUse>,
    retries: HashMap<ArtifactId, Duration>,
}

impl Limiter {
    fn judge(&mut self, artifact: ArtifactId, events: u64, now: &Uptime) -> Verdict {
        match self.remaining(artifact, now) {
            Duration::ZERO if events < self.limits.min_events.max(1) => {
                let retry = self
                    .retries
                    .get(&artifact)
                    .map_or(FIRST_RETRY, |last| *last * 2)
                    .min(self.limits.window / 4);
                self.retries.insert(artifact, retry);
                Verdict::TooFewEvents(retry)
            }
            Duration::ZERO => {
                self.retries.remove(&artifact);
                self.used.insert(artifact, WindowUse { at: now.clone(), ends_after: None });
                Verdict::Sign
            }
            remaining => Verdict::RateLimited(remaining),
        }
    }

    fn remaining(&self, artifact: ArtifactId, now: &Uptime) -> Duration {
        let Some(WindowUse { at, ends_after }) = self.used.get(&artifact) else { return Duration::ZERO };
        // Within one boot the wall clock is not consulted. Across boots it is all there is, but however
        // far it was set back, at least this boot's time has passed.
        let elapsed = if at.boot == now.boot {
            now.since_boot.saturating_sub(at.since_boot)
        } else {
            now.wall.since(at.wall).max(now.since_boot)
        };
        ends_after.unwrap_or(Duration::MAX).min(self.limits.window).saturating_sub(elapsed)
    }
}

#[derive(Debug)]
pub(super) struct LimiterActor {
    limiter: Limiter,
    environment: EnvironmentId,
    store: Store,
    signer: Addr<SignerActor>,
}

impl LimiterActor {
    pub(super) fn new(store: Store, environment: EnvironmentId, signer: Addr<SignerActor>) -> Self {
        Self {
            limiter: Limiter { used: store.window_uses(), ..Limiter::default() },
            environment,
            store,
            signer,
        }
    }

    fn admit(&mut self, captures: Vec<Captured>) -> anyhow::Result<(Vec<SignTrace>, Holds)> {
        let (mut to_sign, mut holds, now) = (Vec::new(), Vec::new(), Uptime::now());
        for Captured { artifact, source, window, capture } in captures {
            let trace = Trace::new(artifact, self.environment.clone(), source, window, &capture)?;
            let verdict = self.limiter.judge(artifact, trace.hit_count(), &now);
            tracing::debug!(%artifact, events = trace.hit_count(), ?verdict, "judged a trace");
            holds.push(match verdict {
                Verdict::RateLimited(time) | Verdict::TooFewEvents(time) => (artifact, time),
                Verdict::Sign => {
                    let inputs = Inputs::new(
                        if source == TraceSource::Dyld {
                            Kind::InterposedCall
                        } else {
                            Kind::SampledInFunction
                        },
                        self.limiter.limits.max_hot_symbols,
                        String::new(),
                        now.wall.max(trace.end),
                    );
                    to_sign.push(SignTrace { trace, inputs, used: self.limiter.used[&artifact].clone() });
                    (artifact, self.limiter.limits.window)
                }
            });
        }
        Ok((to_sign, holds))
    }
}

impl Actor for LimiterActor {
    type Context = Context<Self>;
}

impl Supervised for LimiterActor {}

impl Handler<Limit> for LimiterActor {
    type Result = anyhow::Result<Holds>;

    fn handle(&mut self, Limit(limits): Limit, _: &mut Context<Self>) -> Self::Result {
        self.limiter.limits = limits;
        let now = Uptime::now();
        let holds: Holds = self
            .limiter
            .used
            .keys()
            .map(|&artifact| (artifact, self.limiter.remaining(artifact, &now)))
            .collect();
        for (artifact, _) in holds.iter().filter(|(_, remaining)| remaining.is_zero()) {
            self.limiter.used.remove(artifact);
            self.store.set_window_use(*artifact, None)?;
        }
        Ok(holds)
    }
}

impl Handler<Judge> for LimiterActor {
    type Result = AtomicResponse<Self, anyhow::Result<Holds>>;

    fn handle(&mut self, Judge(captures): Judge, _: &mut Context<Self>) -> Self::Result {
        let (admitted, signer) = (self.admit(captures), self.signer.clone());
        let sign = async move {
            let (to_sign, holds) = admitted?;
            for request in to_sign {
                signer.send(request).await.context("the signer has stopped")??;
            }
            Ok(holds)
        };
        AtomicResponse::new(Box::pin(sign.into_actor(self)))
    }
}

impl Handler<Defer> for LimiterActor {
    type Result = anyhow::Result<Holds>;

    fn handle(&mut self, Defer(artifact, time): Defer, _: &mut Context<Self>) -> Self::Result {
        let now = Uptime::now();
        // An answer about old evidence from the spool says nothing about the window that is open now.
        if !time.is_zero() {
            let used = WindowUse { at: now.clone(), ends_after: Some(time) };
            self.store.set_window_use(artifact, Some(&used))?;
            self.limiter.used.insert(artifact, used);
        }
        Ok(vec![(artifact, self.limiter.remaining(artifact, &now))])
    }
}

#[cfg(test)]
mod tests {
    use execproof_evidence::{Digest, Timestamp};

    use super::*;

    const APP: ArtifactId = ArtifactId(Digest::from_bytes([1; 32]));

    fn at(boot: &str, since_boot: u64, wall: i64) -> Uptime {
        Uptime {
            boot: boot.into(),
            since_boot: Duration::from_secs(since_boot),
            wall: Timestamp::from_unix_millis((1_000_000 + wall) * 1000),
        }
    }

    fn limited(seconds: u64) -> Verdict {
        Verdict::RateLimited(Duration::from_secs(seconds))
    }

    #[test]
    fn one_trace_a_window_whatever_the_wall_clock_does() {
        let mut limiter = Limiter::default();
        assert_eq!(limiter.judge(APP, 5, &at("a", 100, 0)), Verdict::Sign);
        assert_eq!(limiter.judge(ArtifactId(Digest::of(b"other")), 5, &at("a", 100, 0)), Verdict::Sign);
        assert_eq!(limiter.judge(APP, 5, &at("a", 700, 900_000)), limited(3000));
        assert_eq!(limiter.judge(APP, 5, &at("a", 3700, -900_000)), Verdict::Sign);
    }

    #[test]
    fn after_a_reboot_the_wall_clock_counts_but_cannot_hold_an_artifact_for_ever() {
        let mut limiter = Limiter::default();
        limiter.judge(APP, 5, &at("a", 9000, 0));
        assert_eq!(limiter.judge(APP, 5, &at("b", 10, 600)), limited(3000));
        assert_eq!(limiter.judge(APP, 5, &at("b", 600, -900_000)), limited(3000));
        assert_eq!(limiter.judge(APP, 5, &at("b", 3600, -900_000)), Verdict::Sign);
    }

    #[test]
    fn a_trace_below_the_threshold_leaves_the_window_open_and_waits_ever_longer() {
        let mut limiter = Limiter::default();
        let retries = [4, 0, 1].map(|events| limiter.judge(APP, events, &at("a", 1, 0)));
        assert_eq!(retries, [2, 4, 8].map(|seconds| Verdict::TooFewEvents(Duration::from_secs(seconds))));
        assert_eq!(limiter.judge(APP, 5, &at("a", 2, 0)), Verdict::Sign);
    }
}
