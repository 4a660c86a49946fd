//! Remembers which files were loaded lately, to tell whether one ran before its probe was set.

use std::collections::HashMap;
use std::os::fd::BorrowedFd;
use std::time::SystemTime;

use super::loads::{Load, Loads};

const MAX_REMEMBERED: usize = 8192;

#[derive(Debug, Default)]
pub(super) struct Activity {
    loads: Option<Loads>,
    /// By the low half of the inode number, which overlayfs leaves alone. A clash only makes a count inexact.
    last_load: HashMap<u32, SystemTime>,
    /// Up to this time, any file may have been loaded unseen.
    blind_until: Option<SystemTime>,
}

impl Activity {
    /// `prompt` is `None` to stop listening, and true to hear of each load at once.
    pub(super) fn listen(&mut self, prompt: Option<bool>) {
        if self.loads.as_ref().map(Loads::is_prompt) != prompt {
            let open = |prompt| {
                Loads::open(prompt)
                    .inspect_err(|error| tracing::warn!(%error, "cannot follow program starts"))
            };
            let loads = prompt.and_then(|prompt| open(prompt).ok());
            self.drain();
            self.loads = loads;
        }
    }

    pub(super) fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.loads.iter().flat_map(Loads::fds)
    }

    /// The loads since the last call, and whether they are all that there were.
    pub(super) fn drain(&mut self) -> (Vec<Load>, bool) {
        let Some((loads, complete)) = self.loads.as_mut().map(Loads::drain) else {
            return (Vec::new(), true);
        };
        if !complete || self.last_load.len() > MAX_REMEMBERED {
            self.last_load.clear();
            self.blind_until = Some(SystemTime::now());
        }
        for load in &loads {
            let last = self.last_load.entry(load.inode as u32).or_insert(load.at);
            *last = load.at.max(*last);
        }
        (loads, complete)
    }

    /// Drain first, or the latest loads are overlooked.
    pub(super) fn may_have_loaded(&self, inode: u64, since: SystemTime) -> bool {
        let last = self.last_load.get(&(inode as u32)).copied().max(self.blind_until);
        self.loads.is_none() || last.is_some_and(|last| last >= since)
    }
}
