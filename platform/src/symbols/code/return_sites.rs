//! Whether an address that was found on a stack can be a return address.

use super::Flow;
use crate::symbols::Result;
use crate::symbols::binary::Binary;

/// Further into a function than this, decoding up to each address would cost too much.
const MAX_DISTANCE: u64 = 256 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::symbols) enum ReturnSite {
    /// With the callee's entry, if that is in this file and known.
    Calls(Option<u64>),
    FollowsNoCall,
}

/// Decodes from the function's `start`, since x86 code cannot be read backwards.
pub(in crate::symbols) fn read(binary: &Binary, start: u64, address: u64) -> Result<ReturnSite> {
    let mut before = None;
    if address - start <= MAX_DISTANCE {
        binary.elf.machine.decode(&binary.code(start, address - start)?, start, |instruction| {
            before = Some(instruction);
            instruction.flow != Flow::Invalid
        });
    }
    Ok(match before.filter(|instruction| instruction.end == address).map(|instruction| instruction.flow) {
        Some(Flow::Call(target)) => ReturnSite::Calls(binary.follow(target)?),
        _ => ReturnSite::FollowsNoCall,
    })
}
