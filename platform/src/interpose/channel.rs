//! The socket that processes ask on. Any local user can reach it, so everything about a connection has a limit.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader, IoSlice, Read, Write};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};

use super::wire::{self, Answer, Refusal};
use super::{Peer, Shared, lock, now, survey, system};
use crate::Bucket;

const MAX_CONNECTIONS: usize = 64;
pub(super) const MAX_CONNECTIONS_PER_USER: usize = 32;
/// For each user. A large program loads some hundred libraries, one connection each.
const BURST: u32 = 2000;
const PER_SECOND: u32 = 200;
/// For the whole request to arrive, and again for the answer to be taken.
const PATIENCE: Duration = Duration::from_secs(1);
/// After a failure to accept, as for want of descriptors.
const PAUSE: Duration = Duration::from_millis(50);

/// Dropping it closes the socket. Connections that are under way end by themselves.
#[derive(Debug)]
pub(super) struct Channel {
    wake: UnixStream,
    acceptor: Option<JoinHandle<()>>,
    /// Keeps other agents from the socket's name.
    _claim: File,
}

impl Channel {
    pub(super) fn open((listener, claim): (UnixListener, File), shared: Arc<Shared>) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        let (wake, woken) = UnixStream::pair()?;
        let acceptor = thread::Builder::new().name("interposer".to_owned());
        let acceptor = acceptor.spawn(move || accept(&listener, &woken, &shared))?;
        Ok(Self { wake, acceptor: Some(acceptor), _claim: claim })
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        if self.wake.shutdown(Shutdown::Both).is_ok() {
            self.acceptor.take().map(JoinHandle::join);
        }
    }
}

#[derive(Debug, Default)]
struct Gate {
    /// Each open connection holds one more reference to its user's turn.
    users: HashMap<u32, (Arc<Mutex<()>>, Bucket)>,
}

impl Gate {
    /// Gives the lock that one user's connections take in turn to read files.
    fn admit(&mut self, user: u32, now: Duration) -> Result<Arc<Mutex<()>>, Refusal> {
        let open = |turn: &Arc<_>| Arc::strong_count(turn) - 1;
        let all: usize = self.users.values().map(|(turn, _)| open(turn)).sum();
        let (turn, bucket) = self.users.entry(user).or_default();
        if all >= MAX_CONNECTIONS || open(turn) >= MAX_CONNECTIONS_PER_USER {
            Err(Refusal::Crowded)
        } else if bucket.take(1, BURST, PER_SECOND, now) == 0 {
            Err(Refusal::Hasty)
        } else {
            Ok(turn.clone())
        }
    }
}

fn accept(listener: &UnixListener, woken: &UnixStream, shared: &Arc<Shared>) {
    let (mut gate, warnings) = (Gate::default(), Arc::new(Mutex::new(Bucket::default())));
    loop {
        let mut waiting = [PollFd::new(listener, PollFlags::IN), PollFd::new(woken, PollFlags::IN)];
        if poll(&mut waiting, None).is_ok() && !waiting[1].revents().is_empty() {
            return;
        }
        let stream = match listener.accept() {
            Ok((stream, _)) => stream,
            Err(error)
                if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::ConnectionAborted) =>
            {
                continue;
            }
            Err(_) => {
                thread::sleep(PAUSE);
                continue;
            }
        };
        // A process that has already left has no identity, and is owed nothing.
        let Ok(peer) = system::peer(&stream) else { continue };
        match gate.admit(peer.user, now().steady) {
            Ok(turn) => {
                let (shared, warnings) = (shared.clone(), warnings.clone());
                // With no thread the connection closes, and the process runs unwatched.
                let _ = thread::Builder::new().name("interposer".to_owned()).spawn(move || {
                    let served = serve(&stream, peer, &turn, &shared);
                    drop(turn);
                    served.unwrap_or_else(|refusal| refuse(&stream, peer, &refusal, &warnings));
                });
            }
            Err(refusal) => refuse(&stream, peer, &refusal, &warnings),
        }
    }
}

