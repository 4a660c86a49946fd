//! Leaves the end of a disk to the workloads.

use std::path::Path;

use super::database::Fault;

/// On a disk of less than sixteen times this, a sixteenth is left instead.
const RESERVE: u64 = 64 << 20;

/// How much the agent may still write to the file system of `folder`.
pub(crate) fn spare(folder: &Path) -> u64 {
    match rustix::fs::statvfs(folder) {
        Ok(disk) if disk.f_blocks > 0 => {
            let [size, free] =
                [disk.f_blocks, disk.f_bavail].map(|blocks| blocks.saturating_mul(disk.f_frsize));
            free.saturating_sub(RESERVE.min(size / 16))
        }
        // Only a write can tell.
        _ => u64::MAX,
    }
}

pub(super) fn need(folder: &Path, bytes: u64) -> Result<(), Fault> {
    if spare(folder) > bytes { Ok(()) } else { Err(Fault::Passing("the disk is full".to_owned())) }
}
