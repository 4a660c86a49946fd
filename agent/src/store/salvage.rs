//! Makes a new database of the envelopes that can still be found in a damaged one's files.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use execproof_evidence::files::{read_exact_at, sync_folder};

use super::database::{Changes, Database, Fault};
use super::entry::{Entry, HEADER_BYTES, MAGIC};
use super::room;
use super::tally::Counts;

pub(super) const DATABASE: &str = "state";
pub(super) const SET_ASIDE: &str = "state.damaged";
const REBUILT: &str = "state.new";
const UNOPENED: &str = "state.unopened";
const CHUNK_BYTES: usize = 256 << 10;
/// A longer frame has a damaged length.
const MAX_FRAME_BYTES: usize = 8 << 20;

/// Where an entry lies in a database's files.
#[derive(Debug)]
pub(super) struct Found {
    file: PathBuf,
    offset: u64,
    length: usize,
}

impl Found {
    pub(super) fn read(&self) -> Option<Entry> {
        read(&File::open(&self.file).ok()?, self.offset, self.length)
    }
}

/// The entries after number `gone`, found without opening the database.
pub(super) fn index(folder: &Path, gone: u64) -> BTreeMap<u64, Found> {
    // sled writes an entry again whenever it rewrites its page, so most are found several times.
    let mut found = BTreeMap::new();
    for file in [UNOPENED, DATABASE].iter().flat_map(|name| files(&folder.join(name))) {
        search(&file, gone, &mut found);
    }
    found
}

pub(super) fn database_bytes(folder: &Path) -> u64 {
    files(&folder.join(DATABASE)).iter().flat_map(fs::metadata).map(|file| file.len()).sum()
}

/// Copies the database, if there is room. On opening, sled cuts off all that follows any damage.
pub(super) fn keep_unopened(folder: &Path) {
    let [database, copy] = [DATABASE, UNOPENED].map(|name| folder.join(name));
    // A copy from a start that was cut short is the more complete one.
    if copy.exists() || room::need(folder, 2 * database_bytes(folder)).is_err() {
        return;
    }
    let copied = fs::create_dir_all(copy.join("blobs")).and_then(|()| {
        files(&database).iter().try_for_each(|file| {
            let target = copy.join(file.strip_prefix(&database).unwrap_or(file));
            // sled deletes the other files, and never changes one.
            if file.ends_with("db") { fs::copy(file, target).map(drop) } else { fs::hard_link(file, target) }
        })
    });
    if copied.is_err() {
        discard_unopened(folder);
    }
}

pub(super) fn discard_unopened(folder: &Path) {
    let _ = remove(&folder.join(UNOPENED));
}

/// Replaces the database in `folder`, and sets the old one aside. What is missing counts as dropped.
pub(super) fn rebuild(folder: &Path, old: Counts) -> Result<Counts, Fault> {
    let [damaged, set_aside, rebuilt] = [DATABASE, SET_ASIDE, REBUILT].map(|name| folder.join(name));
    remove(&set_aside)?;
    remove(&rebuilt)?;
    let found = index(folder, old.gone);
    room::need(folder, found.values().map(|found| found.length as u64).sum())?;

    let missing = old.written - old.gone - found.range(..=old.written).count() as u64;
    let start = old.written.max(found.keys().last().copied().unwrap_or(0));
    let counts = Counts { written: start, gone: start, dropped: old.dropped + missing };
    let filled = fill(&rebuilt, found.into_values(), counts);
    if filled.is_err() {
        remove(&rebuilt)?;
    }
    let counts = filled?;
    if fs::rename(folder.join(UNOPENED), &set_aside).is_ok() {
        remove(&damaged)?;
    } else if damaged.symlink_metadata().is_ok() {
        fs::rename(&damaged, &set_aside)?;
    }
    resume(folder)?;
    Ok(counts)
}

/// Ends a rebuild that got as far as setting the old database aside.
pub(super) fn resume(folder: &Path) -> io::Result<()> {
    let [database, rebuilt] = [DATABASE, REBUILT].map(|name| folder.join(name));
    if rebuilt.exists() && !database.exists() {
        fs::rename(rebuilt, database)?;
        sync_folder(folder)?;
    }
    Ok(())
}

pub(super) fn remove(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Ok(found) if found.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(_) => Ok(()),
    }
}

fn files(database: &Path) -> Vec<PathBuf> {
    let all =
        [database.to_owned(), database.join("blobs")].into_iter().flat_map(fs::read_dir).flatten().flatten();
    all.filter(|file| file.file_type().is_ok_and(|kind| kind.is_file())).map(|file| file.path()).collect()
}

fn fill(path: &Path, found: impl Iterator<Item = Found>, mut counts: Counts) -> Result<Counts, Fault> {
    let (database, mut found) = (Database::open(path)?, found.peekable());
    loop {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        while let Some(next) = found.next_if(|_| bytes < CHUNK_BYTES) {
            match next.read() {
                Some(entry) => entries.push(entry),
                None => counts.dropped += 1,
            }
            bytes += next.length;
        }
        counts.written += entries.len() as u64;
        room::need(path, bytes as u64)?;
        database.write(&Changes::new(), &entries, counts.gone..=counts.gone, counts)?;
        if found.peek().is_none() {
            database.close();
            return Ok(counts);
        }
    }
}

/// Notes each whole entry after number `gone`. Parts of the file that cannot be read are passed over.
fn search(path: &Path, gone: u64, found: &mut BTreeMap<u64, Found>) {
    let Ok((size, file)) = File::open(path).and_then(|file| Ok((file.metadata()?.len(), file))) else {
        return;
    };
    let mut buffer = vec![0; CHUNK_BYTES + HEADER_BYTES];
    for start in (0..size).step_by(CHUNK_BYTES) {
        let filled = (size - start).min(buffer.len() as u64) as usize;
        // What is read before a bad sector counts, and nothing of the chunk before may pass for this one.
        buffer.fill(0);
        let _ = read_exact_at(&file, &mut buffer[..filled], start);
        for at in memchr::memmem::find_iter(&buffer[..filled], MAGIC) {
            let (offset, length) = (start + at as u64, Entry::framed_length(&buffer[at..filled]));
            if let Some(length) = length.filter(|&length| length <= MAX_FRAME_BYTES)
                && let Some(entry) = read(&file, offset, length).filter(|entry| entry.number > gone)
            {
                found.insert(entry.number, Found { file: path.to_owned(), offset, length });
            }
        }
    }
}

fn read(file: &File, offset: u64, length: usize) -> Option<Entry> {
    let mut frame = vec![0; length];
    read_exact_at(file, &mut frame, offset).ok()?;
    Entry::decode(&frame)
}
