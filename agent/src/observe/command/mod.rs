//! Finding and running the observed command as a shell would.

#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};

pub(super) use self::native::run;
#[cfg(unix)]
use self::unix as native;
#[cfg(windows)]
use self::windows as native;

/// The command could not be started.
#[derive(Debug, thiserror::Error)]
#[error("cannot run {}: {cause}", program.display())]
pub struct LaunchError {
    program: PathBuf,
    cause: io::Error,
}

impl LaunchError {
    pub fn is_not_found(&self) -> bool {
        self.cause.kind() == io::ErrorKind::NotFound
    }
}

/// The file that `name` runs, looked up in `PATH` unless it names a folder too.
pub(super) fn locate(name: &OsStr) -> Result<PathBuf, LaunchError> {
    let failed = |cause| LaunchError { program: name.into(), cause };
    if name.to_string_lossy().contains(std::path::is_separator) {
        let path = native::runnable(name.into()).unwrap_or_else(|| name.into());
        return std::fs::metadata(&path).map(|_| path).map_err(failed);
    }
    let search = std::env::var_os("PATH").unwrap_or_else(|| native::DEFAULT_SEARCH.into());
    let found = std::env::split_paths(&search)
        .find_map(|folder| native::runnable(Path::new(".").join(folder).join(name)));
    found.ok_or_else(|| failed(io::Error::new(io::ErrorKind::NotFound, native::NOT_FOUND)))
}
