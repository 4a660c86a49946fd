//! Finding the file behind a loaded image. ETW gives only a name, under which another file may lie by now.

use std::fs::File;
use std::path::PathBuf;
use std::time::SystemTime;

use execproof_evidence::{Digest, Timestamp};

use super::paths;
use crate::symbols::SymbolError;
use crate::symbols::pe::{self, Build};

const MAX_FILE_BYTES: u64 = 4 << 30;

/// Where files are looked for.
#[derive(Debug, Clone, Default)]
pub(crate) struct Shelf {
    /// Copies, which are known by their name and build. They come before the paths themselves, which only Windows has.
    pub copies: Vec<PathBuf>,
}

/// A file as it was when it was found.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Found {
    pub place: PathBuf,
    size: u64,
    written: Option<SystemTime>,
    build: Build,
}

impl Shelf {
    /// The file that was loaded from `path` as this `build`, at the time `loaded`.
    pub(super) fn find(
        &self,
        path: &str,
        build: Option<Build>,
        loaded: Option<Timestamp>,
    ) -> Result<Found, SymbolError> {
        let name = paths::folded(paths::file_name(path));
        let copies = self
            .copies
            .iter()
            .filter(|copy| paths::folded(paths::file_name(&copy.to_string_lossy())) == name);
        let own = (cfg!(windows) && paths::is_local(path)).then(|| PathBuf::from(path));
        let mut outcome = Err(unreadable("it is not on a drive of this host"));
        for place in copies.cloned().chain(own) {
            outcome = Found::at(place).and_then(|found| found.check(build, loaded));
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }
}

impl Found {
    fn at(place: PathBuf) -> Result<Self, SymbolError> {
        // Opening a FIFO would wait for a writer.
        if !place.metadata().map_err(unreadable)?.is_file() {
            return Err(SymbolError::NotBinary);
        }
        Self::of(&File::open(&place).map_err(unreadable)?, place)
    }

    fn of(file: &File, place: PathBuf) -> Result<Self, SymbolError> {
        let metadata = file.metadata().map_err(unreadable)?;
        if metadata.len() > MAX_FILE_BYTES {
            return Err(unreadable("it is larger than 4 GiB"));
        }
        Ok(Self { place, size: metadata.len(), written: metadata.modified().ok(), build: pe::build(file)? })
    }

    fn check(self, build: Option<Build>, loaded: Option<Timestamp>) -> Result<Self, SymbolError> {
        // A rundown has no time stamps.
        let fits = |seen: Build| {
            Build {
                timestamp: if seen.timestamp == 0 { self.build.timestamp } else { seen.timestamp },
                ..seen
            } == self.build
        };
        if !build.is_none_or(fits) {
            Err(SymbolError::Refused("the file is of another build than the one that was loaded".to_owned()))
        } else if loaded.zip(self.written).is_some_and(|(loaded, written)| Timestamp::from(written) > loaded)
        {
            Err(SymbolError::Refused("the file was written after it was loaded".to_owned()))
        } else {
            Ok(self)
        }
    }

    /// Fails unless the file is the same before and after.
    pub(super) fn read<T>(
        &self,
        step: impl FnOnce(&File) -> Result<T, SymbolError>,
    ) -> Result<T, SymbolError> {
        let file = File::open(&self.place).map_err(unreadable)?;
        let unchanged = || {
            let is_same = Self::of(&file, self.place.clone())? == *self;
            if is_same { Ok(()) } else { Err(unreadable("it changed while it was read")) }
        };
        unchanged()?;
        let outcome = step(&file);
        unchanged().and(outcome)
    }

    pub(super) fn digest(&self) -> Result<Digest, SymbolError> {
        self.read(|mut file| {
            // On Windows, reading at a position has moved the cursor.
            std::io::Seek::rewind(&mut file).and_then(|()| Digest::of_reader(file)).map_err(unreadable)
        })
    }
}

fn unreadable(cause: impl ToString) -> SymbolError {
    SymbolError::Unreadable(cause.to_string())
}
