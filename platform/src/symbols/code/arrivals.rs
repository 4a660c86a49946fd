//! One pass over all of a file's code, for the jumps and calls that lead to a few places.
//!
//! Assembly enters other functions in their middle, and nothing but such a pass can show that.

use std::collections::BTreeMap;
use std::ops::{Range, RangeBounds};

use super::{Flow, MAX_INSTRUCTION_BYTES, Machine, Target};
use crate::symbols::Result;
use crate::symbols::binary::Binary;

const CHUNK_BYTES: u64 = 256 << 10;
/// No short jump on x86 reaches further.
const SHORT_REACH: u64 = 128 + MAX_INSTRUCTION_BYTES;

#[derive(Debug, Default)]
pub(in crate::symbols) struct Arrivals(BTreeMap<u64, Arrival>);

#[derive(Debug, Default)]
struct Arrival {
    count: usize,
    conditional: bool,
}

impl Arrivals {
    pub(in crate::symbols) fn find(binary: &Binary, mut watched: Vec<Range<u64>>) -> Result<Self> {
        watched.retain(|range| !range.is_empty());
        watched.sort_unstable_by_key(|range| range.start);
        watched.dedup_by(|later, earlier| {
            let overlap = later.start <= earlier.end;
            earlier.end = earlier.end.max(if overlap { later.end } else { 0 });
            overlap
        });
        let mut arrivals = Self::default();
        // Go's code neither enters other code midway nor is so entered.
        let go = binary.go.as_ref().map_or(0..0, |go| go.code.clone());
        if watched.iter().any(|range| !go.contains(&range.start)) {
            for code in &binary.elf.code {
                arrivals.sweep(binary, code.start..code.end.min(go.start), &watched)?;
                arrivals.sweep(binary, code.start.max(go.end)..code.end, &watched)?;
            }
        }
        Ok(arrivals)
    }

    fn sweep(&mut self, binary: &Binary, code: Range<u64>, watched: &[Range<u64>]) -> Result<()> {
        let mut at = code.start;
        while at < code.end {
            let (start, end) = (at, code.end.min(at + CHUNK_BYTES));
            let bytes = binary.code(start, end - start + MAX_INSTRUCTION_BYTES)?;
            while at < end {
                // Data among the code puts a decoder out of step, and each function's start puts it right.
                let next_function = binary.start_after(at).unwrap_or(u64::MAX);
                let (stop, from) = (end.min(next_function), at);
                at = stop;
                let rest = bytes.get((from - start) as usize..).unwrap_or_default();
                // Where a chunk ends within a function, only decoding shows where the next instruction starts.
                if stop == next_function && !may_lead_to(binary.elf.machine, rest, from..stop, watched) {
                    continue;
                }
                binary.elf.machine.decode(rest, from, |instruction| {
                    self.note(instruction.flow, watched);
                    at = instruction.end.clamp(stop, next_function);
                    instruction.end < stop
                });
            }
        }
        Ok(())
    }

    fn note(&mut self, flow: Flow, watched: &[Range<u64>]) {
        if let Flow::Branch(to) | Flow::Jump(Target::Address(to)) | Flow::Call(Target::Address(to)) = flow
            && touches(watched, to..to.saturating_add(1))
        {
            let arrival = self.0.entry(to).or_default();
            arrival.count += 1;
            arrival.conditional |= matches!(flow, Flow::Branch(_));
        }
    }

    /// How many instructions lead to these addresses.
    pub(in crate::symbols) fn count(&self, addresses: impl RangeBounds<u64>) -> usize {
        self.0.range(addresses).map(|(_, arrival)| arrival.count).sum()
    }

    pub(in crate::symbols) fn is_branched_to(&self, address: u64) -> bool {
        self.0.get(&address).is_some_and(|arrival| arrival.conditional)
    }
}

fn touches(watched: &[Range<u64>], addresses: Range<u64>) -> bool {
    let next = watched.get(watched.partition_point(|range| range.end <= addresses.start));
    next.is_some_and(|range| range.start < addresses.end)
}

/// Whether `code`, which `bytes` begin with, is worth decoding. Nearly none is, and on x86 a look at every
/// byte that could begin a long jump or a call shows that many times faster than decoding does.
fn may_lead_to(machine: Machine, bytes: &[u8], code: Range<u64>, watched: &[Range<u64>]) -> bool {
    let own = &bytes[..bytes.len().min((code.end - code.start) as usize)];
    let leads = |at: usize| {
        let distance = match bytes[at..] {
            [0x0F, 0x80..=0x8F, ..] => at + 2,
            [0x0F, ..] => return false,
            _ => at + 1,
        };
        bytes[distance..].first_chunk().is_some_and(|&field| {
            let to = (code.start + distance as u64 + 4).wrapping_add_signed(i32::from_le_bytes(field).into());
            touches(watched, to..to.saturating_add(1))
        })
    };
    machine != Machine::X86
        || touches(watched, code.start.saturating_sub(SHORT_REACH)..code.end + SHORT_REACH)
        || memchr::memchr3_iter(0xE8, 0xE9, 0x0F, own).any(leads)
}
