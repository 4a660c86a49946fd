//! Multi-uprobe links, from Linux 6.6 on. They attach without a perf event or a global lock, so
//! they are far quicker to set and to remove. This aya has no word for them, so the two `bpf` calls are made here.

#![allow(unsafe_code)]

use std::collections::HashSet;
use std::error::Error;
use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use aya::maps::Map;
use aya::{Btf, Ebpf};
use aya_obj::Object;
use aya_obj::generated::bpf_insn;

const BPF_PROG_LOAD: i32 = 5;
const BPF_LINK_CREATE: i32 = 28;
const BPF_PROG_TYPE_KPROBE: u32 = 2;
const BPF_TRACE_UPROBE_MULTI: u32 = 48;

/// The start of `bpf_attr` for `BPF_PROG_LOAD`.
#[repr(C)]
#[derive(Default)]
struct Load {
    program_type: u32,
    instruction_count: u32,
    instructions: u64,
    licence: u64,
    log_and_flags: [u64; 3],
    name: [u8; 16],
    interface: u32,
    expected_attach_type: u32,
}

/// `bpf_attr` for `BPF_LINK_CREATE` with `uprobe_multi`.
#[repr(C)]
#[derive(Default)]
struct Create {
    program: u32,
    target: u32,
    attach_type: u32,
    flags: u32,
    path: u64,
    offsets: u64,
    reference_counters: u64,
    cookies: u64,
    count: u32,
    probe_flags: u32,
    pid: u32,
    padding: u32,
}

/// A uprobe program that was loaded for multi-uprobe links.
#[derive(Debug)]
pub(super) struct MultiProgram(OwnedFd);

impl MultiProgram {
    pub(super) fn is_supported() -> bool {
        // A kernel that knows the link type gets as far as refusing a folder, with `EBADF`.
        let refusal = Self::empty().and_then(|program| program.attach(Path::new("/"), &[0], 0, 0));
        refusal.is_err_and(|error| error.raw_os_error() == Some(libc::EBADF))
    }

    /// A program that does nothing.
    pub(super) fn empty() -> io::Result<Self> {
        let instruction = |code| bpf_insn {
            code,
            _bitfield_align_1: [],
            _bitfield_1: bpf_insn::new_bitfield_1(0, 0),
            off: 0,
            imm: 0,
        };
        // r0 = 0; exit
        Self::from_instructions("empty", &[instruction(0xb7), instruction(0x95)])
    }

    /// Loads the program `name` of `object`, on the maps that aya made for the same object.
    pub(super) fn load(object: &[u8], name: &str, loaded: &Ebpf) -> Result<Self, Box<dyn Error>> {
        let mut object = Object::parse(object)?;
        object.relocate_btf(&Btf::from_sys_fs()?)?;
        let definitions = std::mem::take(&mut object.maps);
        let maps = definitions.iter().filter_map(|(name, definition)| match loaded.map(name)? {
            Map::Array(map)
            | Map::HashMap(map)
            | Map::LruHashMap(map)
            | Map::PerCpuArray(map)
            | Map::PerCpuHashMap(map)
            | Map::RingBuf(map) => Some((name.as_str(), map.fd().as_fd().as_raw_fd(), definition)),
            _ => None,
        });
        let code: HashSet<usize> = object.functions.keys().map(|(section, _)| *section).collect();
        object.relocate_maps(maps, &code)?;
        object.relocate_calls(&code)?;
        let program =
            object.programs.get(name).and_then(|program| object.functions.get(&program.function_key()));
        Ok(Self::from_instructions(
            name,
            &program.ok_or_else(|| format!("no program {name:?}"))?.instructions,
        )?)
    }

    /// One link for all of `offsets`, in process `pid`, or in every process if that is 0.
    pub(super) fn attach(&self, path: &Path, offsets: &[u64], cookie: u64, pid: u32) -> io::Result<OwnedFd> {
        let (path, cookies) = (CString::new(path.as_os_str().as_bytes())?, vec![cookie; offsets.len()]);
        let request = Create {
            program: self.0.as_raw_fd().cast_unsigned(),
            attach_type: BPF_TRACE_UPROBE_MULTI,
            path: path.as_ptr() as u64,
            offsets: offsets.as_ptr() as u64,
            cookies: cookies.as_ptr() as u64,
            count: offsets.len().try_into().map_err(io::Error::other)?,
            pid,
            ..Create::default()
        };
        // SAFETY: the path and both arrays outlive the call, and the arrays hold `count` items.
        unsafe { bpf(BPF_LINK_CREATE, &request) }
    }

    fn from_instructions(name: &str, instructions: &[bpf_insn]) -> io::Result<Self> {
        let mut request = Load {
            program_type: BPF_PROG_TYPE_KPROBE,
            instruction_count: instructions.len().try_into().map_err(io::Error::other)?,
            instructions: instructions.as_ptr() as u64,
            licence: c"GPL".as_ptr() as u64,
            expected_attach_type: BPF_TRACE_UPROBE_MULTI,
            ..Load::default()
        };
        request.name.iter_mut().zip(name.bytes().take(15)).for_each(|(slot, byte)| *slot = byte);
        // SAFETY: the instructions and the licence outlive the call, and the count is the slice's.
        unsafe { bpf(BPF_PROG_LOAD, &request) }.map(Self)
    }
}

/// # Safety
///
/// `attributes` must be the start of the `bpf_attr` of a command that returns a descriptor, and its pointers must be valid.
unsafe fn bpf<T>(command: i32, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: the caller vouches for the attributes, and the kernel takes the rest of the union as zeros.
    let descriptor =
        unsafe { libc::syscall(libc::SYS_bpf, command, std::ptr::from_ref(attributes), size_of::<T>()) };
    if descriptor < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the call returned a new descriptor, which nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(descriptor as i32) })
}
