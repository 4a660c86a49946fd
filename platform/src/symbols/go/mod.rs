//! Go's own table of functions, the pclntab. The runtime needs it, so stripping leaves it in place.

mod inlining;
mod module;

use std::ops::Range;

use self::module::Module;
use super::Result;
use super::elf::Elf;
use super::elf::dynamic::Dynamic;
use super::elf::table::{Kind, MAX_FUNCTIONS, Symbol, Table};
use super::program::Program;
use super::source::damaged;

const SEARCH_CHUNK_BYTES: usize = 256 << 10;
/// A program may hold other Go programs as data.
const MAX_CANDIDATES: usize = 8;

/// Shows each place where the loader will put a pointer, with what it will point to.
type Relocations<'a> = &'a dyn Fn(&mut dyn FnMut(u64, u64)) -> Result<()>;

/// The releases in which the table's layout changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Layout {
    Go116,
    Go118,
    Go120,
}

/// The table's header, with each part as a place in the file.
#[derive(Debug)]
struct Header {
    layout: Layout,
    address: u64,
    names_address: u64,
    count: u64,
    names: Range<u64>,
    values: u64,
    functions: u64,
}

#[derive(Debug)]
pub(super) struct Go {
    header: Header,
    module: Module,
    /// The addresses of all that the table describes.
    pub code: Range<u64>,
}

impl Go {
    /// `None` for a file that is not Go.
    pub(super) fn find(elf: &Elf, dynamic: &Dynamic) -> Result<Option<Self>> {
        let named = elf.sections.iter().find(|section| section.name.ends_with(".gopclntab"));
        let marked = named.is_some()
            || [".go.buildinfo", ".note.go.buildid"].iter().any(|name| elf.section(name).is_some());
        let candidates = match named {
            Some(section) => Header::read(elf, section.address).into_iter().collect(),
            // A C linker merges the table into other data.
            None if marked || elf.sections.is_empty() => search(elf)?,
            None => Vec::new(),
        };
        let go = Self::choose(elf, &|visit| dynamic.pointers(elf, visit), candidates)?;
        if go.is_none() && marked && elf.segments.iter().any(|segment| segment.executable && segment.size > 0)
        {
            return Err(damaged(
                "it is a Go program whose table of functions is damaged, or older than Go 1.16",
            ));
        }
        Ok(go)
    }

    /// The same in a file that holds its pointers as they are at its link-time address.
    pub(super) fn search(file: &impl Program) -> Result<Option<Self>> {
        Self::choose(file, &|_| Ok(()), search(file)?)
    }

    fn choose(
        file: &impl Program,
        relocations: Relocations,
        candidates: Vec<Header>,
    ) -> Result<Option<Self>> {
        for header in candidates {
            if let Some(module) = Module::find(file, relocations, &header)? {
                let go = Self { code: module.code.clone(), header, module };
                // This also shows that the linker put nothing of its own between the functions.
                if go.entry(file, 0)?.0 == go.code.start && go.entry(file, go.header.count)?.0 == go.code.end
                {
                    return Ok(Some(go));
                }
            }
        }
        Ok(None)
    }

    /// Visits each function's name and addresses.
    pub(super) fn each(
        &self,
        file: &impl Program,
        mut visit: impl FnMut(&str, Range<u64>) -> Result<()>,
    ) -> Result<()> {
        let (source, mut name) = (file.source(), Vec::new());
        for index in 0..self.header.count {
            let ((start, record), (end, _)) = (self.entry(file, index)?, self.entry(file, index + 1)?);
            source.string(&self.header.names, source.u32(record + self.fields().0)?.into(), &mut name)?;
            visit(&String::from_utf8_lossy(&name), start..end)?;
        }
        Ok(())
    }

    /// A function's address, and the place of its record in the file.
    fn entry(&self, file: &impl Program, index: u64) -> Result<(u64, u64)> {
        let (table, source) = (self.header.functions, file.source());
        if self.header.layout == Layout::Go116 {
            let record = source.u64(table + index * 16 + 8).unwrap_or(0).min(source.len);
            return Ok((source.u64(table + index * 16)?, table + record));
        }
        let address = self.module.text.saturating_add(source.u32(table + index * 8)?.into());
        // The last entry only marks the end of the code.
        let record = if index < self.header.count { source.u32(table + index * 8 + 4)? } else { 0 };
        Ok((address, table + u64::from(record)))
    }

