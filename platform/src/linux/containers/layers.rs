//! Finds functions in the programs and libraries of an image. This runs on a worker.
//!
//! It reads the layers themselves, never a container's view of them, so nothing from a writable
//! layer or a volume can be taken for the image's. No link is followed.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::fs::{self, DirEntry};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use execproof_evidence::beacon::function::Function;
use execproof_evidence::text::near_matches;

use crate::linux::file::{FileId, HashedFile, Stamp, open_regular};
use crate::linux::inspect::{Location, Obstacle, inspect, surroundings};
use crate::symbols::SymbolError;

const MAX_ENTRIES: usize = 2_000_000;
const MAX_DEPTH: usize = 128;
/// Files of one image that may hold one function. A name as common as `main` can reach it.
const MAX_LOCATIONS: usize = 512;

/// Where one function is in an image, and what stands in the way elsewhere.
#[derive(Debug, Clone, Default)]
pub(in crate::linux) struct Finding {
    pub locations: Vec<Location>,
    /// A file that has the function and cannot be probed, or why the image could not be searched in full.
    pub refusal: Option<String>,
    /// A file that could not be searched.
    pub unreadable: Option<String>,
    pub near: Vec<String>,
}

/// `layers` run from the top down. `known` saves hashing files that other images share.
pub(super) fn search(
    layers: &[PathBuf],
    functions: &[Function],
    known: &HashMap<FileId, Arc<HashedFile>>,
) -> Vec<Finding> {
    let mut findings = vec![Finding::default(); functions.len()];
    let mut seen = HashSet::new();
    let problem = walk(layers, &mut |place, path| {
        let Ok((file, metadata)) =
            open_regular(place, false).and_then(|file| file.metadata().map(|metadata| (file, metadata)))
        else {
            return;
        };
        let mut magic = [0; 4];
        if file.read_exact_at(&mut magic, 0).is_err()
            || magic != *b"\x7fELF"
            || !seen.insert(FileId::from(&metadata))
        {
            return;
        }
        let known = known
            .get(&FileId::from(&metadata))
            .filter(|known| known.stamp == Stamp::from(&metadata))
            .cloned();
        match inspect(file, known, &surroundings(layers.to_vec(), path.to_owned()), functions) {
            Ok(results) => {
                findings.iter_mut().zip(results).for_each(|(finding, result)| finding.add(path, result))
            }
            Err(Obstacle::File(SymbolError::NotBinary)) => {}
            Err(obstacle) => {
                let cause = if let Obstacle::File(error) = obstacle {
                    error.to_string()
                } else {
                    "it is being written".to_owned()
                };
                for finding in &mut findings {
                    finding.unreadable.get_or_insert_with(|| format!("{}: {cause}", path.display()));
                }
            }
        }
    });
    findings.iter_mut().for_each(|finding| finding.refusal = problem.clone().or(finding.refusal.take()));
    findings
}

impl Finding {
    fn add(&mut self, path: &Path, result: Result<Location, SymbolError>) {
        match result {
            Ok(location) if self.locations.len() < MAX_LOCATIONS => self.locations.push(location),
            Ok(_) => self.refusal = Some(format!("more than {MAX_LOCATIONS} of its files have the function")),
            Err(SymbolError::NotFound { near, .. }) if near.is_empty() => {}
            Err(SymbolError::NotFound { name, near }) => {
                self.near = near_matches(&name, self.near.iter().chain(&near))
            }
            Err(error) => drop(self.refusal.get_or_insert_with(|| format!("{}: {error}", path.display()))),
        }
    }
}

