//! Budget mode: which probes must come off, and when they may go back on. Time is an argument.
//!
//! All probes in budget mode draw on one account, which fills with a share of the time that passes
//! on the clock. Calls on every CPU, and by processes that nobody watches, are charged to it. So no
//! thread can lose more than that share, however many beacons its workload has.

use std::collections::BTreeMap;
use std::time::Duration;

use super::kernel::ProbeId;

/// The part of the share that is handed out. The rest covers the savings below, calls that cost
/// more than was measured, and calls made while a probe is coming off.
const HANDED_OUT: f64 = 0.6;
/// The account saves up to this many seconds of the whole share, so that a burst stays exact.
const SAVINGS_SECONDS: f64 = 5.0;
/// How far in debt it may be, in the same unit, and still put a probe back to prove that its function runs.
const OVERDRAFT_SECONDS: f64 = 2.0;
/// What a probe that has been put back may spend, in seconds, before it is judged again.
const GLIMPSE: f64 = 0.0005;
/// The work of taking a probe off and putting it back, in seconds.
const SWITCHING: f64 = 0.0005;
/// A probe that was put back and has stayed on this long is as good as any other. Rates look back as far.
const PROBATION: Duration = Duration::from_secs(2);
const SHORTEST_REST: Duration = Duration::from_millis(250);
const LONGEST_REST: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub(super) struct Budget {
    share: f64,
    rest: Duration,
    /// In seconds.
    balance: f64,
    counted_at: Option<Duration>,
    spenders: BTreeMap<ProbeId, Spender>,
}

#[derive(Debug)]
enum Spender {
    /// `spent` seconds since `since`. On probation until that time, if it was put back.
    On {
        spent: f64,
        since: Duration,
        probation: Option<Duration>,
    },
    Resting {
        since: Duration,
    },
}

impl Budget {
    /// A probe is put back about three times in each `window`, if the account allows.
    pub(super) fn configure(&mut self, percent: f64, window: Duration) {
        self.share = percent / 100.0;
        self.rest = (window / 3).clamp(SHORTEST_REST, LONGEST_REST);
    }

    /// Notes that a probe in budget mode is on.
    pub(super) fn armed(&mut self, probe: ProbeId, now: Duration) {
        let fresh = Spender::On { spent: 0.0, since: now, probation: None };
        if let Spender::On { since, probation, .. } = self.spenders.entry(probe).or_insert(fresh) {
            (*since, *probation) = (now, probation.map(|_| now + PROBATION));
        }
    }

    pub(super) fn forget(&mut self, probe: ProbeId) {
        self.spenders.remove(&probe);
    }

    /// Charges for calls, also those that came while the probe was coming off.
    pub(super) fn charge(&mut self, probe: ProbeId, cost: Duration, now: Duration) {
        self.accrue(now);
        let Some(spender) = self.spenders.get_mut(&probe) else { return };
        self.balance -= cost.as_secs_f64();
        if let Spender::On { spent, since, .. } = spender {
            let age = now.saturating_sub(*since);
            if age > 2 * PROBATION {
                (*spent, *since) = (*spent * PROBATION.div_duration_f64(age), now - PROBATION);
            }
            *spent += cost.as_secs_f64();
        }
    }

    /// The probes that must come off now. The dearest go first, and only until the rest fit.
    pub(super) fn evict(&mut self, now: Duration) -> Vec<ProbeId> {
        self.accrue(now);
        let mut rates = Vec::new();
        for (&probe, spender) in &self.spenders {
            if let Spender::On { spent, since, probation } = *spender {
                // Savings are for functions that might stay exact. One that was put back has had its proof.
                let unprotected = if probation.is_some_and(|until| now < until) {
                    spent >= GLIMPSE
                } else {
                    self.balance <= 0.0
                };
                rates.push((
                    spent / now.saturating_sub(since).as_secs_f64().max(GLIMPSE),
                    unprotected,
                    probe,
                ));
            }
        }
        rates.sort_by(|one, other| other.0.total_cmp(&one.0));
        let mut total: f64 = rates.iter().map(|(rate, ..)| rate).sum();
        let mut evicted = Vec::new();
        for (rate, unprotected, probe) in rates {
            if total <= self.income() {
                break;
            }
            // A dearer probe that is spared must not get the quiet ones evicted in its place.
            total -= rate;
            if unprotected {
                self.spenders.insert(probe, Spender::Resting { since: now });
                self.balance -= SWITCHING;
                evicted.push(probe);
            }
        }
        evicted
    }

    /// The probes that may go back on, longest off first, as far as the account can pay for a glimpse of each.
    pub(super) fn recall(&mut self, now: Duration) -> Vec<ProbeId> {
        self.accrue(now);
        let mut rested: Vec<_> = self.resting().filter(|&(since, _)| now >= since + self.rest).collect();
        rested.sort();
        let affordable =
            ((self.balance + self.share * OVERDRAFT_SECONDS) / (GLIMPSE + SWITCHING)).ceil().max(0.0);
        let glimpsing = self.spenders.values().filter(|spender| {
            matches!(spender, Spender::On { probation: Some(until), .. } if now + PROBATION < *until + SHORTEST_REST)
        });
        rested.truncate((affordable as usize).saturating_sub(glimpsing.count()));
        for (_, probe) in &rested {
            self.spenders
                .insert(*probe, Spender::On { spent: 0.0, since: now, probation: Some(now + PROBATION) });
        }
        rested.into_iter().map(|(_, probe)| probe).collect()
    }

