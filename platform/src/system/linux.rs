//! How Linux names its boot and its machine.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

pub(super) fn boot_id() -> String {
    std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().to_owned()
}

pub(super) fn since_boot() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default()
}

/// The firmware's UUID, or nothing. Hypervisors give a clone its own, even where `/etc/machine-id` stays the same.
pub fn machine_id() -> Vec<u8> {
    std::fs::read("/sys/class/dmi/id/product_uuid").unwrap_or_default()
}
