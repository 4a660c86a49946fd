//! The functions that a file's symbol tables define. Names stay in the file until they are asked for.

use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;

use object::LittleEndian as LE;
use object::elf::{self, Sym64};

use super::Elf;
use super::dynamic::Dynamic;
use crate::symbols::Result;
use crate::symbols::source::{Source, damaged};

/// Twice what a web browser has.
pub(in crate::symbols) const MAX_FUNCTIONS: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::symbols) enum Kind {
    Function,
    /// An IFUNC: the address is that of a resolver, which picks the function when the file is loaded.
    Indirect,
    Go,
    /// Made by Go's compiler to adapt a receiver, a calling convention or type arguments.
    GoWrapper,
}

impl Kind {
    pub(in crate::symbols) fn is_go(self) -> bool {
        matches!(self, Self::Go | Self::GoWrapper)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::symbols) struct Symbol {
    pub address: u64,
    /// Zero if unknown.
    pub size: u32,
    pub name: u32,
    /// Which string table holds the name.
    pub strings: u8,
    pub version: u16,
    pub kind: Kind,
}

#[derive(Debug, Default)]
pub(in crate::symbols) struct Table<'a> {
    pub symbols: Vec<Symbol>,
    strings: Vec<(Rc<Source<'a>>, Range<u64>)>,
    versions: HashMap<u16, u32>,
}

impl<'a> Table<'a> {
    pub(in crate::symbols) fn add_strings(&mut self, holder: &Elf<'a>, strings: Range<u64>) -> u8 {
        self.strings.push((holder.source.clone(), strings));
        (self.strings.len() - 1) as u8
    }

    pub(in crate::symbols) fn push(&mut self, symbol: Symbol) -> Result<()> {
        if self.symbols.len() == MAX_FUNCTIONS {
            return Err(damaged(format!("it has more than {MAX_FUNCTIONS} functions")));
        }
        self.symbols.push(symbol);
        Ok(())
    }

    pub(in crate::symbols) fn add_exported(&mut self, elf: &Elf<'a>, dynamic: &Dynamic) -> Result<()> {
        self.versions = dynamic.version_names(elf)?;
        let numbers = dynamic.version_numbers(elf)?.filter(|_| !self.versions.is_empty());
        let strings = self.add_strings(elf, dynamic.strings(elf)?);
        self.add(elf, elf, dynamic.symbols(elf)?, strings, numbers)
    }

    /// Adds the `.symtab` of `holder`, which is `elf` or its debug file. Returns whether there is one.
    pub(in crate::symbols) fn add_all(&mut self, elf: &Elf, holder: &Elf<'a>) -> Result<bool> {
        let Some(section) = holder.sections.iter().find(|section| section.kind == elf::SHT_SYMTAB) else {
            return Ok(false);
        };
        let strings =
            holder.sections.get(section.link as usize).filter(|strings| strings.kind == elf::SHT_STRTAB);
        let strings = strings.ok_or_else(|| damaged("its symbol table has no string table"))?;
        let strings = self.add_strings(holder, holder.content(strings)?);
        self.add(elf, holder, holder.content(section)?, strings, None).map(|()| true)
    }

    fn add(
        &mut self,
        elf: &Elf,
        holder: &Elf,
        table: Range<u64>,
        strings: u8,
        versions: Option<u64>,
    ) -> Result<()> {
        let mut count = 0;
        holder.source.records(table, |raw: &Sym64<LE>| {
            let index = count;
            count += 1;
            let kind = match raw.st_type() {
                elf::STT_FUNC => Kind::Function,
                elf::STT_GNU_IFUNC => Kind::Indirect,
                _ => return Ok(()),
            };
            // An import whose address is taken has the address of its stub.
            let defined = ![elf::SHN_UNDEF, elf::SHN_ABS].contains(&raw.st_shndx.get(LE));
            let address = raw.st_value.get(LE);
            if !defined || elf.code_around(address).is_none() {
                return Ok(());
            }
            let version = versions.map(|numbers| holder.source.array(numbers + index * 2)).transpose()?;
            // The top bit only says that new programs cannot link to this version.
            let version = version.map_or(0, u16::from_le_bytes) & 0x7FFF;
            let size = raw.st_size.get(LE).try_into().unwrap_or(u32::MAX);
            self.push(Symbol { address, size, name: raw.st_name.get(LE), strings, version, kind })
        })
    }

    /// Visits every symbol with its name, in the order in which the names lie in the file.
    pub(in crate::symbols) fn each(
        &mut self,
        mut visit: impl FnMut(&Self, &Symbol, &str) -> Result<()>,
    ) -> Result<()> {
        self.symbols.sort_unstable_by_key(|symbol| (symbol.strings, symbol.name));
        let mut name = Vec::new();
        self.symbols.iter().try_for_each(|symbol| {
            let (source, strings) = &self.strings[usize::from(symbol.strings)];
            source.string(strings, symbol.name.into(), &mut name)?;
            visit(self, symbol, &String::from_utf8_lossy(&name))
        })
    }

    pub(in crate::symbols) fn name(&self, symbol: &Symbol) -> Result<String> {
        self.string(symbol.strings, symbol.name)
    }

    /// The version that the dynamic tables give the symbol. Other tables put it in the name.
    pub(in crate::symbols) fn version(&self, symbol: &Symbol) -> Result<Option<String>> {
        self.versions.get(&symbol.version).map(|&name| self.string(symbol.strings, name)).transpose()
    }

    fn string(&self, table: u8, index: u32) -> Result<String> {
        let ((source, strings), mut text) = (&self.strings[usize::from(table)], Vec::new());
        source.string(strings, index.into(), &mut text)?;
        Ok(String::from_utf8_lossy(&text).into_owned())
    }
}
