//! How long the hook on system calls may stay on a busy host. Time is an argument.

use std::time::Duration;

/// What the hook adds to a call on a descriptor in a virtual machine, in seconds.
const CALL_COST: f64 = 400e-9;
/// The share of any one CPU that it may take. Sampling takes a little more.
const SHARE: f64 = 0.005;
/// In seconds. This covers the start of most programs, where a family often shows only once.
const SAVINGS: f64 = 0.01;

#[derive(Debug, Default)]
pub(super) struct Allowance {
    spent: f64,
    counted_at: Duration,
}

impl Allowance {
    /// Charges for the busiest CPU's calls since the last time, and says whether the hook may be on.
    pub(super) fn permits(&mut self, calls: u64, now: Duration) -> bool {
        let earned = SHARE * now.saturating_sub(std::mem::replace(&mut self.counted_at, now)).as_secs_f64();
        self.spent = (self.spent + calls as f64 * CALL_COST - earned).max(0.0);
        self.spent < SAVINGS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of a minute that the hook is on, and the share of it that the hook takes.
    fn shares(calls_a_second: u64) -> (f64, f64) {
        let (mut allowance, mut calls, mut ticks_on) = (Allowance::default(), 0, 0);
        for tick in 1..=1200 {
            let on = allowance.permits(calls, Duration::from_millis(50) * tick);
            calls = if on { calls_a_second / 20 } else { 0 };
            ticks_on += u32::from(on);
        }
        let on = f64::from(ticks_on) / 1200.0;
        (on, on * calls_a_second as f64 * CALL_COST)
    }

    #[test]
    fn a_quiet_host_keeps_the_hook_and_a_busy_one_pays_half_a_percent() {
        assert_eq!(shares(12_000).0, 1.0);
        for calls in [20_000, 300_000, 2_000_000] {
            let (on, cost) = shares(calls);
            assert!(on > 0.0 && (0.004..0.006).contains(&cost), "{calls}: {on}, {cost}");
        }
    }
}
