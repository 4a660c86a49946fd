//! The clock that the probes stamp their events with.

use std::time::{Duration, SystemTime};

use execproof_evidence::beacon::batch::Moment;
use rustix::time::{ClockId, clock_gettime};

/// `CLOCK_MONOTONIC`, as `bpf_ktime_get_ns` reads it.
pub(super) fn steady() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default()
}

pub(super) fn now() -> Moment {
    Moment { wall: SystemTime::now().into(), steady: steady() }
}
