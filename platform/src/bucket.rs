//! The token bucket that turns hits into events, for tracers that have none in the kernel.

use std::time::Duration;

use crate::Plan;

/// Begins full. Time is an argument.
#[derive(Debug, Clone, Copy, Default)]
pub struct Bucket {
    /// Tokens that have been taken and have not grown back.
    spent: f64,
    at: Duration,
}

impl Bucket {
    /// How many of `hits` become events.
    pub fn admit(&mut self, hits: u64, plan: &Plan, now: Duration) -> u64 {
        self.take(hits, plan.event_burst, plan.events_per_second, now)
    }

    /// Takes up to `wanted` tokens, and returns how many it got.
    pub fn take(&mut self, wanted: u64, burst: u32, per_second: u32, now: Duration) -> u64 {
        let grown = now.saturating_sub(self.at).as_secs_f64() * f64::from(per_second);
        (self.spent, self.at) = ((self.spent - grown).max(0.0), now.max(self.at));
        let taken = wanted.min((f64::from(burst) - self.spent) as u64);
        self.spent += taken as f64;
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_admits_a_burst_and_then_a_steady_rate() {
        let (mut bucket, plan) = (Bucket::default(), Plan::default());
        let mut admit = |hits, millis| bucket.admit(hits, &plan, Duration::from_millis(millis));
        assert_eq!([admit(600, 0), admit(600, 0), admit(600, 50), admit(600, 1000)], [600, 400, 0, 10]);
        assert_eq!(admit(u64::MAX, 1_000_000), 1000);
    }
}
