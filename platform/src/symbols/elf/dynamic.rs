//! The dynamic segment: what the loader reads, and so what a file has even without section headers.

use std::collections::HashMap;
use std::ops::Range;

use object::LittleEndian as LE;
use object::elf::{self, Dyn64, DynamicTag, Rela64, Sym64, Verdaux, Verdef};

use super::Elf;
use crate::symbols::Result;
use crate::symbols::source::damaged;

const MAX_DYNAMIC_BYTES: u64 = 64 << 10;
const MAX_SLOTS: usize = 1 << 19;
const SYMBOL_BYTES: u64 = size_of::<Sym64<LE>>() as u64;

#[derive(Debug)]
pub(in crate::symbols) struct Dynamic(Vec<(DynamicTag, u64)>);

impl Dynamic {
    pub(in crate::symbols) fn read(elf: &Elf) -> Result<Self> {
        let mut entries = Vec::new();
        if let Some(segment) = elf.segments.iter().find(|segment| segment.kind == elf::PT_DYNAMIC) {
            let content = elf.source.range(segment.offset, segment.size.min(MAX_DYNAMIC_BYTES))?;
            elf.source.records(content, |entry: &Dyn64<LE>| {
                entries.push((entry.d_tag.get(LE), entry.d_val.get(LE)));
                Ok(())
            })?;
        }
        entries.truncate(entries.iter().position(|&(tag, _)| tag == elf::DT_NULL).unwrap_or(entries.len()));
        Ok(Self(entries))
    }

    fn get(&self, wanted: DynamicTag) -> Option<u64> {
        self.0.iter().find(|&&(tag, _)| tag == wanted).map(|&(_, value)| value)
    }

    /// The place in the file of the table that one tag locates and another measures.
    fn table(&self, elf: &Elf, address: DynamicTag, size: DynamicTag) -> Result<Range<u64>> {
        match (self.get(address), self.get(size)) {
            (Some(address), Some(size @ 1..)) => elf.source.range(elf.offset(address)?, size),
            _ => Ok(0..0),
        }
    }

    /// Whether the loader rewrites instructions, so that those in the file are not those that run.
    pub(in crate::symbols) fn rewrites_code(&self) -> bool {
        let flagged = self.get(elf::DT_FLAGS).is_some_and(|flags| flags & elf::DF_TEXTREL.0 != 0);
        flagged || self.get(elf::DT_TEXTREL).is_some()
    }

    pub(super) fn strings(&self, elf: &Elf) -> Result<Range<u64>> {
        self.table(elf, elf::DT_STRTAB, elf::DT_STRSZ)
    }

    pub(super) fn symbols(&self, elf: &Elf) -> Result<Range<u64>> {
        if let Some(section) = elf.sections.iter().find(|section| section.kind == elf::SHT_DYNSYM) {
            return elf.content(section);
        }
        let Some(address) = self.get(elf::DT_SYMTAB) else { return Ok(0..0) };
        // Only the hash tables tell how many symbols there are.
        let count = match (self.get(elf::DT_HASH), self.get(elf::DT_GNU_HASH)) {
            (Some(hash), _) => elf.source.u32(elf.offset(hash)? + 4)?.into(),
            (None, Some(hash)) => count_by_gnu_hash(elf, elf.offset(hash)?)?,
            (None, None) => 0,
        };
        elf.source.range(elf.offset(address)?, count * SYMBOL_BYTES)
    }

    /// Where each symbol's version number is, two bytes apiece.
    pub(super) fn version_numbers(&self, elf: &Elf) -> Result<Option<u64>> {
        self.get(elf::DT_VERSYM).map(|address| elf.offset(address)).transpose()
    }

    /// For each version that the file defines, its name's index in the strings.
    pub(super) fn version_names(&self, elf: &Elf) -> Result<HashMap<u16, u32>> {
        let mut names = HashMap::new();
        let Some(address) = self.get(elf::DT_VERDEF) else { return Ok(names) };
        let mut at = elf.offset(address)?;
        for _ in 0..self.get(elf::DT_VERDEFNUM).unwrap_or(0).min(u16::MAX.into()) {
            let version: Verdef<LE> = elf.source.record(at)?;
            let name: Verdaux<LE> = elf.source.record(at + u64::from(version.vd_aux.get(LE)))?;
            // The first stands for the file itself.
            if version.vd_ndx.get(LE).0 > 1 {
                names.insert(version.vd_ndx.get(LE).0, name.vda_name.get(LE));
            }
            at += u64::from(version.vd_next.get(LE));
        }
        Ok(names)
    }

    /// Visits each pointer that the loader sets to an address in this file: its place, and that address.
    pub(in crate::symbols) fn pointers(&self, elf: &Elf, mut visit: impl FnMut(u64, u64)) -> Result<()> {
        elf.source.records(self.table(elf, elf::DT_RELA, elf::DT_RELASZ)?, |relocation: &Rela64<LE>| {
            if [elf::R_X86_64_RELATIVE, elf::R_AARCH64_RELATIVE].contains(&relocation.r_type(LE, false)) {
                visit(relocation.r_offset.get(LE), relocation.r_addend.get(LE).cast_unsigned());
            }
            Ok(())
        })
    }

    /// The slots through which a library calls its own exported functions, each with its function.
    pub(in crate::symbols) fn own_slots(&self, elf: &Elf) -> Result<HashMap<u64, u64>> {
        let (symbols, mut slots) = (self.symbols(elf)?, HashMap::new());
        let kinds = [
            elf::R_X86_64_JUMP_SLOT,
            elf::R_X86_64_GLOB_DAT,
            elf::R_AARCH64_JUMP_SLOT,
            elf::R_AARCH64_GLOB_DAT,
        ];
        for (address, size) in [(elf::DT_JMPREL, elf::DT_PLTRELSZ), (elf::DT_RELA, elf::DT_RELASZ)] {
            elf.source.records(self.table(elf, address, size)?, |relocation: &Rela64<LE>| {
                if kinds.contains(&relocation.r_type(LE, false)) {
                    let symbol = symbols.start + u64::from(relocation.r_sym(LE, false)) * SYMBOL_BYTES;
                    let value = elf.source.u64(symbol + std::mem::offset_of!(Sym64<LE>, st_value) as u64)?;
                    if elf.code_around(value).is_some() {
                        slots.insert(relocation.r_offset.get(LE), value);
                    }
                }
                if slots.len() > MAX_SLOTS { Err(damaged("it has too many relocations")) } else { Ok(()) }
            })?;
        }
        Ok(slots)
    }
}

/// The last symbol ends the chain of the bucket that starts last.
fn count_by_gnu_hash(elf: &Elf, table: u64) -> Result<u64> {
    let word = |at: u64| elf.source.u32(at).map(u64::from);
    let (bucket_count, first_hashed, bloom_words) = (word(table)?, word(table + 4)?, word(table + 8)?);
    let buckets = elf.source.range(table + 16 + bloom_words * 8, bucket_count * 4)?;
    let mut last = 0;
    elf.source.records(buckets.clone(), |bucket: &object::U32<LE>| {
        last = last.max(u64::from(bucket.get(LE)));
        Ok(())
    })?;
    if last == 0 || last < first_hashed {
        return Ok(first_hashed);
    }
    while word(buckets.end + (last - first_hashed) * 4)? & 1 == 0 {
        last += 1;
    }
    Ok(last + 1)
}
