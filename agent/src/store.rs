//! The agent's state in sled: its config, open windows, sequence numbers and undelivered evidence.
//!
//! sled keeps nothing that was not flushed, so each method that promises durability flushes before
//! it returns. Everything is in one tree, where one batch is atomic.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use execproof_evidence::beacon::window::{Stream, Window};
use execproof_evidence::{ArtifactId, Digest};
use execproof_platform::Uptime;
use sled::{Batch, Db};

const FORMAT_VERSION: u64 = 1;
const CACHE_BYTES: u64 = 256 << 10;
/// sled holds a buffer of this size, and cannot open a database with another.
const SEGMENT_BYTES: usize = 256 << 10;
/// With one more envelope, a trace and the most aliases, this still fits one message.
const UPLOAD_BYTES: usize = 512 << 10;
/// An agent that was killed holds its lock until the kernel has taken its probes off.
const LOCK_PATIENCE: Duration = Duration::from_secs(10);

const FORMAT: &[u8] = b"format";
const EPOCH: &[u8] = b"epoch";
const CONFIG: &[u8] = b"config";
const OPEN_WINDOW: &[u8] = b"open/";
const LAST_SEQUENCE: &[u8] = b"sequence/";
const ALIASES: &[u8] = b"aliases/";
const WINDOW_USE: &[u8] = b"limit/";
const TRACE: &[u8] = b"trace/";
const SPOOL: &[u8] = b"spool/";

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("the agent's database failed: {0}")]
    Sled(#[from] sled::Error),
    #[error("the agent's database holds a damaged record: {0}")]
    Damaged(#[from] serde_json::Error),
    #[error("another agent is using this data folder")]
    Locked,
    #[error("the data folder has format {0}, from a newer release; this one reads format {FORMAT_VERSION}")]
    Newer(u64),
}

/// A signed envelope that waits to be delivered.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Spooled {
    pub number: u64,
    pub artifact: ArtifactId,
    pub envelope: Vec<u8>,
    /// For execution evidence, the canonical trace.
    pub trace: Option<Vec<u8>>,
}

/// When an artifact's rate-limit window began.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct WindowUse {
    pub at: Uptime,
    /// Set if it is another host's window, of which only this much was left.
    pub ends_after: Option<Duration>,
}

#[derive(Debug, Clone)]
pub(crate) struct Store {
    db: Db,
    epoch: String,
    /// The last spool number that is on disk. Later ones must not leave the host: after a crash
    /// their sequence numbers would be signed again.
    durable: Arc<AtomicU64>,
    backlog: Arc<AtomicU64>,
}

