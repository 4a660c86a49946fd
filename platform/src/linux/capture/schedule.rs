//! When an artifact may be captured. Time is an argument.

use std::collections::HashMap;
use std::time::Duration;

use execproof_evidence::ArtifactId;

/// The part of the time that a host may spend with capture hooks attached.
const DUTY: f64 = 0.2;
/// Captures that may follow each other at once after a quiet spell.
const BURST: f64 = 5.0;

#[derive(Debug, Default)]
pub(super) struct Schedule {
    holds: HashMap<ArtifactId, Duration>,
    /// Seconds with hooks attached that have not been made up for yet.
    debt: f64,
    counted_at: Duration,
}

impl Schedule {
    /// Replaces any earlier hold on the artifact.
    pub(super) fn hold(&mut self, artifact: ArtifactId, until: Duration) {
        self.holds.insert(artifact, until);
    }

    pub(super) fn is_held(&self, artifact: ArtifactId) -> bool {
        self.holds.contains_key(&artifact)
    }

    /// Brings the schedule up to `now`. `capturing` is about the time since the last call.
    pub(super) fn advance(&mut self, now: Duration, capturing: bool) {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.counted_at, now)).as_secs_f64();
        self.debt = (self.debt + elapsed * (f64::from(u8::from(capturing)) - DUTY)).max(0.0);
        self.holds.retain(|_, until| now < *until);
    }

    /// How long until the host can afford a capture of this length.
    pub(super) fn wait_for_room(&self, length: Duration) -> Duration {
        Duration::from_secs_f64((self.debt - (BURST - 1.0) * length.as_secs_f64()).max(0.0) / DUTY)
    }

    pub(super) fn next_release(&self) -> Option<Duration> {
        self.holds.values().copied().min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn with_endless_demand_hooks_are_attached_a_fifth_of_the_time_after_a_first_burst() {
        let (mut schedule, length) = (Schedule::default(), Duration::from_secs(10));
        let (mut now, mut starts) = (Duration::ZERO, Vec::new());
        while now < Duration::from_secs(3600) {
            now += schedule.wait_for_room(length);
            schedule.advance(now, false);
            starts.push(now.as_secs_f64().round() as u64);
            now += length;
            schedule.advance(now, true);
        }
        assert_eq!(starts[..8], [0, 10, 20, 30, 40, 50, 100, 150]);
        assert_eq!(starts.len(), 6 + 3600 / 50 - 1);
    }
}
