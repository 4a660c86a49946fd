//! One file with all that describes it, and the map of its functions.

use crate::symbols::program::Program;
use std::cell::OnceCell;
use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::path::PathBuf;

use super::code::Target;
use super::elf::dynamic::Dynamic;
use super::elf::table::{Symbol, Table};
use super::elf::unwind::{self, Frame};
use super::elf::{Elf, debug_file, dwarf};
use super::go::Go;
use super::names::wanted::Wanted;
use super::source::{Budget, Bytes, Source};
use super::{Result, Surroundings};

#[derive(Debug)]
pub(super) struct Binary<'a> {
    pub elf: Elf<'a>,
    pub dynamic: Dynamic,
    pub table: Table<'a>,
    pub go: Option<Go>,
    pub surroundings: &'a Surroundings,
    debug: Option<(Elf<'a>, PathBuf)>,
    frames: Vec<Frame>,
    slots: OnceCell<HashMap<u64, u64>>,
}

impl<'a> Binary<'a> {
    pub(super) fn open(file: &'a File, surroundings: &'a Surroundings, budget: &'a Budget) -> Result<Self> {
        let elf = Elf::parse(Source::new(Bytes::Borrowed(file), budget)?)?;
        elf.check_loadable()?;
        let (dynamic, mut table) = (Dynamic::read(&elf)?, Table::default());
        table.add_exported(&elf, &dynamic)?;
        let mut complete = table.add_all(&elf, &elf)?;
        let debug = if complete && elf.has_dwarf() { None } else { debug_file::find(&elf, surroundings) };
        // A file that was stripped in part keeps a table with only some of its symbols.
        if let Some((debug, _)) = &debug {
            complete |= table.add_all(&elf, debug)?;
        }
        if !complete && let Some(embedded) = debug_file::embedded(&elf)? {
            table.add_all(&elf, &embedded)?;
        }
        let go = Go::find(&elf, &dynamic)?;
        if let Some(go) = &go {
            go.add_to(&mut table, &elf)?;
        }
        Ok(Self { elf, dynamic, table, go, surroundings, debug, frames: Vec::new(), slots: OnceCell::new() })
    }

    /// What the debug information says about `wanted`. It has a budget of its own, and so can fail alone.
    pub(super) fn search_dwarf(&self, names: &[&str], thorough: bool) -> Result<dwarf::Findings> {
        let own = (&self.elf, &self.surroundings.path);
        let mut holders = [own].into_iter().chain(self.debug.iter().map(|(debug, path)| (debug, path)));
        let Some((holder, path)) = holders.find(|(holder, _)| holder.has_dwarf()) else {
            return Ok(dwarf::Findings::default());
        };
        let budget = self.elf.source.budget;
        let wanted = Wanted::new(names.iter().copied(), budget);
        budget.apart(holder.source.len * 4, || {
            dwarf::search(holder, path, self.surroundings, &wanted, thorough)
        })
    }

    /// Turns from finding names to finding addresses. The methods below need this.
    pub(super) fn map(&mut self) -> Result<()> {
        self.table.symbols.sort_unstable_by_key(|symbol| (symbol.address, symbol.strings, symbol.name));
        self.frames = unwind::frames(&self.elf)?;
        Ok(())
    }

    /// Bytes to decode, charged as such.
    pub(super) fn code(&self, address: u64, size: u64) -> Result<Vec<u8>> {
        let bytes = self.elf.read(address, size)?;
        self.elf.source.budget.spend(bytes.len() as u64).map(|()| bytes)
    }

    pub(super) fn is_go(&self, address: u64) -> bool {
        self.go.as_ref().is_some_and(|go| go.code.contains(&address))
    }

    pub(super) fn symbols_in(&self, addresses: Range<u64>) -> &[Symbol] {
        let before = |limit| self.table.symbols.partition_point(|symbol| symbol.address < limit);
        &self.table.symbols[before(addresses.start)..before(addresses.end)]
    }

    pub(super) fn symbols_at(&self, address: u64) -> &[Symbol] {
        self.symbols_in(address..address.saturating_add(1))
    }

    pub(super) fn frames_in(&self, addresses: Range<u64>) -> &[Frame] {
        let before = |limit| self.frames.partition_point(|frame| frame.address < limit);
        &self.frames[before(addresses.start)..before(addresses.end)]
    }

    /// Whether a symbol or unwind information shows that a function starts here.
    pub(super) fn is_start(&self, address: u64) -> bool {
        let frames = self.frames_in(address..address.saturating_add(1));
        !self.symbols_at(address).is_empty() || frames.first().is_some_and(|frame| frame.starts_fresh)
    }

    /// The next start of a function or of a part of one.
    pub(super) fn start_after(&self, address: u64) -> Option<u64> {
        let later = address.saturating_add(1)..u64::MAX;
        let symbol = self.symbols_in(later.clone()).first().map(|symbol| symbol.address);
        symbol.into_iter().chain(self.frames_in(later).first().map(|frame| frame.address)).min()
    }

    fn size_at(&self, start: u64) -> Option<u64> {
        let by_symbol =
            self.symbols_at(start).iter().take(16).map(|symbol| symbol.size).max().filter(|&size| size > 0);
        by_symbol
            .or(self.frames_in(start..start.saturating_add(1)).first().map(|frame| frame.size))
            .map(u64::from)
    }

    /// Whether the file says where the function ends.
    pub(super) fn is_measured(&self, start: u64) -> bool {
        self.size_at(start).is_some()
    }

    /// The code of the function that starts here: as measured, or else up to the next.
    pub(super) fn extent_from(&self, start: u64) -> Range<u64> {
        let limit = self.elf.code_around(start).map_or(start, |code| code.end);
        let end = self.size_at(start).map(|size| start + size).or_else(|| self.start_after(start));
        start..end.unwrap_or(limit).min(limit)
    }

    pub(super) fn extent_around(&self, address: u64) -> Option<Range<u64>> {
        let earlier = 0..address.saturating_add(1);
        let symbol = self.symbols_in(earlier.clone()).last().map(|symbol| symbol.address);
        let start = symbol.max(self.frames_in(earlier).last().map(|frame| frame.address))?;
        Some(self.extent_from(start)).filter(|extent| extent.contains(&address))
    }

    /// The function in this file whose entry a call reaches, also by way of the loader's tables.
    pub(super) fn follow(&self, target: Target) -> Result<Option<u64>> {
        let slot = match target {
            Target::Address(address) if self.is_start(address) && !self.is_stub(address)? => {
                return Ok(Some(address));
            }
            Target::Address(address) => self.stub_slot(address)?,
            Target::Slot(slot) => Some(slot),
            Target::Computed => None,
        };
        let Some(slot) = slot else { return Ok(None) };
        if self.slots.get().is_none() {
            _ = self.slots.set(self.dynamic.own_slots(&self.elf)?);
        }
        Ok(self.slots.get().and_then(|slots| slots.get(&slot).copied()))
    }

    /// Only a file without section headers needs this: in others, stubs do not count as code.
    pub(super) fn is_stub(&self, address: u64) -> Result<bool> {
        Ok(self.elf.sections.is_empty()
            && self.symbols_at(address).is_empty()
            && self.stub_slot(address)?.is_some())
    }

    fn stub_slot(&self, address: u64) -> Result<Option<u64>> {
        Ok(self.elf.machine.stub_slot(&self.code(address, 32)?, address))
    }
}
