//! Watching functions from outside: one tracer interface, its system-specific halves, and symbol
//! resolution that runs on any host.
//!
//! This crate is internal to execproof. It is the only one that may use `unsafe`.

#[cfg(target_os = "linux")]
mod linux;
pub mod symbols;
mod tracer;

#[cfg(target_os = "linux")]
pub use linux::{Launcher, Tracer, cpu_time, empty_probe, keep_heap_small};
pub use tracer::*;
