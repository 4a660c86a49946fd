//! Watching functions from outside: one tracer interface, its system-specific halves, and symbol
//! resolution that runs on any host.
//!
//! This crate is internal to execproof. It is the only one that may use `unsafe`.

mod bucket;
mod checkup;
pub mod etw;
#[cfg(any(target_os = "macos", all(test, target_os = "linux")))]
mod interpose;
#[cfg(target_os = "linux")]
mod linux;
#[cfg(target_os = "macos")]
mod macos;
pub mod symbols;
pub mod system;
mod tally;
#[cfg(test)]
#[cfg(target_os = "linux")]
mod testing;
mod tracer;
mod vigil;
#[cfg(windows)]
mod windows;

use bucket::Bucket;
pub use checkup::{Check, Verdict};
#[cfg(target_os = "linux")]
pub use linux::{Launcher, Tracer, checkup, cpu_time, empty_probe, keep_heap_small};
#[cfg(target_os = "macos")]
pub use macos::{Launcher, Tracer, checkup};
pub use tracer::*;
#[cfg(windows)]
pub use windows::{Launcher, Tracer, checkup};
