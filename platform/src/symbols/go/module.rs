//! The runtime's `moduledata`, which ties the table of functions to addresses. No symbol need name it:
//! it is the data that points to the table.

use std::ops::Range;

use super::{Header, Layout, MAX_CANDIDATES, Program, Relocations, SEARCH_CHUNK_BYTES};
use crate::symbols::Result;

/// Positions of fields, in words.
const NAMES: usize = 1;
const FIRST_ADDRESS: usize = 20;
const LAST_ADDRESS: usize = 21;
const TEXT: usize = 22;
const FUNCTION_DATA_118: usize = 38;
const FUNCTION_DATA_120: usize = 40;
const FUNCTION_DATA_127: usize = 43;
const WORDS: usize = 44;

#[derive(Debug)]
pub(super) struct Module {
    pub code: Range<u64>,
    /// What functions' addresses are relative to.
    pub text: u64,
    /// What the addresses of their inlining trees are relative to.
    pub function_data: u64,
}

impl Module {
    pub(super) fn find(
        file: &impl Program,
        relocations: Relocations,
        header: &Header,
    ) -> Result<Option<Self>> {
        for place in pointers_to(file, relocations, header.address)? {
            let mut words = [0; WORDS];
            for (word, bytes) in words.iter_mut().zip(file.read(place, WORDS as u64 * 8)?.as_chunks().0) {
                *word = u64::from_le_bytes(*bytes);
            }
            // Some linkers leave zeros where the loader will put a pointer.
            relocations(&mut |at, target| {
                if let Some(word) =
                    at.checked_sub(place).and_then(|within| words.get_mut(within as usize / 8))
                {
                    *word = target;
                }
            })?;
            if words[NAMES] != header.names_address {
                continue;
            }
            let function_data = match header.layout {
                Layout::Go116 => 0,
                Layout::Go118 => words[FUNCTION_DATA_118],
                // Go 1.27 moved the field and kept the magic number. Before, a small count was here.
                Layout::Go120 if words[FUNCTION_DATA_127] > 0xFFFF => words[FUNCTION_DATA_127],
                Layout::Go120 => words[FUNCTION_DATA_120],
            };
            return Ok(Some(Self {
                code: words[FIRST_ADDRESS]..words[LAST_ADDRESS],
                text: words[TEXT],
                function_data,
            }));
        }
        Ok(None)
    }
}

fn pointers_to(file: &impl Program, relocations: Relocations, address: u64) -> Result<Vec<u64>> {
    let mut places = Vec::new();
    relocations(&mut |at, target| {
        places.extend((target == address && places.len() < MAX_CANDIDATES).then_some(at));
    })?;
    if !places.is_empty() {
        return Ok(places);
    }
    let pointer = address.to_le_bytes();
    let finder = memchr::memmem::Finder::new(&pointer);
    for segment in file.loads().filter(|segment| segment.writable) {
        let padding = segment.address.wrapping_neg() % 8;
        let bytes = segment.offset.saturating_add(padding)..segment.offset.saturating_add(segment.size);
        file.source().chunks(bytes, SEARCH_CHUNK_BYTES, |offset, chunk| {
            let found = finder.find_iter(chunk).filter(|at| at % 8 == 0).take(MAX_CANDIDATES - places.len());
            places.extend(found.map(|at| segment.address + (offset - segment.offset) + at as u64));
            Ok(())
        })?;
    }
    Ok(places)
}
