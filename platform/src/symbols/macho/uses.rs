//! What an image's code does with its symbol pointers.
//!
//! With chained fixups, one pointer serves both to call a function and as its address. If it were redirected, that
//! address would no longer equal the same function's address in a table or in another image, and a program that
//! compares the two would go wrong. So a pointer that any code may load is left alone.

use std::collections::BTreeMap;

use super::layout::{Content, Layout};
use super::slices::Cpu;
use crate::symbols::Result;

const CHUNK_BYTES: usize = 1 << 20;
/// An opcode, a ModRM byte and a displacement.
const X86_REFERENCE_BYTES: usize = 6;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Use {
    pub called: bool,
    pub loaded: bool,
}

/// The use of each of `pointers`, by address.
pub(super) fn find(layout: &Layout, pointers: impl Iterator<Item = u64>) -> Result<BTreeMap<u64, Use>> {
    let mut uses: BTreeMap<u64, Use> = pointers.map(|address| (address, Use::default())).collect();
    let (Some(&first), Some(&last)) = (uses.keys().next(), uses.keys().next_back()) else { return Ok(uses) };
    let mut note = |address: u64, is_call: bool| {
        if address >= first
            && address <= last
            && let Some(found) = uses.get_mut(&address)
        {
            *(if is_call { &mut found.called } else { &mut found.loaded }) = true;
        }
    };
    for section in layout.sections.iter().filter(|section| section.content == Content::Code) {
        let mut registers = [None; 32];
        for start in section.bytes.clone().step_by(CHUNK_BYTES) {
            // Each piece has enough of the next to finish an instruction, or to see the one that follows.
            let overlap = if layout.slice.cpu == Cpu::Arm64 { 4 } else { X86_REFERENCE_BYTES - 1 };
            let code =
                layout.source.read(start..section.bytes.end.min(start + (CHUNK_BYTES + overlap) as u64))?;
            layout.source.budget.spend(code.len() as u64)?;
            let address = section.addresses.start + (start - section.bytes.start);
            match layout.slice.cpu {
                Cpu::Arm64 => scan_arm64(&code, address, &mut registers, &mut note),
                Cpu::X86_64 => scan_x86(&code, address, &mut note),
            }
        }
    }
    Ok(uses)
}

/// Takes every byte for the start of an instruction, so it errs only towards seeing a use.
fn scan_x86(code: &[u8], address: u64, note: &mut impl FnMut(u64, bool)) {
    for (at, &[opcode, modrm, a, b, c, d]) in code.array_windows::<X86_REFERENCE_BYTES>().enumerate() {
        if modrm & 0xC7 == 0x05 {
            let next = address + (at + X86_REFERENCE_BYTES) as u64;
            let is_call = opcode == 0xFF && matches!(modrm, 0x15 | 0x25);
            note(next.wrapping_add_signed(i32::from_le_bytes([a, b, c, d]).into()), is_call);
        }
    }
}

/// Follows the addresses that `adrp` and `add` leave in registers. One that other instructions overwrite is kept,
/// which errs towards seeing a use.
fn scan_arm64(
    code: &[u8],
    address: u64,
    registers: &mut [Option<u64>; 32],
    note: &mut impl FnMut(u64, bool),
) {
    let words = code.as_chunks::<4>().0;
    for (index, word) in words.iter().enumerate().take(CHUNK_BYTES / 4) {
        let (word, here) = (u32::from_le_bytes(*word), address + 4 * index as u64);
        let (target, base) = (word & 31, registers[(word >> 5 & 31) as usize]);
        let (unsigned, signed) = (u64::from(word >> 10 & 0xFFF), i64::from((word << 8).cast_signed() >> 13));
        let (loaded_from, value) = if word & 0x9F00_0000 == 0x9000_0000 {
            let pages = signed << 2 | i64::from(word >> 29 & 3);
            (None, Some((here & !0xFFF).wrapping_add_signed(pages << 12))) // adrp
        } else if word & 0xFFC0_0000 == 0x9100_0000 {
            (None, base.map(|base| base.wrapping_add(unsigned))) // add
        } else if word & 0xFFC0_0000 == 0xF940_0000 {
            (base.map(|base| base.wrapping_add(8 * unsigned)), None) // ldr
        } else if word & 0xFF00_0000 == 0x5800_0000 {
            (Some(here.wrapping_add_signed(4 * signed)), None) // ldr of a literal, which linkers make of the pair
        } else {
            continue;
        };
        registers[target as usize] = value;
        if let Some(pointer) = loaded_from {
            // `br` or `blr`, through a register that no value outlives a call in.
            let next = words.get(index + 1).map_or(0, |next| u32::from_le_bytes(*next));
            note(pointer, matches!(target, 16 | 17) && next & !0x0020_0000 == 0xD61F_0000 | target << 5);
        }
    }
}