fn serve(stream: &UnixStream, peer: Peer, turn: &Mutex<()>, shared: &Shared) -> Result<(), Refusal> {
    stream.set_nonblocking(true)?;
    let loaded = wire::read_request(BufReader::new(Timed::new(stream)), shared.files.cpu)?;
    let answer = loop {
        let plan = shared.book().ok_or(Refusal::Failed)?.plan();
        // A process id outlives a setuid `exec`, and the answer would tell of the process that it has become.
        let is_own = || system::is_run_by(peer.process, peer.user).then_some(()).ok_or(Refusal::Stranger);
        let survey = is_own().map(|()| survey::process(&plan, peer, &loaded, &shared.files, turn))?;
        let survey = is_own().and(survey)?;
        if let Some(answer) = shared.book().ok_or(Refusal::Failed)?.enrol(&plan, peer.user, survey, now()) {
            break answer;
        }
    };
    Ok(send(stream, &answer)?)
}

fn send(stream: &UnixStream, answer: &Answer) -> io::Result<()> {
    let (bytes, descriptors) =
        (answer.to_bytes(), Vec::from_iter(answer.pages.iter().map(|page| page.1.as_fd())));
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(wire::MAX_PAGES))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() {
        control.push(SendAncillaryMessage::ScmRights(&descriptors));
    }
    // The socket's buffer is empty, so the first bytes fit.
    let sent = sendmsg(stream, &[IoSlice::new(&bytes[..4])], &mut control, SendFlags::empty())?;
    Timed::new(stream).write_all(&bytes[sent..])
}

/// Says why in the log, and in a line of text to whoever is at the other end.
fn refuse(mut stream: &UnixStream, peer: Peer, refusal: &Refusal, warnings: &Mutex<Bucket>) {
    if lock(warnings).take(1, 20, 1, now().steady) == 1 {
        tracing::warn!(
            process = peer.process,
            user = peer.user,
            "refused a request to be watched: {refusal}"
        );
    }
    let _ =
        stream.set_nonblocking(true).and_then(|()| stream.write(format!("refused: {refusal}\n").as_bytes()));
}

/// A socket that does not block, with one deadline for all that passes through it.
struct Timed<'a> {
    stream: &'a UnixStream,
    deadline: Instant,
}

impl<'a> Timed<'a> {
    fn new(stream: &'a UnixStream) -> Self {
        Self { stream, deadline: Instant::now() + PATIENCE }
    }

    fn retry(
        &self,
        event: PollFlags,
        mut step: impl FnMut(&UnixStream) -> io::Result<usize>,
    ) -> io::Result<usize> {
        loop {
            match step(self.stream) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return outcome,
            }
            let left = self.deadline.checked_duration_since(Instant::now()).ok_or(io::ErrorKind::TimedOut)?;
            poll(&mut [PollFd::new(self.stream, event)], Some(&left.try_into().map_err(io::Error::other)?))?;
        }
    }
}

impl Read for Timed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.retry(PollFlags::IN, |mut stream| stream.read(buffer))
    }
}

impl Write for Timed<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.retry(PollFlags::OUT, |mut stream| stream.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_user_cannot_use_up_the_connections_or_the_rate_of_another() {
        let (mut gate, now) = (Gate::default(), Duration::from_secs(5));
        let held: Vec<_> = (0..MAX_CONNECTIONS_PER_USER).map(|_| gate.admit(501, now).unwrap()).collect();
        assert!(matches!(gate.admit(501, now), Err(Refusal::Crowded)));
        assert!(gate.admit(502, now).is_ok());
        drop(held);
        let admitted = (0..2 * BURST).filter(|_| gate.admit(501, now).is_ok()).count();
        assert_eq!(admitted, BURST as usize - MAX_CONNECTIONS_PER_USER);
        assert!(matches!(gate.admit(501, now), Err(Refusal::Hasty)));
        assert!(gate.admit(502, now).is_ok());
        assert!(gate.admit(501, now + Duration::from_millis(10)).is_ok());
    }
}
