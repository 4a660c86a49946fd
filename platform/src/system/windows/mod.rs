//! How Windows names its boot, its machine and its files.

#![allow(unsafe_code)]

mod access;
pub mod event_log;

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::windows::ffi::{OsStrExt, OsStringExt};
use std::os::windows::io::AsRawHandle;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{io, ptr, thread};

use windows_sys::Wdk::System::SystemInformation::{NtQuerySystemInformation, SystemTimeOfDayInformation};
use windows_sys::Win32::Foundation::{
    ERROR_LOCK_VIOLATION, ERROR_NO_SYSTEM_RESOURCES, ERROR_SHARING_VIOLATION, ERROR_TOO_MANY_OPEN_FILES,
};
use windows_sys::Win32::Storage::FileSystem::{
    BY_HANDLE_FILE_INFORMATION, GetDiskFreeSpaceExW, GetFileInformationByHandle,
};
use windows_sys::Win32::System::SystemInformation::{
    ComputerNamePhysicalDnsHostname, GetComputerNameExW, GetSystemFirmwareTable, GetTickCount64, RSMB,
};
use windows_sys::core::BOOL;

pub use self::access::{create_private_file, create_private_folder};
use super::{DiskSpace, smbios};

const LARGE_STACK_BYTES: usize = 8 << 20;

/// Directly in `ProgramData`, since any user can make a folder there, and so could own one in between.
pub fn default_data_folder() -> PathBuf {
    PathBuf::from(std::env::var_os("ProgramData").unwrap_or_else(|| r"C:\ProgramData".into()))
        .join("execproof-agent")
}

pub fn host_name() -> String {
    let mut name = [0; 256];
    let mut length = name.len() as u32;
    // SAFETY: `length` is the room in `name`.
    match check(unsafe {
        GetComputerNameExW(ComputerNamePhysicalDnsHostname, name.as_mut_ptr(), &mut length)
    }) {
        Ok(()) => OsString::from_wide(&name[..length as usize]).to_string_lossy().into_owned(),
        Err(_) => "unknown".to_owned(),
    }
}

/// The time of the boot, as the clock showed it then.
pub(super) fn boot_id() -> String {
    // `SYSTEM_TIMEOFDAY_INFORMATION`. Setting the clock moves `BootTime` and `BootTimeBias` alike.
    let mut fields = [0_i64; 6];
    // SAFETY: the length is that of `fields`, and the last argument is optional.
    let status = unsafe {
        NtQuerySystemInformation(
            SystemTimeOfDayInformation,
            fields.as_mut_ptr().cast(),
            size_of_val(&fields) as u32,
            ptr::null_mut(),
        )
    };
    let [boot_time, _, _, _, boot_time_bias, _] = fields;
    if status < 0 || boot_time == 0 {
        super::unknown_boot()
    } else {
        boot_time.wrapping_sub(boot_time_bias).to_string()
    }
}

pub(super) fn since_boot() -> Duration {
    // SAFETY: it takes nothing and cannot fail.
    Duration::from_millis(unsafe { GetTickCount64() })
}

/// The firmware's UUID, or nothing. Hypervisors give a clone its own, even where `MachineGuid` stays the same.
pub fn machine_id() -> Vec<u8> {
    // SAFETY: with no buffer, it only gives the size.
    let size = unsafe { GetSystemFirmwareTable(RSMB, 0, ptr::null_mut(), 0) };
    let mut table = vec![0; size as usize];
    // SAFETY: `table` has `size` bytes.
    let filled = unsafe { GetSystemFirmwareTable(RSMB, 0, table.as_mut_ptr(), size) };
    table.get(..filled as usize).and_then(smbios::system_uuid).unwrap_or_default().to_vec()
}

/// `None` if the file system of `folder` does not say.
pub fn disk_space(folder: &Path) -> Option<DiskSpace> {
    // A share's name must end in a separator.
    let (folder, mut free, mut size) = (wide(folder.join("")).ok()?, 0, 0);
    // SAFETY: `folder` ends in a NUL, and the last argument is optional.
    check(unsafe { GetDiskFreeSpaceExW(folder.as_ptr(), &mut free, &mut size, ptr::null_mut()) }).ok()?;
    (size > 0).then_some(DiskSpace { size, free })
}

/// A number that a file keeps when it is renamed, and that a copy does not get.
pub fn file_id(file: &File) -> io::Result<u64> {
    let mut facts = BY_HANDLE_FILE_INFORMATION::default();
    // SAFETY: the handle is open for as long as `file` is borrowed.
    check(unsafe { GetFileInformationByHandle(file.as_raw_handle(), &mut facts) })?;
    Ok(u64::from(facts.nFileIndexHigh) << 32 | u64::from(facts.nFileIndexLow))
}

/// Whether `error` is one of this system's own ways to say "not now". Virus scanners and backups hold files for a while.
pub fn is_shortage(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error().map(i32::cast_unsigned),
        Some(
            ERROR_TOO_MANY_OPEN_FILES
                | ERROR_SHARING_VIOLATION
                | ERROR_LOCK_VIOLATION
                | ERROR_NO_SYSTEM_RESOURCES
        )
    )
}

/// Runs `work` with the stack of a main thread on Linux, which the limits on nested input assume. Windows gives 1 MiB.
pub fn with_large_stack<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| {
        let thread = thread::Builder::new().name("main".to_owned()).stack_size(LARGE_STACK_BYTES);
        let outcome = thread.spawn_scoped(scope, work).expect("cannot start a thread").join();
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// UTF-16 with a NUL at its end, and nowhere else.
fn wide(text: impl AsRef<OsStr>) -> io::Result<Vec<u16>> {
    let mut units: Vec<u16> = text.as_ref().encode_wide().collect();
    if units.contains(&0) {
        return Err(io::Error::new(io::ErrorKind::InvalidInput, "the name holds a NUL"));
    }
    units.push(0);
    Ok(units)
}

fn check(succeeded: BOOL) -> io::Result<()> {
    if succeeded == 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// For the functions that return their error.
fn check_code(code: u32) -> io::Result<()> {
    if code == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(code.cast_signed())) }
}
