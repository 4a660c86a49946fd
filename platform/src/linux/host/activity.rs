//! Remembers which files were loaded lately, to tell whether one ran before its probe was set.

use std::collections::HashMap;
use std::os::fd::BorrowedFd;
use std::time::{SystemTime, UNIX_EPOCH};

use super::running::Sighted;
use crate::linux::sideband::{Change, Interest, Sideband};

const MAX_REMEMBERED: usize = 8192;

#[derive(Debug, Default)]
pub(super) struct Activity {
    loads: Option<Sideband>,
    /// By the low half of the inode number, which overlayfs leaves alone. A clash only makes a count inexact.
    last_load: HashMap<u32, SystemTime>,
    /// Up to this time, any file may have been loaded unseen.
    blind_until: Option<SystemTime>,
}

impl Activity {
    /// `prompt` is `None` to stop listening, and true to hear of each load at once.
    pub(super) fn listen(&mut self, prompt: Option<bool>) {
        let interest = prompt.map(|prompt| Interest::Loads { prompt });
        if self.loads.as_ref().map(|loads| loads.interest) != interest {
            let open = |interest| {
                Sideband::open(interest)
                    .inspect_err(|error| tracing::warn!(%error, "cannot follow program starts"))
            };
            let loads = interest.and_then(|interest| open(interest).ok());
            self.drain();
            self.loads = loads;
        }
    }

    pub(super) fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.loads.iter().flat_map(Sideband::fds)
    }

    /// The loads since the last call, and whether they are all that there were.
    pub(super) fn drain(&mut self) -> (Vec<Sighted>, bool) {
        let Some((records, complete)) = self.loads.as_mut().map(Sideband::drain) else {
            return (Vec::new(), true);
        };
        if !complete || self.last_load.len() > MAX_REMEMBERED {
            self.last_load.clear();
            self.blind_until = Some(SystemTime::now());
        }
        let mut sighted = Vec::new();
        for record in records {
            if let Change::Loaded(mapping) = record.change
                && mapping.id.inode != 0
            {
                let last = self.last_load.entry(mapping.id.inode as u32).or_insert(UNIX_EPOCH);
                *last = (UNIX_EPOCH + record.at).max(*last);
                sighted.push(Sighted { pid: record.pid, inode: mapping.id.inode, path: mapping.path });
            }
        }
        (sighted, complete)
    }

    /// Drain first, or the latest loads are overlooked.
    pub(super) fn may_have_loaded(&self, inode: u64, since: SystemTime) -> bool {
        let last = self.last_load.get(&(inode as u32)).copied().max(self.blind_until);
        self.loads.is_none() || last.is_some_and(|last| last >= since)
    }
}
