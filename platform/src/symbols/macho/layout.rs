//! One image's load commands: where its sections and tables are.

use std::ops::Range;

use object::macho::{self, DyldInfoCommand, LinkeditDataCommand, MachHeader64, SymtabCommand};
use object::read::macho::{MachHeader, Section as _, Segment as _};
use object::{LittleEndian, ReadRef};

use super::malformed;
use super::slices::Slice;
use crate::symbols::source::{Source, damaged};
use crate::symbols::{Result, SymbolError};

pub(super) const LE: LittleEndian = LittleEndian;
/// The most that is read into memory at once: load commands, binds, exports or a signature.
const MAX_TABLE_BYTES: u32 = 32 << 20;
/// A symbol names its section in one byte.
const MAX_SECTIONS: usize = 255;

#[derive(Debug)]
pub(super) struct Layout<'a> {
    pub source: &'a Source<'a>,
    pub slice: Slice,
    file_type: macho::FileType,
    pub uuid: [u8; 16],
    /// The link-time address of the header.
    pub base: u64,
    /// The address of each segment.
    pub segments: Vec<u64>,
    pub sections: Vec<Section>,
    pub restricted: bool,
    pub uses_dyld: bool,
    pub for_macos: bool,
    pub classic: Option<DyldInfoCommand<LittleEndian>>,
    pub chained: Option<LinkeditDataCommand<LittleEndian>>,
    pub exports: Option<LinkeditDataCommand<LittleEndian>>,
    pub signature: Option<LinkeditDataCommand<LittleEndian>>,
    pub symbols: Option<SymtabCommand<LittleEndian>>,
}

#[derive(Debug)]
pub(super) struct Section {
    pub content: Content,
    pub addresses: Range<u64>,
    /// In the whole file.
    pub bytes: Range<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Content {
    Code,
    /// Pointers that only stubs jump through.
    LazyPointers,
    /// Pointers that stubs jump through, and from which code also loads the addresses of imports.
    Pointers,
}

impl<'a> Layout<'a> {
    pub(super) fn read(source: &'a Source<'a>, slice: Slice) -> Result<Self> {
        let header: MachHeader64<LittleEndian> = source.record(slice.bytes.start)?;
        if !header.is_little_endian() {
            return Err(damaged("a part of the universal file is not a 64-bit Mach-O image"));
        }
        let file_type = header.filetype(LE);
        if ![macho::MH_EXECUTE, macho::MH_DYLIB, macho::MH_BUNDLE].contains(&file_type) {
            return Err(SymbolError::Refused("it is a Mach-O file, but not a program or library".to_owned()));
        }
        let mut layout = Self {
            source,
            slice,
            file_type,
            uuid: [0; 16],
            base: 0,
            segments: Vec::new(),
            sections: Vec::new(),
            restricted: false,
            uses_dyld: false,
            for_macos: false,
            classic: None,
            chained: None,
            exports: None,
            signature: None,
            symbols: None,
        };
        let table = layout.table(0, header.sizeofcmds(LE).saturating_add(size_of_val(&header) as u32))?;
        for command in header.load_commands(LE, &table.bytes[..], 0).map_err(malformed)? {
            let command = command.map_err(malformed)?;
            let linkedit = || command.data().copied().map(Some).map_err(malformed);
            match command.cmd() {
                macho::LC_SEGMENT_64 => {
                    if let Some((segment, sections)) = command.segment_64().map_err(malformed)? {
                        layout.add_segment(segment, sections)?;
                    }
                }
                macho::LC_UUID => {
                    layout.uuid = command.data::<macho::UuidCommand<LittleEndian>>().map_err(malformed)?.uuid;
                }
                macho::LC_BUILD_VERSION => {
                    let build =
                        command.data::<macho::BuildVersionCommand<LittleEndian>>().map_err(malformed)?;
                    layout.for_macos |= build.platform.get(LE) == macho::PLATFORM_MACOS;
                }
                macho::LC_VERSION_MIN_MACOSX => layout.for_macos = true,
                macho::LC_LOAD_DYLINKER => layout.uses_dyld = true,
                macho::LC_DYLD_INFO | macho::LC_DYLD_INFO_ONLY => {
                    layout.classic = Some(*command.data().map_err(malformed)?);
                }
                macho::LC_SYMTAB => layout.symbols = Some(*command.data().map_err(malformed)?),
                macho::LC_DYLD_CHAINED_FIXUPS => layout.chained = linkedit()?,
                macho::LC_DYLD_EXPORTS_TRIE => layout.exports = linkedit()?,
                macho::LC_CODE_SIGNATURE => layout.signature = linkedit()?,
                _ => {}
            }
        }
        Ok(layout)
    }

