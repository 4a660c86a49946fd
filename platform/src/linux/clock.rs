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

impl crate::Uptime {
    pub fn now() -> Self {
        Self {
            boot: std::fs::read_to_string("/proc/sys/kernel/random/boot_id")
                .unwrap_or_default()
                .trim()
                .to_owned(),
            since_boot: Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default(),
            wall: SystemTime::now().into(),
        }
    }
}
