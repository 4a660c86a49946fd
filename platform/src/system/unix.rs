//! What Linux and macOS do alike.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use execproof_evidence::files::{self, Access};
use rustix::io::Errno;

use super::DiskSpace;

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// `None` if the file system of `folder` does not say.
pub fn disk_space(folder: &Path) -> Option<DiskSpace> {
    let disk = rustix::fs::statvfs(folder).ok().filter(|disk| disk.f_blocks > 0)?;
    let [size, free] = [disk.f_blocks, disk.f_bavail].map(|blocks| blocks.saturating_mul(disk.f_frsize));
    Some(DiskSpace { size, free })
}

/// A number that a file keeps when it is renamed, and that a copy does not get.
pub fn file_id(file: &File) -> io::Result<u64> {
    Ok(file.metadata()?.ino())
}

/// Whether `error` is one of this system's own ways to say "not now", for which Rust has no `ErrorKind`.
pub fn is_shortage(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}

/// Makes a folder that only this user can enter. One that exists keeps its permissions.
pub fn create_private_folder(path: &Path) -> io::Result<()> {
    files::create_folder(path, Access::Owner)
}

/// Writes a new file, durably, that only this user can read.
pub fn create_private_file(path: &Path, bytes: &[u8]) -> io::Result<()> {
    files::create(path, bytes, Access::Owner)
}

/// Runs `work` with the stack of a main thread on Linux, which the limits on nested input assume.
pub fn with_large_stack<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    work()
}
