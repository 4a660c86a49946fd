//! Finds, among the files that processes run, those that no walk of a path can: deleted files,
//! memfds, and files known only by their digest. This runs on a worker.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use execproof_evidence::Digest;
use execproof_evidence::pattern::{ArtifactPattern, PatternKind};

use super::survey::Found;
use crate::linux::file::{FileId, HashedFile, Stamp, below, descriptor_path, open_regular};
use crate::linux::inspect::hash;
use crate::linux::processes::{all_pids, code_mappings};

const MAX_REMEMBERED_DIGESTS: usize = 16_384;

/// A file that some process has mapped as code.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Sighted {
    pub pid: u32,
    pub inode: u64,
    pub path: PathBuf,
}

impl Sighted {
    /// The name that the file had, if it has none now. A memfd's is `/memfd:NAME`.
    fn former_name(&self) -> Option<&Path> {
        self.path
            .as_os_str()
            .as_bytes()
            .strip_suffix(b" (deleted)")
            .map(|name| Path::new(OsStr::from_bytes(name)))
    }

    pub(super) fn could_match(&self, patterns: &[ArtifactPattern]) -> bool {
        let name = self.former_name();
        patterns.iter().any(|pattern| {
            pattern.kind() == PatternKind::Digest || name.is_some_and(|name| pattern.matches_path(name))
        })
    }
}

#[derive(Debug)]
pub(in crate::linux) struct Running {
    pub(super) found: Found,
    pub(super) hashed: Arc<HashedFile>,
    /// Whether `found.real_path` still leads to it.
    pub(super) named: bool,
}

/// The digests of files that matched nothing, so that each is hashed once.
#[derive(Debug, Default)]
pub(in crate::linux) struct Digests(HashMap<(FileId, Stamp), Digest>);

pub(super) fn everything_mapped() -> Vec<Sighted> {
    let of = |pid| {
        code_mappings(pid).into_iter().map(move |mapping| Sighted {
            pid,
            inode: mapping.id.inode,
            path: mapping.path,
        })
    };
    all_pids().into_iter().flat_map(of).collect()
}

/// The sighted files of the host that match a pattern and are not `known` already.
pub(super) fn matching(
    root: &Path,
    sighted: Vec<Sighted>,
    patterns: &[ArtifactPattern],
    mut known: HashSet<FileId>,
    digests: &mut Digests,
) -> Vec<Running> {
    let mut tried = HashSet::new();
    let mut running = Vec::new();
    for sighted in sighted.iter().filter(|sighted| sighted.could_match(patterns)) {
        if tried.contains(&(sighted.inode, &sighted.path)) {
            continue;
        }
        let Some((file, metadata)) =
            open(root, sighted).and_then(|file| file.metadata().ok().map(|metadata| (file, metadata)))
        else {
            continue;
        };
        tried.insert((sighted.inode, &sighted.path));
        let name = sighted.former_name().unwrap_or(&sighted.path);
        let mut found = Found::new(&descriptor_path(&file), name.to_owned(), &metadata);
        found.names.push(name.to_owned());
        let wanted = |digest: &Digest| {
            patterns.iter().any(|pattern| pattern.matches_digest(digest) || pattern.matches_path(name))
        };
        if !known.insert(found.id)
            || digests.0.get(&(found.id, found.stamp)).is_some_and(|digest| !wanted(digest))
        {
            continue;
        }
        match hash(file) {
            Ok(hashed) if wanted(&hashed.digest) => {
                running.push(Running {
                    found,
                    hashed: Arc::new(hashed),
                    named: sighted.former_name().is_none(),
                });
            }
            Ok(hashed) => {
                if digests.0.len() >= MAX_REMEMBERED_DIGESTS {
                    digests.0.clear();
                }
                digests.0.insert((hashed.id, hashed.stamp), hashed.digest);
            }
            Err(obstacle) => tracing::debug!(?obstacle, path = ?name, "cannot hash a running file"),
        }
    }
    running
}

/// Opens the file if it is the host's. A container's paths mean nothing here, and its files belong to its image.
fn open(root: &Path, sighted: &Sighted) -> Option<File> {
    if sighted.former_name().is_none() {
        let file = open_regular(&below(root, &sighted.path), false).ok()?;
        return (file.metadata().ok()?.ino() as u32 == sighted.inode as u32).then_some(file);
    }
    let root_of = |path: &Path| fs::metadata(path).ok().map(|metadata| FileId::from(&metadata));
    if root_of(Path::new(&format!("/proc/{}/root", sighted.pid)))? != root_of(root)? {
        return None;
    }
    let mapping = code_mappings(sighted.pid)
        .into_iter()
        .find(|mapping| mapping.id.inode == sighted.inode && mapping.path == sighted.path)?;
    open_regular(
        Path::new(&format!("/proc/{}/map_files/{:x}-{:x}", sighted.pid, mapping.start, mapping.end)),
        true,
    )
    .ok()
}
