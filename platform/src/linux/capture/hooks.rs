//! The eBPF side of captures. The layouts here mirror `bpf/capture.h`.

use std::error::Error;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use aya::maps::{Array, HashMap, MapData, PerCpuArray, RingBuf};
use aya::programs::perf_event::{
    PerfEventConfig, PerfEventLink, PerfEventScope, SamplePolicy, SoftwareEvent,
};
use aya::programs::raw_trace_point::RawTracePointLink;
use aya::programs::{PerfEvent, ProgramError, RawTracePoint, RawTracePointRunOptions, TestRun};
use aya::{Ebpf, Pod};
use execproof_evidence::execution::Family;

use super::allowance::Allowance;
use super::syscalls::{self, FILESYSTEM, MAX_SYSCALLS, NETWORK, PROCESS};
use crate::linux::kernel::{Scope, plain_data, take_map};

pub(super) type Fallible<T = ()> = Result<T, Box<dyn Error>>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(C)]
struct Setup {
    wanted: u32,
    any_image: u32,
    pid_level: u32,
    registers: [u32; 5],
    family_of: [u8; MAX_SYSCALLS],
}

#[derive(Debug, Clone, Copy)]
#[repr(C)]
struct Target {
    number: u32,
    families: u32,
}

plain_data!(Setup, Target);

/// A user stack, running function first. Its addresses never leave the agent.
#[derive(Debug)]
pub(super) struct Stack {
    pub target: u32,
    pub pid: u32,
    pub at: Duration,
    pub addresses: Vec<u64>,
}

/// What is attached while any capture runs.
struct Attached {
    syscalls: Option<RawTracePointLink>,
    _scheduler: [RawTracePointLink; 2],
    _samplers: Vec<PerfEventLink>,
}

pub(super) struct Hooks {
    programs: Arc<Mutex<Ebpf>>,
    frequency: u64,
    setup: Setup,
    setup_map: Array<MapData, Setup>,
    targets: HashMap<MapData, u64, Target>,
    members: HashMap<MapData, u64, u64>,
    samples: RingBuf<MapData>,
    syscall_count: PerCpuArray<MapData, u64>,
    /// Each CPU's count when it was last read.
    charged: Vec<u64>,
    /// `None` if the hook on system calls may cost what it will.
    allowance: Option<Allowance>,
    attached: Option<Attached>,
}

impl Hooks {
    /// Loads the programs and attaches none. `frequency` is in samples per second of CPU time.
    pub(super) fn load(
        shared: Arc<Mutex<Ebpf>>,
        frequency: u64,
        allowance: Option<Allowance>,
    ) -> Fallible<Self> {
        let mut programs = lock(&shared);
        for name in ["capture_syscall", "capture_forked", "capture_executed", "capture_bind"] {
            tracepoint(&mut programs, name)?.load()?;
        }
        sampler(&mut programs)?.load()?;
        let pid_level = bind(&mut programs, 0, 0)?;
        Ok(Self {
            frequency,
            setup: Setup {
                wanted: 0,
                any_image: 0,
                pid_level,
                registers: syscalls::REGISTERS,
                family_of: syscalls::table(),
            },
            setup_map: take_map(&mut programs, "capture_setup")?,
            targets: take_map(&mut programs, "targets")?,
            members: take_map(&mut programs, "members")?,
            samples: take_map(&mut programs, "samples")?,
            syscall_count: take_map(&mut programs, "syscall_count")?,
            charged: Vec::new(),
            allowance,
            attached: None,
            programs: shared.clone(),
        })
    }

    /// Keep `program` open until the target is removed, so that no other inode gets its address.
    pub(super) fn add_program(&mut self, number: u32, program: &File) -> Fallible {
        bind(&mut lock(&self.programs), program.as_raw_fd().cast_unsigned(), number).map(drop)
    }

    pub(super) fn add_image(&mut self, number: u32, scope: Scope) -> Fallible {
        Ok(self.targets.insert(scope.0, Target { number, families: 0 }, 0)?)
    }

    /// Ends a target, and gives the families that it showed.
    pub(super) fn remove(&mut self, number: u32) -> Fallible<impl Iterator<Item = Family> + use<>> {
        let (key, target) = self
            .targets
            .iter()
            .flatten()
            .find(|(_, target)| target.number == number)
            .ok_or("a target has vanished")?;
        self.targets.remove(&key)?;
        let families =
            [(FILESYSTEM, Family::Filesystem), (NETWORK, Family::Network), (PROCESS, Family::Process)];
        Ok(families
            .into_iter()
            .filter(move |&(bit, _)| target.families & u32::from(bit) != 0)
            .map(|(_, family)| family))
    }