impl Store {
    pub(crate) fn open(path: &Path) -> Result<Self, StoreError> {
        let started = Instant::now();
        loop {
            match tuned().path(path).open() {
                Ok(db) => return Self::prepare(db),
                Err(sled::Error::Io(error)) if error.to_string().contains("could not acquire lock") => {
                    if started.elapsed() > LOCK_PATIENCE {
                        return Err(StoreError::Locked);
                    }
                    std::thread::sleep(Duration::from_millis(50));
                }
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// A store that ends with the process.
    pub(crate) fn temporary() -> Result<Self, StoreError> {
        Self::prepare(tuned().temporary(true).open()?)
    }

    fn prepare(db: Db) -> Result<Self, StoreError> {
        if let Some(format) =
            db.get(FORMAT)?.map(|bytes| number(&bytes)).filter(|&format| format > FORMAT_VERSION)
        {
            return Err(StoreError::Newer(format));
        }
        let epoch = db.get(EPOCH)?.map_or_else(|| fastrand::u64(..), |bytes| number(&bytes));
        let mut batch = Batch::default();
        batch.insert(FORMAT, &FORMAT_VERSION.to_be_bytes());
        batch.insert(EPOCH, &epoch.to_be_bytes());
        db.apply_batch(batch)?;
        db.flush()?;
        let (mut last, mut backlog) = (0, 0);
        for key in db.scan_prefix(SPOOL).keys() {
            (last, backlog) = (number(&key?), backlog + 1);
        }
        Ok(Self {
            db,
            epoch: format!("{epoch:016x}"),
            durable: Arc::new(last.into()),
            backlog: Arc::new(backlog.into()),
        })
    }

    /// Names this database. It is part of the producer id, so that an agent whose database was
    /// deleted starts new sequences instead of signing old numbers again.
    pub(crate) fn epoch(&self) -> &str {
        &self.epoch
    }

    pub(crate) fn config(&self) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.db.get(CONFIG)?.map(|bytes| bytes.to_vec()))
    }

    pub(crate) fn save_config(&self, config: &[u8]) -> Result<(), StoreError> {
        self.db.insert(CONFIG, config)?;
        self.flush()
    }

    /// Saves the names that go to the server with these artifacts' evidence. The flush that signs the evidence covers them.
    pub(crate) fn save_aliases(
        &self,
        aliases: &BTreeMap<ArtifactId, BTreeSet<String>>,
    ) -> Result<(), StoreError> {
        for (artifact, names) in aliases {
            // sled writes nothing for a value that is unchanged.
            self.db.insert([ALIASES, artifact.0.as_bytes()].concat(), serde_json::to_vec(names)?)?;
        }
        Ok(())
    }

    pub(crate) fn aliases(&self, artifact: ArtifactId) -> Result<Vec<String>, StoreError> {
        Ok(self
            .db
            .get([ALIASES, artifact.0.as_bytes()].concat())?
            .map(|names| serde_json::from_slice(&names))
            .transpose()?
            .unwrap_or_default())
    }

    /// Saves windows that are still open, to be signed as they stand if the agent dies.
    pub(crate) fn save_open_windows(&self, windows: &[Window]) -> Result<(), StoreError> {
        for window in windows {
            self.db.insert(open_key(&window.stream)?, serde_json::to_vec(window)?)?;
        }
        self.flush()
    }

    pub(crate) fn open_windows(&self) -> Result<Vec<Window>, StoreError> {
        self.db.scan_prefix(OPEN_WINDOW).values().map(|value| Ok(serde_json::from_slice(&value?)?)).collect()
    }

    /// Gives each window the sequence numbers that follow the last signed, and spools what `sign`
    /// makes of it. Numbers, envelopes and the end of the saved windows reach the disk together or not at all.
    pub(crate) fn seal<E: From<StoreError>>(
        &self,
        windows: Vec<Window>,
        mut sign: impl FnMut(Window) -> Result<Vec<u8>, E>,
    ) -> Result<(), E> {
        let mut batch = Batch::default();
        let mut sequences: HashMap<Vec<u8>, u64> = HashMap::new();
        let count = windows.len() as u64;
        let first = self.durable.load(Ordering::Acquire) + 1;
        for (spool_number, mut window) in (first..).zip(windows) {
            let key = sequence_key(&window.stream)?;
            window.renumber_after(
                sequences.get(&key).map_or_else(|| self.last_sequence(&key), |&last| Ok(last))?,
            );
            batch.insert(key.as_slice(), &window.last_sequence.to_be_bytes());
            sequences.insert(key, window.last_sequence);
            batch.remove(open_key(&window.stream)?);
            let artifact = window.stream.artifact;
            batch
                .insert(spool_key(spool_number), [artifact.0.as_bytes().as_slice(), &sign(window)?].concat());
        }
        Ok(self.commit(batch, count)?)
    }

    /// Spools envelopes that have no sequence numbers.
    pub(crate) fn spool(&self, envelopes: &[(ArtifactId, Vec<u8>)]) -> Result<(), StoreError> {
        let mut batch = Batch::default();
        for (number, (artifact, envelope)) in (self.durable.load(Ordering::Acquire) + 1..).zip(envelopes) {
            batch.insert(spool_key(number), [artifact.0.as_bytes(), envelope.as_slice()].concat());
        }
        self.commit(batch, envelopes.len() as u64)
    }

    /// Spools execution evidence, in the one write that uses up its artifact's window.
    pub(crate) fn seal_trace(
        &self,
        artifact: ArtifactId,
        envelope: &[u8],
        trace: &[u8],
        used: &WindowUse,
    ) -> Result<(), StoreError> {
        let (mut batch, number) = (Batch::default(), self.durable.load(Ordering::Acquire) + 1);
        batch.insert(spool_key(number), [artifact.0.as_bytes(), envelope].concat());
        batch.insert(trace_key(number), trace);
        batch.insert([WINDOW_USE, artifact.0.as_bytes()].concat(), serde_json::to_vec(used)?);
        self.commit(batch, 1)
    }

    pub(crate) fn window_uses(&self) -> Result<HashMap<ArtifactId, WindowUse>, StoreError> {
        let read = |(key, value): (sled::IVec, sled::IVec)| {
            Ok((
                ArtifactId(Digest::from_bytes(key.last_chunk().copied().unwrap_or_default())),
                serde_json::from_slice(&value)?,
            ))
        };
        self.db.scan_prefix(WINDOW_USE).map(|entry| read(entry?)).collect()
    }

    pub(crate) fn set_window_use(
        &self,
        artifact: ArtifactId,
        used: Option<&WindowUse>,
    ) -> Result<(), StoreError> {
        let key = [WINDOW_USE, artifact.0.as_bytes()].concat();
        match used {
            Some(used) => self.db.insert(key, serde_json::to_vec(used)?)?,
            None => self.db.remove(key)?,
        };
        self.flush()
    }

    /// The oldest undelivered envelopes. The list ends after the first that has a trace, which can be large,
    /// or that fills an upload.
    pub(crate) fn spooled(&self, limit: usize) -> Result<Vec<Spooled>, StoreError> {
        let (mut all, mut bytes) = (Vec::<Spooled>::new(), 0);
        for entry in self.db.range(spool_key(0)..=spool_key(self.durable.load(Ordering::Acquire))).take(limit)
        {
            let (key, value) = entry?;
            let (artifact, envelope) = value.split_first_chunk().unwrap_or((&[0; 32], &value));
            let (number, artifact) = (number(&key), ArtifactId(Digest::from_bytes(*artifact)));
            let trace = self.db.get(trace_key(number))?.map(|trace| trace.to_vec());
            bytes += envelope.len();
            let is_last = trace.is_some() || bytes >= UPLOAD_BYTES;
            all.push(Spooled { number, artifact, envelope: envelope.to_vec(), trace });
            if is_last {
                break;
            }
        }
        Ok(all)
    }

    /// Forgets envelopes that are safe elsewhere.
    pub(crate) fn forget(&self, delivered: &[Spooled]) -> Result<(), StoreError> {
        let mut batch = Batch::default();
        for spooled in delivered {
            batch.remove(spool_key(spooled.number));
            if spooled.trace.is_some() {
                batch.remove(trace_key(spooled.number));
            }
        }
        self.db.apply_batch(batch)?;
        self.backlog.fetch_sub(delivered.len() as u64, Ordering::Relaxed);
        self.flush()
    }

    pub(crate) fn backlog(&self) -> u64 {
        self.backlog.load(Ordering::Relaxed)
    }

    /// Writes a batch that adds `spooled` envelopes, and only then lets them be seen.
    fn commit(&self, batch: Batch, spooled: u64) -> Result<(), StoreError> {
        self.db.apply_batch(batch)?;
        self.flush()?;
        self.backlog.fetch_add(spooled, Ordering::Relaxed);
        self.durable.fetch_add(spooled, Ordering::Release);
        Ok(())
    }

    fn last_sequence(&self, key: &[u8]) -> Result<u64, StoreError> {
        Ok(self.db.get(key)?.map_or(0, |bytes| number(&bytes)))
    }

    fn flush(&self) -> Result<(), StoreError> {
        self.db.flush()?;
        Ok(())
    }
}

/// Small, and with no background flusher to wake an idle agent.
fn tuned() -> sled::Config {
    sled::Config::new().cache_capacity(CACHE_BYTES).segment_size(SEGMENT_BYTES).flush_every_ms(None)
}

/// The big-endian number that ends a key or is a value.
fn number(bytes: &[u8]) -> u64 {
    bytes.last_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

fn spool_key(number: u64) -> Vec<u8> {
    [SPOOL, &number.to_be_bytes()].concat()
}

fn trace_key(number: u64) -> Vec<u8> {
    [TRACE, &number.to_be_bytes()].concat()
}

fn open_key(stream: &Stream) -> Result<Vec<u8>, StoreError> {
    let Stream { producer, artifact, environment, function, source, kind, binary_digest } = stream;
    Ok([
        OPEN_WINDOW,
        &serde_json::to_vec(&(producer, artifact, environment, function, source, kind, binary_digest))?,
    ]
    .concat())
}

/// Streams that differ only in their file share one sequence.
fn sequence_key(stream: &Stream) -> Result<Vec<u8>, StoreError> {
    let Stream { producer, artifact, environment, function, .. } = stream;
    Ok([LAST_SEQUENCE, &serde_json::to_vec(&(producer, artifact, environment, function))?].concat())
}

#[cfg(test)]
mod tests {
    use execproof_evidence::Timestamp;
    use execproof_evidence::beacon::{Kind, Source};

    use super::*;

    fn window(file: &[u8], events: u64) -> Window {
        let stream = Stream {
            producer: "p".into(),
            artifact: ArtifactId(Digest::of(b"image")),
            environment: "e".parse().unwrap(),
            function: "f".into(),
            source: Source::EbpfUprobe,
            kind: Kind::FunctionEntry,
            binary_digest: Some(Digest::of(file)),
        };
        let time = Timestamp::from_unix_millis(0);
        Window {
            stream,
            start: time,
            end: time,
            first_sequence: 1,
            last_sequence: events,
            events,
            hits: events,
            exact: true,
            armed_ms: 0,
        }
    }

    fn seal(store: &Store, windows: Vec<Window>) {
        let range = |window: Window| {
            Ok::<_, StoreError>(format!("{}-{}", window.first_sequence, window.last_sequence).into_bytes())
        };
        store.seal(windows, range).unwrap();
    }

    fn spool(store: &Store) -> Vec<String> {
        store
            .spooled(100)
            .unwrap()
            .into_iter()
            .map(|spooled| String::from_utf8(spooled.envelope).unwrap())
            .collect()
    }

    #[test]
    fn sequences_go_on_across_files_deliveries_and_restarts() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path()).unwrap();
        let epoch = store.epoch().to_owned();
        seal(&store, vec![window(b"a", 3), window(b"b", 2)]);
        assert_eq!(spool(&store), ["1-3", "4-5"]);
        store.forget(&store.spooled(1).unwrap()).unwrap();
        drop(store);

        let store = Store::open(folder.path()).unwrap();
        seal(&store, vec![window(b"a", 1)]);
        assert_eq!(
            (spool(&store), store.backlog(), store.epoch()),
            (vec!["4-5".into(), "6-6".into()], 2, epoch.as_str())
        );
    }

    #[test]
    fn sealing_ends_the_saved_window_and_a_failed_signature_changes_nothing() {
        let store = Store::temporary().unwrap();
        store.save_open_windows(&[window(b"a", 2)]).unwrap();
        assert!(store.seal(vec![window(b"a", 3)], |_| Err(StoreError::Locked)).is_err());
        assert_eq!(store.open_windows().unwrap(), [window(b"a", 2)]);
        seal(&store, vec![window(b"a", 3)]);
        assert_eq!((store.open_windows().unwrap(), spool(&store)), (vec![], vec!["1-3".into()]));
    }

    #[test]
    fn a_newer_format_is_refused_by_name() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path()).unwrap();
        store.db.insert(FORMAT, &2u64.to_be_bytes()).unwrap();
        store.flush().unwrap();
        drop(store);
        assert!(
            Store::open(folder.path()).unwrap_err().to_string().contains("format 2, from a newer release")
        );
    }
}
