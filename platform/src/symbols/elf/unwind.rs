//! The extents of functions according to `.eh_frame`, which stripping leaves in place.

use crate::symbols::program::Program;
use gimli::{
    BaseAddresses, CallFrameInstruction, CieOrFde, EhFrame, EhFrameHdr, LittleEndian, UnwindSection,
};
use object::elf::PT_GNU_EH_FRAME;

use super::Elf;
use super::table::MAX_FUNCTIONS;
use crate::symbols::Result;

pub(super) const MAX_BYTES: u64 = 32 << 20;

#[derive(Debug, Clone, Copy)]
pub(in crate::symbols) struct Frame {
    pub address: u64,
    pub size: u32,
    /// Whether the stack at the first instruction is as a call leaves it. In a function's cold part or
    /// a table of stubs, it is not.
    pub starts_fresh: bool,
}

/// Sorted by address. Damage ends the list early, and what is missing from it is merely unproven.
pub(in crate::symbols) fn frames(elf: &Elf) -> Result<Vec<Frame>> {
    let Some((address, size)) = locate(elf) else { return Ok(Vec::new()) };
    let bytes = elf.read(address, size.min(MAX_BYTES))?;
    let (section, bases) =
        (EhFrame::new(&bytes, LittleEndian), BaseAddresses::default().set_eh_frame(address));
    let (mut entries, mut frames) = (section.entries(&bases), Vec::new());
    while let (Ok(Some(entry)), true) = (entries.next(), frames.len() < MAX_FUNCTIONS) {
        let CieOrFde::Fde(partial) = entry else { continue };
        let Ok(entry) = partial.parse(EhFrame::cie_from_offset) else { break };
        elf.source.budget.spend(16 + entry.cie().entry_len() as u64)?;
        let first = entry.instructions(&section, &bases).next();
        let starts_fresh = matches!(
            first,
            Ok(None
                | Some(
                    CallFrameInstruction::Nop
                        | CallFrameInstruction::AdvanceLoc { .. }
                        | CallFrameInstruction::Undefined { .. }
                ))
        );
        if let (Some(_), Ok(size @ 1..)) = (elf.code_around(entry.initial_address()), entry.len().try_into())
        {
            // A signal trampoline's entry starts one byte early on purpose, maybe inside an instruction.
            if !entry.is_signal_trampoline() {
                frames.push(Frame { address: entry.initial_address(), size, starts_fresh });
            }
        }
    }
    frames.sort_unstable_by_key(|frame| frame.address);
    Ok(frames)
}

pub(super) fn locate(elf: &Elf) -> Option<(u64, u64)> {
    if let Some(section) = elf.section(".eh_frame") {
        return Some((section.address, section.size));
    }
    let segment = elf.segments.iter().find(|segment| segment.kind == PT_GNU_EH_FRAME)?;
    let bytes = elf.read(segment.address, segment.size.min(MAX_BYTES)).ok()?;
    let bases = BaseAddresses::default().set_eh_frame_hdr(segment.address);
    let header = EhFrameHdr::new(&bytes, LittleEndian).parse(&bases, 8).ok()?;
    // The table marks its own end.
    Some((header.eh_frame_ptr().direct().ok()?, MAX_BYTES))
}
