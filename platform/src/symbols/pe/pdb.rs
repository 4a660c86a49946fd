//! The functions in a PDB, if it is that of this very build.

use std::fs::File;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use execproof_evidence::files;
use execproof_evidence::text::quoted;
use pdb2::{FallibleIterator, PDB, PdbInternalRva, SourceSlice, SourceView, SymbolData};

use super::headers::Pe;
use super::table::{Origin, Table};
use crate::symbols::{Result, SymbolError};

/// For one stream, such as all the public names.
const MAX_STREAM_BYTES: usize = 512 << 20;
/// `S_LPROC32`, `S_GPROC32`, and the same with ids.
const PROCEDURES: [u16; 4] = [0x110F, 0x1110, 0x1146, 0x1147];
const PUBLIC: u16 = 0x110E;

/// Adds them to `table`, or adds nothing and says why. It looks only beside the file, since the path that the linker
/// noted may lead to another machine.
pub(super) fn add(file: &Pe, place: &Path, table: &mut Table) -> Result<Option<String>> {
    let Some((guid, age, name)) = file.pdb()? else { return Ok(None) };
    let places = [place.with_file_name(&name), place.with_extension("pdb")];
    let Some(path) = places.iter().find(|path| !name.is_empty() && path.is_file()) else { return Ok(None) };
    let before = table.symbols.len();
    let read =
        catch_unwind(AssertUnwindSafe(|| read(path, uuid::Uuid::from_bytes_le(guid), age, file, table)));
    let why = match read {
        Ok(Ok(true)) => return Ok(None),
        Ok(Ok(false)) => "is of another build".to_owned(),
        Ok(Err(Fault::Library(error))) => format!("cannot be read: {error}"),
        Ok(Err(Fault::Own(error))) => error.to_string(),
        Err(_) => "cannot be read: it is damaged".to_owned(),
    };
    table.symbols.truncate(before);
    Ok(Some(format!("{} {why}", quoted(&path.file_name().unwrap_or_default().to_string_lossy()))))
}

#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error(transparent)]
    Library(#[from] pdb2::Error),
    #[error(transparent)]
    Own(#[from] SymbolError),
}

/// Returns whether it matches.
fn read(path: &Path, guid: uuid::Uuid, age: u32, file: &Pe, table: &mut Table) -> Result<bool, Fault> {
    let mut pdb = PDB::open(Pages::open(path).map_err(pdb2::Error::from)?)?;
    let (facts, modules) = (pdb.pdb_information()?, pdb.debug_information()?);
    // Tools that add to a PDB raise the first age, and leave the second.
    if facts.guid != guid || modules.age().unwrap_or(facts.age) != age {
        return Ok(false);
    }
    let (map, globals) = (pdb.address_map()?, pdb.global_symbols()?);
    let mut publics = globals.iter().filter(|symbol| Ok(symbol.raw_kind() == PUBLIC));
    while let Some(symbol) = publics.next()? {
        if let SymbolData::Public(public) = symbol.parse()?
            && let Some(start) = public.offset.to_rva(&map).filter(|_| public.function)
        {
            table.add(file, Origin::Public, &public.name.to_string(), start.0, Vec::new())?;
        }
    }
    let mut list = modules.modules()?;
    while let Some(module) = list.next()? {
        let Some(module) = pdb.module_info(&module)? else { continue };
        let mut procedures = module.symbols()?.filter(|symbol| Ok(PROCEDURES.contains(&symbol.raw_kind())));
        while let Some(symbol) = procedures.next()? {
            if let SymbolData::Procedure(procedure) = symbol.parse()?
                && let Some((first, start)) =
                    procedure.offset.to_internal_rva(&map).zip(procedure.offset.to_rva(&map))
            {
                // An optimiser that runs after the linker may have scattered it.
                let pieces = map.rva_ranges(first..PdbInternalRva(first.0.saturating_add(procedure.len)));
                let pieces = pieces.take(1024).map(|piece| piece.start.0..piece.end.0).collect();
                table.add(file, Origin::Procedure, &procedure.name.to_string(), start.0, pieces)?;
            }
        }
    }
    Ok(true)
}

/// Keeps the library from reading more than a sound file of this size would make it.
#[derive(Debug)]
struct Pages {
    file: File,
    bytes_left: u64,
}

#[derive(Debug)]
struct View(Vec<u8>);

impl Pages {
    fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        Ok(Self { bytes_left: file.metadata()?.len().saturating_mul(4) + (1 << 16), file })
    }
}

impl<'s> pdb2::Source<'s> for Pages {
    fn view(&mut self, slices: &[SourceSlice]) -> io::Result<Box<dyn SourceView<'s> + Send + Sync>> {
        let size = slices.iter().fold(0_usize, |size, slice| size.saturating_add(slice.size));
        let left = self.bytes_left.checked_sub(size as u64).filter(|_| size <= MAX_STREAM_BYTES);
        self.bytes_left =
            left.ok_or_else(|| io::Error::other("it is damaged, or a part of it is larger than 512 MiB"))?;
        let (mut bytes, mut filled) = (vec![0; size], 0);
        for slice in slices {
            files::read_exact_at(&self.file, &mut bytes[filled..filled + slice.size], slice.offset)
                .map_err(|_| io::Error::other("it is cut short, or a header points past its end"))?;
            filled += slice.size;
        }
        Ok(Box::new(View(bytes)))
    }
}

impl SourceView<'_> for View {
    fn as_slice(&self) -> &[u8] {
        &self.0
    }
}
