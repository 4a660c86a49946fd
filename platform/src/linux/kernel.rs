//! The loaded eBPF programs and their maps. The layouts here mirror `bpf/beacon.bpf.c`.

use std::error::Error;
use std::ffi::CStr;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use aya::maps::{Array, HashMap, Map, MapData, MapError, PerCpuHashMap, PerCpuValues, RingBuf};
use aya::programs::{RawTracePoint, UProbe};
use aya::{Ebpf, EbpfLoader, Pod};
use execproof_evidence::beacon::batch::TracedEvent;

use super::multi::MultiProgram;
use super::worker::is_readable;
use crate::{Audience, StartError};

const OBJECT: &[u8] = aya::include_bytes_aligned!("bpf/beacon.bpf.o");
/// Threads that an observed command may have at once.
const MAX_FAMILY: u32 = 65_536;
/// Records taken from a ring in one go, so that a flood cannot keep the reader from its other work.
const MAX_DRAIN: usize = 16_384;

/// Whose hits a cell counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub(super) struct Scope(pub u64);

impl Scope {
    pub(super) const ANYONE: Self = Self(0);
    const BYSTANDER: Self = Self(u64::MAX);
    /// Above every cgroup id. All other scopes are the ids of cgroups whose image is not known yet.
    const FIRST_IMAGE: u64 = 1 << 62;

    pub(super) fn image(number: u64) -> Self {
        Self(Self::FIRST_IMAGE + number)
    }

    pub(super) fn is_cgroup(self) -> bool {
        (1..Self::FIRST_IMAGE).contains(&self.0)
    }
}

/// Names one probe in the kernel. Numbers are not used twice, so a late event cannot be mistaken.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub(super) struct ProbeId(pub u64);

/// What the program learns about the probe that fired.
#[derive(Debug, Clone, Copy)]
pub(super) struct Cookie {
    pub probe: ProbeId,
    /// Probes in copies of one file share a token bucket, named after the first of them.
    pub bucket: ProbeId,
    pub by_container: bool,
    /// Asks for an alarm after about this many calls on one CPU.
    pub alarm_every: Option<u32>,
}

impl Cookie {
    pub(super) const MAX_ID: u64 = (1 << 28) - 1;

