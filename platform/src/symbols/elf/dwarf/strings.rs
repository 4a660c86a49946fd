//! Which of DWARF's strings are wanted names. The others are not kept.

use std::collections::HashMap;
use std::io::{BufRead, Read};
use std::rc::Rc;

use gimli::{AttributeValue, Format};

use super::{OWN, Slice, check_memory, unreadable};
use crate::symbols::Result;
use crate::symbols::elf::Elf;
use crate::symbols::names::wanted::{Fit, Wanted};

const MAX_STRING_BYTES: u64 = 64 << 10;

/// Which of the wanted names a string fits, and how well.
pub(super) type Fits = Rc<[(usize, Fit)]>;

pub(super) struct Strings<'a> {
    wanted: &'a Wanted<'a>,
    /// By offset in `.debug_str`.
    direct: HashMap<u64, Fits>,
    /// By offset in `.debug_str_offsets`.
    indexed: HashMap<u64, Fits>,
}

impl<'a> Strings<'a> {
    /// Each file comes with the mark that its offsets bear.
    pub(super) fn read(files: &[(&Elf, u64)], wanted: &'a Wanted) -> Result<Self> {
        let mut strings = Self { wanted, direct: HashMap::new(), indexed: HashMap::new() };
        for &(elf, mark) in files {
            strings.read_direct(elf, mark)?;
            if mark == OWN && !strings.is_empty() {
                strings.read_indexed(elf)?;
            }
        }
        Ok(strings)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.direct.is_empty()
    }

    pub(super) fn look_up(
        &self,
        value: AttributeValue<Slice>,
        mark: u64,
        index_base: u64,
        format: Format,
    ) -> Result<Option<Fits>> {
        let known = match value {
            AttributeValue::String(text) => return self.fits(text.slice()),
            AttributeValue::DebugStrRef(offset) => self.direct.get(&(mark | offset.0 as u64)),
            AttributeValue::DebugStrRefSup(offset) => self.direct.get(&(offset.0 as u64)),
            AttributeValue::DebugStrOffsetsIndex(index) => {
                let within = (index.0 as u64).wrapping_mul(format.word_size().into());
                self.indexed.get(&index_base.wrapping_add(within))
            }
            _ => None,
        };
        Ok(known.cloned())
    }

    fn fits(&self, name: &[u8]) -> Result<Option<Fits>> {
        let fits = self.wanted.fits_unscoped(&String::from_utf8_lossy(name))?;
        Ok((!fits.is_empty()).then(|| fits.into()))
    }

    fn read_direct(&mut self, elf: &Elf, mut offset: u64) -> Result<()> {
        let Some(section) = elf.debug_section(".debug_str") else { return Ok(()) };
        let (mut stream, mut text) = (elf.stream(section)?, Vec::new());
        while (&mut stream).take(MAX_STRING_BYTES).read_until(0, &mut text).map_err(unreadable)? > 0 {
            let name = text.strip_suffix(&[0]).unwrap_or(&text);
            // The linker stores "total" as the end of "subtotal".
            for start in std::iter::once(0).chain(self.wanted.leaf_starts(name)) {
                if let Some(fits) = self.fits(&name[start..])? {
                    self.direct.insert(offset + start as u64, fits);
                }
            }
            check_memory(self.direct.len())?;
            offset += text.len() as u64;
            text.clear();
        }
        Ok(())
    }

    fn read_indexed(&mut self, elf: &Elf) -> Result<()> {
        let Some(section) = elf.debug_section(".debug_str_offsets") else { return Ok(()) };
        let (mut stream, mut offset, mut word) = (elf.stream(section)?, 0, [0; 4]);
        while !stream.fill_buf().map_err(unreadable)?.is_empty() {
            stream.read_exact(&mut word).map_err(unreadable)?;
            if let Some(fits) = self.direct.get(&(OWN | u64::from(u32::from_le_bytes(word)))) {
                self.indexed.insert(offset, fits.clone());
                check_memory(self.indexed.len())?;
            }
            offset += 4;
        }
        Ok(())
    }
}
