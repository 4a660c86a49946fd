//! What an image's code signature asks of the system. The signature is read, not verified.

use std::collections::BTreeSet;

use object::BigEndian;
use object::macho::{self, CsFlags};
use object::read::macho::CodeSignature;
use quick_xml::Reader;
use quick_xml::events::Event;

use super::layout::Layout;
use super::malformed;
use crate::symbols::Result;
use crate::symbols::source::damaged;

const MAX_BLOBS: usize = 64;
const MAX_ENTITLEMENT_BYTES: usize = 1 << 20;

/// All is unset for an image with no signature.
#[derive(Debug, Default)]
pub(super) struct Signature {
    flags: u32,
    /// It is a part of macOS.
    pub platform: bool,
    pub constrains_libraries: bool,
    /// Those that are set to true.
    entitlements: BTreeSet<String>,
}

impl Signature {
    pub(super) fn read(layout: &Layout) -> Result<Self> {
        let mut signature = Self::default();
        let Some(command) = &layout.signature else { return Ok(signature) };
        let table = layout.linkedit(command)?;
        let blobs = CodeSignature::parse(&table.bytes).map_err(malformed)?;
        if blobs.index().len() > MAX_BLOBS {
            return Err(damaged(format!("its code signature has more than {MAX_BLOBS} parts")));
        }
        for blob in blobs.blobs() {
            let blob = blob.map_err(malformed)?;
            // There is a directory for each kind of hash.
            if let Some(directory) = blob.code_directory().map_err(malformed)? {
                signature.flags |= directory.header().flags.get(BigEndian).0;
                signature.platform |= directory.header().platform != 0;
            }
            match blob.slot() {
                macho::CSSLOT_ENTITLEMENTS => signature.entitlements = granted(blob.contents())?,
                macho::CSSLOT_LIBRARY_CONSTRAINT => signature.constrains_libraries = true,
                _ => {}
            }
        }
        Ok(signature)
    }

    pub(super) fn has(&self, flag: CsFlags) -> bool {
        self.flags & flag.0 != 0
    }

    pub(super) fn grants(&self, entitlement: &str) -> bool {
        self.entitlements.contains(entitlement)
    }
}

/// The keys of a property list's outermost dictionary whose value is `<true/>`.
fn granted(list: &[u8]) -> Result<BTreeSet<String>> {
    /// Inside `<plist>` and `<dict>`.
    const ENTRIES: usize = 2;
    let text = str::from_utf8(list).ok().filter(|text| text.len() <= MAX_ENTITLEMENT_BYTES);
    let mut reader =
        Reader::from_str(text.ok_or_else(|| damaged("its entitlements are not text of up to 1 MiB"))?);
    reader.config_mut().expand_empty_elements = true;
    let (mut granted, mut key, mut in_key, mut depth) = (BTreeSet::new(), String::new(), false, 0_usize);
    loop {
        match reader
            .read_event()
            .map_err(|error| damaged(format!("its entitlements are not XML: {error}")))?
        {
            Event::Start(tag) => {
                in_key = depth == ENTRIES && tag.trim() == "key";
                if depth == ENTRIES {
                    let key = std::mem::take(&mut key);
                    granted.extend((tag.trim() == "true").then_some(key));
                }
                depth += 1;
            }
            Event::Text(text) if in_key => key.push_str(&text),
            Event::End(_) => (in_key, depth) = (false, depth.saturating_sub(1)),
            Event::Eof => return Ok(granted),
            _ => {}
        }
    }
}