    /// When [`Self::recall`] should be asked next.
    pub(super) fn next_recall(&self, now: Duration) -> Option<Duration> {
        self.resting()
            .map(|(since, _)| since + self.rest)
            .min()
            .map(|due| if due > now { due } else { now + SHORTEST_REST })
    }

    pub(super) fn is_resting(&self, probe: ProbeId) -> bool {
        matches!(self.spenders.get(&probe), Some(Spender::Resting { .. }))
    }

    /// Whether the probe is off, or on only for now.
    pub(super) fn is_rationed(&self, probe: ProbeId, now: Duration) -> bool {
        self.is_resting(probe)
            || matches!(self.spenders.get(&probe), Some(Spender::On { probation: Some(until), .. }) if now < *until)
    }

    fn resting(&self) -> impl Iterator<Item = (Duration, ProbeId)> {
        self.spenders.iter().filter_map(|(&probe, spender)| match *spender {
            Spender::Resting { since } => Some((since, probe)),
            Spender::On { .. } => None,
        })
    }

    fn income(&self) -> f64 {
        self.share * HANDED_OUT
    }

    fn accrue(&mut self, now: Duration) {
        let earned = self
            .counted_at
            .replace(now)
            .map_or(f64::INFINITY, |then| now.saturating_sub(then).as_secs_f64() * self.income());
        self.balance = (self.balance + earned).min(self.share * SAVINGS_SECONDS);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_micros(500);

    #[derive(Debug, Clone, Default)]
    struct Outcome {
        spent: Duration,
        evictions: u32,
        longest_off: Duration,
        on_at_end: bool,
    }

    /// `load` gives the share of a CPU that each probe costs at a given second while it is on. Taking
    /// one off takes `lag` ticks.
    fn simulate(
        probes: u64,
        seconds: u32,
        window: u64,
        lag: u32,
        load: impl Fn(u64, f64) -> f64,
    ) -> Vec<Outcome> {
        let mut budget = Budget::default();
        budget.configure(1.0, Duration::from_secs(window));
        (0..probes).for_each(|probe| budget.armed(ProbeId(probe), Duration::ZERO));
        let mut outcomes = vec![Outcome::default(); probes as usize];
        let mut off_from: Vec<Option<Duration>> = vec![None; probes as usize];
        for now in (1..=seconds * 2000).map(|tick| TICK * tick) {
            for (probe, (outcome, off_from)) in (0..).zip(outcomes.iter_mut().zip(&off_from)) {
                outcome.on_at_end = off_from.is_none();
                match off_from.filter(|&from| now > from) {
                    Some(from) => outcome.longest_off = outcome.longest_off.max(now - from),
                    None => {
                        let cost = TICK.mul_f64(load(probe, now.as_secs_f64()));
                        outcome.spent += cost;
                        budget.charge(ProbeId(probe), cost, now);
                    }
                }
            }
            for ProbeId(probe) in budget.evict(now) {
                off_from[probe as usize] = Some(now + TICK * lag);
                outcomes[probe as usize].evictions += 1;
            }
            for probe in budget.recall(now) {
                off_from[probe.0 as usize] = None;
                budget.armed(probe, now);
            }
        }
        outcomes
    }

    #[test]
    fn no_load_takes_more_than_the_share_over_thirty_seconds() {
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..20 {
            let loads: Vec<f64> = (0..random.usize(1..5)).map(|_| 10f64.powf(-3.5 * random.f64())).collect();
            let (period, window) = (0.1 + 8.0 * random.f64(), random.u64(1..20));
            let outcomes = simulate(loads.len() as u64, 30, window, random.u32(..8), |probe, second| {
                if probe % 2 == 1 && second % period > period / 3.0 { 0.0 } else { loads[probe as usize] }
            });
            let spent: Duration = outcomes.iter().map(|outcome| outcome.spent).sum();
            assert!(spent <= Duration::from_millis(300), "{loads:?} spent {spent:?}");
        }
    }

    #[test]
    fn a_quiet_function_stays_on_beside_a_hot_one_that_is_seen_in_every_window() {
        let outcomes = simulate(2, 20, 1, 2, |probe, _| [0.002, 1.0][probe as usize]);
        assert_eq!(outcomes[0].evictions, 0);
        assert!(
            outcomes[1].evictions > 20 && outcomes[1].longest_off < Duration::from_secs(1),
            "{outcomes:?}"
        );
    }

    #[test]
    fn a_burst_within_the_savings_stays_on() {
        assert_eq!(simulate(1, 2, 300, 0, |_, second| if second < 0.04 { 1.0 } else { 0.0 })[0].evictions, 0);
    }

    #[test]
    fn a_function_that_calms_down_stays_on_again() {
        let calm = |seconds| {
            simulate(1, seconds, 3, 0, |_, second| if second < 3.0 { 1.0 } else { 0.001 }).remove(0)
        };
        assert!(calm(20).on_at_end && calm(20).evictions == calm(5).evictions && calm(5).evictions > 0);
    }

    #[test]
    fn many_hot_functions_take_turns() {
        let outcomes = simulate(40, 30, 300, 0, |_, _| 0.1);
        assert!(outcomes.iter().all(|outcome| outcome.evictions >= 2), "{outcomes:?}");
        assert!(outcomes.iter().map(|outcome| outcome.spent).sum::<Duration>() <= Duration::from_millis(300));
    }
}
