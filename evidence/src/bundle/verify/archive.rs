//! Walking a `.tar.gz` that a stranger made. Whatever two tar programs could unpack differently is refused.

use std::collections::BTreeSet;
use std::io::{self, BufReader, Read, Seek, SeekFrom};

use flate2::read::MultiGzDecoder;
use tar::EntryType;

use super::{Stop, fail};
use crate::bundle::Problem;
use crate::bundle::layout::{self, MAX_FILES, MAX_PATH_BYTES};
use crate::text::quoted;

/// Packing a bundle again adds these, and they change no name and no content.
const HARMLESS_EXTENSIONS: [&str; 7] = ["mtime", "atime", "ctime", "uid", "gid", "uname", "gname"];
const MAX_EXTENSION_BYTES: u64 = 16 << 10;
/// Tar fills its last record with zeros.
const MAX_PADDING_BYTES: u64 = 1 << 20;
const BOMB: &str =
    "it would unpack to more than 256 MiB and 100 times the archive's size, as a decompression bomb does";

#[derive(Debug)]
pub(super) struct Archive<R> {
    source: R,
    max_unpacked: u64,
}

impl<R: Read + Seek> Archive<R> {
    pub fn new(mut source: R) -> io::Result<Self> {
        Ok(Self { max_unpacked: layout::max_unpacked_bytes(source.seek(SeekFrom::End(0))?), source })
    }

    /// Gives `visit` the path, size and content of each file, and returns the folders that have an entry.
    pub fn walk(
        &mut self,
        mut visit: impl FnMut(&str, u64, &mut dyn Read) -> Result<(), Stop>,
    ) -> Result<BTreeSet<String>, Stop> {
        self.source.rewind()?;
        let mut tar =
            tar::Archive::new(BufReader::with_capacity(64 << 10, MultiGzDecoder::new(&mut self.source)));
        let (mut files, mut folders, mut last) = (BTreeSet::new(), BTreeSet::new(), None::<String>);
        let mut extension = None;
        // Raw, because the library would read a long name or an extended header of any size into memory.
        for (index, entry) in tar.entries()?.raw(true).enumerate() {
            let mut entry = entry.map_err(|error| damaged(last.as_deref(), &error))?;
            let name = String::from_utf8_lossy(&entry.header().path_bytes()).into_owned();
            let (kind, size) = (entry.header().entry_type(), entry.size());
            if index >= 2 * MAX_FILES || files.len() >= MAX_FILES {
                return Err(fail(&name, format!("the archive has more than {MAX_FILES} files")));
            }
            if kind == EntryType::XHeader {
                extension = extension
                    .or(harmful_extension(&mut entry, size).map_err(|error| damaged(Some(&name), &error))?);
                continue;
            }
            let path = plain_path(&name, kind).map_err(|cause| fail(&name, cause))?;
            if let Some(cause) = extension {
                return Err(fail(path, cause));
            }
            match kind {
                EntryType::Regular => {}
                EntryType::Directory if size == 0 => {
                    folders.insert(path.to_owned());
                    continue;
                }
                _ => return Err(fail(path, "it is neither a plain file nor a folder")),
            }
            if !files.insert(path.to_owned()) {
                return Err(fail(path, "it is a duplicate: the archive has two files of this name"));
            }
            if entry.raw_file_position().saturating_add(size) > self.max_unpacked {
                return Err(fail(path, BOMB));
            }
            if size > layout::max_file_bytes(path) {
                let limit = layout::max_file_bytes(path) >> 20;
                return Err(fail(
                    path,
                    format!(
                        "it is larger than the {limit} MiB that this file may have, as a decompression bomb is"
                    ),
                ));
            }
            visit(path, size, &mut entry)?;
            last = Some(path.to_owned());
        }
        // Reading to the end checks gzip's own checksum, and finds entries that `tar --ignore-zeros` would unpack.
        let mut rest = Vec::new();
        tar.into_inner()
            .take(MAX_PADDING_BYTES + 1)
            .read_to_end(&mut rest)
            .map_err(|error| damaged(last.as_deref(), &error))?;
        if rest.len() as u64 > MAX_PADDING_BYTES || rest.iter().any(|&byte| byte != 0) {
            return Err(Stop::Fail(Problem::general("extra data follows the end of the archive")));
        }
        Ok(folders)
    }
}

/// A fault in the stream is the bundle's. One from the system is not.
pub(super) fn damaged(file: Option<&str>, error: &io::Error) -> Stop {
    match (error.raw_os_error(), file) {
        (Some(code), _) => io::Error::from_raw_os_error(code).into(),
        (None, Some(file)) => {
            fail(file, format!("the archive is damaged or cut short, in or after this file: {error}"))
        }
        (None, None) => {
            Stop::Fail(Problem::general(format!("it is not a .tar.gz archive, or it is damaged: {error}")))
        }
    }
}

fn plain_path(name: &str, kind: EntryType) -> Result<&str, &'static str> {
    let path = name.strip_prefix("./").unwrap_or(name);
    let path = if kind == EntryType::Directory { path.strip_suffix('/').unwrap_or(path) } else { path };
    if name.starts_with(['/', '\\'])
        || path.get(1..2) == Some(":")
        || path.split(['/', '\\']).any(|part| part == "..")
    {
        Err("its path leaves the archive")
    } else if matches!(kind, EntryType::Symlink | EntryType::Link | EntryType::GNULongLink) {
        Err("it is a link, and a bundle holds only plain files")
    } else if kind == EntryType::Directory && matches!(path, "" | ".") {
        Ok("")
    } else if kind == EntryType::GNULongName || path.len() > MAX_PATH_BYTES {
        Err("its path is longer than any in a bundle")
    } else if path.split('/').all(|part| !matches!(part, "" | ".") && part.chars().all(layout::is_plain)) {
        Ok(path)
    } else {
        Err("its path is not made of letters, digits, '.', '_' and '-', as every path in a bundle is")
    }
}

fn harmful_extension(entry: &mut impl Read, size: u64) -> io::Result<Option<String>> {
    if size > MAX_EXTENSION_BYTES {
        return Err(io::Error::other("an extended header is larger than 16 KiB"));
    }
    let mut bytes = Vec::new();
    entry.read_to_end(&mut bytes)?;
    for extension in tar::PaxExtensions::new(&bytes) {
        let key = String::from_utf8_lossy(extension?.key_bytes());
        if !HARMLESS_EXTENSIONS.contains(&&*key) {
            return Ok(Some(format!(
                "its extended header sets {}, so tar could unpack something else than was checked",
                quoted(&key)
            )));
        }
    }
    Ok(None)
}
