//! Work on every core, with results in the order that the work was given.

use std::collections::VecDeque;
use std::io;
use std::thread::{self, JoinHandle};

/// Each job holds a few MiB, so this bounds memory on a large machine.
const MAX_JOBS: usize = 32;

/// A job takes tens of milliseconds, so a thread for each costs nothing that can be measured.
#[derive(Debug)]
pub(super) struct Workers<T> {
    running: VecDeque<JoinHandle<T>>,
    limit: usize,
}

impl<T: Send + 'static> Workers<T> {
    pub fn new() -> Self {
        // With spare jobs, no core waits while the caller reads or writes.
        let limit = thread::available_parallelism().map_or(2, |cores| cores.get() * 2).min(MAX_JOBS);
        Self { running: VecDeque::new(), limit }
    }

    /// Starts `job`. If too many are under way, it first waits for the oldest, and returns its result.
    pub fn start(&mut self, job: impl FnOnce() -> T + Send + 'static) -> io::Result<Option<T>> {
        let oldest = if self.running.len() >= self.limit { self.next_result() } else { None };
        self.running.push_back(thread::Builder::new().name("bundle".to_owned()).spawn(job)?);
        Ok(oldest)
    }

    pub fn next_result(&mut self) -> Option<T> {
        Some(self.running.pop_front()?.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    }
}

impl<T> Drop for Workers<T> {
    fn drop(&mut self) {
        self.running.drain(..).for_each(|job| drop(job.join()));
    }
}
