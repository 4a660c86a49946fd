//! Counters in memory that is shared with watched processes.
//!
//! All of one user's processes count a file's calls on one page. So a page needs no connection to keep it alive and
//! no process to be tracked, it outlives `fork` and `kill -9`, and no user can touch the counts of another.

use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use execproof_evidence::beacon::function::Function;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::system;
use super::traces::Call;
use crate::Selector;

pub(super) const COUNTERS_PER_PAGE: usize = 512;
/// A counter is its calls, a word that says that it is hooked, and padding.
const COUNTER_WORDS: usize = 16;
const PAGE_WORDS: usize = COUNTERS_PER_PAGE * COUNTER_WORDS;
pub(super) const PAGE_BYTES: usize = 8 * PAGE_WORDS;
/// No processor adds to one word this fast. It keeps a forged count from growing past what can be signed.
const MOST_CALLS_PER_NANOSECOND: u128 = 2;

/// What a counter counts.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Purpose {
    Beacon(Function),
    Trace(Call),
}

#[derive(Debug)]
pub(super) struct Page {
    pub id: u64,
    pub descriptor: Arc<OwnedFd>,
    memory: Memory,
    /// The file's latest name, and all that have selected it.
    pub path: PathBuf,
    pub selectors: Vec<Selector>,
    /// A process may use a counter for as long as it lives, so none is ever given another purpose.
    pub counters: Vec<Counter>,
    pub used_at: Duration,
    read_at: Duration,
    warned: bool,
}

#[derive(Debug)]
pub(super) struct Counter {
    pub purpose: Purpose,
    /// Which calls it does not see.
    pub caveat: &'static str,
    /// Since when the plan has asked for it.
    pub wanted_since: Option<Duration>,
    pub hooked: bool,
    calls: u64,
}

impl Page {
    pub(super) fn new(path: PathBuf, now: Duration) -> io::Result<Self> {
        let descriptor = system::shared_memory(PAGE_BYTES)?;
        Ok(Self {
            id: fastrand::u64(..),
            memory: Memory::map(&descriptor)?,
            descriptor: Arc::new(descriptor),
            path,
            selectors: Vec::new(),
            counters: Vec::new(),
            used_at: now,
            read_at: now,
            warned: false,
        })
    }

    /// The number of the counter with this purpose. `None` if the page is full.
    pub(super) fn counter(&mut self, purpose: Purpose, caveat: &'static str, now: Duration) -> Option<usize> {
        let index = self.counters.iter().position(|counter| counter.purpose == purpose);
        let index = index.or(Some(self.counters.len())).filter(|&index| index < COUNTERS_PER_PAGE)?;
        if index == self.counters.len() {
            self.counters.push(Counter { purpose, caveat, wanted_since: None, hooked: false, calls: 0 });
        }
        self.counters[index].wanted_since.get_or_insert(now);
        Some(index)
    }

    /// Shows each counter that is hooked with its calls since the last time. Returns whether any is newly hooked.
    pub(super) fn read(&mut self, now: Duration, mut visit: impl FnMut(&Counter, u64)) -> bool {
        // `now` was taken a moment ago, and this thread may have been held up since.
        let time = now.saturating_sub(std::mem::replace(&mut self.read_at, now)) + Duration::from_secs(1);
        let mut newly_hooked = false;
        for (counter, words) in self.counters.iter_mut().zip(self.memory.words().chunks(COUNTER_WORDS)) {
            if !counter.hooked && words[1].load(Ordering::Relaxed) == 0 {
                continue;
            }
            newly_hooked |= !std::mem::replace(&mut counter.hooked, true);
            let total = words[0].load(Ordering::Relaxed);
            let calls = total.checked_sub(std::mem::replace(&mut counter.calls, total));
            let calls =
                calls.filter(|&calls| u128::from(calls) <= time.as_nanos() * MOST_CALLS_PER_NANOSECOND);
            if calls.is_none() && !std::mem::replace(&mut self.warned, true) {
                tracing::warn!(
                    path = ?self.path,
                    "a process has overwritten a counter; a count that falls, or rises faster than calls can, is ignored"
                );
            }
            if calls.is_some_and(|calls| calls > 0) {
                self.used_at = now;
            }
            visit(counter, calls.unwrap_or(0));
        }
        newly_hooked
    }
}

#[derive(Debug)]
struct Memory(NonNull<[AtomicU64; PAGE_WORDS]>);

#[allow(unsafe_code)]
// SAFETY: it owns its mapping, which holds only atomics.
unsafe impl Send for Memory {}

#[allow(unsafe_code)]
impl Memory {
    fn map(descriptor: &OwnedFd) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses the address, so no other mapping is replaced.
        let start = unsafe { mmap(ptr::null_mut(), PAGE_BYTES, access, MapFlags::SHARED, descriptor, 0)? };
        NonNull::new(start.cast()).map(Self).ok_or_else(|| io::Error::other("memory was mapped at zero"))
    }

    fn words(&self) -> &[AtomicU64; PAGE_WORDS] {
        // SAFETY: the mapping is aligned and lasts as long as `self`, and any bits are valid atomics.
        // `shared_memory` makes memory that nobody can shrink, so no access can fault.
        unsafe { self.0.as_ref() }
    }
}

#[allow(unsafe_code)]
impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `map` made, and no reference to it outlives `self`.
        let _ = unsafe { munmap(self.0.as_ptr().cast(), PAGE_BYTES) };
    }
}
