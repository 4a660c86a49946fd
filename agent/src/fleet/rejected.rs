//! The folder that keeps what the server will never take, out of the way of what it will.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};

use execproof_evidence::Digest;
use execproof_evidence::files::{self, Access};
use execproof_evidence::text::printable;

use crate::metrics::METRICS;
use crate::store::{Entry, Store, room};

const MAX_COUNT: usize = 1000;
const MAX_BYTES: u64 = 16 << 20;
const ENVELOPE: &str = "dsse.json";
const TRACE: &str = "trace.json";
const REASON: &str = "reason.txt";

#[derive(Debug)]
pub(super) struct Rejected {
    folder: PathBuf,
    store: Store,
    /// The stem and size of each, oldest first.
    kept: VecDeque<(String, u64)>,
}

impl Rejected {
    pub(super) fn open(folder: PathBuf, store: Store) -> Self {
        let mut found = Vec::new();
        for file in folder.read_dir().into_iter().flatten().flatten() {
            if let Some((stem, ENVELOPE)) = file.file_name().to_string_lossy().split_once('.') {
                let size =
                    |part| folder.join(stem).with_extension(part).metadata().map_or(0, |file| file.len());
                let age = file.metadata().and_then(|file| file.modified()).ok();
                found.push((age, stem.to_owned(), size(ENVELOPE) + size(TRACE)));
            }
        }
        found.sort();
        Self { folder, store, kept: found.into_iter().map(|(_, stem, size)| (stem, size)).collect() }
    }

    pub(super) fn count(&self) -> u64 {
        self.kept.len() as u64
    }

    /// What finds no room, or has to make room, counts as dropped.
    pub(super) fn keep(&mut self, entry: &Entry, reason: &str) {
        tracing::error!(reason = %printable(reason), kept_in = %self.folder.display(), "the server rejected an attestation");
        METRICS.rejected.inc();
        let stem = Digest::of(&entry.envelope).hex();
        self.kept.retain(|(kept, _)| *kept != stem);
        while (self.kept.len() >= MAX_COUNT
            || self.kept.iter().map(|(_, size)| size).sum::<u64>() + entry.bytes() > MAX_BYTES)
            && let Some((oldest, _)) = self.kept.pop_front()
        {
            self.remove(&oldest, "the folder of rejected ones is at its limit");
        }
        match self.write(&self.folder.join(&stem), entry, reason) {
            Ok(()) => self.kept.push_back((stem, entry.bytes())),
            Err(_) => self.remove(&stem, "they were rejected, and cannot be written"),
        }
    }

    fn write(&self, path: &Path, entry: &Entry, reason: &str) -> io::Result<()> {
        files::create_folder(&self.folder, Access::Owner)?;
        if room::spare(&self.folder) < entry.bytes() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        files::replace(
            &path.with_extension(REASON),
            format!("{}\n", printable(reason)).as_bytes(),
            Access::Owner,
        )?;
        if let Some(trace) = &entry.trace {
            files::replace(&path.with_extension(TRACE), trace, Access::Owner)?;
        }
        files::replace(&path.with_extension(ENVELOPE), &entry.envelope, Access::Owner)
    }

    fn remove(&self, stem: &str, cause: &'static str) {
        for part in [ENVELOPE, TRACE, REASON] {
            let _ = std::fs::remove_file(self.folder.join(stem).with_extension(part));
        }
        self.store.note_dropped(1, cause);
    }
}

#[cfg(test)]
mod tests {
    use execproof_evidence::ArtifactId;

    use super::*;

    #[test]
    fn the_oldest_make_room_also_after_a_restart_and_are_counted() {
        let (folder, store) = (tempfile::tempdir().unwrap(), Store::temporary());
        let open = || Rejected::open(folder.path().to_owned(), store.clone());
        let entry = |byte| Entry::new(ArtifactId(Digest::of(b"")), vec![byte; 10], Some(vec![0; 6 << 20]));
        let mut rejected = open();
        [1, 1, 2].into_iter().for_each(|byte| rejected.keep(&entry(byte), "why"));
        assert_eq!((rejected.count(), store.health().dropped), (2, 0));
        open().keep(&entry(3), "why");
        assert_eq!(
            (open().count(), store.health().dropped, folder.path().read_dir().unwrap().count()),
            (2, 1, 6)
        );
        assert!(folder.path().join(Digest::of(&[3; 10]).hex()).with_extension(ENVELOPE).exists());
    }
}
