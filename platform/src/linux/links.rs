//! Putting breakpoints into a file and taking them out again.

use std::io;
use std::num::NonZeroU32;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;

use aya::programs::uprobe::{UProbe, UProbeAttachPoint, UProbeLink, UProbeScope};

use super::kernel::{BeaconProgram, Cookie, Kernel, describe};

/// Closing a link waits for RCU grace periods, and threads that wait together share them.
const MAX_CLOSING_THREADS: usize = 256;
const CLOSING_STACK_BYTES: usize = 64 << 10;

/// The sites of one function, probed until this is dropped. Each function has a link of its own, so
/// that one can come off without a gap in the counts of the others.
#[derive(Debug)]
pub(super) enum Breakpoints {
    Multi { _link: OwnedFd },
    Perf { _links: Vec<UProbeLink> },
}

impl Breakpoints {
    /// Probes every offset, or none, in every process unless `pid` names one.
    pub(super) fn set(
        kernel: &mut Kernel,
        path: &Path,
        offsets: &[u64],
        cookie: Cookie,
        pid: Option<u32>,
    ) -> io::Result<Self> {
        kernel.reserve_cell(cookie).map_err(|error| {
            io::Error::other(format!("no room to count its calls: {}", describe(&*error)))
        })?;
        match kernel.beacon_program() {
            BeaconProgram::Multi(program) => {
                Ok(Self::Multi { _link: program.attach(path, offsets, cookie.bits(), pid.unwrap_or(0))? })
            }
            BeaconProgram::Perf(mut programs) => {
                let program =
                    programs.program_mut("beacon").and_then(|program| <&mut UProbe>::try_from(program).ok());
                let program = program.ok_or_else(|| io::Error::other("the beacon program is not loaded"))?;
                let scope =
                    pid.and_then(NonZeroU32::new).map_or(UProbeScope::AllProcesses, UProbeScope::OneProcess);
                let attach = |&offset: &u64| {
                    let id = program.attach(
                        UProbeAttachPoint { location: offset.into(), cookie: Some(cookie.bits()) },
                        path,
                        scope,
                    )?;
                    program.take_link(id)
                };
                let links = offsets.iter().map(attach).collect::<Result<_, _>>();
                Ok(Self::Perf { _links: links.map_err(|error| io::Error::other(describe(&error)))? })
            }
        }
    }
}

/// Drops links in the background, many at a time, and then calls `done`.
pub(super) fn close<L: Send + 'static>(links: Vec<L>, done: impl FnOnce() + Send + 'static) {
    let threads = links.len().clamp(1, MAX_CLOSING_THREADS);
    let batch = Arc::new(Batch { links: Mutex::new(links), done: Mutex::new(Some(Box::new(done))) });
    for _ in 0..threads {
        let batch = batch.clone();
        let builder = thread::Builder::new().name("detach".to_owned()).stack_size(CLOSING_STACK_BYTES);
        // With no thread at all, dropping the batch below closes the links here.
        if builder.spawn(move || while batch.next().is_some() {}).is_err() {
            break;
        }
    }
}

/// Reports when the last thread lets go of it.
struct Batch<L> {
    links: Mutex<Vec<L>>,
    done: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

impl<L> Batch<L> {
    fn next(&self) -> Option<L> {
        self.links.lock().unwrap_or_else(PoisonError::into_inner).pop()
    }
}

impl<L> Drop for Batch<L> {
    fn drop(&mut self) {
        while self.next().is_some() {}
        if let Some(done) = self.done.get_mut().unwrap_or_else(PoisonError::into_inner).take() {
            done();
        }
    }
}
