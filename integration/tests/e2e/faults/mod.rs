//! What has broken other fleets, done to a real agent and a real server.

mod clocks;
mod clones;
mod disk;
mod expiry;
mod fake_clock;
mod metrics;
mod network;
mod poison;
mod reconnects;
mod relay;

use std::path::{Path, PathBuf};
use std::process::Command;

use execproof_integration::*;
use serde_json::Value;

/// Builds a program and has each call of it signed at once, in an attestation of its own.
fn watch_each_call(fleet: &Fleet) -> PathBuf {
    let program = fleet.scratch.caller("caller", 0);
    let functions = [beacon(program.display(), "beacon")];
    let settings = "BatchWindowSeconds: 3600, MaxBatchSize: 1, EventsPerSecond: 1000";
    assert_eq!(fleet.push(&config(settings, &functions))[0]["state"], "attached");
    program
}

fn call(program: &Path, times: u64) {
    assert_eq!(Command::new(program).arg(times.to_string()).succeed().trim(), times.to_string());
}

fn agents(fleet: &Fleet) -> Vec<Value> {
    fleet.cli().args(["agent", "list", "--json"]).json().as_array().unwrap().clone()
}

#[track_caller]
fn wait_for_log(daemon: &Daemon, words: &str, times: usize) {
    wait_for(words, || if daemon.log().matches(words).count() >= times { Ok(()) } else { Err(daemon.log()) });
}

/// Changes the address in a join token or a context.
fn readdressed(line: &str, fleet: &Fleet, address: impl ToString) -> String {
    line.replace(&fleet.address, &address.to_string())
}
