//! What benchmarks need of the kernel.

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::Duration;

use super::multi::MultiProgram;

/// Sets a probe that does nothing, until the descriptor is closed. Needs Linux 6.6 or later.
pub fn empty_probe(file: &Path, offset: u64) -> io::Result<OwnedFd> {
    MultiProgram::empty()?.attach(file, &[offset], 0, 0)
}

/// A process's CPU time in nanoseconds, where `/proc` has only ticks.
#[allow(unsafe_code)]
pub fn cpu_time(pid: u32) -> io::Result<Duration> {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: each call writes one value through a pointer to a local of the right type.
    let read = unsafe {
        libc::clock_getcpuclockid(pid.cast_signed(), &raw mut clock) == 0
            && libc::clock_gettime(clock, &raw mut time) == 0
    };
    let time = Duration::new(time.tv_sec.unsigned_abs(), time.tv_nsec as u32);
    read.then_some(time).ok_or_else(|| io::Error::other("no such process"))
}
