//! What DWARF says about some names: which were inlined, and which are functions in their own right.
//!
//! The sections are streamed, one unit at a time. Strings come first, so that an entry's name can be
//! judged by its offset alone.

mod strings;

use std::collections::{HashMap, HashSet};
use std::io::{BufRead, Read};
use std::path::Path;

use gimli::{
    Abbreviations, AttributeValue, DebugAbbrev, DebugInfo, EndianSlice, LittleEndian, Reader, UnitHeader,
};

use self::strings::{Fits, Strings};
use super::{Elf, debug_file};
use crate::symbols::names::wanted::{Fit, Wanted};
use crate::symbols::source::{Budget, damaged};
use crate::symbols::{Result, Surroundings, SymbolError};

const MAX_PIECE_BYTES: u64 = 32 << 20;
const MAX_REMEMBERED: usize = 1 << 20;
/// Marks an offset in the file itself, which so comes after every offset in the file that it shares
/// with others. They are read in that order.
const OWN: u64 = 1 << 63;

type Slice<'a> = EndianSlice<'a, LittleEndian>;

/// Both maps are keyed by a name's index in `Wanted`.
#[derive(Debug, Default)]
pub(in crate::symbols) struct Findings {
    pub inlined: HashMap<usize, Fit>,
    /// The addresses of the definitions in source code, with 0 for one whose code is not recorded.
    pub defined: HashMap<usize, HashSet<u64>>,
}

impl Elf<'_> {
    pub(in crate::symbols) fn has_dwarf(&self) -> bool {
        self.debug_section(".debug_info").is_some()
    }
}

/// Unless `thorough`, the entries are read only if a wanted name is among the strings.
pub(in crate::symbols) fn search(
    elf: &Elf,
    path: &Path,
    surroundings: &Surroundings,
    wanted: &Wanted,
    thorough: bool,
) -> Result<Findings> {
    let shared = debug_file::find_shared(elf, path, surroundings);
    let files: Vec<_> = shared.iter().map(|shared| (shared, 0)).chain([(elf, OWN)]).collect();
    let strings = Strings::read(&files, wanted)?;
    if strings.is_empty() && !thorough {
        return Ok(Findings::default());
    }
    let mut search = Search {
        strings,
        budget: elf.source.budget,
        named: HashMap::new(),
        links: Vec::new(),
        origins: HashSet::new(),
        findings: Findings::default(),
    };
    files.iter().try_for_each(|&(file, mark)| search.read_units(file, mark))?;
    let (links, origins) = (std::mem::take(&mut search.links), std::mem::take(&mut search.origins));
    search.settle(links, origins, u64::MAX)?;
    Ok(search.findings)
}

struct Search<'a> {
    strings: Strings<'a>,
    budget: &'a Budget,
    /// The functions that have a wanted name, by their entry's offset.
    named: HashMap<u64, Fits>,
    /// Entries that take their name from one in a later unit, and inlined entries in later units.
    links: Vec<(u64, u64)>,
    origins: HashSet<u64>,
    findings: Findings,
}

fn unreadable(error: impl ToString) -> SymbolError {
    damaged(error.to_string())
}

fn check_memory(remembered: usize) -> Result<()> {
    if remembered > MAX_REMEMBERED { Err(damaged("it has too many entries")) } else { Ok(()) }
}

