//! The entries of a zip, one at a time and in memory. Nothing is unpacked to disk, so a name is only text.

use std::fs::File;
use std::io::Read;

use flate2::{Decompress, FlushDecompress};
use rawzip::{CompressionMethod, FileReader, RECOMMENDED_BUFFER_SIZE, ZipArchive, ZipFileHeaderRecord};

use super::{
    Document, MAX_DOCUMENTS, MAX_FEED_DOCUMENT_BYTES, MAX_RATIO, SMALL_BYTES, Stop, is_feed_file, is_hidden,
    unpacked_limit, unpacks_too_far,
};
use crate::DocumentError;

pub(super) fn read<E>(
    file: File,
    name: &str,
    visit: &mut dyn FnMut(&str, Document) -> Result<(), E>,
) -> Result<(), Stop<E>> {
    let damaged = |error| Stop::Unreadable(format!("the zip is damaged or cut short: {error}"));
    let length = file.metadata()?.len();
    // A record of the directory has three fields of up to 64 KiB.
    let mut buffer = vec![0; 4 * RECOMMENDED_BUFFER_SIZE];
    let archive = ZipArchive::from_file(file, &mut buffer).map_err(damaged)?;
    let mut unpacker = Unpacker { inflater: Decompress::new(false), packed: Vec::new(), bytes: Vec::new() };
    let (mut count, mut packed, mut unpacked) = (0, 0_u64, 0_u64);
    let mut entries = archive.entries(&mut buffer);
    while let Some(entry) = entries.next_entry().map_err(damaged)? {
        count += 1;
        if count.max(archive.entries_hint()) > MAX_DOCUMENTS {
            return Err(Stop::Unreadable(format!("the zip has more than {MAX_DOCUMENTS} entries")));
        }
        let own = String::from_utf8_lossy(entry.file_path().as_ref()).replace('\\', "/");
        if entry.is_dir() || !is_feed_file(&own) || own.split('/').any(is_hidden) {
            continue;
        }
        let document = check(&entry);
        if document.is_ok() {
            // Entries that share their bytes, or many small ones, could each pass alone.
            packed += entry.compressed_size_hint();
            unpacked += entry.uncompressed_size_hint();
            if packed > length || unpacked > length.saturating_mul(MAX_RATIO).max(SMALL_BYTES) {
                let cause =
                    format!("the zip's entries overlap, or unpack to over {MAX_RATIO} times its size");
                return Err(Stop::Unreadable(cause));
            }
        }
        let document = document.and_then(|()| unpacker.unpack(&archive, &entry));
        visit(&format!("{name}/{own}"), document.map_err(DocumentError::whole)).map_err(Stop::Visitor)?;
    }
    // More than it says is no fault: without the 64-bit extension, some writers let the count wrap.
    if count < archive.entries_hint() {
        let cause = format!("the zip lists {count} of its {} entries", archive.entries_hint());
        return Err(Stop::Unreadable(cause));
    }
    Ok(())
}

fn check(entry: &ZipFileHeaderRecord) -> Result<(), String> {
    let (packed, method) = (entry.compressed_size_hint(), entry.compression_method());
    if entry.flags().is_encrypted() {
        Err("it is encrypted".to_owned())
    } else if method != CompressionMethod::STORE && method != CompressionMethod::DEFLATE {
        Err(format!("it is packed with {method}, and only deflate is read"))
    } else if packed > MAX_FEED_DOCUMENT_BYTES as u64
        || entry.uncompressed_size_hint() > unpacked_limit(packed)
    {
        Err(unpacks_too_far())
    } else {
        Ok(())
    }
}

/// Setting these up anew would cost more than a small entry does.
struct Unpacker {
    inflater: Decompress,
    packed: Vec<u8>,
    bytes: Vec<u8>,
}

impl Unpacker {
    fn unpack(&mut self, zip: &ZipArchive<FileReader>, entry: &ZipFileHeaderRecord) -> Result<&[u8], String> {
        let damaged = |error: &dyn std::fmt::Display| format!("the zip's entry is damaged: {error}");
        let size = entry.uncompressed_size_hint();
        self.packed.resize(entry.compressed_size_hint() as usize, 0);
        let stored = zip.get_entry(entry.wayfinder()).map_err(|error| damaged(&error))?;
        stored.reader().read_exact(&mut self.packed).map_err(|error| damaged(&error))?;
        let mut bytes = &self.packed[..];
        if entry.compression_method() == CompressionMethod::DEFLATE {
            // One byte more shows an entry that is longer than it says.
            self.bytes.resize(size as usize + 1, 0);
            self.inflater.reset(false);
            let status = self.inflater.decompress(bytes, &mut self.bytes, FlushDecompress::Finish);
            status.map_err(|error| damaged(&error))?;
            bytes = &self.bytes[..self.inflater.total_out() as usize];
        }
        if bytes.len() as u64 != size || crc32fast::hash(bytes) != entry.crc32() {
            return Err(damaged(&"its size or checksum is wrong"));
        }
        Ok(bytes)
    }
}
