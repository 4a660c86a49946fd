//! What [`crate::interpose`] asks of the kernel, as Linux answers it.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, ftruncate, memfd_create};

use crate::interpose::{FileId, Peer};

pub(crate) fn peer(stream: &UnixStream) -> io::Result<Peer> {
    let peer = rustix::net::sockopt::socket_peercred(stream)?;
    Ok(Peer { process: peer.pid.as_raw_pid(), user: peer.uid.as_raw() })
}

pub(crate) fn is_run_by(process: i32, user: u32) -> bool {
    std::fs::metadata(format!("/proc/{process}")).is_ok_and(|folder| folder.uid() == user)
}

/// `loader.c` keeps the Mach-O program open as this descriptor.
pub(crate) fn program(process: i32) -> io::Result<FileId> {
    std::fs::metadata(format!("/proc/{process}/fd/100")).map(|file| (file.dev(), file.ino()))
}

pub(crate) fn mapped(process: i32, address: u64) -> io::Result<(PathBuf, FileId)> {
    let holding = |line: &str| {
        let (start, end) = line.split(' ').next()?.split_once('-')?;
        let range = u64::from_str_radix(start, 16).ok()?..u64::from_str_radix(end, 16).ok()?;
        let (inode, path) = (line.split(' ').nth(4)?.parse().ok()?, PathBuf::from(&line[line.find('/')?..]));
        let device = path.metadata().ok()?.dev();
        range.contains(&address).then_some((path, (device, inode)))
    };
    std::fs::read_to_string(format!("/proc/{process}/maps"))?
        .lines()
        .find_map(holding)
        .ok_or(io::ErrorKind::NotFound.into())
}

pub(crate) fn shared_memory(bytes: usize) -> io::Result<OwnedFd> {
    let memory = memfd_create("counters", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
    ftruncate(&memory, bytes as u64)?;
    fcntl_add_seals(&memory, SealFlags::SHRINK)?;
    Ok(memory)
}
