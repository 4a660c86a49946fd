//! Finding a file's separate debug information, and proving that it belongs to that file.

use std::fs::File;
use std::path::{Path, PathBuf};

use super::Elf;
use crate::symbols::source::{Bytes, Source};
use crate::symbols::{Result, Surroundings};

const DEBUG_FOLDER: &str = "/usr/lib/debug";
const MAX_FILE_BYTES: u64 = 4 << 30;
const MAX_LINK_BYTES: u64 = 4096;
const MAX_MINI_BYTES: u64 = 16 << 20;

/// A debug file, and its path below the roots.
pub(in crate::symbols) fn find<'a>(elf: &Elf<'a>, surroundings: &Surroundings) -> Option<(Elf<'a>, PathBuf)> {
    let id = elf.build_id();
    let by_id = id.as_deref().and_then(|id| {
        search(elf, surroundings, &[path_of_id(id)], |debug| {
            debug.build_id().as_deref() == Some(id) && same_layout(elf, debug)
        })
    });
    by_id.or_else(|| {
        let (name, rest) = link(elf, ".gnu_debuglink").filter(|(name, _)| !name.contains('/'))?;
        let checksum = u32::from_le_bytes(*rest.last_chunk()?);
        let folder = surroundings.path.parent()?;
        let mirror = Path::new(DEBUG_FOLDER).join(folder.strip_prefix("/").unwrap_or(folder));
        let paths = [folder.join(&name), folder.join(".debug").join(&name), mirror.join(&name)];
        search(elf, surroundings, &paths, |debug| {
            let other_build = id.is_some() && debug.build_id().is_some_and(|other| Some(other) != id);
            !other_build && same_layout(elf, debug) && crc32(&debug.source) == Ok(checksum)
        })
    })
}

/// The file to which `dwz` moved what several debug files had in common.
pub(super) fn find_shared<'a>(debug: &Elf<'a>, path: &Path, surroundings: &Surroundings) -> Option<Elf<'a>> {
    let (name, id) = link(debug, ".gnu_debugaltlink").filter(|(_, id)| id.len() >= 2)?;
    let paths = [path.parent().unwrap_or(path).join(name), path_of_id(&id)];
    Some(search(debug, surroundings, &paths, |shared| shared.build_id().as_ref() == Some(&id))?.0)
}

/// MiniDebugInfo: the symbols that stripping removed, as a compressed ELF file within the file.
pub(in crate::symbols) fn embedded<'a>(elf: &Elf<'a>) -> Result<Option<Elf<'a>>> {
    let Some(section) = elf.section(".gnu_debugdata") else { return Ok(None) };
    let source = Source::new(Bytes::Unpacked(elf.unpack(section, MAX_MINI_BYTES)?), elf.source.budget)?;
    Ok(Elf::parse(source).ok().filter(|mini| same_layout(elf, mini)))
}

fn search<'a>(
    elf: &Elf<'a>,
    surroundings: &Surroundings,
    paths: &[PathBuf],
    belongs: impl Fn(&Elf) -> bool,
) -> Option<(Elf<'a>, PathBuf)> {
    let mut places = surroundings.roots.iter().flat_map(|root| paths.iter().map(move |path| (root, path)));
    places.find_map(|(root, path)| {
        let source = Source::new(Bytes::Opened(open_below(root, path)?), elf.source.budget).ok()?;
        Elf::parse(source)
            .ok()
            .filter(|debug| debug.source.len <= MAX_FILE_BYTES && belongs(debug))
            .map(|debug| (debug, path.clone()))
    })
}

fn path_of_id(id: &[u8]) -> PathBuf {
    format!("{DEBUG_FOLDER}/.build-id/{}/{}.debug", hex::encode(&id[..1]), hex::encode(&id[1..])).into()
}

/// A link section's file name, and the bytes after it.
fn link(elf: &Elf, section: &str) -> Option<(String, Vec<u8>)> {
    let content = elf.unpack(elf.section(section)?, MAX_LINK_BYTES).ok()?;
    let end = memchr::memchr(0, &content)?;
    Some((str::from_utf8(&content[..end]).ok()?.to_owned(), content[end + 1..].to_vec()))
}

/// A build id can be set by hand, so two builds may share one. Their code then seldom has the same extent.
fn same_layout(elf: &Elf, debug: &Elf) -> bool {
    let text = |elf: &Elf| {
        elf.sections.iter().find(|section| section.name == ".text").map(|text| (text.address, text.size))
    };
    elf.machine == debug.machine && text(elf).is_none_or(|own| Some(own) == text(debug))
}

fn crc32(source: &Source) -> Result<u32> {
    let mut hasher = crc32fast::Hasher::new();
    source.chunks(0..source.len, 64 << 10, |_, chunk| {
        hasher.update(chunk);
        Ok(())
    })?;
    Ok(hasher.finalize())
}

/// Opens a regular file as if `root` were `/`.
#[cfg(target_os = "linux")]
fn open_below(root: &Path, path: &Path) -> Option<File> {
    use std::os::fd::AsRawFd;

    use rustix::fs::{FileType, Mode, OFlags, ResolveFlags, fstat, open, openat2};

    // Opening a FIFO or a device has effects of its own. `O_PATH` has none, and pins what was checked.
    let unopened = OFlags::PATH | OFlags::CLOEXEC;
    let root = open(root, unopened | OFlags::DIRECTORY, Mode::empty()).ok()?;
    let confined = ResolveFlags::IN_ROOT | ResolveFlags::NO_MAGICLINKS;
    let found = openat2(root, path, unopened, Mode::empty(), confined).ok()?;
    let status = fstat(&found).ok()?;
    // The files of /proc, some of which block or lose data when read, claim to be empty.
    if FileType::from_raw_mode(status.st_mode) != FileType::RegularFile || status.st_size == 0 {
        return None;
    }
    // Without `O_NONBLOCK`, another process's lease on the file would hold this up.
    let readable = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    open(format!("/proc/self/fd/{}", found.as_raw_fd()), readable, Mode::empty()).ok().map(File::from)
}

/// Opens a regular file, unless its path leads out of `root`.
#[cfg(not(target_os = "linux"))]
fn open_below(root: &Path, path: &Path) -> Option<File> {
    let root = root.canonicalize().ok()?;
    let real = root.join(path.strip_prefix("/").unwrap_or(path)).canonicalize().ok()?;
    (real.starts_with(&root) && real.is_file()).then(|| File::open(real).ok())?
}