    /// Has just those hooks attached that the targets still need. Gives the targets that have a family
    /// left to show while the hook on system calls is off for its cost.
    pub(super) fn adjust(&mut self, now: Duration) -> Fallible<Vec<u32>> {
        let counts = self.syscall_count.get(&0, 0)?.to_vec();
        let before = std::mem::replace(&mut self.charged, counts);
        let calls = self
            .charged
            .iter()
            .zip(before.into_iter().chain(std::iter::repeat(0)))
            .map(|(count, before)| count - before);
        let permitted =
            self.allowance.as_mut().is_none_or(|allowance| allowance.permits(calls.max().unwrap_or(0), now));
        let targets: Vec<(u64, Target)> = self.targets.iter().collect::<Result<_, _>>()?;
        let wanted = targets.iter().fold(0, |wanted, (_, target)| wanted | !target.families)
            & u32::from(FILESYSTEM | NETWORK | PROCESS);
        // Kernel addresses have the top bit set, and scopes do not.
        let setup =
            Setup { wanted, any_image: targets.iter().any(|(key, _)| key >> 63 == 0).into(), ..self.setup };
        if std::mem::replace(&mut self.setup, setup) != setup {
            self.setup_map.set(0, setup, 0)?;
        }
        if targets.is_empty() {
            self.attached = None;
            // The schedule spaces captures out, so the next need not begin blind.
            self.allowance = self.allowance.take().map(|_| Allowance::default());
            let members: Vec<u64> = self.members.keys().flatten().collect();
            members.iter().try_for_each(|process| self.members.remove(process))?;
            return Ok(Vec::new());
        }
        let attached = match &mut self.attached {
            Some(attached) => attached,
            none => none.insert(Attached {
                syscalls: None,
                _scheduler: [
                    attach(&self.programs, "capture_forked", "sched_process_fork")?,
                    attach(&self.programs, "capture_executed", "sched_process_exec")?,
                ],
                _samplers: attach_samplers(&self.programs, self.frequency)?,
            }),
        };
        // This one slows every process on the host, and the scheduler's hooks can see the third family.
        let by_syscall = u32::from(FILESYSTEM | NETWORK);
        match (permitted && wanted & by_syscall != 0, &attached.syscalls) {
            (true, None) => attached.syscalls = Some(attach(&self.programs, "capture_syscall", "sys_enter")?),
            (false, _) => attached.syscalls = None,
            (true, Some(_)) => {}
        }
        let unwatched = targets.iter().filter(|(_, target)| !permitted && !target.families & by_syscall != 0);
        Ok(unwatched.map(|(_, target)| target.number).collect())
    }

    pub(super) fn take_stacks(&mut self) -> Vec<Stack> {
        let parse = |record: &[u8]| {
            let mut words = record.as_chunks().0.iter().copied().map(u64::from_le_bytes);
            let (ids, at) = (words.next()?, Duration::from_nanos(words.next()?));
            Some(Stack { target: ids as u32, pid: (ids >> 32) as u32, at, addresses: words.collect() })
        };
        std::iter::from_fn(|| self.samples.next().map(|record| parse(&record)))
            .take(1 << 16)
            .flatten()
            .collect()
    }
}

fn lock(programs: &Mutex<Ebpf>) -> MutexGuard<'_, Ebpf> {
    programs.lock().unwrap_or_else(PoisonError::into_inner)
}

fn tracepoint<'a>(programs: &'a mut Ebpf, name: &str) -> Fallible<&'a mut RawTracePoint> {
    Ok(programs.program_mut(name).ok_or_else(|| format!("no program {name:?}"))?.try_into()?)
}

fn sampler(programs: &mut Ebpf) -> Fallible<&mut PerfEvent> {
    Ok(programs.program_mut("capture_sample").ok_or("no program \"capture_sample\"")?.try_into()?)
}

/// With number 0 it binds nothing. Returns how deep our PID namespace is.
fn bind(programs: &mut Ebpf, descriptor: u32, number: u32) -> Fallible<u32> {
    let mut options = RawTracePointRunOptions::default();
    (options.args[0], options.args[1]) = (descriptor.into(), number.into());
    let level = tracepoint(programs, "capture_bind")?.test_run(options)?.return_value;
    Ok(Some(level).filter(|&level| level != u32::MAX).ok_or("the kernel has no room for another capture")?)
}

fn attach(programs: &Mutex<Ebpf>, name: &str, at: &str) -> Fallible<RawTracePointLink> {
    let mut programs = lock(programs);
    let program = tracepoint(&mut programs, name)?;
    let link = program.attach(at)?;
    Ok(program.take_link(link)?)
}

fn attach_samplers(programs: &Mutex<Ebpf>, frequency: u64) -> Fallible<Vec<PerfEventLink>> {
    let mut programs = lock(programs);
    let program = sampler(&mut programs)?;
    let attach = |cpu| {
        let clock = PerfEventConfig::Software(SoftwareEvent::CpuClock);
        let link = program.attach(
            clock,
            PerfEventScope::AllProcessesOneCpu { cpu },
            SamplePolicy::Period(1_000_000_000 / frequency),
            false,
        )?;
        program.take_link(link)
    };
    Ok(aya::util::online_cpus()
        .map_err(|(_, error)| error)?
        .into_iter()
        .map(attach)
        .collect::<Result<_, ProgramError>>()?)
}
