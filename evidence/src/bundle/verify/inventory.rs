//! The first reading: the digest of every file, held against `checksums.txt`.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read, Seek};

use super::archive::{Archive, damaged};
use super::{Stop, fail};
use crate::Digest;
use crate::bundle::layout::{self, CHECKSUMS, CHECKSUMS_COPY};

#[derive(Debug)]
pub(super) struct Inventory {
    files: BTreeMap<String, File>,
    folders: BTreeSet<String>,
}

#[derive(Debug)]
pub(super) struct File {
    pub digest: Digest,
    pub size: u64,
    /// Empty unless [`layout::is_held`].
    bytes: Vec<u8>,
}

impl Inventory {
    pub fn take(archive: &mut Archive<impl Read + Seek>) -> Result<Self, Stop> {
        let mut files = BTreeMap::new();
        let folders = archive.walk(|path, size, content| {
            let file = File::read(content, size, layout::is_held(path))
                .map_err(|error| damaged(Some(path), &error))?;
            files.insert(path.to_owned(), file);
            Ok(())
        })?;
        Ok(Self { files, folders })
    }

    pub fn len(&self) -> usize {
        self.files.len()
    }

    pub fn file(&self, path: &str) -> Result<&File, Stop> {
        self.files.get(path).ok_or_else(|| fail(path, "it is missing"))
    }

    pub fn bytes(&self, path: &str) -> Result<&[u8], Stop> {
        Ok(&self.file(path)?.bytes)
    }

    /// Checks that the archive holds what `checksums.txt` lists, and nothing more. That file must have
    /// been checked against the seal.
    pub fn check_listing(&self) -> Result<(), Stop> {
        let checksums = self.bytes(CHECKSUMS)?;
        if self.bytes(CHECKSUMS_COPY)? != checksums {
            return Err(fail(CHECKSUMS_COPY, format!("it was changed: it differs from {CHECKSUMS}")));
        }
        let text = String::from_utf8_lossy(checksums);
        let mut listed = BTreeSet::from(layout::SEAL);
        for (number, line) in (1..).zip(text.lines()) {
            let parsed =
                line.split_once("  ").and_then(|(digest, path)| Some((digest.parse::<Digest>().ok()?, path)));
            let (sealed, path) =
                parsed.ok_or_else(|| fail(CHECKSUMS, format!("line {number} is not a digest and a path")))?;
            let found = self.file(path)?.digest;
            if found != sealed {
                return Err(fail(
                    path,
                    format!("it was changed: its digest is {found}, and {sealed} was sealed"),
                ));
            }
            listed.insert(path);
        }
        let parents: BTreeSet<&str> =
            listed.iter().filter_map(|path| Some(path.rsplit_once('/')?.0)).chain([""]).collect();
        let mut extra_files = self.files.keys().filter(|path| !listed.contains(path.as_str()));
        match extra_files.next().or_else(|| self.folders.iter().find(|path| !parents.contains(path.as_str())))
        {
            Some(path) => Err(fail(path, format!("it is extra: {CHECKSUMS} does not list it"))),
            None => Ok(()),
        }
    }
}

impl File {
    fn read(content: &mut dyn Read, size: u64, hold: bool) -> io::Result<Self> {
        let (mut content, mut bytes) = (content.take(size), Vec::new());
        let digest = if hold {
            content.read_to_end(&mut bytes).map(|_| Digest::of(&bytes))
        } else {
            Digest::of_reader(&mut content)
        }?;
        if content.limit() > 0 {
            Err(io::ErrorKind::UnexpectedEof.into())
        } else {
            Ok(Self { digest, size, bytes })
        }
    }
}
