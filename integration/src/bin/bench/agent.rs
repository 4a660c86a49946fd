//! What the agent itself takes of a host, with 100 beacons.

use std::path::PathBuf;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use execproof_integration::*;

use crate::figures::{Samples, row};
use crate::subject;

const BEACONS: usize = 100;
/// After a config, the agent loads the programs for captures once, which takes about 15 ms of CPU.
const SETTLING_TIME: Duration = Duration::from_secs(10);
const IDLE_TIME: Duration = Duration::from_secs(30);
const SAMPLE_EVERY: Duration = Duration::from_secs(10);

fn watched_fleet() -> (Fleet, PathBuf) {
    let fleet = Fleet::start();
    let program = subject::many_functions(&fleet.scratch, BEACONS);
    let beacons: Vec<_> =
        (0..BEACONS).map(|number| beacon(program.display(), &format!("f{number}"))).collect();
    // Everything else is as a user would leave it, so the program is traced too.
    let defaults = format!("Signals:\n  Beacon: {{Functions: [{}]}}", beacons.join(", "));
    assert!(fleet.push(&defaults).iter().all(|status| status["state"] == "attached"));
    (fleet, program)
}

fn megabytes(agent: &Daemon) -> f64 {
    agent.kilobytes("VmRSS") as f64 * 1024.0 / 1e6
}

pub fn idle() {
    let scratch = Scratch::new();
    let _processes: Vec<_> =
        (0..1000).map(|_| Daemon::start(Command::new("sleep").arg("600"), &scratch.path("log"))).collect();
    let (fleet, _) = watched_fleet();
    let agent = fleet.agent.as_ref().unwrap();
    sleep(SETTLING_TIME);
    let before = agent.cpu_time();
    sleep(IDLE_TIME);
    let share = 100.0 * (agent.cpu_time() - before).div_duration_f64(IDLE_TIME);
    row(
        "Agent CPU when idle, in % of a core, 1,000 processes",
        &format!("{share:.3}"),
        "at most 0.1",
        share <= 0.1,
    );
    row(
        "Agent RSS in MB, 100 beacons, idle",
        &format!("{:.1}", megabytes(agent)),
        "at most 20",
        megabytes(agent) <= 20.0,
    );
}

/// Every beacon makes events as fast as its token bucket allows.
pub fn memory() {
    let minutes: u32 =
        std::env::var("EXECPROOF_BENCH_MINUTES").map_or(30, |minutes| minutes.parse().unwrap());
    let (fleet, program) = watched_fleet();
    let agent = fleet.agent.as_ref().unwrap();
    Command::new(&program).args(["2000", "0"]).succeed();
    let _load =
        Daemon::start(Command::new(&program).args(["1000000000", "20000"]), &fleet.scratch.path("load.log"));
    let sample = |_| {
        sleep(SAMPLE_EVERY);
        megabytes(agent)
    };
    let samples: Vec<f64> = (0..minutes * 6).map(sample).collect();
    let peak = samples.iter().copied().fold(0.0, f64::max);
    row(
        "Agent RSS in MB, 100 beacons, under load",
        &format!("{peak:.1} at most"),
        "at most 30",
        peak <= 30.0,
    );
    let thirds: Vec<f64> =
        samples.chunks(samples.len() / 3).map(|third| Samples(third.to_vec()).median()).collect();
    let result = format!(
        "{:.1}, {:.1}, {:.1}; {} attestations",
        thirds[0],
        thirds[1],
        thirds[2],
        fleet.evidence().0.len()
    );
    row(
        &format!("The same in each third of {minutes} minutes"),
        &result,
        "flat (last two within 2%)",
        thirds[2] <= thirds[1] * 1.02,
    );
}
