//! Leaves the end of a disk to the workloads.

use std::path::Path;

use execproof_platform::system;

use super::database::Fault;

/// On a disk of less than sixteen times this, a sixteenth is left instead.
const RESERVE: u64 = 64 << 20;

/// How much the agent may still write to the file system of `folder`.
pub(crate) fn spare(folder: &Path) -> u64 {
    match system::disk_space(folder) {
        Some(disk) => disk.free.saturating_sub(RESERVE.min(disk.size / 16)),
        // Only a write can tell.
        None => u64::MAX,
    }
}

pub(super) fn need(folder: &Path, bytes: u64) -> Result<(), Fault> {
    if spare(folder) > bytes { Ok(()) } else { Err(Fault::Passing("the disk is full".to_owned())) }
}