impl Search<'_> {
    fn read_units(&mut self, elf: &Elf, mark: u64) -> Result<()> {
        let (Some(units), Some(shapes)) =
            (elf.debug_section(".debug_info"), elf.debug_section(".debug_abbrev"))
        else {
            return Ok(());
        };
        let all_shapes = elf.unpack(shapes, MAX_PIECE_BYTES)?;
        let (mut stream, mut start, mut last) = (elf.stream(units)?, mark, None);
        while let Some(unit) = next_unit(&mut stream)? {
            let header = DebugInfo::new(&unit, LittleEndian).units().next().map_err(unreadable)?;
            let header = header.ok_or_else(|| damaged("a unit is empty"))?;
            let at = header.debug_abbrev_offset().0;
            let shapes = match last.take() {
                Some((known, shapes)) if known == at => shapes,
                _ => {
                    self.budget.spend(4 * shapes_length(&all_shapes, at).map_err(unreadable)? as u64)?;
                    header.abbreviations(&DebugAbbrev::new(&all_shapes, LittleEndian)).map_err(unreadable)?
                }
            };
            self.read_unit(&header, &shapes, start)?;
            start += unit.len() as u64;
            last = Some((at, shapes));
        }
        Ok(())
    }

    fn read_unit(&mut self, header: &UnitHeader<Slice>, shapes: &Abbreviations, start: u64) -> Result<()> {
        let mut entries = header.entries_raw(shapes, None).map_err(unreadable)?;
        let (mut links, mut origins) = (Vec::new(), HashSet::new());
        let (mut index_base, mut scoped) = (0, true);
        while !entries.is_empty() {
            let offset = start + entries.next_offset().0 as u64;
            let Some(shape) = entries.read_abbreviation().map_err(unreadable)? else { continue };
            self.budget.spend(shape.attributes().len() as u64 / 4)?;
            let tag = shape.tag();
            if !matches!(
                tag,
                gimli::DW_TAG_compile_unit | gimli::DW_TAG_subprogram | gimli::DW_TAG_inlined_subroutine
            ) {
                entries.skip_attributes(shape.attributes()).map_err(unreadable)?;
                continue;
            }
            let (mut name, mut linkage, mut link, mut address, mut defines) = (None, None, None, 0, true);
            for &specification in shape.attributes() {
                let attribute = entries.read_attribute(specification).map_err(unreadable)?;
                match (attribute.name(), attribute.raw_value()) {
                    (gimli::DW_AT_name, value) => name = Some(value),
                    (gimli::DW_AT_linkage_name | gimli::DW_AT_MIPS_linkage_name, value) => {
                        linkage = Some(value)
                    }
                    (gimli::DW_AT_abstract_origin | gimli::DW_AT_specification, value) => {
                        link = target(value, start)
                    }
                    (gimli::DW_AT_low_pc, AttributeValue::Addr(value)) => address = value,
                    (gimli::DW_AT_declaration, _) => defines = false,
                    // Headers define twins of library functions, declared inline.
                    (gimli::DW_AT_inline, _) => defines &= attribute.udata_value() < Some(2),
                    (gimli::DW_AT_str_offsets_base, AttributeValue::SecOffset(base)) => {
                        index_base = base as u64
                    }
                    (gimli::DW_AT_language, _) => match gimli::DwLang(attribute.u16_value().unwrap_or(0)) {
                        // The assembler calls every alias a function, and Go has a table of its own.
                        gimli::DW_LANG_Mips_Assembler | gimli::DW_LANG_Go => return Ok(()),
                        gimli::DW_LANG_C89
                        | gimli::DW_LANG_C
                        | gimli::DW_LANG_C99
                        | gimli::DW_LANG_C11
                        | gimli::DW_LANG_C17 => scoped = false,
                        _ => {}
                    },
                    _ => {}
                }
            }
            if tag == gimli::DW_TAG_inlined_subroutine {
                origins.extend(link);
            } else if tag == gimli::DW_TAG_subprogram {
                // Beside a mangled name, the plain one lacks its scope. In C, both are names of the function.
                let name = name.filter(|_| linkage.is_none() || !scoped);
                let look_up = |value: Option<_>| match value {
                    Some(value) => self.strings.look_up(value, start & OWN, index_base, header.format()),
                    None => Ok(None),
                };
                let (by_linkage, by_name) = (look_up(linkage)?, look_up(name)?);
                // One entry is one definition, under the first of its names.
                if defines && let Some(fits) = if linkage.is_some() { &by_linkage } else { &by_name } {
                    self.define(fits, address)?;
                }
                match self.combine([by_linkage, by_name], scoped)? {
                    Some(fits) => drop(self.named.insert(offset, fits)),
                    None => links.extend(link.filter(|_| linkage.is_none()).map(|link| (offset, link))),
                }
            }
            check_memory(self.named.len() + links.len() + origins.len())?;
        }
        self.settle(links, origins, start + header.length_including_self() as u64)
    }

    fn define(&mut self, fits: &Fits, address: u64) -> Result<()> {
        self.budget.spend(fits.len() as u64)?;
        for &(index, _) in fits.iter().filter(|&&(_, fit)| fit == Fit::Whole) {
            self.budget.spend(64)?;
            self.findings.defined.entry(index).or_default().insert(address);
        }
        Ok(())
    }

    /// What an entry's two names fit. C has no scopes, so there a name fits in full or not at all.
    fn combine(&self, found: [Option<Fits>; 2], scoped: bool) -> Result<Option<Fits>> {
        let mut found = found.into_iter().flatten();
        if scoped {
            return Ok(found.next());
        }
        let mut fits: Vec<_> = found.flat_map(|fits| fits.to_vec()).collect();
        self.budget.spend(64 * fits.len() as u64)?;
        fits.retain(|&(_, fit)| fit != Fit::Leaf);
        Ok((!fits.is_empty()).then(|| fits.into()))
    }

    /// Follows the references that can be followed now that all entries before `end` are read.
    fn settle(&mut self, mut links: Vec<(u64, u64)>, origins: HashSet<u64>, end: u64) -> Result<()> {
        // An instance refers to an abstract definition, which refers to a declaration.
        for _ in 0..3 {
            links.retain(|(entry, target)| {
                self.named.get(target).cloned().map(|fits| self.named.insert(*entry, fits)).is_none()
            });
        }
        self.links.extend(links.into_iter().filter(|&(_, target)| target >= end));
        for origin in origins {
            if let Some(fits) = self.named.get(&origin) {
                self.budget.spend(8 * fits.len() as u64)?;
                for &(index, fit) in fits.iter() {
                    let best = self.findings.inlined.entry(index).or_insert(fit);
                    *best = fit.max(*best);
                }
            } else if origin >= end || self.links.binary_search_by_key(&origin, |&(entry, _)| entry).is_ok() {
                self.origins.insert(origin);
            }
        }
        check_memory(self.links.len() + self.origins.len())
    }
}

