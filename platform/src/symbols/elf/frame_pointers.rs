//! Where `.eh_frame` shows that `rbp` is a frame pointer. Elsewhere it may hold anything.

use crate::symbols::program::Program;
use std::collections::BTreeSet;

use gimli::{BaseAddresses, CfaRule, CieOrFde, EhFrame, LittleEndian, UnwindContext, UnwindSection, X86_64};

use super::{Elf, unwind};
use crate::symbols::Result;
use crate::symbols::code::Machine;

/// Those of `addresses` at which the frame's address is `rbp + 16`. On arm64, tables do not tell.
pub(in crate::symbols) fn kept_at(elf: &Elf, addresses: &BTreeSet<u64>) -> Result<BTreeSet<u64>> {
    let mut kept = BTreeSet::new();
    let Some((address, size)) = unwind::locate(elf).filter(|_| elf.machine == Machine::X86) else {
        return Ok(kept);
    };
    let bytes = elf.read(address, size.min(unwind::MAX_BYTES))?;
    let (section, bases) =
        (EhFrame::new(&bytes, LittleEndian), BaseAddresses::default().set_eh_frame(address));
    let (mut entries, mut context) = (section.entries(&bases), UnwindContext::new());
    while let Ok(Some(entry)) = entries.next() {
        let CieOrFde::Fde(partial) = entry else { continue };
        let Ok(entry) = partial.parse(EhFrame::cie_from_offset) else { break };
        elf.source.budget.spend(16 + entry.cie().entry_len() as u64)?;
        for &address in
            addresses.range(entry.initial_address()..).take_while(|&&address| entry.contains(address))
        {
            elf.source.budget.spend(entry.entry_len() as u64)?;
            let row = entry.unwind_info_for_address(&section, &bases, &mut context, address);
            if row.is_ok_and(|row| {
                *row.cfa() == CfaRule::RegisterAndOffset { register: X86_64::RBP, offset: 16 }
            }) {
                kept.insert(address);
            }
        }
    }
    Ok(kept)
}
