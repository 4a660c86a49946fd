//! The benchmarks behind `scripts/bench`. Each prints its rows of one table as it finishes.

#![allow(clippy::unwrap_used)]

mod agent;
mod budget;
mod bundle;
mod calls;
mod console;
mod deployment;
mod evaluate;
mod figures;
mod fleet;
mod graph;
mod ingest;
mod nginx;
mod queries;
mod start;
mod subject;

use std::process::ExitCode;

const BENCHMARKS: [(&str, fn()); 15] = [
    ("calls", calls::run),
    ("budget", budget::run),
    ("nginx", nginx::run),
    ("capture", nginx::capture),
    ("idle", agent::idle),
    ("attach", start::attach),
    ("observe", start::observe),
    ("bundle", bundle::run),
    ("graph", graph::run),
    ("evaluate", evaluate::run),
    ("fleet", fleet::run),
    ("ingest", ingest::run),
    ("queries", queries::run),
    ("console", console::run),
    ("memory", agent::memory),
];

fn main() -> ExitCode {
    let chosen: Vec<String> = std::env::args().skip(1).collect();
    let names = BENCHMARKS.map(|(name, _)| name);
    if let Some(unknown) = chosen.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("no benchmark {unknown:?}; there are: {}", names.join(", "));
        return ExitCode::from(2);
    }
    println!("| Measure | Result | Target | Met |\n|---|---|---|---|");
    for (_, run) in
        BENCHMARKS.iter().filter(|(name, _)| chosen.is_empty() || chosen.iter().any(|one| one == name))
    {
        run();
    }
    ExitCode::SUCCESS
}
