//! One pass over all of a file's code, for the jumps and calls that lead to a few places.
//!
//! Assembly enters other functions in their middle, and nothing but such a pass can show that.

use std::collections::BTreeMap;
use std::ops::{Range, RangeBounds};

use super::{Flow, MAX_INSTRUCTION_BYTES, Target};
use crate::symbols::Result;
use crate::symbols::binary::Binary;

const CHUNK_BYTES: u64 = 256 << 10;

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
            && watched
                .get(watched.partition_point(|range| range.end <= to))
                .is_some_and(|range| range.start <= to)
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
