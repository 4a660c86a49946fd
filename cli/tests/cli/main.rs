//! The commands that need no agent, run as a user would run them.

#![allow(clippy::unwrap_used)]

mod canonicalize;
mod conformance;
mod execution;
mod graph;
mod import;
mod key;
mod records;
mod replay;
mod rest;
mod sandbox;
mod suggest;
mod usage;
mod verify;
