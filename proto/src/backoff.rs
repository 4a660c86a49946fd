//! Pauses between attempts to reach the server, spread so that a fleet does not return all at once.

use std::time::Duration;

const FIRST: Duration = Duration::from_secs(1);
/// An agent that just missed the server's return still has several tries within a minute.
const LONGEST: Duration = Duration::from_secs(15);
/// A server that drops its agents sooner than this is in trouble, and gets no fresh rush.
const STABLE_AFTER: Duration = Duration::from_secs(2);

/// Full jitter: each pause, the first too, is anywhere from zero to a ceiling that doubles.
#[derive(Debug, Clone)]
pub struct Backoff {
    ceiling: Duration,
}

impl Default for Backoff {
    fn default() -> Self {
        Self { ceiling: FIRST }
    }
}

impl Backoff {
    /// How long to wait before the next attempt, whatever ended the last.
    pub fn pause(&mut self) -> Duration {
        let ceiling = self.ceiling;
        self.ceiling = LONGEST.min(ceiling * 2);
        ceiling.mul_f64(fastrand::f64())
    }

    /// Notes a connection that has ended. After a good one the pauses start short again.
    pub fn connection_lasted(&mut self, time: Duration) {
        if time >= STABLE_AFTER {
            *self = Self::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 10,000 agents in this state choose each tenth of `span`.
    fn spread(backoff: &Backoff, span: Duration) -> [u32; 10] {
        let mut tenths = [0; 10];
        for _ in 0..10_000 {
            tenths[(backoff.clone().pause().div_duration_f64(span) * 9.999_999) as usize] += 1;
        }
        tenths
    }

    #[test]
    fn a_fleet_spreads_evenly_over_a_span_that_grows_until_a_connection_lasts() {
        fastrand::seed(1);
        let mut backoff = Backoff::default();
        for (seconds, lasted) in [(1, 0), (2, 0), (4, 1), (8, 0), (15, 0), (15, 60), (1, 0)] {
            let tenths = spread(&backoff, Duration::from_secs(seconds));
            assert!(tenths.iter().all(|count| (850..1150).contains(count)), "{seconds} s: {tenths:?}");
            backoff.pause();
            backoff.connection_lasted(Duration::from_secs(lasted));
        }
    }
}
