//! The payloads of the few events that matter, in their layouts since Windows 7. Of file and network events only the
//! process is read, so no file name, address or command line gets past this module.

use std::time::Duration;

use execproof_evidence::execution::Family;

use super::record::{Fields, Frequency, Guid, Record};
use crate::symbols::pe::Build;

pub(super) const SESSION: Guid = Guid(0x68fdd900_4a3e_11d1_84f4_0000f80464e3);
pub(super) const PROCESS: Guid = Guid(0x3d6fa8d0_fe05_11d0_9dda_00c04fd7ba7c);
pub(super) const THREAD: Guid = Guid(0x3d6fa8d1_fe05_11d0_9dda_00c04fd7ba7c);
pub(super) const IMAGE: Guid = Guid(0x2cb15d1d_5fc1_11d2_abe1_00a0c911f518);
pub(crate) const PERF_INFO: Guid = Guid(0xce1dbfb4_137e_4da6_87b0_3f59aa102cbc);
pub(super) const STACK_WALK: Guid = Guid(0xdef2fe46_7bd6_4b80_bd94_f57fe20d0ce3);
pub(super) const FILE: Guid = Guid(0x90cbdc39_4a3e_11d1_84f4_0000f80464e3);
pub(super) const TCP: Guid = Guid(0x9a280ac0_c8e0_11d1_84e2_00c04fb998a2);
pub(super) const UDP: Guid = Guid(0xbf3a50c5_a9c9_4988_a005_2df0b7c80f80);
/// Stands for each of the kernel's classes that is not read here.
pub(super) const OTHER_CLASS: Guid = Guid(0);
const KERNEL_FILE: Guid = Guid(0xedd08927_9cc4_4e65_b970_c2560fb5c289);
const LOSS: Guid = Guid(0x6a399ae0_4bc6_4de9_870b_3657f8947e7e);
/// The tools that merge a recording add these two.
const SYSTEM_FACTS: Guid = Guid(0x9b79ee91_b5fd_41c0_a243_4248e266e9d0);
const IMAGE_FACTS: Guid = Guid(0xb3e675d7_2554_4f18_830b_2762732560de);

/// Any program can write under a provider's id once that is enabled, so a config must not name these.
pub(super) const RESERVED: [Guid; 14] = [
    SESSION,
    PROCESS,
    THREAD,
    IMAGE,
    PERF_INFO,
    STACK_WALK,
    FILE,
    TCP,
    UDP,
    OTHER_CLASS,
    KERNEL_FILE,
    LOSS,
    SYSTEM_FACTS,
    IMAGE_FACTS,
];

