//! The agent's side of the interposer, in plain Unix code.
//!
//! A process that has the interposer asks once at launch, and again at each `dlopen` (`channel`, `wire`). The kernel
//! says who it is and which files it has loaded, and those are read here (`survey`, `files`). The answer names
//! pointers to redirect and counters in shared memory (`pages`), which `book` turns into reports.
//!
//! The process can write its counters at will. That is why their evidence is of the kind `interposed_call`.

mod book;
mod channel;
mod files;
mod home;
mod pages;
mod status;
mod survey;
#[cfg(test)]
#[cfg(target_os = "linux")]
mod tests;
mod traces;
mod wire;

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, SystemTime};

use execproof_evidence::ArtifactId;
use execproof_evidence::beacon::batch::Moment;
use rustix::time::{ClockId, clock_gettime};

use self::book::Book;
use self::channel::Channel;
use self::files::Files;
pub(crate) use self::home::{Home, Library};
#[cfg(target_os = "linux")]
use self::tests::system;
#[cfg(target_os = "macos")]
use crate::macos::system;
use crate::{Audience, Plan, Report};

/// The process at the other end of a connection, by the kernel's word.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Peer {
    pub process: i32,
    pub user: u32,
}

/// A device and an inode.
pub(crate) type FileId = (u64, u64);

/// Answers processes and reports their calls, until it is stopped or dropped.
#[derive(Debug)]
pub(crate) struct Watch {
    shared: Arc<Shared>,
    channel: Mutex<Option<Channel>>,
}

/// What the threads share. No file or socket is touched while the book is locked.
#[derive(Debug)]
struct Shared {
    book: Mutex<Book>,
    files: Files,
}

impl Shared {
    /// `None` after a panic, which may have left the counts half added up.
    fn book(&self) -> Option<MutexGuard<'_, Book>> {
        self.book.lock().ok()
    }
}

impl Watch {
    pub(crate) fn start(home: &Home, audience: Audience) -> io::Result<Self> {
        let book = Mutex::new(Book::new(audience, home.library(), now()));
        let shared = Arc::new(Shared { book, files: Files::new(home.cpu()) });
        let channel = Mutex::new(Some(Channel::open(home.listen()?, shared.clone())?));
        Ok(Self { shared, channel })
    }

    pub(crate) fn apply(&self, plan: Plan) {
        let (plan, shared) = (Arc::new(plan), self.shared.clone());
        let Some(()) = shared.book().map(|mut book| book.apply(plan.clone(), now())) else { return };
        let settle =
            |shared: &Shared, plan, findings| shared.book().map(|mut book| book.settle(plan, findings));
        let reader = thread::Builder::new().name("preflight".to_owned()).spawn({
            let plan = plan.clone();
            move || _ = settle(&shared, plan.clone(), survey::named_files(&plan, &shared.files))
        });
        if let Err(error) = reader {
            tracing::warn!(%error, "cannot read the files that the config names before they run");
            settle(&self.shared, plan, Vec::new());
        }
    }

    pub(crate) fn hold_captures(&self, holds: Vec<(ArtifactId, Duration)>) {
        if let Some(mut book) = self.shared.book() {
            book.hold(holds, now());
        }
    }

    /// `None` if the watch has failed. It has then made way for another.
    pub(crate) fn read(&self) -> Option<Report> {
        let report = self.shared.book().map(|mut book| book.report(now(), false));
        if report.is_none() {
            self.close();
        }
        report
    }

    pub(crate) fn stop(&self) -> Option<Report> {
        self.close();
        Some(self.shared.book()?.report(now(), true))
    }

    /// Whether any process had redirected a pointer by the last report.
    pub(crate) fn has_hooked(&self) -> bool {
        self.shared.book().is_some_and(|book| book.has_hooked)
    }

    fn close(&self) {
        lock(&self.channel).take();
    }
}

/// For data that a panic cannot leave unsound.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn now() -> Moment {
    let steady = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
    Moment { wall: SystemTime::now().into(), steady }
}
