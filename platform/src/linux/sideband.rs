//! The kernel's notices of what processes do: each file mapped as code, and each fork, exec and exit.
//!
//! These are perf side-band records. The process that causes one does not wait for us.

#![allow(unsafe_code)]

use std::ffi::{CStr, OsStr};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::processes::{MappedId, Mapping};

/// A record with the longest path. With less room than this, the ring may have dropped one.
const MAX_RECORD_BYTES: usize = 4096 + 128;
const RECORD_LOST: u32 = 2;
const RECORD_COMM: u32 = 3;
const RECORD_EXIT: u32 = 4;
const RECORD_FORK: u32 = 7;
const RECORD_MMAP2: u32 = 10;
const MISC_COMM_EXEC: u32 = 1 << 13;
/// Where `perf_event_mmap_page` keeps `data_head`; `data_tail` follows it.
const HEAD_OFFSET: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Interest {
    /// Loads alone, timed by the wall clock, as files are. If `prompt`, each makes a descriptor
    /// readable; otherwise only a ring that is filling does.
    Loads { prompt: bool },
    /// Every change, timed by the steady clock, as samples are.
    Lives,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Record {
    pub pid: u32,
    pub at: Duration,
    pub change: Change,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Change {
    /// Code that is no file's has inode 0.
    Loaded(Mapping),
    Executed,
    ForkedFrom(u32),
    Ended,
}

#[derive(Debug)]
pub(super) struct Sideband {
    rings: Vec<Ring>,
    pub interest: Interest,
}

impl Sideband {
    pub(super) fn open(interest: Interest) -> io::Result<Self> {
        let cpus = aya::util::online_cpus().map_err(|(_, error)| error)?;
        Ok(Self {
            rings: cpus.into_iter().map(|cpu| Ring::open(cpu, interest)).collect::<io::Result<_>>()?,
            interest,
        })
    }

    pub(super) fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.rings.iter().map(|ring| ring.event.as_fd())
    }

    /// The waiting records, and whether they are all that there were.
    pub(super) fn drain(&mut self) -> (Vec<Record>, bool) {
        let (mut records, mut complete) = (Vec::new(), true);
        for ring in &mut self.rings {
            let bytes = ring.take();
            complete &= bytes.len() + MAX_RECORD_BYTES < ring.data_bytes;
            let mut rest = bytes.as_slice();
            while let Some((record, after)) = split_record(rest) {
                complete &= !record.starts_with(&RECORD_LOST.to_ne_bytes());
                records.extend(parse(record));
                rest = after;
            }
        }
        (records, complete)
    }
}

fn split_record(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let size = usize::from(u16::from_ne_bytes(*bytes.get(6..)?.first_chunk()?));
    bytes.split_at_checked(size).filter(|_| size >= 8)
}

/// What only a thread did is left out.
fn parse(record: &[u8]) -> Option<Record> {
    let half = |at: usize| Some(u32::from_ne_bytes(*record.get(at..)?.first_chunk()?));
    let word = |at: usize| Some(u64::from_ne_bytes(*record.get(at..)?.first_chunk()?));
    let pid = half(8)?;
    let change = match half(0)? {
        RECORD_MMAP2 => Change::Loaded(Mapping {
            id: MappedId { device: (half(40)?, half(44)?), inode: word(48)? },
            start: word(16)?,
            end: word(16)?.checked_add(word(24)?)?,
            offset: word(32)?,
            executable: true,
            path: OsStr::from_bytes(CStr::from_bytes_until_nul(record.get(72..)?).ok()?.to_bytes()).into(),
        }),
        RECORD_COMM if half(4)? & MISC_COMM_EXEC != 0 => Change::Executed,
        RECORD_FORK if half(16)? == pid => Change::ForkedFrom(half(12)?),
        RECORD_EXIT if half(16)? == pid => Change::Ended,
        _ => return None,
    };
    Some(Record { pid, at: Duration::from_nanos(word(record.len() - 8)?), change })
}

/// `perf_event_attr` as of `PERF_ATTR_SIZE_VER3`.
#[repr(C)]
#[derive(Default)]
struct Attributes {
    kind: u32,
    size: u32,
    config: u64,
    sample_period: u64,
    sample_type: u64,
    read_format: u64,
    flags: u64,
    wakeup_watermark: u32,
    unused: [u32; 10],
    clock: i32,
}

#[derive(Debug)]
struct Ring {
    event: OwnedFd,
    memory: NonNull<u8>,
    data_bytes: usize,
}

// SAFETY: the mapping belongs to this value alone, and is tied to no thread.
unsafe impl Send for Ring {}

impl Ring {
    fn open(cpu: u32, interest: Interest) -> io::Result<Self> {
        const SOFTWARE: u32 = 1;
        const DUMMY: u64 = 9;
        const SAMPLE_TIME: u64 = 1 << 2;
        const MMAP: u64 = 1 << 8;
        const COMM: u64 = 1 << 9;
        const TASK: u64 = 1 << 13;
        const WATERMARK: u64 = 1 << 14;
        const SAMPLE_ID_ALL: u64 = 1 << 18;
        const MMAP2: u64 = 1 << 23;
        const USE_CLOCKID: u64 = 1 << 25;
        const FD_CLOEXEC: libc::c_ulong = 1 << 3;
        let page = rustix::param::page_size();
        let (ring_bytes, more_flags, clock) = match interest {
            Interest::Loads { .. } => (32 << 10, 0, libc::CLOCK_REALTIME),
            Interest::Lives => (128 << 10, COMM | TASK, libc::CLOCK_MONOTONIC),
        };
        let data_bytes = page.max(ring_bytes);
        let attributes = Attributes {
            kind: SOFTWARE,
            size: size_of::<Attributes>() as u32,
            config: DUMMY,
            sample_type: SAMPLE_TIME,
            flags: MMAP | MMAP2 | WATERMARK | SAMPLE_ID_ALL | USE_CLOCKID | more_flags,
            wakeup_watermark: if interest == (Interest::Loads { prompt: true }) {
                1
            } else {
                data_bytes as u32 / 4
            },
            clock,
            ..Attributes::default()
        };
        // SAFETY: `attributes` is a whole `perf_event_attr` of the size that it states.
        let descriptor = unsafe {
            libc::syscall(libc::SYS_perf_event_open, &raw const attributes, -1, cpu, -1, FD_CLOEXEC)
        };
        if descriptor < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the call returned a new descriptor, which nothing else owns.
        let event = unsafe { OwnedFd::from_raw_fd(descriptor as i32) };
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel picks the address, so no other memory is affected.
        let memory =
            unsafe { mmap(std::ptr::null_mut(), page + data_bytes, access, MapFlags::SHARED, &event, 0)? };
        Ok(Self { event, memory: NonNull::new(memory.cast()).ok_or(io::ErrorKind::OutOfMemory)?, data_bytes })
    }

    /// Copies out all whole records and gives their room back.
    fn take(&mut self) -> Vec<u8> {
        // SAFETY: both words lie in the first page, aligned, and the kernel accesses them atomically.
        let [head, tail] = unsafe { self.memory.add(HEAD_OFFSET).cast::<[AtomicU64; 2]>().as_ref() };
        let (from, to) = (tail.load(Ordering::Relaxed), head.load(Ordering::Acquire));
        let start = from as usize % self.data_bytes;
        let length = (to.wrapping_sub(from) as usize).min(self.data_bytes);
        let before_wrap = length.min(self.data_bytes - start);
        let piece = |offset: usize, length: usize| {
            // SAFETY: the piece lies in the data pages, between tail and head, where the kernel does not write.
            unsafe {
                std::slice::from_raw_parts(
                    self.memory.add(rustix::param::page_size() + offset).as_ptr(),
                    length,
                )
            }
        };
        let bytes = [piece(start, before_wrap), piece(0, length - before_wrap)].concat();
        tail.store(to, Ordering::Release);
        bytes
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `open` made, and no reference into it outlives `take`.
        let _ = unsafe { munmap(self.memory.as_ptr().cast(), rustix::param::page_size() + self.data_bytes) };
    }
}
