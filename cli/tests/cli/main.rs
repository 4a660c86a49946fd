//! The commands that need no server, run as a user would run them.

#![allow(clippy::unwrap_used)]

mod canonicalize;
mod conformance;
mod key;
mod sandbox;
mod usage;
mod verify;
