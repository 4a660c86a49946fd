//! What one call costs under our probe, bpftrace's, an empty one and none, all set at once on copies of one file.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use execproof_evidence::beacon::function::Function;
use execproof_integration::*;
use execproof_platform::symbols::{Surroundings, resolve};
use rustix::process::Signal;

use crate::figures::{Samples, remark, row};
use crate::subject;

const ROUNDS: u64 = 31;
const CALLS: u64 = 20_000;
const FUNCTIONS: [&str; 2] = ["ordinary", "leaf"];

pub fn run() {
    let mut fleet = Fleet::start();
    let meter = subject::meter(&fleet.scratch);
    let copies =
        ["none.so", "empty.so", "ours.so", "bpftrace.so"].map(|name| subject::library(&fleet.scratch, name));
    let [_, empty, ours, theirs] = &copies;
    let _empty_probes = FUNCTIONS
        .map(|function| execproof_platform::empty_probe(empty, chosen_offset(empty, function)).unwrap());
    fleet.push(&config("Enabled: true", &FUNCTIONS.map(|function| beacon(ours.display(), function))));
    let mut bpftrace = start_bpftrace(&fleet.scratch, theirs);

    for function in FUNCTIONS {
        let mut samples: [Samples; 4] = Default::default();
        for _ in 0..ROUNDS {
            let printed =
                Command::new(&meter).args(["calls", function, &CALLS.to_string()]).args(&copies).succeed();
            samples
                .iter_mut()
                .zip(printed.lines())
                .for_each(|(samples, line)| samples.0.push(line.parse().unwrap()));
        }
        let [none, probed @ ..] = samples;
        let [empty, ours, theirs] = probed.map(|probed| probed.with(&none, |probed, none| probed - none));
        let (against_bpftrace, against_empty) =
            (ours.with(&theirs, |a, b| a / b), ours.with(&empty, |a, b| a / b));
        let costs = format!(
            "ours {}, bpftrace {}, empty probe {}; no probe takes {:.1}",
            ours.spread(0),
            theirs.spread(0),
            empty.spread(0),
            none.median()
        );
        if function == "ordinary" {
            remark("Added ns per call, function with a `push` or `call`", &costs);
            row(
                "Ours over bpftrace's `count()`",
                &against_bpftrace.spread(3),
                "at most 0.1",
                against_bpftrace.median() <= 0.1,
            );
            row(
                "Ours over the empty probe",
                &against_empty.spread(3),
                "at most 1.15",
                against_empty.median() <= 1.15,
            );
        } else {
            remark("Added ns per call, function with nothing emulated", &costs);
            row(
                "Ours over bpftrace's `count()`",
                &against_bpftrace.spread(3),
                "at most 1",
                against_bpftrace.median() <= 1.0,
            );
        }
    }

    // A probe that missed calls would have looked cheap.
    bpftrace.signal(Signal::INT);
    bpftrace.wait();
    let evidence = fleet.final_evidence();
    for function in FUNCTIONS {
        assert_eq!(evidence.of_function(function).count(), (ROUNDS * CALLS, true));
        assert!(bpftrace.log().contains(&format!("@{function}: {}", ROUNDS * CALLS)), "{}", bpftrace.log());
    }
}

fn chosen_offset(file: &Path, function: &str) -> u64 {
    let functions = [Function::symbol(function).unwrap()];
    resolve(&File::open(file).unwrap(), &Surroundings::default(), &functions)
        .unwrap()
        .remove(0)
        .unwrap()
        .sites[0]
        .offset
}

fn start_bpftrace(scratch: &Scratch, library: &Path) -> Daemon {
    let program = FUNCTIONS
        .map(|function| format!("uprobe:{}:{function} {{ @{function} = count(); }} ", library.display()))
        .concat();
    let bpftrace =
        Daemon::start(Command::new("bpftrace").args(["-e", &program]), &scratch.path("bpftrace.log"));
    wait_for("bpftrace to attach", || {
        // It has a perf event for each CPU's output, and then one for each probe. Old versions make no links.
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", bpftrace.id())).unwrap().flatten();
        let events = descriptors.filter(|entry| {
            entry.path().read_link().is_ok_and(|link| link.ends_with("anon_inode:[perf_event]"))
        });
        let expected = std::thread::available_parallelism().unwrap().get() + FUNCTIONS.len();
        if bpftrace.probes() == FUNCTIONS.len() || events.count() >= expected {
            Ok(())
        } else {
            Err(bpftrace.log())
        }
    });
    bpftrace
}
