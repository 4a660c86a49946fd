//! Every name that a PE file, its PDB and its Go table give to code.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use object::pe::{self, ImageExportDirectory, ImageSymbol};
use object::{LittleEndian as LE, U32};

use super::headers::Pe;
use super::{pdb, unwind};
use crate::symbols::Result;
use crate::symbols::go::Go;
use crate::symbols::names::{Spelling, go_without_arguments};
use crate::symbols::source::{Budget, damaged};

const MAX_BYTES: usize = 512 << 20;

/// Where a name comes from, the most telling first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Origin {
    Go,
    Procedure,
    Coff,
    Export,
    Public,
}

#[derive(Debug)]
pub(super) struct Symbol {
    pub origin: Origin,
    /// As the file spells it.
    pub name: String,
    pub start: u32,
    /// Empty if the origin does not measure it.
    pieces: Vec<Range<u32>>,
}

#[derive(Debug, Default)]
pub(super) struct Table {
    /// By start, and then by origin.
    pub symbols: Vec<Symbol>,
    pub unwound: BTreeMap<u32, Vec<Range<u32>>>,
    /// Why a PDB that lies beside the file was not used.
    pub problem: Option<String>,
    bytes: usize,
}

impl Table {
    pub(super) fn read(file: &Pe, place: &Path) -> Result<Self> {
        let mut table = Self { unwound: unwind::functions(file)?, ..Self::default() };
        table.add_exports(file)?;
        table.add_coff(file)?;
        if let Some(go) = Go::search(file)? {
            // The linker's symbols for Go code have other spellings.
            table.symbols.retain(|symbol| !go.code.contains(&(file.base + u64::from(symbol.start))));
            go.each(file, |name, code| {
                let [start, end] =
                    [code.start, code.end].map(|address| address.wrapping_sub(file.base) as u32);
                table.add(file, Origin::Go, name, start, std::iter::once(start..end).collect())
            })?;
        }
        table.problem = pdb::add(file, place, &mut table)?;
        table.symbols.sort_by_key(|symbol| (symbol.start, symbol.origin));
        Ok(table)
    }

    pub(super) fn add(
        &mut self,
        file: &Pe,
        origin: Origin,
        name: &str,
        start: u32,
        pieces: Vec<Range<u32>>,
    ) -> Result<()> {
        self.bytes += size_of::<Symbol>() + name.len() + size_of_val(&pieces[..]);
        if self.bytes > MAX_BYTES {
            return Err(damaged("its names take more than 512 MiB"));
        }
        // 32-bit C has `_name`, and `_name@8` for some ways of calling.
        let is_decorated =
            file.is(pe::IMAGE_FILE_MACHINE_I386) && matches!(origin, Origin::Coff | Origin::Public);
        let name = name.strip_prefix(['_', '@']).filter(|_| is_decorated).unwrap_or(name).to_owned();
        self.symbols.extend((file.is_code(start) && !name.is_empty()).then_some(Symbol {
            origin,
            name,
            start,
            pieces,
        }));
        Ok(())
    }

    fn add_exports(&mut self, file: &Pe) -> Result<()> {
        let Some((offset, size)) = file.directory(pe::IMAGE_DIRECTORY_ENTRY_EXPORT) else { return Ok(()) };
        let header: ImageExportDirectory = file.source.record(file.place(offset, 40)?.start)?;
        let count = u64::from(header.number_of_names.get(LE));
        if count == 0 {
            return Ok(());
        }
        let starts = file
            .place(header.address_of_functions.get(LE), 4 * u64::from(header.number_of_functions.get(LE)))?;
        let (mut indexes, mut name) =
            (file.place(header.address_of_name_ordinals.get(LE), 2 * count)?.start, Vec::new());
        file.source.records(file.place(header.address_of_names.get(LE), 4 * count)?, |text: &U32<LE>| {
            let entry = starts.start + 4 * u64::from(u16::from_le_bytes(file.source.array(indexes)?));
            indexes += 2;
            if !starts.contains(&entry) {
                return Err(damaged("an export's name leads to no function"));
            }
            let start = file.source.u32(entry)?;
            file.source.string(&(file.place(text.get(LE), 1)?.start..file.source.len), 0, &mut name)?;
            // One that leads into the table itself is forwarded to another file.
            if start.wrapping_sub(offset) >= size {
                self.add(file, Origin::Export, &String::from_utf8_lossy(&name), start, Vec::new())?;
            }
            Ok(())
        })
    }

