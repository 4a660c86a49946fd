//! Which process a thread is in, and which image an address, as of the last event. Windows uses ids and addresses
//! again, so events must come in the order of time.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;

use super::modules::{Module, Watch};
use super::paths;

/// Far more than Windows runs. What goes beyond them is not watched.
const MAX_THREADS: usize = 1 << 20;
const MAX_PROCESSES: usize = 1 << 16;
const MAX_IMAGES: usize = 1 << 12;
/// The kernel's own record of a program's name has no room for more.
const SHORT_NAME_BYTES: usize = 14;

#[derive(Debug, Default)]
pub(super) struct Processes {
    /// If set, only this process's descendants count.
    ancestor: Option<u32>,
    /// Their ids and keys, which outlast a session.
    descendants: HashSet<(u32, u64)>,
    /// The bases of the loads that have been hits, by id and key. Each new session tells of them again.
    counted: HashMap<(u32, u64), HashSet<u64>>,
    running: HashMap<u32, Process>,
    threads: HashMap<u32, u32>,
}

#[derive(Debug)]
pub(super) struct Process {
    key: u64,
    name: Box<str>,
    /// The image that it was started from.
    pub program: Option<Rc<Module>>,
    images: BTreeMap<u64, Rc<Module>>,
}

impl Processes {
    pub(super) fn new(ancestor: Option<u32>) -> Self {
        Self { ancestor, ..Self::default() }
    }

    /// After a loss anything here may be wrong.
    pub(super) fn forget(&mut self) {
        if !self.running.is_empty() {
            self.counted
                .retain(|(id, key), _| self.running.get(id).is_some_and(|process| process.key == *key));
        }
        self.running.clear();
        self.threads.clear();
    }

    pub(super) fn begin(&mut self, id: u32, key: u64, creator: Option<u32>, name: &str) {
        if creator.is_none() && self.running.get(&id).is_some_and(|known| known.key == key) {
            return;
        }
        let is_descendant = match creator {
            Some(creator) => Some(creator) == self.ancestor || self.running.contains_key(&creator),
            None => self.descendants.contains(&(id, key)),
        };
        self.end(id);
        // The first two are the idle process and the kernel, whose images are drivers.
        if id > 4 && self.running.len() < MAX_PROCESSES && (self.ancestor.is_none() || is_descendant) {
            self.descendants.extend(self.ancestor.map(|_| (id, key)));
            self.running
                .insert(id, Process { key, name: name.into(), program: None, images: BTreeMap::new() });
        }
    }

    pub(super) fn end(&mut self, id: u32) {
        if let Some(process) = self.running.remove(&id) {
            self.descendants.remove(&(id, process.key));
            self.counted.remove(&(id, process.key));
        }
    }

    /// Returns false if this load has been a hit already.
    pub(super) fn count_load(&mut self, id: u32, base: u64) -> bool {
        self.running
            .get(&id)
            .is_some_and(|process| self.counted.entry((id, process.key)).or_default().insert(base))
    }

    pub(super) fn unload(&mut self, id: u32, base: u64) {
        if let Some(process) = self.running.get_mut(&id) {
            process.images.remove(&base);
            self.counted.get_mut(&(id, process.key)).map(|bases| bases.remove(&base));
        }
    }

    pub(super) fn begin_thread(&mut self, process: u32, thread: u32) {
        self.end_thread(thread);
        if self.running.contains_key(&process) && self.threads.len() < MAX_THREADS {
            self.threads.insert(thread, process);
        }
    }

    pub(super) fn end_thread(&mut self, thread: u32) {
        self.threads.remove(&thread);
    }

    pub(super) fn get(&self, id: u32) -> Option<&Process> {
        self.running.get(&id)
    }

    pub(super) fn get_mut(&mut self, id: u32) -> Option<&mut Process> {
        self.running.get_mut(&id)
    }

    pub(super) fn of_thread(&self, thread: u32) -> Option<&Process> {
        self.get(*self.threads.get(&thread)?)
    }

    /// The watched programs that are running, once for each process.
    pub(super) fn programs(&self) -> impl Iterator<Item = &Watch> {
        self.running.values().filter_map(Process::watch)
    }
}

impl Process {
    pub(super) fn watch(&self) -> Option<&Watch> {
        self.program.as_ref()?.watch.as_deref()
    }

    pub(super) fn load(&mut self, base: u64, module: &Rc<Module>) {
        // What lay there before is gone, whether or not we heard of it.
        let end = base.saturating_add(module.build.size.into());
        self.images
            .retain(|&start, known| start >= end || start.saturating_add(known.build.size.into()) <= base);
        // A process also maps other programs, to start them or to read their icons.
        if self.program.is_none() && is_named(&self.name, paths::file_name(&module.path)) {
            self.program = Some(module.clone());
        }
        if self.images.len() < MAX_IMAGES {
            self.images.insert(base, module.clone());
        }
    }

    /// The image that holds an address, with its base and the offset from that.
    pub(super) fn locate(&self, address: u64) -> Option<(&Rc<Module>, u64, u32)> {
        let (&base, module) = self.images.range(..=address).next_back()?;
        let offset = u32::try_from(address - base).ok().filter(|&offset| offset < module.build.size)?;
        Some((module, base, offset))
    }
}

/// A process's name is in the system's code page, so only its ASCII can be compared.
pub(super) fn is_named(process: &str, file: &str) -> bool {
    let ascii = |name: &str| {
        String::from_iter(name.chars().filter(|&letter| letter.is_ascii() && letter != '?'))
            .to_ascii_lowercase()
    };
    let (name, whole) = (ascii(process), ascii(file));
    let is_short = (SHORT_NAME_BYTES..=SHORT_NAME_BYTES + 1).contains(&process.len());
    (process.is_ascii() && !process.contains('?')) == file.is_ascii()
        && (name == whole || (is_short && whole.starts_with(&name)))
}
