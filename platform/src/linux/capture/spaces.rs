//! Which file each process had at each address at the moment of a sample, through forks, execs and reused ids.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use super::hooks::Stack;
use crate::linux::clock;
use crate::linux::processes::{Mapping, code_mappings};
use crate::linux::sideband::{Change, Interest, Record, Sideband};

const MAX_PROCESSES: usize = 8192;
const MAX_MAPPINGS: usize = 1024;

#[derive(Debug)]
pub(super) struct Spaces {
    sideband: Sideband,
    /// Newest mapping last. A process that is absent is read from `/proc` when it is first sampled.
    processes: HashMap<u32, Vec<Mapping>>,
    /// In the order of time.
    pending: Vec<Record>,
}

impl Spaces {
    pub(super) fn follow() -> io::Result<Self> {
        Ok(Self {
            sideband: Sideband::open(Interest::Lives)?,
            processes: HashMap::new(),
            pending: Vec::new(),
        })
    }

    /// Shows each of the stacks that `take` gives with its process's mappings at that time.
    pub(super) fn replay(
        &mut self,
        take: impl FnOnce() -> Vec<Stack>,
        mut visit: impl FnMut(&Stack, &[Mapping]),
    ) {
        // Every stack from before this moment is about to be taken, so changes up to it are safe to apply.
        let horizon = clock::steady();
        let mut stacks = take();
        let (records, complete) = self.sideband.drain();
        self.pending.extend(records);
        if !complete || self.processes.len() > MAX_PROCESSES {
            // Some exec may be unknown, so these stacks get no names, and each process is read afresh.
            self.processes.clear();
            self.pending.clear();
            return stacks.iter().for_each(|stack| visit(stack, &[]));
        }
        self.pending.sort_by_key(|record| record.at);
        stacks.sort_by_key(|stack| stack.at);
        for stack in &stacks {
            self.apply_until(stack.at);
            let replaced =
                |record: &Record| record.pid == stack.pid && !matches!(record.change, Change::Loaded(_));
            // `/proc` tells of now, which is no use if the process has since become another.
            if !self.processes.contains_key(&stack.pid) && !self.pending.iter().any(replaced) {
                self.processes.insert(stack.pid, code_mappings(stack.pid));
            }
            visit(stack, self.processes.get(&stack.pid).map_or(&[], Vec::as_slice));
        }
        self.apply_until(horizon);
    }

    fn apply_until(&mut self, time: Duration) {
        let due = self.pending.partition_point(|record| record.at <= time);
        for Record { pid, change, .. } in self.pending.drain(..due) {
            let space = match change {
                Change::Executed => Some(Vec::new()),
                Change::ForkedFrom(parent) => self.processes.get(&parent).cloned(),
                Change::Ended => None,
                Change::Loaded(mapping) => {
                    self.processes.remove(&pid).filter(|space| space.len() < MAX_MAPPINGS).map(|mut space| {
                        space.push(mapping);
                        space
                    })
                }
            };
            match space {
                Some(space) => self.processes.insert(pid, space),
                None => self.processes.remove(&pid),
            };
        }
    }
}
