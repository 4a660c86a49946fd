//! Threads for slow work, so that the engine is always free to take a probe off.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, mpsc};
use std::thread;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};

use super::memory;

/// Lower than a workload's, yet enough to finish on a host whose CPUs are all busy.
const BACKGROUND_NICENESS: i32 = 10;

/// The sending end of a channel whose receiver sleeps in `poll`.
pub(super) struct Mailbox<M>(Arc<dyn Fn(M) + Send + Sync>);

pub(super) struct Inbox<M> {
    receiver: mpsc::Receiver<M>,
    bell: Arc<OwnedFd>,
}

/// The channel has no bound of its own: each message answers a request, and requests are bounded.
pub(super) fn mailbox<M: Send + 'static>() -> io::Result<(Mailbox<M>, Inbox<M>)> {
    let bell = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
    let (sender, receiver) = mpsc::channel();
    let inbox = Inbox { receiver, bell: bell.clone() };
    let send = move |message| {
        if sender.send(message).is_ok() {
            // This fails only when the bell has already been rung 2^64 times.
            let _ = rustix::io::write(&*bell, &1u64.to_ne_bytes());
        }
    };
    Ok((Mailbox(Arc::new(send)), inbox))
}

impl<M: 'static> Mailbox<M> {
    /// A message to a receiver that has ended is dropped.
    pub(super) fn send(&self, message: M) {
        self.0(message);
    }

    /// The same mailbox, for a part that knows only its own kind of message.
    pub(super) fn of<Part: 'static>(&self, wrap: fn(Part) -> M) -> Mailbox<Part> {
        let send = self.0.clone();
        Mailbox(Arc::new(move |part| send(wrap(part))))
    }
}

impl<M> std::fmt::Debug for Mailbox<M> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Mailbox")
    }
}

impl<M> Clone for Mailbox<M> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<M> Inbox<M> {
    pub(super) fn take(&self) -> Vec<M> {
        let _ = rustix::io::read(&*self.bell, &mut [0; 8]);
        self.receiver.try_iter().collect()
    }
}

impl<M> AsFd for Inbox<M> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}

pub(super) fn is_readable(descriptor: BorrowedFd<'_>) -> bool {
    poll(&mut [PollFd::from_borrowed_fd(descriptor, PollFlags::IN)], Some(&Timespec::default()))
        .is_ok_and(|ready| ready > 0)
}

type Job = Box<dyn FnOnce() + Send>;

/// One low-priority thread that does jobs in order.
#[derive(Debug)]
pub(super) struct Worker(mpsc::Sender<Job>);

impl Worker {
    /// If its jobs read symbol tables, `frees_much` has the memory given back after each.
    pub(super) fn start(name: &str, frees_much: bool) -> io::Result<Self> {
        let (sender, jobs) = mpsc::channel::<Job>();
        thread::Builder::new().name(name.to_owned()).spawn(move || {
            // On Linux niceness belongs to the thread, and disk priority follows it.
            let _ = rustix::process::nice(BACKGROUND_NICENESS);
            for job in jobs {
                job();
                if frees_much {
                    memory::release();
                }
            }
        })?;
        Ok(Self(sender))
    }

    /// Panics if the thread has died, which takes the engine down to be started afresh.
    pub(super) fn run(&self, job: impl FnOnce() + Send + 'static) {
        assert!(self.0.send(Box::new(job)).is_ok(), "a worker thread died");
    }
}
