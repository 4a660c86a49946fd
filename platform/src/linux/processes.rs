//! Which processes have which files mapped as code. This reads `/proc` once per question, never on a timer.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

/// An inode as `/proc/PID/maps` shows it. On overlayfs and btrfs that is not what `stat` says.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct MappedId {
    /// Major and minor.
    pub device: (u32, u32),
    pub inode: u64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Mapping {
    pub id: MappedId,
    pub start: u64,
    pub end: u64,
    /// Where in the file `start` is.
    pub offset: u64,
    pub executable: bool,
    /// As the process's own root names it, with ` (deleted)` at the end if it is.
    pub path: PathBuf,
}

impl MappedId {
    /// Maps the file for a moment, to see what the kernel calls it.
    #[allow(unsafe_code)]
    pub(super) fn of(file: &File) -> io::Result<Self> {
        // SAFETY: the kernel picks the address, and the page is never touched.
        let page = unsafe { mmap(std::ptr::null_mut(), 1, ProtFlags::READ, MapFlags::PRIVATE, file, 0)? };
        let own = read_mappings("self");
        // SAFETY: this is the mapping made above, and nothing refers to it.
        unsafe { munmap(page, 1)? };
        let found = own?.into_iter().find(|mapping| (mapping.start..mapping.end).contains(&(page as u64)));
        found
            .map(|mapping| mapping.id)
            .ok_or_else(|| io::Error::other("a mapping is missing from /proc/self/maps"))
    }
}

pub(super) fn all_pids() -> Vec<u32> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

/// A process's code mappings; none if it has ended.
pub(super) fn code_mappings(pid: u32) -> Vec<Mapping> {
    let mut mappings = read_mappings(&pid.to_string()).unwrap_or_default();
    mappings.retain(|mapping| mapping.executable);
    mappings
}

/// For each of `files` that is in use, one process that uses it.
pub(super) fn users(files: &[MappedId]) -> HashMap<MappedId, u32> {
    let mut users = HashMap::new();
    for pid in all_pids() {
        if users.len() == files.len() {
            break;
        }
        for mapping in code_mappings(pid).into_iter().filter(|mapping| files.contains(&mapping.id)) {
            users.entry(mapping.id).or_insert(pid);
        }
    }
    users
}

fn read_mappings(process: &str) -> io::Result<Vec<Mapping>> {
    Ok(fs::read(format!("/proc/{process}/maps"))?
        .split(|&byte| byte == b'\n')
        .filter_map(parse_line)
        .collect())
}

/// Reads `START-END PERMISSIONS OFFSET DEVICE INODE PATH`. Memory that is no file's gives `None`.
fn parse_line(line: &[u8]) -> Option<Mapping> {
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let mut text = || str::from_utf8(fields.next()?).ok();
    let (range, permissions, offset, device, inode) = (text()?, text()?, text()?, text()?, text()?);
    let inode = inode.parse().ok().filter(|&inode| inode != 0)?;
    let ((start, end), (major, minor)) = (range.split_once('-')?, device.split_once(':')?);
    Some(Mapping {
        id: MappedId {
            device: (u32::from_str_radix(major, 16).ok()?, u32::from_str_radix(minor, 16).ok()?),
            inode,
        },
        start: u64::from_str_radix(start, 16).ok()?,
        end: u64::from_str_radix(end, 16).ok()?,
        offset: u64::from_str_radix(offset, 16).ok()?,
        executable: permissions.contains('x'),
        path: OsStr::from_bytes(fields.next()?.trim_ascii_start()).into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_keeps_its_spaces_and_anonymous_memory_is_no_file() {
        let mapping = parse_line(b"1000-2000 r-xp 00000000 fe:01 42      /opt/my app (deleted)").unwrap();
        assert_eq!((mapping.id.inode, mapping.executable, mapping.end), (42, true, 0x2000));
        assert_eq!(mapping.path, PathBuf::from("/opt/my app (deleted)"));
        assert_eq!(parse_line(b"1000-2000 rw-p 00000000 00:00 0       [heap]"), None);
    }

    #[test]
    fn this_program_is_in_use_and_a_plain_file_is_not() {
        let program = MappedId::of(&File::open("/proc/self/exe").unwrap()).unwrap();
        let plain = MappedId::of(&tempfile::tempfile().unwrap()).unwrap();
        let users = users(&[program.clone(), plain.clone()]);
        assert!(users.contains_key(&program) && !users.contains_key(&plain));
    }
}
