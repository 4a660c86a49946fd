//! The samples of one capture: gathered as places in files, and named when it is over.

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use execproof_evidence::execution::{Frame, Sample};

use super::hooks::Stack;
use crate::linux::file::{below, open_regular};
use crate::linux::inspect::{hash, surroundings};
use crate::linux::processes::Mapping;
use crate::symbols::{Enclosing, Spot, enclosing};

const MAX_FILES: usize = 256;
const MAX_STACKS: usize = 8192;

/// Where a capture's files may come from.
#[derive(Debug, Clone)]
pub(super) enum Origin {
    Host(PathBuf),
    /// Layers from the top down. A file that is not in them gets no names.
    Image(Vec<PathBuf>),
}

#[derive(Debug)]
pub(super) struct Recording {
    origin: Origin,
    /// Opened at their first sample, while their process is likely to be alive.
    files: Vec<(File, PathBuf)>,
    known: HashMap<(u64, PathBuf), Option<usize>>,
    stacks: HashMap<Vec<(usize, Spot)>, u64>,
}

impl Recording {
    pub(super) fn new(origin: Origin) -> Self {
        Self { origin, files: Vec::new(), known: HashMap::new(), stacks: HashMap::new() }
    }

    pub(super) fn add(&mut self, stack: &Stack, mappings: &[Mapping]) {
        let place = |(depth, &address): (usize, &u64)| {
            let mapping = mappings.iter().rfind(|mapping| (mapping.start..mapping.end).contains(&address))?;
            let offset = mapping.offset.checked_add(address - mapping.start)?;
            Some((self.file_of(stack.pid, mapping)?, Spot { offset, is_return: depth > 0 }))
        };
        let mut places: Vec<_> = stack.addresses.iter().enumerate().map_while(place).collect();
        // With too many stacks, first the callers go and then the name.
        for (limit, depth) in [(MAX_STACKS, 1), (2 * MAX_STACKS, 0)] {
            if self.stacks.len() >= limit && !self.stacks.contains_key(&places) {
                places.truncate(depth);
            }
        }
        *self.stacks.entry(places).or_default() += 1;
    }

    /// Reads symbols, which is slow.
    pub(super) fn into_samples(self) -> Vec<Sample> {
        let roots = match self.origin {
            Origin::Host(root) => vec![root],
            Origin::Image(layers) => layers,
        };
        let mut functions = HashMap::new();
        for (index, (file, path)) in self.files.into_iter().enumerate() {
            let spots: BTreeSet<Spot> = self
                .stacks
                .keys()
                .flatten()
                .filter(|(own, _)| *own == index)
                .map(|(_, spot)| *spot)
                .collect();
            let spots = Vec::from_iter(spots);
            let found = catch_unwind(AssertUnwindSafe(|| {
                enclosing(&file, &surroundings(roots.clone(), path), &spots)
            }));
            let found = found.ok().and_then(Result::ok).unwrap_or_default();
            let any_nameless = found.iter().flatten().any(|function| function.name.is_none());
            let digest = any_nameless.then(|| hash(file).ok()).flatten().map(|hashed| hashed.digest.hex());
            for (spot, function) in
                spots.into_iter().zip(found).filter_map(|(spot, function)| Some((spot, function?)))
            {
                // A file's digest tells files apart without saying where they lie.
                let name = function
                    .name
                    .clone()
                    .or_else(|| Some(format!("{:#x}@{:.8}", function.start, digest.as_ref()?)));
                functions.extend(name.map(|name| ((index, spot), (name, function))));
            }
        }
        self.stacks
            .iter()
            .map(|(places, &hits)| Sample::new(proven_frames(places, &functions), hits))
            .collect()
    }

    fn file_of(&mut self, pid: u32, mapping: &Mapping) -> Option<usize> {
        let key = (mapping.id.inode, mapping.path.clone());
        if !self.known.contains_key(&key) && self.known.len() < MAX_FILES {
            let file = self.origin.open(pid, mapping);
            self.known.insert(key.clone(), file.is_some().then_some(self.files.len()));
            self.files.extend(file.map(|file| (file, mapping.path.clone())));
        }
        *self.known.get(&key)?
    }
}

impl Origin {
    fn open(&self, pid: u32, mapping: &Mapping) -> Option<File> {
        let mapped = PathBuf::from(format!("/proc/{pid}/map_files/{:x}-{:x}", mapping.start, mapping.end));
        let is_it = |file: &File| {
            file.metadata().is_ok_and(|metadata| metadata.ino() as u32 == mapping.id.inode as u32)
        };
        let named = |root: &Path| open_regular(&below(root, &mapping.path), false).ok().filter(is_it);
        match self {
            _ if mapping.id.inode == 0 => None,
            Self::Host(root) => named(root).or_else(|| open_regular(&mapped, true).ok().filter(is_it)),
            Self::Image(_) if mapping.path.as_os_str().as_bytes().ends_with(b" (deleted)") => None,
            // A copy in the writable layer may show the inode number of its original.
            Self::Image(layers) => layers.iter().find_map(|layer| named(layer)).filter(|file| {
                match (file.metadata(), fs::metadata(&mapped)) {
                    (Ok(own), Ok(running)) => {
                        (own.len(), own.modified().ok()) == (running.len(), running.modified().ok())
                    }
                    _ => true,
                }
            }),
        }
    }
}

/// The kernel follows the frame pointer whether or not the code keeps one. So a caller is believed
/// only if its callee kept one at that spot, or the call before its return address leads to that very callee.
fn proven_frames(
    places: &[(usize, Spot)],
    functions: &HashMap<(usize, Spot), (String, Enclosing)>,
) -> Vec<Frame> {
    let mut callee: Option<(usize, &Enclosing)> = None;
    let believe = |place: &(usize, Spot)| {
        let (name, function) = functions.get(place)?;
        let proven = callee.is_none_or(|(file, callee)| {
            callee.keeps_frame || (file == place.0 && function.calls == Some(callee.start))
        });
        callee = Some((place.0, function));
        proven.then(|| Frame::Symbol(name.clone()))
    };
    places.iter().map_while(believe).collect()
}
