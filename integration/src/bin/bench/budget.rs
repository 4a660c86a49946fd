//! How much a beacon in budget mode slows a workload that never rests.

use std::process::Command;

use execproof_integration::*;

use crate::figures::{Samples, remark, row};
use crate::subject;

const SECONDS: u32 = 30;
/// What the default budget earns in a second.
const INCOME_NS: f64 = 6e6;

#[derive(Clone, Copy)]
enum Load {
    CallsPerSecond(usize),
    /// The worst case: nine tenths of the rate at which the probe would be rationed.
    Brink,
    TightLoop,
}

pub fn run() {
    let cores = std::thread::available_parallelism().unwrap().get();
    measure(None, Load::TightLoop, 1);
    for threads in [1, cores] {
        // The function with nothing emulated is the dear one.
        for load in [Load::CallsPerSecond(100), Load::Brink, Load::CallsPerSecond(10_000), Load::TightLoop] {
            measure(Some("leaf"), load, threads);
        }
        for load in [Load::Brink, Load::TightLoop] {
            measure(Some("ordinary"), load, threads);
        }
    }
}

/// With no function, nothing is probed, which shows the method's own error.
fn measure(function: Option<&str>, load: Load, threads: usize) {
    let mut fleet = Fleet::start();
    let (probed, twin) =
        (subject::library(&fleet.scratch, "probed.so"), subject::library(&fleet.scratch, "twin.so"));
    let beacons: Vec<_> = function.iter().map(|function| subject::budget_beacon(&probed, function)).collect();
    let statuses = fleet.push(&config("Enabled: true", &beacons));
    let cost_ns = statuses.first().map_or(0.0, |status| status["probes"][0]["cost_ns"].as_f64().unwrap());
    let rate = match load {
        Load::CallsPerSecond(rate) => rate,
        Load::Brink => (0.9 * INCOME_NS / cost_ns) as usize / threads,
        Load::TightLoop => 0,
    };
    let mut meter = Command::new(subject::meter(&fleet.scratch));
    meter
        .arg("slowdown")
        .args([&probed, &twin])
        .arg(function.unwrap_or("leaf"))
        .args([rate, threads, SECONDS as usize].map(|number| number.to_string()));

    let agent_before = fleet.agent.as_ref().unwrap().cpu_time();
    let printed = meter.succeed();
    let agent =
        (fleet.agent.as_ref().unwrap().cpu_time() - agent_before).as_secs_f64() * 100.0 / f64::from(SECONDS);
    let slowdown_in = |line: &str| {
        let numbers: Vec<f64> = line.split(' ').map(|number| number.parse().unwrap()).collect();
        100.0 * (1.0 - (numbers[0] / numbers[1]) / (numbers[2] / numbers[3]))
    };
    let slowdown: Samples = printed.lines().map(slowdown_in).collect();
    let Some(function) = function else {
        return remark(
            "Slowdown in %, tight loop with no probe (the method's error)",
            &slowdown.mean_and_error(),
        );
    };

    let (hits, exact) = fleet.final_evidence().count();
    let probe_time = hits as f64 * cost_ns / 1e7 / f64::from(SECONDS) / threads as f64;
    // A probe that stays on costs the same in each second, so the median can leave out the machine's stalls.
    let (typical, measured) = if exact {
        (slowdown.median(), slowdown.spread(2))
    } else {
        (slowdown.mean(), slowdown.mean_and_error())
    };
    let load = if rate == 0 { "tight loop".to_owned() } else { format!("{rate} calls/s") };
    let kind = if function == "leaf" { "stepped" } else { "emulated" };
    row(
        &format!(
            "Slowdown in % in budget mode: {load}, {kind}, {threads} {}",
            if threads == 1 { "thread" } else { "threads" }
        ),
        &format!(
            "{measured}; hits × cost {probe_time:.2}; agent {agent:.2}; {}",
            if exact { "exact" } else { "rationed" }
        ),
        "at most 1",
        typical <= 1.0 && probe_time <= 1.0,
    );
}
