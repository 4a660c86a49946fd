//! Work on several threads, with results in the order that the work was given.

use std::collections::VecDeque;
use std::io;
use std::num::NonZeroUsize;
use std::thread::{Builder, Scope, ScopedJoinHandle};

/// What a job should be given. It then takes milliseconds, and a thread for each costs nothing.
pub(super) const JOB_BYTES: usize = 4 << 20;
/// Bounds memory on a large machine, and lets one huge document run alone.
const MAX_BYTES_UNDER_WAY: usize = 64 << 20;

pub(super) struct Workers<'scope, 'env, T> {
    scope: &'scope Scope<'scope, 'env>,
    running: VecDeque<(usize, ScopedJoinHandle<'scope, T>)>,
    limit: usize,
}

impl<'scope, 'env, T: Send + 'scope> Workers<'scope, 'env, T> {
    pub fn new(scope: &'scope Scope<'scope, 'env>, threads: NonZeroUsize) -> Self {
        Self { scope, running: VecDeque::new(), limit: threads.get() }
    }

    /// Starts a job that holds `bytes`, and gives the results that had to be waited for to make room.
    pub fn start(&mut self, bytes: usize, job: impl FnOnce() -> T + Send + 'scope) -> io::Result<Vec<T>> {
        let mut results = Vec::new();
        while self.running.len() >= self.limit {
            results.extend(self.next_result());
        }
        self.running
            .push_back((bytes, Builder::new().name("replay".to_owned()).spawn_scoped(self.scope, job)?));
        while self.running.iter().map(|(bytes, _)| bytes).sum::<usize>() > MAX_BYTES_UNDER_WAY {
            results.extend(self.next_result());
        }
        Ok(results)
    }

    pub fn next_result(&mut self) -> Option<T> {
        Some(self.running.pop_front()?.1.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    }
}
