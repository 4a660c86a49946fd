//! The real server binary on loopback, driven by a fake agent and an operator.

#![cfg(unix)]
#![allow(clippy::unwrap_used)]

mod access;
mod config;
mod enrollment;
mod fake_agent;
mod lifecycle;
mod process;
mod trace_uploads;
mod uploads;
