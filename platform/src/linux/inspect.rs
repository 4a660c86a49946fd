//! Reading one file: where its functions are, and what its digest is. This runs on a worker.

use std::fs::File;
use std::io::{self, Seek};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use execproof_evidence::Digest;
use execproof_evidence::beacon::function::Function;

use super::file::{FileId, HashedFile, Lease, Stamp};
use crate::symbols::{self, Resolved, Surroundings, SymbolError};

/// Larger files are refused, since hashing one would hold up every other beacon.
const MAX_FILE_BYTES: u64 = 4 << 30;
/// Two writes within one tick of the kernel's coarse clock leave the same stamp.
const STAMP_GRAIN: Duration = Duration::from_millis(12);

/// A function that can be probed, in a file that is held open.
#[derive(Debug, Clone)]
pub(super) struct Location {
    pub file: Arc<HashedFile>,
    /// The name to show for the file.
    pub path: PathBuf,
    pub resolved: Arc<Resolved>,
}

/// Why nothing can be said about a file's functions.
#[derive(Debug)]
pub(super) enum Obstacle {
    /// It is being written. Try again later.
    Busy,
    File(SymbolError),
}

impl From<io::Error> for Obstacle {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::WouldBlock => Self::Busy,
            _ => Self::File(SymbolError::Unreadable(error.to_string())),
        }
    }
}

/// The surroundings of the file at `path` below `roots`, on this host.
pub(super) fn surroundings(roots: Vec<PathBuf>, path: PathBuf) -> Surroundings {
    static SHADOW_STACKS: LazyLock<bool> = LazyLock::new(symbols::host_has_shadow_stacks);
    Surroundings { roots, path, shadow_stacks: *SHADOW_STACKS }
}

/// Resolves `functions` in `file`, and hashes it if any is there. `known` is an earlier hash of it,
/// which saves the work while it still holds.
pub(super) fn inspect(
    file: File,
    known: Option<Arc<HashedFile>>,
    surroundings: &Surroundings,
    functions: &[Function],
) -> Result<Vec<Result<Location, SymbolError>>, Obstacle> {
    let stamp = settled_stamp(&file)?;
    let resolve = AssertUnwindSafe(|| symbols::resolve(&file, surroundings, functions));
    let results = catch_unwind(resolve)
        .unwrap_or_else(|_| Err(SymbolError::Unreadable("it broke the ELF reader".to_owned())));
    let results = results.map_err(Obstacle::File)?;
    if results.iter().all(Result::is_err) {
        return Ok(results.into_iter().filter_map(Result::err).map(Err).collect());
    }
    let file = match known {
        Some(known) => known,
        None => Arc::new(hash_at(file, stamp)?),
    };
    let locate = |resolved| Location {
        file: file.clone(),
        path: surroundings.path.clone(),
        resolved: Arc::new(resolved),
    };
    Ok(results.into_iter().map(|result| result.map(locate)).collect())
}

/// Hashes a file that nothing is writing.
pub(super) fn hash(file: File) -> Result<HashedFile, Obstacle> {
    let stamp = settled_stamp(&file)?;
    hash_at(file, stamp)
}

fn hash_at(mut file: File, stamp: Stamp) -> Result<HashedFile, Obstacle> {
    // A writer that came before the stamp was read could still change bytes without changing the stamp.
    if Lease::take(&file).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
        return Err(Obstacle::Busy);
    }
    file.rewind()?;
    let digest = Digest::of_reader(io::Read::take(&file, stamp.size))?;
    let metadata = file.metadata()?;
    if Stamp::from(&metadata) != stamp {
        return Err(Obstacle::Busy);
    }
    Ok(HashedFile { id: FileId::from(&metadata), file, stamp, digest })
}

/// The file's stamp, at a time when any later write is sure to change it.
fn settled_stamp(file: &File) -> Result<Stamp, Obstacle> {
    let stamp = Stamp::from(&file.metadata()?);
    if stamp.size > MAX_FILE_BYTES {
        return Err(Obstacle::File(SymbolError::Refused(format!(
            "it is larger than {} GiB",
            MAX_FILE_BYTES >> 30
        ))));
    }
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos().cast_signed();
    if let Ok(age) = u64::try_from(now - stamp.changed_ns) {
        std::thread::sleep(STAMP_GRAIN.saturating_sub(Duration::from_nanos(age)));
    }
    Ok(stamp)
}
