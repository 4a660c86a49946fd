//! Keeps track of how long a function has been watched with no hit. Time is an argument.

use std::time::Duration;

use execproof_evidence::beacon::batch::Reading;

use crate::{Silence, Subject};

/// Reports come after one window at first, and then ever more seldom, up to this many windows apart.
const MOST_WINDOWS: u32 = 12;

#[derive(Debug, Default)]
pub(crate) struct Vigil {
    pub inlined: bool,
    off: Duration,
    called: bool,
    doubted: bool,
    ended_at: Duration,
}

impl Vigil {
    pub(crate) fn note(&mut self, reading: &Reading) {
        self.off +=
            reading.off.iter().map(|period| period.end.saturating_sub(period.start)).sum::<Duration>();
        self.called |= !reading.events.is_empty() || reading.lost > 0 || reading.unadmitted > 0;
        self.doubted |= reading.missed || !reading.off.is_empty();
    }

    #[cfg(target_os = "linux")]
    pub(crate) fn doubt(&mut self) {
        self.doubted = true;
    }

    /// Ends the period and begins the next. `None` if the function was called, or never had its probe.
    pub(crate) fn close(
        &mut self,
        subject: &Subject,
        first_armed: Option<Duration>,
        now: Duration,
    ) -> Option<Silence> {
        let next = Self { inlined: self.inlined, ended_at: now, ..Self::default() };
        let Self { inlined, off, called, doubted, ended_at } = std::mem::replace(self, next);
        let since = first_armed.filter(|_| !called)?.max(ended_at);
        let armed = now.saturating_sub(since).saturating_sub(off);
        Some(Silence { subject: subject.clone(), since, armed, complete: !doubted && !inlined, inlined })
    }
}

#[derive(Debug, Default)]
pub(crate) struct Calendar {
    window: Duration,
    windows: u32,
    due_at: Option<Duration>,
}

impl Calendar {
    /// Whoever pushes a config hears of it soon.
    pub(crate) fn restart(&mut self, window: Duration, now: Duration) {
        *self = Self { window, windows: 1, due_at: Some(now + window) };
    }

    pub(crate) fn take_turn(&mut self, now: Duration) -> bool {
        let due = self.due_at.is_some_and(|at| at <= now);
        if due {
            self.windows = MOST_WINDOWS.min(2 * self.windows);
            self.due_at = Some(now + self.window * self.windows);
        }
        due
    }
}