    fn add_segment(
        &mut self,
        segment: &macho::SegmentCommand64<LittleEndian>,
        sections: &[u8],
    ) -> Result<()> {
        let (offset, size) = segment.file_range(LE);
        self.range(offset, size)?;
        if offset == 0 && size != 0 {
            if !self.sections.is_empty() {
                return Err(damaged("a section comes before the segment that holds its header"));
            }
            self.base = segment.vmaddr(LE);
        }
        self.segments.push(segment.vmaddr(LE));
        self.restricted |= segment.name() == b"__RESTRICT";
        for section in segment.sections(LE, sections).map_err(malformed)? {
            let code = macho::S_ATTR_PURE_INSTRUCTIONS.0 | macho::S_ATTR_SOME_INSTRUCTIONS.0;
            let content = match section.section_type(LE) {
                macho::S_LAZY_SYMBOL_POINTERS => Content::LazyPointers,
                macho::S_NON_LAZY_SYMBOL_POINTERS => Content::Pointers,
                _ if section.flags(LE).0 & code != 0 => Content::Code,
                _ => continue,
            };
            let (start, size) = (section.addr(LE), section.size(LE));
            let end =
                start.checked_add(size).filter(|_| start >= self.base && self.sections.len() < MAX_SECTIONS);
            let addresses =
                start..end.ok_or_else(|| damaged("a section lies outside the image, or is one too many"))?;
            self.sections.push(Section {
                content,
                addresses,
                bytes: self.range(section.offset(LE).into(), size)?,
            });
        }
        Ok(())
    }

    pub(super) fn is_program(&self) -> bool {
        self.file_type == macho::MH_EXECUTE
    }

    pub(super) fn content_at(&self, address: u64) -> Option<Content> {
        self.sections
            .iter()
            .find(|section| section.addresses.contains(&address))
            .map(|section| section.content)
    }

    /// Where in the whole file these bytes of the image are.
    pub(super) fn range(&self, offset: u64, size: u64) -> Result<Range<u64>> {
        let range = self.source.range(self.slice.bytes.start.saturating_add(offset), size)?;
        if range.end > self.slice.bytes.end {
            return Err(damaged("a header points past the end of its image"));
        }
        Ok(range)
    }

    pub(super) fn table(&self, offset: u32, size: u32) -> Result<Table> {
        if size > MAX_TABLE_BYTES {
            return Err(damaged(format!("it has a table of more than {} MiB", MAX_TABLE_BYTES >> 20)));
        }
        Ok(Table { offset: offset.into(), bytes: self.source.read(self.range(offset.into(), size.into())?)? })
    }

    pub(super) fn linkedit(&self, command: &LinkeditDataCommand<LittleEndian>) -> Result<Table> {
        self.table(command.dataoff.get(LE), command.datasize.get(LE))
    }
}

/// A piece of an image, which stands in for all of it with parsers that read only that piece.
#[derive(Debug)]
pub(super) struct Table {
    offset: u64,
    pub bytes: Vec<u8>,
}

impl<'a> ReadRef<'a> for &'a Table {
    fn len(self) -> Result<u64, ()> {
        Ok(self.offset + self.bytes.len() as u64)
    }

    fn read_bytes_at(self, offset: u64, size: u64) -> Result<&'a [u8], ()> {
        self.bytes.as_slice().read_bytes_at(offset.checked_sub(self.offset).ok_or(())?, size)
    }

    fn read_bytes_at_until(self, range: Range<u64>, delimiter: u8) -> Result<&'a [u8], ()> {
        let within = |offset: u64| offset.checked_sub(self.offset).ok_or(());
        self.bytes.as_slice().read_bytes_at_until(within(range.start)?..within(range.end)?, delimiter)
    }
}
