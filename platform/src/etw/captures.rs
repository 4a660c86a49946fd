//! Execution evidence: the samples and activity of one program's processes, for a short time.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;
use std::time::Duration;

use execproof_evidence::ArtifactId;
use execproof_evidence::beacon::batch::Moment;
use execproof_evidence::execution::{Capture, Family, Frame, Sample, TraceSource};

use super::processes::Process;
use super::shelf::Shelf;
use crate::Captured;
use crate::symbols::pe::{self, Build};

/// After a capture, unless a hold says otherwise.
const REST: Duration = Duration::from_secs(60);
/// Samples with further stacks count without a name.
const MAX_STACKS: usize = 16_384;

/// An image's path and build, and whether it lay above 4 GiB, where only 64-bit code can.
type Image = (Rc<str>, Build, bool);
/// Offsets into images, innermost first.
type Stack = Vec<(Image, u32)>;

#[derive(Debug, Default)]
pub(super) struct Captures {
    open: HashMap<ArtifactId, Open>,
    holds: HashMap<ArtifactId, Duration>,
}

#[derive(Debug, Default)]
pub(super) struct Open {
    start: Duration,
    /// When the last event came.
    end: Duration,
    families: BTreeSet<Family>,
    stacks: HashMap<Stack, u64>,
    /// Each thread's last sample, whose stack may yet come.
    waiting: HashMap<u32, (Duration, Stack)>,
    paths: BTreeSet<Rc<str>>,
    /// Activity was not heard for all of the time.
    pub is_partial: bool,
}

impl Captures {
    #[cfg(any(windows, test))]
    pub(super) fn hold(&mut self, artifact: ArtifactId, until: Duration) {
        self.open.remove(&artifact);
        self.holds.insert(artifact, until);
    }

    /// Begins one, unless one is open or the artifact is on hold.
    pub(super) fn begin(&mut self, artifact: ArtifactId, at: Duration, is_partial: bool) {
        if self.holds.get(&artifact).is_none_or(|&until| until <= at) {
            self.open.entry(artifact).or_insert_with(|| Open {
                start: at,
                end: at,
                is_partial,
                ..Open::default()
            });
        }
    }

    /// The capture that an event of `process` belongs to.
    pub(super) fn of(&mut self, process: &Process, at: Duration) -> Option<&mut Open> {
        let open = self.open.get_mut(&process.watch()?.artifact?).filter(|open| open.start <= at)?;
        open.end = open.end.max(at);
        Some(open)
    }

    pub(super) fn all(&mut self) -> impl ExactSizeIterator<Item = &mut Open> {
        self.open.values_mut()
    }

    /// Ends those that have lasted `length`.
    pub(super) fn take(&mut self, length: Duration, now: Moment, shelf: &Shelf) -> Vec<Captured> {
        self.holds.retain(|_, until| now.steady < *until);
        let wall = |at| now.wall.minus(now.steady.saturating_sub(at));
        let end = |(artifact, open): (ArtifactId, Open)| {
            self.holds.insert(artifact, now.steady + REST);
            let window = wall(open.start)..wall(open.end);
            Captured { artifact, source: TraceSource::Etw, window, capture: open.finish(shelf) }
        };
        self.open.extract_if(|_, open| now.steady.saturating_sub(open.start) >= length).map(end).collect()
    }
}

impl Open {
    pub(super) fn note(&mut self, family: Family) {
        self.families.insert(family);
    }

    pub(super) fn sample(&mut self, process: &Process, thread: u32, address: u64, at: Duration) {
        let stack = self.locate(process, &[address]);
        if let Some((_, earlier)) = self.waiting.insert(thread, (at, stack)) {
            self.count(earlier);
        }
    }

    /// Other events have stacks too, so it must be of the very instant of the sample.
    pub(super) fn stack(&mut self, process: &Process, thread: u32, frames: &[u64], of: Duration) {
        if self.waiting.get(&thread).is_some_and(|(at, _)| *at == of) {
            self.waiting.remove(&thread);
            let stack = self.locate(process, frames);
            self.count(stack);
        }
    }

    /// Up to the first address in no image, such as one in code that was compiled at run time.
    fn locate(&mut self, process: &Process, addresses: &[u64]) -> Stack {
        let place = |(depth, &address): (usize, &u64)| {
            // A call may be the last instruction of its function, so a return address stands for the byte before it.
            let (module, base, offset) = process.locate(address.checked_sub((depth > 0).into())?)?;
            let path =
                self.paths.get(module.path.as_str()).cloned().unwrap_or_else(|| module.path.as_str().into());
            self.paths.insert(path.clone());
            Some(((path, module.build, base > u32::MAX.into()), offset))
        };
        addresses.iter().enumerate().map_while(place).collect()
    }

    fn count(&mut self, stack: Stack) {
        let has_room = self.stacks.len() < MAX_STACKS || self.stacks.contains_key(&stack);
        *self.stacks.entry(if has_room { stack } else { Vec::new() }).or_default() += 1;
    }

    fn finish(mut self, shelf: &Shelf) -> Capture {
        std::mem::take(&mut self.waiting).into_values().for_each(|(_, stack)| self.count(stack));
        let mut offsets = HashMap::<&Image, BTreeSet<u32>>::new();
        for (image, offset) in self.stacks.keys().flatten() {
            offsets.entry(image).or_default().insert(*offset);
        }
        let names: HashMap<_, _> =
            offsets.into_iter().map(|(image, offsets)| (image, name(image, offsets, shelf))).collect();
        let mut capture = Capture::default();
        for (stack, &hits) in &self.stacks {
            let mut frames = Vec::new();
            for (image, offset) in stack {
                let (names, is_unwindable) = &names[image];
                frames.push(names[offset].clone());
                // Without unwind tables, Windows has only guessed at the caller.
                if !is_unwindable {
                    break;
                }
            }
            capture.samples.push(Sample::new(frames, hits));
        }
        (capture.families, capture.syscalls_rationed) = (self.families, self.is_partial);
        capture
    }
}

/// The frame for each offset, and whether the image has unwind tables.
fn name(
    (path, build, is_high): &Image,
    offsets: BTreeSet<u32>,
    shelf: &Shelf,
) -> (BTreeMap<u32, Frame>, bool) {
    let found = shelf.find(path, Some(*build), None);
    let named = found.and_then(|found| found.read(|file| pe::enclosing(file, &found.place, &offsets)));
    let pe::Named { mut functions, is_unwindable } =
        named.unwrap_or(pe::Named { functions: BTreeMap::new(), is_unwindable: *is_high });
    let frame = |offset| match functions.remove(&offset).unwrap_or((offset, None)) {
        (_, Some(name)) => (offset, Frame::Symbol(name)),
        (start, None) => (offset, Frame::Address { address: start.into(), base: 0 }),
    };
    (offsets.into_iter().map(frame).collect(), is_unwindable)
}
