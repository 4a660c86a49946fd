//! How long probes take to go on and come off.

use std::process::Command;
use std::time::Instant;

use execproof_integration::*;

use crate::figures::{Samples, row};
use crate::subject;

const FUNCTIONS: usize = 1000;

fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

/// From the start of `config push --wait` to its end, while the program runs.
pub fn attach() {
    let fleet = Fleet::start();
    let program = subject::many_functions(&fleet.scratch, FUNCTIONS);
    let _running = Daemon::start(Command::new(&program).args(["1000", "900000"]), &fleet.scratch.path("log"));
    let beacons: Vec<_> =
        (0..FUNCTIONS).map(|number| subject::budget_beacon(&program, &format!("f{number}"))).collect();
    let (mut on, mut off) = (Samples::default(), Samples::default());
    for _ in 0..7 {
        for (samples, beacons) in [(&mut on, &beacons[..]), (&mut off, &[])] {
            let mut push = fleet.push_command(&config("Enabled: true", beacons));
            samples.0.push(seconds(|| drop(push.succeed())));
            assert_eq!(fleet.agent.as_ref().unwrap().probes(), beacons.len());
        }
    }
    row("Seconds to attach 1,000 functions of one binary", &on.spread(2), "at most 2", on.median() <= 2.0);
    row("Seconds to detach them", &off.spread(2), "at most 2", off.median() <= 2.0);
}

pub fn observe() {
    let scratch = Scratch::new();
    let program = scratch.caller("caller", 0);
    let (mut ours, mut theirs) = (Samples::default(), Samples::default());
    for round in 0..11 {
        let out = scratch.path(&format!("out{round}"));
        let mut observe = execproof();
        observe.args(["observe", "--symbol", "beacon", "--out"]).arg(&out).arg("--").arg(&program).arg("1");
        ours.0.push(seconds(|| drop(observe.succeed())));
        assert_eq!(read_folder(&out).hits(), 1);
        let mut bpftrace = Command::new("bpftrace");
        bpftrace.args([
            "-e",
            &format!("uprobe:{}:beacon {{ @ = count(); }}", program.display()),
            "-c",
            &format!("{} 1", program.display()),
        ]);
        theirs.0.push(seconds(|| assert!(bpftrace.succeed().contains("@: 1"))));
    }
    let ratio = ours.with(&theirs, |ours, theirs| ours / theirs);
    let result =
        format!("{}; ours {:.2} s, bpftrace {:.2} s", ratio.spread(2), ours.median(), theirs.median());
    row("`observe` around one call, over `bpftrace -c`", &result, "below 1", ratio.median() < 1.0);
}