    pub(super) fn bits(self) -> u64 {
        let alarm = self.alarm_every.map_or(0, |calls| calls.clamp(2, 1 << 16).next_power_of_two().ilog2());
        self.probe.0 | self.bucket.0 << 28 | u64::from(alarm) << 56 | u64::from(self.by_container) << 61
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[repr(C)]
pub(super) struct CellKey {
    pub scope: Scope,
    pub probe: ProbeId,
}

/// Running totals. The 32-bit ones wrap.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub(super) struct Cell {
    pub unadmitted: u64,
    pub lost: u32,
    pub calls: u32,
    /// The probe's own note, which no sum includes.
    refused_in: u64,
}

#[derive(Debug, Clone, Copy, Default)]
#[repr(C)]
struct Settings {
    token_interval_ns: u64,
    burst_ns: u64,
    launcher_namespace_device: u64,
    launcher_namespace_inode: u64,
    launcher_thread: u64,
}

#[derive(Debug, Clone, Copy)]
#[repr(C)]
struct CgroupState {
    scope: Scope,
    removed: u64,
}

/// What the kernel wakes us for.
#[derive(Debug)]
pub(super) enum Notice {
    /// A probe in budget mode has had some more calls.
    Alarm(CellKey),
    /// A cgroup's first hit, with its path from the root down; empty if that is too deep to send.
    CgroupSeen(Scope, Vec<String>),
    CgroupRemoved(Scope),
}

impl Notice {
    fn parse(record: &[u8]) -> Option<Self> {
        const NAME_BYTES: usize = 128;
        let word = |index: usize| record.as_chunks().0.get(index).copied().map(u64::from_ne_bytes);
        match word(0)? {
            1 => Some(Self::Alarm(CellKey { scope: Scope(word(1)?), probe: ProbeId(word(2)?) })),
            2 => {
                let names =
                    record.get(32..)?.as_chunks::<NAME_BYTES>().0.get(..usize::try_from(word(3)?).ok()?);
                let text = |name: &[u8; NAME_BYTES]| {
                    CStr::from_bytes_until_nul(name).unwrap_or_default().to_string_lossy().into_owned()
                };
                Some(Self::CgroupSeen(
                    Scope(word(1)?),
                    names.unwrap_or_default().iter().rev().map(text).collect(),
                ))
            }
            3 => Some(Self::CgroupRemoved(Scope(word(1)?))),
            _ => None,
        }
    }
}

macro_rules! plain_data {
    ($($name:ty),*) => {$(
        // SAFETY: `repr(C)` integers with no padding, so every bit pattern is a value.
        #[allow(unsafe_code)]
        unsafe impl Pod for $name {}
    )*};
}
pub(super) use plain_data;
plain_data!(CellKey, Cell, CgroupState, Settings);

pub(super) enum BeaconProgram<'a> {
    Multi(&'a MultiProgram),
    /// The programs, of which `beacon` has been loaded for perf events.
    Perf(MutexGuard<'a, Ebpf>),
}

pub(super) struct Kernel {
    /// Shared with the capture thread.
    programs: Arc<Mutex<Ebpf>>,
    multi: Option<MultiProgram>,
    settings: Array<MapData, Settings>,
    uncounted: Array<MapData, u64>,
    cells: PerCpuHashMap<MapData, CellKey, Cell>,
    buckets: HashMap<MapData, CellKey, u64>,
    cgroups: HashMap<MapData, u64, CgroupState>,
    events: RingBuf<MapData>,
    notices: RingBuf<MapData>,
}

impl Kernel {
    pub(super) fn load(audience: Audience) -> Result<Self, StartError> {
        Self::try_load(audience).map_err(|error| StartError::Failed {
            step: "load the eBPF programs, which need Linux 5.15 or later with BTF",
            cause: describe(&*error),
        })
    }

    fn try_load(audience: Audience) -> Result<Self, Box<dyn Error>> {
        let family_only = u32::from(audience == Audience::Launched);
        let use_cgroup_v1 = u32::from(pids_controller_is_v1());
        let mut programs = EbpfLoader::new()
            .override_global("family_only", &family_only, true)
            .override_global("use_cgroup_v1", &use_cgroup_v1, true)
            .map_max_entries("family", if audience == Audience::Launched { MAX_FAMILY } else { 1 })
            .load(OBJECT)?;
        let multi = MultiProgram::is_supported()
            .then(|| MultiProgram::load(OBJECT, "beacon", &programs))
            .transpose()?;
        if multi.is_none() {
            let beacon: &mut UProbe =
                programs.program_mut("beacon").ok_or("no program \"beacon\"")?.try_into()?;
            beacon.load()?;
        }
        if audience == Audience::Launched {
            hook(&mut programs, "family_exited", "sched_process_exit")?;
            hook(&mut programs, "family_executed", "sched_process_exec")?;
            hook(&mut programs, "family_forked", "sched_process_fork")?;
        } else {
            hook(&mut programs, "cgroup_removed", "cgroup_rmdir")?;
        }
        Ok(Self {
            settings: take_map(&mut programs, "settings")?,
            uncounted: take_map(&mut programs, "uncounted")?,
            cells: take_map(&mut programs, "cells")?,
            buckets: take_map(&mut programs, "buckets")?,
            cgroups: take_map(&mut programs, "cgroups")?,
            events: take_map(&mut programs, "events")?,
            notices: take_map(&mut programs, "notices")?,
            programs: Arc::new(Mutex::new(programs)),
            multi,
        })
    }

    pub(super) fn beacon_program(&self) -> BeaconProgram<'_> {
        match &self.multi {
            Some(program) => BeaconProgram::Multi(program),
            None => BeaconProgram::Perf(self.programs.lock().unwrap_or_else(PoisonError::into_inner)),
        }
    }

    pub(super) fn programs(&self) -> Arc<Mutex<Ebpf>> {
        self.programs.clone()
    }

    /// Readable when there is a notice, or the ring of events is filling up.
    pub(super) fn fds(&self) -> [BorrowedFd<'_>; 2] {
        [self.events.as_fd(), self.notices.as_fd()]
    }

    pub(super) fn has_notices(&self) -> bool {
        is_readable(self.notices.as_fd())
    }

    pub(super) fn take_notices(&mut self) -> Vec<Notice> {
        std::iter::from_fn(|| self.notices.next().map(|record| Notice::parse(&record)))
            .take(MAX_DRAIN)
            .flatten()
            .collect()
    }

    /// The map has them all, even if a notice was dropped.
    pub(super) fn removed_cgroups(&self) -> Vec<Scope> {
        self.cgroups
            .iter()
            .flatten()
            .filter(|(_, state)| state.removed != 0)
            .map(|(id, _)| Scope(id))
            .collect()
    }

    /// Has the kernel count a cgroup's further hits under its image.
    pub(super) fn name_cgroup(&mut self, cgroup: Scope, image: Scope) -> Result<(), MapError> {
        match self.cgroups.get(&cgroup.0, 0) {
            Ok(state) => self.cgroups.insert(cgroup.0, CgroupState { scope: image, ..state }, 0),
            Err(MapError::KeyNotFound) => Ok(()),
            Err(error) => Err(error),
        }
    }

    pub(super) fn forget_cgroup(&mut self, cgroup: Scope) {
        // It is absent if the map was full when the cgroup was first seen.
        let _ = self.cgroups.remove(&cgroup.0);
    }

    pub(super) fn set_rate(&mut self, burst: u32, per_second: u32) -> Result<(), MapError> {
        let interval = 1_000_000_000 / u64::from(per_second.max(1));
        let (rate, mut changed) = ((interval, interval * u64::from(burst.saturating_sub(1))), false);
        self.change_settings(|settings| {
            changed = (settings.token_interval_ns, settings.burst_ns) != rate;
            (settings.token_interval_ns, settings.burst_ns) = rate;
        })?;
        // A bucket that was emptied at the old rate could stay empty for minutes at the new.
        if changed { self.free(|_| false, |_| true) } else { Ok(()) }
    }

    /// Makes the children of `thread` the observed family; 0 is no thread.
    pub(super) fn set_launcher(&mut self, thread: u32) -> Result<(), Box<dyn Error>> {
        let namespace = std::fs::metadata("/proc/self/ns/pid")?;
        let (major, minor) = (rustix::fs::major(namespace.dev()), rustix::fs::minor(namespace.dev()));
        Ok(self.change_settings(|settings| {
            // The helper compares the kernel's own encoding of a device, which is not `stat`'s.
            settings.launcher_namespace_device = u64::from(major) << 20 | u64::from(minor);
            settings.launcher_namespace_inode = namespace.ino();
            settings.launcher_thread = thread.into();
        })?)
    }

    /// How often a hit could not be counted at all.
    pub(super) fn uncounted(&self) -> Result<u64, MapError> {
        self.uncounted.get(&0, 0)
    }

    /// Takes waiting events from the ring.
    pub(super) fn drain_events(&mut self, mut receive: impl FnMut(CellKey, TracedEvent)) {
        for _ in 0..MAX_DRAIN {
            let Some(record) = self.events.next() else { return };
            if let [scope, probe, time, random] = record.as_chunks::<8>().0 {
                let key = CellKey {
                    scope: Scope(u64::from_ne_bytes(*scope)),
                    probe: ProbeId(u64::from_ne_bytes(*probe)),
                };
                let nonce =
                    u128::from(u64::from_ne_bytes(*random)) << 64 | u128::from(u64::from_ne_bytes(*time));
                receive(
                    key,
                    TracedEvent {
                        at: Duration::from_nanos(u64::from_ne_bytes(*time)),
                        nonce: nonce.to_le_bytes(),
                    },
                );
            }
        }
    }

    /// Makes the one cell that a probe can always count in, so that the budget hears of its calls even when the map is full.
    pub(super) fn reserve_cell(&mut self, cookie: Cookie) -> Result<(), Box<dyn Error>> {
        let key = CellKey {
            scope: if cookie.by_container { Scope::BYSTANDER } else { Scope::ANYONE },
            probe: cookie.probe,
        };
        if self.cells.get(&key, 0).is_err() {
            let cpus = aya::util::nr_cpus().map_err(|(_, error)| error)?;
            self.cells.insert(key, PerCpuValues::try_from(vec![Cell::default(); cpus])?, 0)?;
        }
        Ok(())
    }

    pub(super) fn cell_keys(&self) -> Result<Vec<CellKey>, MapError> {
        self.cells.keys().collect()
    }

    /// A cell's totals over all CPUs.
    pub(super) fn cell(&self, key: CellKey) -> Result<Cell, MapError> {
        Ok(self.cells.get(&key, 0)?.iter().fold(Cell::default(), |sum, cpu| Cell {
            unadmitted: sum.unadmitted.wrapping_add(cpu.unadmitted),
            lost: sum.lost.wrapping_add(cpu.lost),
            calls: sum.calls.wrapping_add(cpu.calls),
            refused_in: 0,
        }))
    }

    /// Frees the cells and token buckets that `unused` picks. No probe may still count into them.
    pub(super) fn free(
        &mut self,
        unused_cell: impl Fn(CellKey) -> bool,
        unused_bucket: impl Fn(CellKey) -> bool,
    ) -> Result<(), MapError> {
        for key in self.cell_keys()?.into_iter().filter(|&key| unused_cell(key)) {
            self.cells.remove(&key)?;
        }
        let buckets: Vec<CellKey> = self.buckets.keys().collect::<Result<_, _>>()?;
        buckets.into_iter().filter(|&key| unused_bucket(key)).try_for_each(|key| self.buckets.remove(&key))
    }

    fn change_settings(&mut self, change: impl FnOnce(&mut Settings)) -> Result<(), MapError> {
        let mut settings = self.settings.get(&0, 0)?;
        change(&mut settings);
        self.settings.set(0, settings, 0)
    }
}

fn pids_controller_is_v1() -> bool {
    let controllers = std::fs::read_to_string("/proc/cgroups").unwrap_or_default();
    controllers.lines().filter_map(|line| line.strip_prefix("pids\t")).any(|rest| !rest.starts_with("0\t"))
}

fn hook(programs: &mut Ebpf, name: &str, tracepoint: &str) -> Result<(), Box<dyn Error>> {
    let program: &mut RawTracePoint =
        programs.program_mut(name).ok_or_else(|| format!("no program {name:?}"))?.try_into()?;
    program.load()?;
    program.attach(tracepoint)?;
    Ok(())
}

pub(super) fn take_map<M: TryFrom<Map, Error = MapError>>(
    programs: &mut Ebpf,
    name: &str,
) -> Result<M, Box<dyn Error>> {
    Ok(programs.take_map(name).ok_or_else(|| format!("no map {name:?}"))?.try_into()?)
}

/// An error with its causes, since aya keeps the system's own word in the innermost.
pub(super) fn describe(error: &dyn Error) -> String {
    let mut text = error.to_string();
    let mut cause = error.source();
    while let Some(inner) = cause {
        if !text.contains(&inner.to_string()) {
            text = format!("{text}: {inner}");
        }
        cause = inner.source();
    }
    text
}