/// Visits each file of the merged layers that could be a program or library, with its place on the
/// host and its path in the image. Returns why it could not see them all.
fn walk(layers: &[PathBuf], visit: &mut impl FnMut(&Path, &Path)) -> Option<String> {
    if let Some((layer, error)) = layers.iter().find_map(|layer| Some((layer, fs::read_dir(layer).err()?))) {
        return Some(format!("cannot read its layer {}: {error}", layer.display()));
    }
    let mut entries = 0;
    let mut pending = vec![(PathBuf::from("/"), layers.to_vec())];
    while let Some((folder, stack)) = pending.pop() {
        let mut merged: Vec<_> = merge(&stack, MAX_ENTRIES - entries + 1).into_iter().collect();
        entries += merged.len();
        if entries > MAX_ENTRIES || folder.iter().count() > MAX_DEPTH {
            return Some(format!("it has more than {MAX_ENTRIES} files or {MAX_DEPTH} levels of folders"));
        }
        merged.sort_by(|(one, _), (other, _)| one.cmp(other));
        for (name, entry) in merged {
            match entry {
                Merged::Candidate(place) => visit(&place, &folder.join(name)),
                Merged::Folder { stack, .. } => pending.push((folder.join(name), stack)),
                Merged::Other => {}
            }
        }
    }
    None
}

/// What a name is in the merged view.
enum Merged {
    Candidate(PathBuf),
    /// Once `closed`, lower layers add nothing to it.
    Folder {
        stack: Vec<PathBuf>,
        closed: bool,
    },
    /// Data, a link, a device, or the whiteout of a file below.
    Other,
}

/// One folder as overlayfs would show it: the topmost entry wins, and folders merge until one is opaque.
fn merge(stack: &[PathBuf], limit: usize) -> HashMap<OsString, Merged> {
    let mut merged = HashMap::new();
    for entry in stack.iter().flat_map(fs::read_dir).flatten().flatten().take(limit) {
        let is_folder = entry.file_type().is_ok_and(|kind| kind.is_dir());
        let first = || match is_folder {
            true => Merged::Folder { stack: Vec::new(), closed: false },
            false if could_be_code(&entry) => Merged::Candidate(entry.path()),
            false => Merged::Other,
        };
        if let Merged::Folder { stack, closed: closed @ false } =
            merged.entry(entry.file_name()).or_insert_with(first)
        {
            *closed = !is_folder || is_opaque(&entry.path());
            stack.extend(is_folder.then(|| entry.path()));
        }
    }
    merged
}

/// Libraries need not be executable, but then they go by their name.
fn could_be_code(entry: &DirEntry) -> bool {
    let name = entry.file_name();
    let library =
        name.as_bytes().windows(3).any(|part| part == b".so") || name.as_bytes().ends_with(b".node");
    entry.file_type().is_ok_and(|kind| kind.is_file())
        && (library || entry.metadata().is_ok_and(|metadata| metadata.mode() & 0o111 != 0))
}

fn is_opaque(folder: &Path) -> bool {
    ["trusted.overlay.opaque", "user.overlay.opaque"].iter().any(|name| {
        let mut value = [0; 1];
        rustix::fs::lgetxattr(folder, *name, &mut value).is_ok() && value == *b"y"
    })
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn upper_layers_hide_lower_ones_and_no_link_is_followed() {
        let store = tempfile::tempdir().unwrap();
        for file in [
            "top/lib/a.so",
            "base/lib/a.so",
            "base/lib/b.so.1",
            "base/lib/notes.txt",
            "base/gone/c.so",
            "base/lib/d.so",
            "outside/e.so",
        ] {
            fs::create_dir_all(store.path().join(file).parent().unwrap()).unwrap();
            fs::write(store.path().join(file), "").unwrap();
        }
        symlink(store.path().join("outside"), store.path().join("top/gone")).unwrap();
        symlink(store.path().join("outside/e.so"), store.path().join("top/lib/d.so")).unwrap();
        let mut seen = Vec::new();
        let problem = walk(&["top", "base"].map(|layer| store.path().join(layer)), &mut |place, path| {
            seen.push(format!(
                "{} is {}",
                path.display(),
                place.strip_prefix(store.path()).unwrap().display()
            ));
        });
        assert_eq!(
            (problem, seen),
            (None, vec!["/lib/a.so is top/lib/a.so".to_owned(), "/lib/b.so.1 is base/lib/b.so.1".to_owned()])
        );
    }
}