pub(crate) const SAMPLE: u8 = 46;
const START: u8 = 1;
const END: u8 = 2;
/// Told of each thing that is already there when a session begins.
const RUNDOWN: u8 = 3;
const LOAD: u8 = 10;
/// A trace keeps no more.
const MAX_FRAMES: usize = 64;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Event {
    pub at: Duration,
    pub what: What,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum What {
    /// It has no `creator` if it was running already. `key` tells it from others that have had its id.
    ProcessBegan {
        process: u32,
        key: u64,
        creator: Option<u32>,
        name: Box<str>,
    },
    ProcessEnded {
        process: u32,
    },
    ThreadBegan {
        process: u32,
        thread: u32,
    },
    ThreadEnded {
        thread: u32,
    },
    Loaded {
        process: u32,
        base: u64,
        build: Build,
        path: Box<str>,
    },
    Unloaded {
        process: u32,
        base: u64,
    },
    /// The time stamp of the image that is told of next, which a rundown leaves out.
    Stamped {
        base: u64,
        timestamp: u32,
    },
    Sample {
        thread: u32,
        address: u64,
    },
    /// The part in user mode, innermost first, for the event that `thread` had at `of`.
    Stack {
        thread: u32,
        of: Duration,
        frames: Box<[u64]>,
    },
    /// The same, with the frames left to a later [`What::KeyedStack`].
    StackKey {
        thread: u32,
        of: Duration,
        key: u64,
    },
    KeyedStack {
        key: u64,
        frames: Box<[u64]>,
    },
    Activity {
        process: u32,
        family: Family,
    },
    /// By a provider in that process.
    Written {
        process: u32,
        provider: Guid,
        id: u16,
        name: Option<Box<str>>,
    },
    /// Such as `\Device\HarddiskVolume2\` and `C:\`.
    Volume {
        device: Box<str>,
        drive: Box<str>,
    },
    /// Something was dropped before this.
    Lost,
}

/// `None` for a record that does not matter, or that is too short for its kind.
pub(crate) fn decode(record: &Record<'_>, frequency: Frequency) -> Option<Event> {
    let mut fields = Fields { rest: record.payload, is_wide: record.is_wide };
    let activity = |process, family| What::Activity { process, family };
    let what = match (record.provider, record.opcode) {
        (PROCESS, START | END | RUNDOWN) => process(record, fields)?,
        (THREAD, START | RUNDOWN) => What::ThreadBegan { process: fields.u32()?, thread: fields.u32()? },
        (THREAD, END) => What::ThreadEnded { thread: fields.skip(4)?.u32()? },
        // In a file, a load is in the class of processes.
        (PROCESS | IMAGE, LOAD) | (IMAGE, END | RUNDOWN) => image(record, fields)?,
        (PERF_INFO, SAMPLE) => sample(fields)?,
        (STACK_WALK, 32 | 38) => {
            let (of, thread) = (frequency.time(fields.u64()?), fields.skip(4)?.u32()?);
            match record.opcode {
                32 => What::Stack { thread, of, frames: user_frames(fields)? },
                _ => What::StackKey { thread, of, key: fields.pointer()? },
            }
        }
        // A key of the kernel's part is kept too, since it ends what that key stood for.
        (STACK_WALK, 35 | 36) => {
            What::KeyedStack { key: fields.pointer()?, frames: user_frames(fields).unwrap_or_default() }
        }
        // Create, read, write, set information, delete, rename and list.
        (FILE, 64 | 67..=72) => activity(record.process?, Family::Filesystem),
        (KERNEL_FILE, _) if record.id == 12 => activity(record.process?, Family::Filesystem),
        // Send, receive, connect and accept, over IPv4 and IPv6. The header names whoever was interrupted.
        (TCP | UDP, 10..=12 | 15 | 26..=28 | 31) if record.version >= 2 => {
            activity(fields.u32()?, Family::Network)
        }
        (SYSTEM_FACTS, 35) => {
            What::Volume { device: fields.wide_text()?.into(), drive: fields.wide_text()?.into() }
        }
        (IMAGE_FACTS, 0) => {
            let (base, _size) = (fields.pointer()?, fields.pointer()?);
            What::Stamped { base, timestamp: fields.skip(4)?.u32()? }
        }
        (LOSS, _) => What::Lost,
        (provider, _) if RESERVED.contains(&provider) => return None,
        (provider, _) => {
            What::Written { process: record.process?, provider, id: record.id, name: name(record.schema) }
        }
    };
    Some(Event { at: frequency.time(record.ticks), what })
}

fn process(record: &Record<'_>, mut fields: Fields<'_>) -> Option<What> {
    if record.version < 3 {
        return None;
    }
    let (key, process, parent) = (fields.pointer()?, fields.u32()?, fields.u32()?);
    if record.opcode == END {
        return Some(What::ProcessEnded { process });
    }
    // The session, the exit status, the page tables and later the flags.
    fields.skip(8)?.pointer()?;
    fields.skip(if record.version >= 4 { 4 } else { 0 })?;
    // The user: a zero, or two pointers and a SID.
    if fields.u32()? != 0 {
        let [_revision, parts] = fields.skip(if fields.is_wide { 12 } else { 4 })?.array()?;
        fields.skip(6 + 4 * usize::from(parts))?;
    }
    // A creator can name any process as the parent, but the header tells who was running.
    let creator = (record.opcode == START).then(|| record.process.unwrap_or(parent));
    Some(What::ProcessBegan { process, key, creator, name: fields.narrow_text()?.into() })
}

fn image(record: &Record<'_>, mut fields: Fields<'_>) -> Option<What> {
    let (base, size, process) = (fields.pointer()?, fields.pointer()?, fields.u32()?);
    if record.opcode == END {
        return Some(What::Unloaded { process, base });
    }
    let build = Build { size: size.try_into().ok()?, checksum: fields.u32()?, timestamp: fields.u32()? };
    fields.skip(4)?.pointer()?;
    let path = fields.skip(16)?.wide_text()?.into();
    (record.version >= 2).then_some(What::Loaded { process, base, build, path })
}

fn sample(mut fields: Fields<'_>) -> Option<What> {
    const INTERRUPT: u8 = 3;
    let (address, thread) = (fields.pointer()?, fields.u32()?);
    // Thread 0 is idle, and an interrupt only borrows the thread that it finds.
    let [flags] = fields.skip(2)?.array()?;
    (thread != 0 && flags & INTERRUPT == 0).then_some(What::Sample { thread, address })
}

/// `None` if all are the kernel's.
fn user_frames(mut fields: Fields<'_>) -> Option<Box<[u64]>> {
    let kernel = if fields.is_wide { 1 << 63 } else { 1 << 31 };
    let frames = std::iter::from_fn(|| fields.pointer()).skip_while(|&address| address >= kernel);
    Some(frames.take(MAX_FRAMES).collect::<Box<[u64]>>()).filter(|frames| !frames.is_empty())
}

/// After the schema's size come tags, each with its high bit set if another follows.
fn name(schema: &[u8]) -> Option<Box<str>> {
    let mut fields = Fields { rest: schema.get(2..)?, is_wide: false };
    while fields.array::<1>()?[0] >= 0x80 {}
    fields.narrow_text().map(Into::into)
}