    /// Where a record's fields lie: its name, its count of value tables, and its last word.
    fn fields(&self) -> (u64, u64, u64) {
        match self.header.layout {
            Layout::Go116 => (8, 32, 40),
            Layout::Go118 => (4, 28, 36),
            Layout::Go120 => (4, 28, 40),
        }
    }

    pub(super) fn add_to<'a>(&self, table: &mut Table<'a>, elf: &Elf<'a>) -> Result<()> {
        // The linker's symbols for Go code have other spellings, and do not tell the wrappers apart.
        table.symbols.retain(|symbol| !self.code.contains(&symbol.address));
        let (strings, (name_field, _, last_field)) =
            (table.add_strings(elf, self.header.names.clone()), self.fields());
        let (first, mut roles) = (table.symbols.len(), Vec::new());
        table.symbols.reserve_exact(self.header.count as usize);
        for index in 0..self.header.count {
            let ((address, record), (end, _)) = (self.entry(elf, index)?, self.entry(elf, index + 1)?);
            let size = end.checked_sub(address).and_then(|size| u32::try_from(size).ok());
            let size = size.ok_or_else(|| damaged("its table of Go functions is out of order"))?;
            if size > 0 && elf.code_around(address).is_some() {
                let name = elf.source.u32(record + name_field)?;
                table.push(Symbol { address, size, name, strings, version: 0, kind: Kind::Go })?;
                roles.push(elf.source.array::<1>(record + last_field)?[0]);
            }
        }
        // The number that marks a wrapper differs between releases, but is always the highest.
        let wrapper = roles.iter().copied().max().filter(|&role| role > 0);
        for (symbol, role) in table.symbols[first..].iter_mut().zip(roles) {
            if Some(role) == wrapper {
                symbol.kind = Kind::GoWrapper;
            }
        }
        Ok(())
    }
}

impl Header {
    fn read(file: &impl Program, address: u64) -> Option<Self> {
        let bytes = file.bytes_from(address)?;
        let layout = Self::layout(&file.source().array(bytes.start).ok()?)?;
        let word = |index: u64| file.source().u64(bytes.start + index * 8).ok();
        let first: u64 = if layout == Layout::Go116 { 3 } else { 4 };
        let part = |index: u64| bytes.start.checked_add(word(first + index)?).filter(|at| bytes.contains(at));
        let (names, units, values, functions) = (part(0)?, part(1)?, part(3)?, part(4)?);
        let count = word(1).filter(|count| (1..=MAX_FUNCTIONS as u64).contains(count))?;
        let names_address = address + (names - bytes.start);
        let header = Self { layout, address, names_address, count, names: names..units, values, functions };
        (bytes.start < names && names < units && units <= values && values <= functions).then_some(header)
    }

    /// From the magic number, two zeros, the size of the shortest instruction and that of a pointer.
    fn layout(start: &[u8; 8]) -> Option<Layout> {
        match start {
            [0xFA, 0xFF, 0xFF, 0xFF, 0, 0, 1 | 4, 8] => Some(Layout::Go116),
            [0xF0, 0xFF, 0xFF, 0xFF, 0, 0, 1 | 4, 8] => Some(Layout::Go118),
            [0xF1, 0xFF, 0xFF, 0xFF, 0, 0, 1 | 4, 8] => Some(Layout::Go120),
            _ => None,
        }
    }
}

fn search(file: &impl Program) -> Result<Vec<Header>> {
    let (mut headers, finder) = (Vec::new(), memchr::memmem::Finder::new(&[0xFF, 0xFF, 0xFF, 0, 0]));
    for segment in file.loads() {
        // The header is aligned, so its first word never straddles two chunks.
        let padding = segment.address.wrapping_neg() % 8;
        let bytes = segment.offset.saturating_add(padding)..segment.offset.saturating_add(segment.size);
        file.source().chunks(bytes, SEARCH_CHUNK_BYTES, |offset, chunk| {
            for at in finder.find_iter(chunk).filter(|at| at % 8 == 1).map(|at| at - 1) {
                if headers.len() < MAX_CANDIDATES
                    && chunk[at..].first_chunk().and_then(Header::layout).is_some()
                {
                    headers
                        .extend(Header::read(file, segment.address + (offset - segment.offset) + at as u64));
                }
            }
            Ok(())
        })?;
    }
    Ok(headers)
}
