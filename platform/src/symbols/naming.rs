//! The other way round: from places in a file, as a profiler sees them, to the functions there.

use crate::symbols::program::Program;
use std::collections::BTreeSet;
use std::fs::File;

use super::binary::Binary;
use super::code::return_sites::{self, ReturnSite};
use super::elf::frame_pointers;
use super::names::{Spelling, go_without_arguments};
use super::source::Budget;
use super::{Result, Surroundings};

/// An instruction that was running, or an address that a stack holds as the way back to a caller.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Spot {
    /// In the file.
    pub offset: u64,
    pub is_return: bool,
}

/// The function around a spot.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Enclosing {
    /// Demangled. `None` if only unwind information shows the function.
    pub name: Option<String>,
    /// Its start, counted from the file's lowest address.
    pub start: u64,
    /// At this spot the frame pointer is the function's own, so the next address on the stack is its caller's.
    pub keeps_frame: bool,
    /// For a return address, the start of the function in this file that is called just before it.
    pub calls: Option<u64>,
}

/// `None` for a spot in no known function, and for a return address that follows no call.
pub fn enclosing(file: &File, surroundings: &Surroundings, spots: &[Spot]) -> Result<Vec<Option<Enclosing>>> {
    let budget = Budget::new();
    let mut binary = Binary::open(file, surroundings, &budget)?;
    binary.map()?;
    let base = binary.elf.loads().map(|segment| segment.address).min().unwrap_or(0);
    // A call may be the last instruction of its function, so a return address stands for the byte before it.
    let address_of = |spot: &Spot| {
        let offset = spot.offset.checked_sub(spot.is_return.into())?;
        let mut code = binary.elf.loads().filter(|segment| segment.executable);
        code.find_map(|segment| {
            segment
                .address
                .checked_add(offset.checked_sub(segment.offset).filter(|&within| within < segment.size)?)
        })
    };
    let addresses: Vec<Option<u64>> = spots.iter().map(address_of).collect();
    let framed =
        frame_pointers::kept_at(&binary.elf, &addresses.iter().flatten().copied().collect::<BTreeSet<_>>())?;
    let describe = |(spot, address): (&Spot, Option<u64>)| {
        let Some((address, extent)) =
            address.and_then(|address| Some((address, binary.extent_around(address)?)))
        else {
            return Ok(None);
        };
        let calls = match spot
            .is_return
            .then(|| return_sites::read(&binary, extent.start, address + 1))
            .transpose()?
        {
            Some(ReturnSite::FollowsNoCall) => return Ok(None),
            Some(ReturnSite::Calls(callee)) => callee.and_then(|callee| callee.checked_sub(base)),
            None => None,
        };
        // Go has no unwind tables, and a function of its own that makes a call has set up its frame.
        let keeps_frame = framed.contains(&address) || (spot.is_return && binary.is_go(address));
        Ok(Some(Enclosing {
            name: name_at(&binary, extent.start)?,
            start: extent.start - base,
            keeps_frame,
            calls,
        }))
    };
    spots.iter().zip(addresses).map(describe).collect()
}

/// Of several names for one function, the one that people use: `read`, not `__libc_read`.
fn name_at(binary: &Binary, start: u64) -> Result<Option<String>> {
    let mut names = Vec::new();
    for symbol in binary.symbols_at(start).iter().take(16) {
        let raw = binary.table.name(symbol)?;
        names.push(if symbol.kind.is_go() {
            go_without_arguments(&raw)
        } else {
            Spelling::of(&raw).readable(binary.elf.source.budget)?
        });
    }
    Ok(names
        .into_iter()
        .filter(|name| !name.is_empty())
        .min_by_key(|name| (name.starts_with('_'), name.len(), name.clone())))
}
