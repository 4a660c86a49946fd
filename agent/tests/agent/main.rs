//! Tests of the built agent that need no server. They share one binary, so that it links once.

#![allow(clippy::unwrap_used)]

#[cfg(any(windows, target_os = "macos"))]
mod native;
mod start;