fn target(reference: AttributeValue<Slice>, unit_start: u64) -> Option<u64> {
    match reference {
        AttributeValue::UnitRef(offset) => unit_start.checked_add(offset.0 as u64),
        AttributeValue::DebugInfoRef(offset) => Some(unit_start & OWN | offset.0 as u64),
        AttributeValue::DebugInfoRefSup(offset) => Some(offset.0 as u64),
        _ => None,
    }
}

fn next_unit(stream: &mut impl BufRead) -> Result<Option<Vec<u8>>> {
    let mut unit = Vec::new();
    let mut more = |unit: &mut Vec<u8>, size: u64| stream.take(size).read_to_end(unit).map_err(unreadable);
    if more(&mut unit, 4)? == 0 {
        return Ok(None);
    }
    if unit == [0xFF; 4] {
        more(&mut unit, 8)?;
    }
    let (length, _) = Slice::new(&unit, LittleEndian).read_initial_length().map_err(unreadable)?;
    if length as u64 > MAX_PIECE_BYTES {
        return Err(damaged(format!("a unit is larger than {} MiB", MAX_PIECE_BYTES >> 20)));
    }
    unit.reserve_exact(length);
    more(&mut unit, length as u64)?;
    Ok(Some(unit))
}

/// The length of the abbreviation table at `start`, so that parsing it can be charged in advance.
fn shapes_length(section: &[u8], start: usize) -> gimli::Result<usize> {
    let mut rest = Slice::new(section, LittleEndian);
    rest.skip(start)?;
    while rest.read_uleb128()? != 0 {
        rest.skip_leb128()?;
        rest.skip(1)?;
        while let (1.., form) = (rest.read_uleb128()?, rest.read_uleb128()?) {
            if form == u64::from(gimli::DW_FORM_implicit_const.0) {
                rest.skip_leb128()?;
            }
        }
    }
    Ok(section.len() - rest.len() - start)
}
