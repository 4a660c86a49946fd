//! What the agent and the CLI ask of the system apart from tracing: names, clocks, disks and private files.

#[cfg(any(windows, test))]
mod privacy;
#[cfg(any(windows, test))]
mod smbios;

#[cfg(target_os = "linux")]
mod linux;
#[cfg(target_os = "macos")]
mod macos;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

use std::time::SystemTime;

#[cfg(target_os = "linux")]
use self::linux as native;
#[cfg(target_os = "macos")]
use self::macos as native;
#[cfg(not(target_os = "linux"))]
pub use self::native::default_data_folder;
pub use self::native::machine_id;
#[cfg(unix)]
pub use self::unix::*;
#[cfg(windows)]
use self::windows as native;
#[cfg(windows)]
pub use self::windows::{
    create_private_file, create_private_folder, disk_space, event_log, file_id, host_name, is_shortage,
    with_large_stack,
};

/// A file system's bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DiskSpace {
    pub size: u64,
    /// What an ordinary user may still write.
    pub free: u64,
}

impl crate::Uptime {
    pub fn now() -> Self {
        Self { boot: native::boot_id(), since_boot: native::since_boot(), wall: SystemTime::now().into() }
    }
}

/// Stands in for a boot's id where the system gives none. Each start then passes for a new boot, which is safe.
#[cfg(not(target_os = "linux"))]
fn unknown_boot() -> String {
    static STARTED: std::sync::LazyLock<SystemTime> = std::sync::LazyLock::new(SystemTime::now);
    format!(
        "{}/{}",
        std::process::id(),
        STARTED.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos()
    )
}

#[cfg(test)]
mod tests {
    use std::fs::File;

    use super::*;
    use crate::Uptime;

    #[test]
    fn a_boot_keeps_its_name_and_its_clock_goes_forward() {
        let (first, second) = (Uptime::now(), Uptime::now());
        assert!(!first.boot.is_empty() && first.boot == second.boot);
        assert!(!first.since_boot.is_zero() && first.since_boot <= second.since_boot);
    }

    #[test]
    fn a_file_keeps_its_id_when_renamed_and_a_copy_has_another() {
        let parent = tempfile::tempdir().unwrap();
        let folder = parent.path().join("private");
        create_private_folder(&folder).unwrap();
        create_private_folder(&folder).unwrap();
        let id = |name| file_id(&File::open(folder.join(name)).unwrap()).unwrap();
        create_private_file(&folder.join("first"), b"secret").unwrap();
        assert!(create_private_file(&folder.join("first"), b"another").is_err());
        let first = id("first");
        std::fs::rename(folder.join("first"), folder.join("moved")).unwrap();
        std::fs::copy(folder.join("moved"), folder.join("copy")).unwrap();
        assert!(id("moved") == first && id("copy") != first);
        assert!(disk_space(&folder).is_some_and(|disk| disk.free < disk.size));
    }
}
