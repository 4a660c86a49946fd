//! What a probed call costs on this host. Stepping costs several times more in a VM than on bare
//! metal, so it is measured, on two functions of our own program.

#![allow(unsafe_code)]

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use super::kernel::{Cookie, Kernel, ProbeId};
use super::links::{self, Breakpoints};
use crate::Placement;
use crate::symbols::{Cost, Site};

const ROUNDS: usize = 5;
const CALLS_IN_A_ROUND: u32 = 32;
/// A call that comes after a pause finds the caches cold, and costs up to several times more. What matters
/// is the cost at the rate where the budget begins to bind, which has pauses of about this many calls.
const PAUSE_IN_CALLS: u32 = 400;
const LONGEST_PAUSE: Duration = Duration::from_millis(5);
const PAUSED_ROUNDS: usize = 9;

#[cfg(target_arch = "x86_64")]
std::arch::global_asm!(
    ".pushsection .text.execproof_cost, \"ax\"",
    ".globl execproof_emulated, execproof_stepped",
    ".hidden execproof_emulated, execproof_stepped",
    "execproof_emulated: push rbx; pop rbx; ret",
    "execproof_stepped: mov eax, edi; ret",
    ".popsection",
);

#[cfg(target_arch = "aarch64")]
std::arch::global_asm!(
    ".pushsection .text.execproof_cost, \"ax\"",
    ".balign 4",
    ".globl execproof_emulated, execproof_stepped",
    ".hidden execproof_emulated, execproof_stepped",
    "execproof_emulated: b 1f",
    "1: ret",
    "execproof_stepped: mov x0, x0",
    "ret",
    ".popsection",
);

// SAFETY: both are defined above, and only return.
unsafe extern "C" {
    safe fn execproof_emulated();
    safe fn execproof_stepped();
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Costs {
    pub emulated: Duration,
    pub stepped: Duration,
}

impl Default for Costs {
    /// What a slow virtual machine takes, for when nothing was measured.
    fn default() -> Self {
        Self { emulated: Duration::from_micros(3), stepped: Duration::from_micros(30) }
    }
}

impl Costs {
    pub(super) fn measure(kernel: &mut Kernel) -> Self {
        let measured = Self::try_measure(kernel);
        measured
            .inspect_err(
                |error| tracing::warn!(%error, "cannot measure the cost of a probe; assuming a slow host"),
            )
            .unwrap_or_default()
    }

    /// The cost of the dearest site, since calls may all go through that one.
    pub(super) fn of(&self, sites: &[Site], placement: Placement) -> Duration {
        let at_chosen_place =
            |site: &Site| placement == Placement::Cheapest || site.offset == site.entry_offset;
        if sites.iter().all(|site| site.cost == Cost::Emulated && at_chosen_place(site)) {
            self.emulated
        } else {
            self.stepped
        }
    }

    pub(super) fn try_measure(kernel: &mut Kernel) -> io::Result<Self> {
        let functions: [extern "C" fn(); 2] = [execproof_emulated, execproof_stepped];
        let maps = std::fs::read_to_string("/proc/self/maps")?;
        let offsets: Option<Vec<u64>> =
            functions.iter().map(|&function| file_offset(&maps, function as usize as u64)).collect();
        let offsets =
            offsets.ok_or_else(|| io::Error::other("our own code is missing from /proc/self/maps"))?;
        // No probe has this id, so these hits are nobody's evidence.
        let cookie = Cookie { probe: ProbeId(0), bucket: ProbeId(0), by_container: false, alarm_every: None };
        let probe = Breakpoints::set(
            kernel,
            Path::new("/proc/self/exe"),
            &offsets,
            cookie,
            Some(std::process::id()),
        )?;
        let [emulated, stepped] = functions.map(|function| {
            let warm = median_cost::<ROUNDS>(function, CALLS_IN_A_ROUND, Duration::ZERO);
            warm.max(median_cost::<PAUSED_ROUNDS>(function, 1, LONGEST_PAUSE.min(warm * PAUSE_IN_CALLS)))
        });
        links::close(vec![probe], || {});
        kernel
            .free(|cell| cell.probe == cookie.probe, |bucket| bucket.probe == cookie.bucket)
            .map_err(io::Error::other)?;
        Ok(Self { emulated, stepped })
    }
}

fn median_cost<const SAMPLES: usize>(function: extern "C" fn(), calls: u32, pause: Duration) -> Duration {
    let mut samples: [Duration; SAMPLES] = std::array::from_fn(|_| {
        std::thread::sleep(pause);
        let started = Instant::now();
        (0..calls).for_each(|_| std::hint::black_box(function)());
        started.elapsed() / calls
    });
    samples.sort();
    samples[SAMPLES / 2]
}

fn file_offset(maps: &str, address: u64) -> Option<u64> {
    maps.lines().find_map(|line| {
        let mut numbers = line
            .split([' ', '-'])
            .take(2)
            .chain(line.split(' ').nth(2))
            .map(|hex| u64::from_str_radix(hex, 16).ok());
        let (start, end, offset) = (numbers.next()??, numbers.next()??, numbers.next()??);
        (start..end).contains(&address).then(|| address - start + offset)
    })
}
