//! What [`crate::interpose`] asks of the kernel.

#![allow(unsafe_code)]

use std::ffi::{CStr, CString, OsStr};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use crate::interpose::{FileId, Peer};

/// This and the record below are in `<sys/proc_info.h>`, and not in the `libc` crate.
const PROC_PIDREGIONPATHINFO: libc::c_int = 8;

/// `struct proc_regionwithpathinfo`.
#[repr(C)]
struct Region {
    _protections_offset_and_statistics: [u64; 10],
    address: u64,
    size: u64,
    file: libc::vnode_info_path,
}

const _: () = assert!(size_of::<Region>() == 1272);

fn checked(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

pub(crate) fn peer(stream: &UnixStream) -> io::Result<Peer> {
    let (socket, mut peer, mut group) = (stream.as_raw_fd(), Peer { process: 0, user: 0 }, 0);
    let mut size = size_of_val(&peer.process) as libc::socklen_t;
    // SAFETY: the socket is open, and each pointer leads to a variable of the type and size that the call writes.
    unsafe {
        checked(libc::getpeereid(socket, &raw mut peer.user, &raw mut group))?;
        let process = (&raw mut peer.process).cast();
        checked(libc::getsockopt(socket, libc::SOL_LOCAL, libc::LOCAL_PEERPID, process, &raw mut size))?;
    }
    Ok(peer)
}

/// Whether a process is this user's, and has been since its last `exec`.
pub(crate) fn is_run_by(process: i32, user: u32) -> bool {
    const PROC_FLAG_PSUGID: u32 = 0x2000;
    let (mut facts, size) =
        (MaybeUninit::<libc::proc_bsdinfo>::zeroed(), size_of::<libc::proc_bsdinfo>() as libc::c_int);
    // SAFETY: the buffer has the size that is passed with it. It was zeroed, and holds only integers.
    let (written, facts) = unsafe {
        (
            libc::proc_pidinfo(process, libc::PROC_PIDTBSDINFO, 0, facts.as_mut_ptr().cast(), size),
            facts.assume_init(),
        )
    };
    written == size && facts.pbi_uid == user && facts.pbi_flags & PROC_FLAG_PSUGID == 0
}

/// The file that a process was started from.
pub(crate) fn program(process: i32) -> io::Result<FileId> {
    let mut path = [0_u8; libc::PROC_PIDPATHINFO_MAXSIZE as usize];
    // SAFETY: the buffer has the size that is passed with it.
    if unsafe { libc::proc_pidpath(process, path.as_mut_ptr().cast(), path.len() as u32) } <= 0 {
        return Err(io::Error::last_os_error());
    }
    let metadata = path_in(&path)?.metadata()?;
    Ok((metadata.dev(), metadata.ino()))
}

/// The file that a process has mapped at `address`.
pub(crate) fn mapped(process: i32, address: u64) -> io::Result<(PathBuf, FileId)> {
    let (mut region, size) = (MaybeUninit::<Region>::zeroed(), size_of::<Region>() as libc::c_int);
    // SAFETY: the buffer has the size that is passed with it.
    if unsafe {
        libc::proc_pidinfo(process, PROC_PIDREGIONPATHINFO, address, region.as_mut_ptr().cast(), size)
    } != size
    {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: it was zeroed, and holds only integers.
    let region = unsafe { region.assume_init() };
    // The kernel answers with the next region if none holds the address.
    if address.checked_sub(region.address).is_none_or(|offset| offset >= region.size) {
        return Err(io::Error::other("nothing is mapped there"));
    }
    let path: Vec<u8> = region.file.vip_path.as_flattened().iter().map(|&byte| byte as u8).collect();
    let status = &region.file.vip_vi.vi_stat;
    // `dev_t` is signed, and `MetadataExt::dev` widens it as such.
    Ok((path_in(&path)?, (i64::from(status.vst_dev.cast_signed()).cast_unsigned(), status.vst_ino)))
}

fn path_in(buffer: &[u8]) -> io::Result<PathBuf> {
    let path = CStr::from_bytes_until_nul(buffer).ok().filter(|path| !path.is_empty());
    path.map(|path| OsStr::from_bytes(path.to_bytes()).into())
        .ok_or_else(|| io::Error::other("it is not a file"))
}

/// Zeroed memory with no name, which nobody can shrink: macOS lets such an object be given a size only once.
pub(crate) fn shared_memory(bytes: usize) -> io::Result<OwnedFd> {
    let name = CString::new(format!("/execproof.{:016x}", fastrand::u64(..)))?;
    let (flags, mode): (_, libc::c_uint) = (libc::O_RDWR | libc::O_CREAT | libc::O_EXCL, 0o600);
    // SAFETY: the name ends in a NUL, and the descriptor is new, so nothing else owns it.
    let memory = unsafe { OwnedFd::from_raw_fd(checked(libc::shm_open(name.as_ptr(), flags, mode))?) };
    // SAFETY: the name ends in a NUL.
    checked(unsafe { libc::shm_unlink(name.as_ptr()) })?;
    rustix::fs::ftruncate(&memory, bytes as u64)?;
    Ok(memory)
}

/// Has dyld load a library into this process, where it stays. Fails with dyld's words.
///
/// # Safety
///
/// The library's initialisers must be harmless.
pub(super) unsafe fn load(library: &CStr) -> Result<(), String> {
    // SAFETY: the path ends in a NUL. `dlerror` returns null or a string that lasts until this thread's next call.
    unsafe {
        if !libc::dlopen(library.as_ptr(), libc::RTLD_NOW | libc::RTLD_LOCAL).is_null() {
            return Ok(());
        }
        let why = libc::dlerror();
        Err(if why.is_null() { String::new() } else { CStr::from_ptr(why).to_string_lossy().into_owned() })
    }
}
