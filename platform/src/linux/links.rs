//! Putting a probe into a file and taking it out again.

use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;

use aya::programs::uprobe::{UProbeAttachPoint, UProbeLink, UProbeScope};

use super::file::{HashedFile, Lease, descriptor_path};
use super::kernel::{Cookie, Kernel, describe};

/// Closing a link waits for RCU grace periods, and threads that wait together share them.
const MAX_CLOSING_THREADS: usize = 256;
const CLOSING_STACK_BYTES: usize = 64 << 10;

/// A probe that is on. Fields drop in order, so the lease outlives the breakpoints.
#[derive(Debug)]
pub(super) struct Link {
    _sites: Vec<UProbeLink>,
    _lease: Arc<Lease>,
}

impl Link {
    /// Probes every site, or none.
    pub(super) fn attach(
        kernel: &mut Kernel,
        file: &HashedFile,
        lease: Arc<Lease>,
        offsets: &[u64],
        cookie: Cookie,
    ) -> io::Result<Self> {
        let program =
            kernel.beacon_program().ok_or_else(|| io::Error::other("the beacon program is not loaded"))?;
        let attach = |&offset: &u64| {
            let point = UProbeAttachPoint { location: offset.into(), cookie: Some(cookie.bits()) };
            let id = program.attach(point, descriptor_path(&file.file), UProbeScope::AllProcesses)?;
            program.take_link(id)
        };
        let sites = offsets
            .iter()
            .map(attach)
            .collect::<Result<_, _>>()
            .map_err(|error| io::Error::other(describe(&error)))?;
        Ok(Self { _sites: sites, _lease: lease })
    }
}

/// Closes links in the background, many at a time, and then calls `done`.
pub(super) fn close(links: Vec<Link>, done: impl FnOnce() + Send + 'static) {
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
struct Batch {
    links: Mutex<Vec<Link>>,
    done: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

impl Batch {
    fn next(&self) -> Option<Link> {
        self.links.lock().unwrap_or_else(PoisonError::into_inner).pop()
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        while self.next().is_some() {}
        if let Some(done) = self.done.get_mut().unwrap_or_else(PoisonError::into_inner).take() {
            done();
        }
    }
}
