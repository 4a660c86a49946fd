//! The host agent, and the pipeline that it shares with `execproof observe`.
//!
//! This crate's Rust items are internal to execproof.

pub mod fleet;
pub mod import;
pub mod logging;
mod metrics;
pub mod observe;
mod pipeline;
#[cfg(windows)]
pub mod service;
mod store;
