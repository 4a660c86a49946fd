//! Where functions end, for names that give only a start.

use std::collections::BTreeMap;
use std::ops::Range;

use iced_x86::{Decoder, DecoderOptions, FlowControl};
use object::U32;
use object::{LittleEndian as LE, pe};

use super::headers::Pe;
use crate::symbols::Result;
use crate::symbols::program::Program;
use crate::symbols::source::damaged;

/// A piece that has this flag continues another function's frame, whose entry follows its unwind codes.
const CHAINED: u8 = 4;
const MAX_CHAIN: usize = 32;
const MAX_LEAF_BYTES: u64 = 4096;

/// The pieces of each function that the unwind table has, by its start.
pub(super) fn functions(file: &Pe) -> Result<BTreeMap<u32, Vec<Range<u32>>>> {
    let mut functions = BTreeMap::<u32, Vec<Range<u32>>>::new();
    let Some((offset, size)) = file.directory(pe::IMAGE_DIRECTORY_ENTRY_EXCEPTION) else {
        return Ok(functions);
    };
    let table = file.place(offset, size.into())?;
    let mut add = |start: u32, piece: Range<u32>| {
        if !piece.is_empty() && file.is_code(piece.start) {
            functions.entry(start).or_default().push(piece);
        }
        file.source.budget.spend(128)
    };
    if file.is(pe::IMAGE_FILE_MACHINE_AMD64) {
        file.source.records(table, |entry: &[U32<LE>; 3]| match entry.map(|field| field.get(LE)) {
            [0, ..] => Ok(()),
            [begin, end, unwind] => add(first_of_chain(file, begin, unwind)?, begin..end),
        })?;
    } else if file.is(pe::IMAGE_FILE_MACHINE_ARM64) {
        file.source.records(table, |entry: &[U32<LE>; 2]| {
            let [begin, unwind] = entry.map(|field| field.get(LE));
            // The length, in instructions, is packed into the entry or heads its unwind data.
            let length = match unwind & 3 {
                0 => file.source.u32(file.place(unwind, 4)?.start)? & 0x3_FFFF,
                _ => unwind >> 2 & 0x7FF,
            };
            add(begin, begin..begin.saturating_add(4 * length))
        })?;
    }
    Ok(functions)
}

fn first_of_chain(file: &Pe, mut begin: u32, mut unwind: u32) -> Result<u32> {
    for _ in 0..MAX_CHAIN {
        // An odd offset is that of another entry.
        let entry = if unwind & 1 == 1 {
            unwind - 1
        } else {
            let [flags, _, codes, _] = file.source.array(file.place(unwind, 4)?.start)?;
            if flags >> 3 & CHAINED == 0 {
                return Ok(begin);
            }
            unwind.saturating_add(4 + 2 * u32::from(codes).next_multiple_of(2))
        };
        let at = file.place(entry, 12)?.start;
        (begin, unwind) = (file.source.u32(at)?, file.source.u32(at + 8)?);
    }
    Err(damaged("its unwind table goes round in a circle"))
}

/// The code that is sure to be a function's when nothing measures it: all up to its first jump, call or return.
pub(super) fn opening(file: &Pe, start: u32) -> Result<Range<u32>> {
    let bits = if file.is(pe::IMAGE_FILE_MACHINE_I386) { 32 } else { 64 };
    let mut length = 0;
    if bits == 32 || file.is(pe::IMAGE_FILE_MACHINE_AMD64) {
        let code = file.read(file.base + u64::from(start), MAX_LEAF_BYTES)?;
        for instruction in Decoder::new(bits, &code, DecoderOptions::NONE) {
            let flow = instruction.flow_control();
            // A lone jump is a stub, in which hardly a sample lands.
            if instruction.is_invalid()
                || (length == 0 && !matches!(flow, FlowControl::Next | FlowControl::Return))
            {
                break;
            }
            length += instruction.len() as u32;
            if !matches!(flow, FlowControl::Next | FlowControl::ConditionalBranch) {
                break;
            }
        }
        file.source.budget.spend(length.into())?;
    }
    Ok(start..start.saturating_add(length))
}
