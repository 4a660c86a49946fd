//! What `execproof doctor` tries on Windows.

use std::hint::black_box;
use std::time::{Duration, Instant};

use super::host;
use super::session::{self, Etw};
use crate::Check;
use crate::etw::decode::What;
use crate::etw::live::{Needs, Queue, SILENT, Session};

const PATIENCE: Duration = Duration::from_secs(5);
const FIX_ETW: &str = "use Windows 10, Server 2016 or later, outside a container; Wine has no ETW";

pub fn checkup() -> Vec<Check> {
    if let Err(why) = host::enable_profiling() {
        return vec![Check::missing("privileges", why).with_fix(host::ELEVATE)];
    }
    let mut checks = vec![Check::works("privileges", "this process may profile the system")];
    session::reclaim_leftovers();
    session::end_with_console();
    match listen() {
        Err(why) => checks.push(Check::missing("ETW", why).with_fix(FIX_ETW)),
        Ok([false, ..]) => checks.push(Check::missing("ETW", SILENT).with_fix(FIX_ETW)),
        Ok([true, images, samples, stacks]) => checks.extend([
            Check::works("ETW", "our own test event came out of a session"),
            if images {
                Check::works("images", "the session tells what each process has loaded")
            } else {
                Check::missing("images", "the session does not tell what is loaded").with_fix(FIX_ETW)
            },
            match (samples, stacks) {
                (true, true) => Check::works("CPU sampling", "samples come with their stacks"),
                (true, false) => Check::limited("CPU sampling", "samples have no stacks, so traces name no callers"),
                _ => Check::limited("CPU sampling", "no sample came, so only provider events and loads can be watched")
                    .with_fix("in a virtual machine, have the hypervisor give it a profiling timer"),
            },
            Check::limited("functions", "ETW cannot trap a call, so a short function may never be seen")
                .with_fix("watch one that uses some CPU time, or have the program write an event and watch etw:PROVIDER/EVENT"),
        ]),
    }
    checks
}

/// Whether a test event, an image, a sample and a stack have come.
fn listen() -> Result<[bool; 4], String> {
    let (queue, started, mut seen) = (Queue::default(), Instant::now(), [false; 4]);
    let mut session = Etw::open(&queue)?;
    session.configure(&Needs { samples: true, details: true, ..Needs::default() })?;
    while seen.contains(&false) && started.elapsed() < PATIENCE {
        // Samples of an idle processor are left out.
        let spun = Instant::now();
        while black_box(spun.elapsed()) < Duration::from_millis(200) {}
        session.test();
        for event in queue.take().0 {
            match event.what {
                What::Loaded { .. } => seen[1] = true,
                What::Sample { .. } => seen[2] = true,
                What::Stack { .. } => seen[3] = true,
                other => seen[0] |= session.is_test(&other),
            }
        }
    }
    Ok(seen)
}
