//! One pass over a whole function: where it jumps, what it calls and where it returns.

use crate::symbols::program::Program;
use std::collections::BTreeSet;
use std::ops::Range;

use super::{Flow, Machine, Target};
use crate::symbols::Result;
use crate::symbols::binary::Binary;
use crate::symbols::names::{Piece, Spelling};

const MAX_FUNCTION_BYTES: u64 = 2 << 20;
const MAX_COLD_PARTS: usize = 64;
const MAX_TABLE_ENTRIES: u64 = 4096;

#[derive(Debug, Default)]
pub(in crate::symbols) struct Body {
    pub extent: Range<u64>,
    /// Each direct jump and call from the function or its cold parts into `extent`: from, to, and whether it
    /// is a jump.
    pub inward: Vec<(u64, u64, bool)>,
    /// The addresses in `extent` that its jump tables hold, or that it takes as labels.
    pub labels: BTreeSet<u64>,
    /// Each jump and call that leaves.
    pub outward: Vec<Target>,
    pub returns: Vec<u64>,
    /// Whether it may have a jump table, which could hold more than `labels`.
    pub dispatches: bool,
    /// Whether some of it could not be decoded.
    pub opaque: bool,
}

impl Body {
    pub(in crate::symbols) fn read(binary: &Binary, entry: u64) -> Result<Self> {
        let extent = binary.extent_from(entry);
        let mut body = Self { extent: extent.clone(), ..Self::default() };
        let (mut parts, mut mentions, mut computed) = (vec![extent], BTreeSet::new(), false);
        let mut next = 0;
        while let Some(part) = parts.get(next).cloned() {
            let mut leaps = BTreeSet::new();
            body.read_part(binary, &part, &mut leaps, &mut mentions, &mut computed)?;
            // What a function jumps to is its cold part or another function. Without a name, assume the first.
            for target in leaps.into_iter().filter(|_| next == 0) {
                if let Some(other) = binary.extent_around(target).filter(|other| !parts.contains(other))
                    && may_be_cold(binary, other.start)?
                {
                    let size: u64 = parts.iter().chain([&other]).map(|part| part.end - part.start).sum();
                    if parts.len() <= MAX_COLD_PARTS && size <= MAX_FUNCTION_BYTES {
                        parts.push(other);
                    } else {
                        body.opaque = true;
                    }
                }
            }
            next += 1;
        }
        if computed {
            for table in mentions {
                body.dispatches |= binary.elf.segment_at(table).is_some();
                body.read_table(binary, table)?;
            }
        }
        Ok(body)
    }

    fn read_part(
        &mut self,
        binary: &Binary,
        part: &Range<u64>,
        leaps: &mut BTreeSet<u64>,
        mentions: &mut BTreeSet<u64>,
        computed: &mut bool,
    ) -> Result<()> {
        let bytes = binary.code(part.start, (part.end - part.start).min(MAX_FUNCTION_BYTES))?;
        self.opaque |= part.end - part.start > MAX_FUNCTION_BYTES;
        let mut falls_through = false;
        binary.elf.machine.decode(&bytes, part.start, |instruction| {
            falls_through = matches!(instruction.flow, Flow::Next | Flow::Branch(_));
            mentions.extend(instruction.mentions);
            let (target, jumps) = match instruction.flow {
                Flow::Branch(to) => (Target::Address(to), true),
                Flow::Jump(target) => (target, true),
                Flow::Call(target) => (target, false),
                flow => {
                    self.opaque |= flow == Flow::Invalid;
                    self.returns.extend(
                        (flow == Flow::Return && *part == self.extent).then_some(instruction.address),
                    );
                    return true;
                }
            };
            match target {
                Target::Address(to) if self.extent.contains(&to) => {
                    self.inward.push((instruction.address, to, jumps))
                }
                Target::Address(to) if part.contains(&to) => {}
                Target::Computed => *computed |= jumps,
                Target::Address(to) if jumps => {
                    leaps.insert(to);
                    self.outward.extend((*part == self.extent).then_some(target));
                }
                _ => self.outward.push(target),
            }
            true
        });
        // Assembly may run on into the next function. An extent that was guessed ends in mere padding.
        if falls_through && *part == self.extent && binary.is_measured(part.start) {
            self.outward.extend(binary.start_after(part.end.saturating_sub(1)).map(Target::Address));
        }
        Ok(())
    }

    /// Reads `table` as each kind of jump table, for as long as its entries lead into code. Some may lead
    /// into a cold part, so the first that leaves the function need not end it.
    fn read_table(&mut self, binary: &Binary, table: u64) -> Result<()> {
        self.labels.extend((table != self.extent.start && self.extent.contains(&table)).then_some(table));
        let (Some(bytes), Machine::X86) = (binary.elf.bytes_from(table), binary.elf.machine) else {
            return Ok(());
        };
        for width in [4, 8] {
            for index in 0..((bytes.end - bytes.start) / width).min(MAX_TABLE_ENTRIES) {
                let at = bytes.start + index * width;
                let label = match width {
                    4 => table.wrapping_add_signed(binary.elf.source.u32(at)?.cast_signed().into()),
                    _ => binary.elf.source.u64(at)?,
                };
                if self.extent.contains(&label) {
                    self.labels.insert(label);
                } else if binary.elf.code_around(label).is_none()
                    || (binary.is_start(label) && !may_be_cold(binary, label)?)
                {
                    break;
                }
            }
        }
        Ok(())
    }
}

fn may_be_cold(binary: &Binary, start: u64) -> Result<bool> {
    let Some(symbol) = binary.symbols_at(start).first() else { return Ok(true) };
    Ok(!symbol.kind.is_go() && Spelling::of(&binary.table.name(symbol)?).piece == Piece::Cold)
}
