//! Pauses between attempts to reach the server.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(200);
const LONGEST: Duration = Duration::from_secs(15);

#[derive(Debug)]
pub(super) struct Backoff(Duration);

impl Backoff {
    pub(super) fn new() -> Self {
        Self(FIRST)
    }

    /// Grows each time, and is random so that a fleet does not return all at once.
    pub(super) fn next(&mut self) -> Duration {
        let ceiling = self.0;
        self.0 = LONGEST.min(ceiling.mul_f64(1.5));
        ceiling.mul_f64(0.25 + 0.75 * fastrand::f64())
    }
}
