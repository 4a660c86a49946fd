//! A PE file's headers, and the tables that they point to. An offset counts from the image's base in memory.

use std::ops::Range;

use object::LittleEndian as LE;
use object::pe::{
    self, ImageDataDirectory, ImageFileHeader, ImageNtHeaders32, ImageNtHeaders64, ImageSectionHeader,
};
use object::read::pe::{ImageNtHeaders, ImageOptionalHeader};

use super::Build;
use crate::symbols::program::{Program, Segment};
use crate::symbols::source::{Source, damaged};
use crate::symbols::{Result, SymbolError};

/// The most that Windows loads.
const MAX_SECTIONS: u16 = 96;
const MAX_DIRECTORIES: u32 = 16;

#[derive(Debug)]
pub(super) struct Pe<'a> {
    pub source: Source<'a>,
    pub header: ImageFileHeader,
    pub build: Build,
    /// The address that it was linked for.
    pub base: u64,
    /// In the file's order, at their link-time addresses.
    pub sections: Vec<Segment>,
    directories: Vec<ImageDataDirectory>,
}

impl<'a> Pe<'a> {
    pub(super) fn parse(source: Source<'a>) -> Result<Self> {
        if source.len < 2 || source.array(0)? != *b"MZ" {
            return Err(SymbolError::NotBinary);
        }
        let start = u64::from(source.u32(0x3C)?);
        if source.u32(start)? != pe::IMAGE_NT_SIGNATURE {
            return Err(damaged("it begins as a Windows program does, but has no PE header"));
        }
        match u16::from_le_bytes(source.array(start + 24)?) {
            pe::IMAGE_NT_OPTIONAL_HDR32_MAGIC => Self::with::<ImageNtHeaders32>(source, start),
            pe::IMAGE_NT_OPTIONAL_HDR64_MAGIC => Self::with::<ImageNtHeaders64>(source, start),
            _ => Err(damaged("its PE header is neither of 32 bits nor of 64")),
        }
    }

    fn with<H: ImageNtHeaders>(source: Source<'a>, start: u64) -> Result<Self> {
        let headers: H = source.record(start)?;
        let (header, optional) = (*headers.file_header(), headers.optional_header());
        let (base, count) = (optional.image_base(), header.number_of_sections.get(LE));
        if count > MAX_SECTIONS || base.checked_add(1 << 34).is_none() {
            return Err(damaged(format!("it has more than {MAX_SECTIONS} sections, or an impossible base")));
        }
        let (mut directories, mut sections) = (Vec::new(), Vec::new());
        let bytes = 8 * u64::from(optional.number_of_rva_and_sizes().min(MAX_DIRECTORIES));
        source.records(
            source.range(start + size_of::<H>() as u64, bytes)?,
            |directory: &ImageDataDirectory| {
                directories.push(*directory);
                Ok(())
            },
        )?;
        let table = start + 24 + u64::from(header.size_of_optional_header.get(LE));
        let bytes = u64::from(count) * size_of::<ImageSectionHeader>() as u64;
        source.records(source.range(table, bytes)?, |section: &ImageSectionHeader| {
            let ((offset, size), flags) = (section.pe_file_range(), section.characteristics.get(LE));
            source.range(offset.into(), size.into())?;
            sections.push(Segment {
                kind: object::elf::PT_LOAD,
                address: base + u64::from(section.virtual_address.get(LE)),
                offset: offset.into(),
                size: size.into(),
                executable: flags.contains(pe::IMAGE_SCN_MEM_EXECUTE),
                writable: flags.contains(pe::IMAGE_SCN_MEM_WRITE),
            });
            Ok(())
        })?;
        let (size, checksum) = (optional.size_of_image(), optional.check_sum());
        let build = Build { size, checksum, timestamp: header.time_date_stamp.get(LE) };
        Ok(Self { source, header, build, base, sections, directories })
    }

    pub(super) fn is(&self, machine: pe::Machine) -> bool {
        self.header.machine.get(LE) == machine
    }

    /// Where in the file `size` bytes at `offset` are.
    pub(super) fn place(&self, offset: u32, size: u64) -> Result<Range<u64>> {
        let bytes =
            self.bytes_from(self.base + u64::from(offset)).filter(|bytes| size <= bytes.end - bytes.start);
        let bytes = bytes
            .ok_or_else(|| damaged(format!("it refers to offset {offset:#x}, which it does not hold")))?;
        Ok(bytes.start..bytes.start + size)
    }

    /// The offset and size of one of the standard tables, if the file has it.
    pub(super) fn directory(&self, index: usize) -> Option<(u32, u32)> {
        self.directories
            .get(index)
            .map(ImageDataDirectory::address_range)
            .filter(|&(offset, size)| offset != 0 && size != 0)
    }

    pub(super) fn is_code(&self, offset: u32) -> bool {
        self.segment_at(self.base + u64::from(offset)).is_some_and(|section| section.executable)
    }

    /// The GUID, age and file name of the PDB that was made with it.
    pub(super) fn pdb(&self) -> Result<Option<([u8; 16], u32, String)>> {
        let Some((offset, size)) = self.directory(pe::IMAGE_DIRECTORY_ENTRY_DEBUG) else { return Ok(None) };
        let mut found = None;
        self.source.records(self.place(offset, size.into())?, |entry: &pe::ImageDebugDirectory| {
            let at = u64::from(entry.pointer_to_raw_data.get(LE));
            if entry.typ.get(LE) == pe::IMAGE_DEBUG_TYPE_CODEVIEW && self.source.array(at)? == *b"RSDS" {
                let mut path = Vec::new();
                self.source.string(&(at + 24..self.source.len), 0, &mut path)?;
                let name = String::from_utf8_lossy(&path).rsplit(['\\', '/', ':']).next().map(str::to_owned);
                found =
                    Some((self.source.array(at + 4)?, self.source.u32(at + 20)?, name.unwrap_or_default()));
            }
            Ok(())
        })?;
        Ok(found)
    }
}

impl Program for Pe<'_> {
    fn source(&self) -> &Source<'_> {
        &self.source
    }

    fn loads(&self) -> impl Iterator<Item = &Segment> {
        self.sections.iter()
    }
}
