//! What an image imports, and which pointers dyld binds for it, from classic binds or chained fixups.

use std::collections::BTreeMap;

use object::LittleEndian;
use object::macho::{self, DyldInfoCommand, LinkeditDataCommand};
use object::read::macho::{BindIterator, DyldChainedFixups};

use super::layout::{Content, LE, Layout};
use super::{malformed, uses};
use crate::symbols::Result;
use crate::symbols::source::damaged;

const MAX_IMPORTS: usize = 1 << 18;
/// For the names of all pointers together.
const MAX_NAME_BYTES: usize = 16 << 20;

#[derive(Debug, Default)]
pub(super) struct Import {
    /// The offsets from the header of the pointers that can be redirected.
    pub pointers: Vec<u64>,
    /// Calls also pass through a pointer that serves as the function's address.
    pub shares_pointer: bool,
}

/// By symbol, as the file spells it.
pub(super) type Imports = BTreeMap<String, Import>;

/// The symbol that each pointer is bound to, by the pointer's address.
#[derive(Debug, Default)]
struct Bound {
    pointers: BTreeMap<u64, String>,
    name_bytes: usize,
}

impl Bound {
    fn add(&mut self, address: u64, symbol: &[u8]) -> Result<()> {
        self.name_bytes += symbol.len();
        if self.pointers.len() >= MAX_IMPORTS || self.name_bytes > MAX_NAME_BYTES {
            return Err(too_many());
        }
        self.pointers.insert(address, String::from_utf8_lossy(symbol).into_owned());
        Ok(())
    }
}

fn too_many() -> crate::symbols::SymbolError {
    damaged(format!("it has more than {MAX_IMPORTS} imports, or {} MiB of their names", MAX_NAME_BYTES >> 20))
}

pub(super) fn read(layout: &Layout) -> Result<Imports> {
    let mut bound = Bound::default();
    match (&layout.chained, &layout.classic) {
        (Some(fixups), _) => chained(layout, fixups, &mut bound)?,
        (None, Some(info)) => classic(layout, info, &mut bound)?,
        (None, None) => {}
    }
    let is_lazy = |address: u64| layout.content_at(address) == Some(Content::LazyPointers);
    let uses = uses::find(layout, bound.pointers.keys().copied().filter(|&address| !is_lazy(address)))?;
    let mut imports = Imports::new();
    for (address, symbol) in bound.pointers {
        let import = imports.entry(symbol).or_default();
        match uses.get(&address) {
            None | Some(uses::Use { called: true, loaded: false }) => {
                import.pointers.push(address - layout.base)
            }
            Some(other) => import.shares_pointer |= other.called,
        }
    }
    Ok(imports)
}

fn classic(layout: &Layout, info: &DyldInfoCommand<LittleEndian>, bound: &mut Bound) -> Result<()> {
    let mut add_all = |binds: object::Result<BindIterator>| {
        for bind in binds.map_err(malformed)? {
            let bind = bind.map_err(malformed)?;
            // One opcode can stand for any number of binds.
            layout.source.budget.spend(16 + layout.sections.len() as u64)?;
            let segment = layout.segments.get(usize::from(bind.segment_index));
            let address =
                segment.ok_or_else(|| damaged("a bind names no segment"))?.wrapping_add(bind.segment_offset);
            if bind.addend == 0 && layout.content_at(address).is_some_and(|content| content != Content::Code)
            {
                bound.add(address, bind.symbol)?;
            }
        }
        Result::<()>::Ok(())
    };
    add_all(info.binds(LE, &layout.table(info.bind_off.get(LE), info.bind_size.get(LE))?, 8))?;
    add_all(info.lazy_binds(LE, &layout.table(info.lazy_bind_off.get(LE), info.lazy_bind_size.get(LE))?, 8))?;
    add_all(info.weak_binds(LE, &layout.table(info.weak_bind_off.get(LE), info.weak_bind_size.get(LE))?, 8))
}

/// Every symbol pointer is a link of some chain, so it is read where it lies, and no chain is followed.
fn chained(layout: &Layout, command: &LinkeditDataCommand<LittleEndian>, bound: &mut Bound) -> Result<()> {
    let table = layout.linkedit(command)?;
    let fixups = DyldChainedFixups::parse(LE, &table.bytes).map_err(malformed)?;
    // Its pointers have another format, and none of them can be redirected.
    if layout.slice.is_arm64e() {
        return Ok(());
    }
    for segment in fixups.segments(LE).map_err(malformed)? {
        let format = segment.map_err(malformed)?.header().pointer_format.get(LE);
        if ![macho::DYLD_CHAINED_PTR_64, macho::DYLD_CHAINED_PTR_64_OFFSET].contains(&format) {
            return Err(damaged(format!("its chained fixups have the unknown format {}", format.0)));
        }
    }
    let mut imports = Vec::new();
    for import in fixups.imports(LE).map_err(malformed)? {
        let import = import.map_err(malformed)?;
        layout.source.budget.spend(16 + import.name.len() as u64)?;
        if imports.len() == MAX_IMPORTS {
            return Err(too_many());
        }
        imports.push(import);
    }
    for section in layout.sections.iter().filter(|section| section.content != Content::Code) {
        let mut address = section.addresses.start;
        layout.source.records(section.bytes.clone(), |link: &object::U64<LittleEndian>| {
            let link = link.get(LE);
            let (is_bind, addend, ordinal) = (link >> 63 == 1, link >> 24 & 0xFF, link & 0xFF_FFFF);
            if is_bind {
                let import =
                    imports.get(ordinal as usize).ok_or_else(|| damaged("a fixup names no import"))?;
                if addend == 0 && import.addend == 0 {
                    bound.add(address, import.name)?;
                }
            }
            address += 8;
            Ok(())
        })?;
    }
    Ok(())
}