    /// MinGW leaves these in a file that is not stripped.
    fn add_coff(&mut self, file: &Pe) -> Result<()> {
        let (first, count) =
            (file.header.pointer_to_symbol_table.get(LE), file.header.number_of_symbols.get(LE));
        if first == 0 {
            return Ok(());
        }
        let symbols = file.source.range(first.into(), u64::from(count) * size_of::<ImageSymbol>() as u64)?;
        let (strings, mut extras, mut name) = (symbols.end..file.source.len, 0, Vec::new());
        file.source.records(symbols, |symbol: &[u8; 18]| {
            let &[ref spelling @ .., a, b, c, d, low, high, kind, _, _, further] = symbol;
            let is_extra = extras > 0;
            extras = if is_extra { extras - 1 } else { further };
            let section = file.sections.get(usize::from(u16::from_le_bytes([low, high])).wrapping_sub(1));
            let Some(section) = section.filter(|_| !is_extra && kind >> 4 == 2) else { return Ok(()) };
            match *spelling {
                [0, 0, 0, 0, a, b, c, d] => {
                    file.source.string(&strings, u32::from_le_bytes([a, b, c, d]).into(), &mut name)?
                }
                short => name = short.into_iter().take_while(|&byte| byte != 0).collect(),
            }
            let start = ((section.address - file.base) as u32).wrapping_add(u32::from_le_bytes([a, b, c, d]));
            self.add(file, Origin::Coff, &String::from_utf8_lossy(&name), start, Vec::new())
        })
    }

    pub(super) fn at(&self, start: u32) -> &[Symbol] {
        let first = self.symbols.partition_point(|symbol| symbol.start < start);
        &self.symbols[first..self.symbols.partition_point(|symbol| symbol.start <= start)]
    }

    /// The code of the function that starts here, as its name or the unwind table measures it.
    pub(super) fn measured(&self, start: u32) -> Vec<Range<u32>> {
        let named = self.at(start).iter().take(16).flat_map(|symbol| &symbol.pieces);
        let mut pieces: Vec<_> = named.cloned().collect();
        // One entry can cover several functions that were written in assembly.
        let next = self.symbols.get(self.symbols.partition_point(|symbol| symbol.start <= start));
        let limit = next.map_or(u32::MAX, |symbol| symbol.start);
        let unwound = self.unwound.get(&start).into_iter().flatten();
        pieces.extend(
            unwound
                .map(|piece| if piece.start == start { start..piece.end.min(limit) } else { piece.clone() }),
        );
        pieces.retain(|piece| !piece.is_empty());
        pieces
    }
}

impl Symbol {
    /// The name as source code has it.
    pub(super) fn readable(&self, budget: &Budget) -> Result<String> {
        match self.origin {
            Origin::Go => Ok(go_without_arguments(&self.name)),
            Origin::Procedure => Ok(self.name.clone()),
            _ if self.name.starts_with('?') => {
                Ok(undecorated(&self.name).unwrap_or_else(|| self.name.clone()))
            }
            _ => Spelling::of(&self.name).readable(budget),
        }
    }
}

/// `shop::Cart::total` for `?total@Cart@shop@@QEAAHXZ`. `None` for a template, an operator or a repeated name.
fn undecorated(name: &str) -> Option<String> {
    let steps: Vec<&str> = name[1..].split_once("@@")?.0.rsplit('@').collect();
    let is_plain = |step: &&str| {
        step.starts_with(|first: char| first.is_alphabetic() || first == '_') && !step.contains('?')
    };
    steps.iter().all(is_plain).then(|| steps.join("::"))
}
