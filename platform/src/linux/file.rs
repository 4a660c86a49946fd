//! Files that probes go into: telling them apart, and keeping them from changing under a probe.

use std::fs::{File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use execproof_evidence::Digest;

/// The signal that tells us of a waiting writer. Its default action, unlike `SIGIO`'s, is to do nothing.
pub(super) const LEASE_SIGNAL: i32 = libc::SIGURG;
/// Missing from the `libc` crate; the same on every architecture that we run on.
const F_SETSIG: i32 = 10;

/// An inode, which is what a uprobe belongs to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct FileId {
    pub device: u64,
    pub inode: u64,
}

/// Changes whenever the content may have. `ctime` is in it because no program can set that back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Stamp {
    pub size: u64,
    pub changed_ns: i128,
}

impl From<&Metadata> for FileId {
    fn from(metadata: &Metadata) -> Self {
        Self { device: metadata.dev(), inode: metadata.ino() }
    }
}

impl From<&Metadata> for Stamp {
    fn from(metadata: &Metadata) -> Self {
        Self {
            size: metadata.len(),
            changed_ns: i128::from(metadata.ctime()) * 1_000_000_000 + i128::from(metadata.ctime_nsec()),
        }
    }
}

/// An open file with the digest that it had at `stamp`.
#[derive(Debug)]
pub(super) struct HashedFile {
    pub file: File,
    pub id: FileId,
    pub stamp: Stamp,
    pub digest: Digest,
}

/// Opens a regular file for reading. Anything else is refused unopened, since opening a FIFO can
/// block and opening a device can act on it.
pub(super) fn open_regular(path: &Path, follow_link: bool) -> io::Result<File> {
    let flags = libc::O_PATH | if follow_link { 0 } else { libc::O_NOFOLLOW };
    let handle = File::options().read(true).custom_flags(flags).open(path)?;
    let kind = handle.metadata()?.file_type();
    let other = match kind {
        _ if kind.is_file() => return reopen(&handle),
        _ if kind.is_dir() => "a folder",
        _ if kind.is_fifo() => "a FIFO",
        _ if kind.is_socket() => "a socket",
        _ if kind.is_symlink() => "a symbolic link",
        _ => "a device",
    };
    Err(io::Error::new(io::ErrorKind::InvalidInput, format!("it is {other}, not a regular file")))
}

/// Opens the same inode again, with a position and a lease of its own.
pub(super) fn reopen(file: &File) -> io::Result<File> {
    let open =
        |flags| File::options().read(true).custom_flags(libc::O_NONBLOCK | flags).open(descriptor_path(file));
    // Reading leaves no trace where we may ask for that.
    open(libc::O_NOATIME).or_else(|_| open(0))
}

/// A path that leads to this very inode, whatever has happened to its names.
pub(super) fn descriptor_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Where this process reaches the absolute `path` of a system whose `/` is `root`.
pub(super) fn below(root: &Path, path: &Path) -> PathBuf {
    root.join(path.strip_prefix("/").unwrap_or(path))
}

/// A read lease: while it is held, no process has the file open for writing.
///
/// A uprobe stays with its inode when the content is overwritten, and would then plant its
/// breakpoint in the middle of other code. With a lease, the kernel holds back a writer's `open`
/// and signals us, so the probes are gone before the first byte changes. Readers and `exec` never wait.
#[derive(Debug)]
pub(super) struct Lease(File);

impl Lease {
    /// Fails with `WouldBlock` if the file is open for writing.
    pub(super) fn take(file: &File) -> io::Result<Arc<Self>> {
        let own = reopen(file)?;
        fcntl(&own, F_SETSIG, LEASE_SIGNAL)?;
        fcntl(&own, libc::F_SETLEASE, libc::F_RDLCK)?;
        Ok(Arc::new(Self(own)))
    }

    /// Whether a writer is waiting for us to let go.
    pub(super) fn is_wanted(&self) -> bool {
        !fcntl(&self.0, libc::F_GETLEASE, 0).is_ok_and(|kind| kind == libc::F_RDLCK)
    }
}

impl Drop for Lease {
    /// Closing is not enough while a forked child still has the descriptor.
    fn drop(&mut self) {
        // This fails only if the kernel has already taken the lease away.
        let _ = fcntl(&self.0, libc::F_SETLEASE, libc::F_UNLCK);
    }
}

#[allow(unsafe_code)]
fn fcntl(file: &File, command: i32, argument: i32) -> io::Result<i32> {
    // SAFETY: the descriptor is open, and each command used here takes an integer, not a pointer.
    let result = unsafe { libc::fcntl(file.as_raw_fd(), command, argument) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
