//! The agent's state: open windows, sequence numbers, rate limits and undelivered evidence.
//!
//! A disk that is full or damaged is no error here. The store goes on in memory, counts what it
//! cannot keep, and returns to the disk when it can.

mod database;
mod entry;
pub(crate) mod room;
mod salvage;
mod state;
mod tally;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use execproof_evidence::beacon::window::{Stream, Window};
use execproof_evidence::{ArtifactId, Digest};
use execproof_platform::Uptime;
use tokio::sync::watch;

use self::database::{Changes, FORMAT_VERSION};
pub(crate) use self::entry::Entry;
use self::state::State;

/// With one more envelope, a trace and the most aliases, this still fits one message.
const UPLOAD_BYTES: usize = 512 << 10;

const OPEN_WINDOW: &[u8] = b"open/";
const LAST_SEQUENCE: &[u8] = b"sequence/";
const ALIASES: &[u8] = b"aliases/";
const WINDOW_USE: &[u8] = b"limit/";

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("another agent is using this data folder")]
    Locked,
    #[error("the data folder has format {0}, from a newer release; this one reads format {FORMAT_VERSION}")]
    Newer(u64),
}

/// When an artifact's rate-limit window began.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct WindowUse {
    pub at: Uptime,
    /// Set if it is another host's window, of which only this much was left.
    pub ends_after: Option<Duration>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Health {
    /// Undelivered envelopes, and their size.
    pub backlog: u64,
    pub bytes: u64,
    /// Envelopes given up, in the life of the data folder.
    pub dropped: u64,
    /// Whether new evidence reaches the disk.
    pub writable: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct Store(Rc<RefCell<State>>);

impl Store {
    /// The store in a data folder, whose spool holds at most `limit` bytes.
    pub(crate) fn open(folder: &Path, limit: u64) -> Result<Self, StoreError> {
        Ok(Self(Rc::new(State::open(folder, limit)?.into())))
    }

    /// A store that ends with the process.
    pub(crate) fn temporary() -> Self {
        Self(Rc::new(State::in_memory().into()))
    }

    /// Notes that the agent ended in good order, so that a copy made from now on has no running original.
    pub(crate) fn close(&self) {
        self.0.borrow_mut().close();
    }

    /// Whether this data folder was copied from under a running agent.
    pub(crate) fn was_copied(&self) -> bool {
        self.0.borrow().was_copied
    }

    /// Goes back to the disk if that can be done now. It is cheap, and due about once a second.
    pub(crate) fn maintain(&self) {
        self.0.borrow_mut().maintain();
    }

    pub(crate) fn health(&self) -> Health {
        *self.0.borrow().health.borrow()
    }

    pub(crate) fn watch_health(&self) -> watch::Receiver<Health> {
        self.0.borrow().health.subscribe()
    }

    /// The producer id of what `author` signs now. It changes whenever old sequences cannot safely go on.
    pub(crate) fn producer(&self, author: &str) -> String {
        format!("{author}.{}", self.0.borrow().epoch)
    }

    /// Starts every sequence again, under a new producer id.
    pub(crate) fn change_producer(&self) {
        self.0.borrow_mut().begin_epoch();
    }

    /// Saves the names that go to the server with these artifacts' evidence.
    pub(crate) fn save_aliases(
        &self,
        aliases: &BTreeMap<ArtifactId, BTreeSet<String>>,
    ) -> serde_json::Result<()> {
        let (mut state, mut changes) = (self.0.borrow_mut(), Changes::new());
        for (artifact, names) in aliases {
            let (key, names) = (artifact_key(ALIASES, *artifact), Some(serde_json::to_vec(names)?));
            if state.get(&key) != names {
                changes.insert(key, names);
            }
        }
        if !changes.is_empty() {
            state.commit(&changes, &[]);
        }
        Ok(())
    }

    pub(crate) fn aliases(&self, artifact: ArtifactId) -> Vec<String> {
        let names = self.0.borrow_mut().get(&artifact_key(ALIASES, artifact));
        names.and_then(|names| serde_json::from_slice(&names).ok()).unwrap_or_default()
    }

    /// Saves windows that are still open, to be signed as they stand if the agent dies.
    pub(crate) fn save_open_windows(&self, windows: &[Window]) -> serde_json::Result<()> {
        let change = |window: &Window| Ok((open_key(&window.stream)?, Some(serde_json::to_vec(window)?)));
        let changes = windows.iter().map(change).collect::<serde_json::Result<_>>()?;
        self.0.borrow_mut().commit(&changes, &[]);
        Ok(())
    }

    /// The windows that an earlier run left open, once.
    pub(crate) fn take_interrupted(&self) -> Vec<Window> {
        std::mem::take(&mut self.0.borrow_mut().interrupted)
    }

    /// Gives each window its producer and the sequence numbers that follow the last signed, and spools what
    /// `sign` makes of it. Numbers, envelopes and the end of the saved windows are kept together or not at all.
    pub(crate) fn seal(
        &self,
        author: &str,
        windows: &[Window],
        mut sign: impl FnMut(Window) -> anyhow::Result<Vec<u8>>,
    ) -> anyhow::Result<()> {
        loop {
            let (producer, mut changes, mut entries) = (self.producer(author), Changes::new(), Vec::new());
            for mut window in windows.iter().cloned() {
                window.stream.producer.clone_from(&producer);
                let key = sequence_key(&window.stream)?;
                let last = changes.get(&key).cloned().unwrap_or_else(|| self.0.borrow_mut().get(&key));
                window.renumber_after(last.map_or(0, |last| database::number(&last)));
                changes.insert(key, Some(window.last_sequence.to_be_bytes().to_vec()));
                changes.insert(open_key(&window.stream)?, None);
                entries.push(Entry::new(window.stream.artifact, sign(window)?, None));
            }
            // If the disk fails on the way, these envelopes are seen by nobody, and the next producer signs.
            if producer == self.producer(author) && self.0.borrow_mut().try_commit(&changes, &entries) {
                return Ok(());
            }
        }
    }

    /// Spools envelopes that have no sequence numbers.
    pub(crate) fn spool(&self, entries: &[Entry]) {
        self.0.borrow_mut().commit(&Changes::new(), entries);
    }

    /// Spools execution evidence, in the one write that uses up its artifact's window.
    pub(crate) fn seal_trace(&self, entry: Entry, used: &WindowUse) -> serde_json::Result<()> {
        let change = (artifact_key(WINDOW_USE, entry.artifact), Some(serde_json::to_vec(used)?));
        self.0.borrow_mut().commit(&[change].into(), &[entry]);
        Ok(())
    }

    pub(crate) fn window_uses(&self) -> HashMap<ArtifactId, WindowUse> {
        let read = |(key, json): (Vec<u8>, Option<Vec<u8>>)| {
            Some((ArtifactId(Digest::from_bytes(*key.last_chunk()?)), serde_json::from_slice(&json?).ok()?))
        };
        self.0.borrow_mut().scan(WINDOW_USE).into_iter().filter_map(read).collect()
    }

    pub(crate) fn set_window_use(
        &self,
        artifact: ArtifactId,
        used: Option<&WindowUse>,
    ) -> serde_json::Result<()> {
        let change = (artifact_key(WINDOW_USE, artifact), used.map(serde_json::to_vec).transpose()?);
        self.0.borrow_mut().commit(&[change].into(), &[]);
        Ok(())
    }

    /// The oldest undelivered envelopes but `skip`. The list ends after the first that has a trace, which can
    /// be large, or that fills an upload.
    pub(crate) fn spooled(&self, skip: usize, limit: usize) -> Vec<Entry> {
        let (mut state, mut all, mut bytes) = (self.0.borrow_mut(), Vec::<Entry>::new(), 0);
        while all.len() < limit
            && bytes < UPLOAD_BYTES
            && all.last().is_none_or(|last| last.trace.is_none())
            && let Some(entry) = state.entry(skip + all.len())
        {
            bytes += entry.envelope.len();
            all.push(entry);
        }
        all
    }

    /// Forgets the oldest envelopes, which are safe elsewhere.
    pub(crate) fn forget(&self, delivered: &[Entry]) {
        self.0.borrow_mut().forget(delivered);
    }

    /// Counts envelopes that were given up outside the spool.
    pub(crate) fn note_dropped(&self, count: u64, cause: &'static str) {
        let mut state = self.0.borrow_mut();
        state.note_dropped(count, cause);
        state.publish();
    }
}

fn artifact_key(prefix: &[u8], artifact: ArtifactId) -> Vec<u8> {
    [prefix, artifact.0.as_bytes()].concat()
}

fn open_key(stream: &Stream) -> serde_json::Result<Vec<u8>> {
    let Stream { producer: _, artifact, environment, function, source, kind, binary_digest } = stream;
    Ok([OPEN_WINDOW, &serde_json::to_vec(&(artifact, environment, function, source, kind, binary_digest))?]
        .concat())
}

/// Streams that differ only in their file share one sequence.
fn sequence_key(stream: &Stream) -> serde_json::Result<Vec<u8>> {
    let Stream { producer, artifact, environment, function, .. } = stream;
    Ok([LAST_SEQUENCE, &serde_json::to_vec(&(producer, artifact, environment, function))?].concat())
}

#[cfg(test)]
mod tests;
