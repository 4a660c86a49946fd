//! What the tracer asks of Windows apart from ETW: its clock, its drives, a privilege, and who is alive.

#![allow(unsafe_code)]

use std::num::NonZeroU64;
use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle};
use std::time::SystemTime;
use std::{io, ptr};

use execproof_evidence::beacon::batch::Moment;
use windows_sys::Win32::Foundation::{
    ERROR_INVALID_PARAMETER, ERROR_NOT_ALL_ASSIGNED, FILETIME, HANDLE, STILL_ACTIVE,
};
use windows_sys::Win32::Security::{
    AdjustTokenPrivileges, LookupPrivilegeValueW, SE_PRIVILEGE_ENABLED, SE_SYSTEM_PROFILE_NAME,
    TOKEN_ADJUST_PRIVILEGES, TOKEN_PRIVILEGES,
};
use windows_sys::Win32::Storage::FileSystem::QueryDosDeviceW;
use windows_sys::Win32::System::Performance::{QueryPerformanceCounter, QueryPerformanceFrequency};
use windows_sys::Win32::System::Threading::{
    GetCurrentProcess, GetExitCodeProcess, GetProcessTimes, OpenProcess, OpenProcessToken,
    PROCESS_QUERY_LIMITED_INFORMATION,
};

use crate::etw::decode::What;
use crate::etw::ownership::Owner;
use crate::etw::record::Frequency;

pub(super) const ELEVATE: &str = "run it as a service, or from an administrator's elevated prompt";

/// That of the performance counter, by which sessions date their events.
pub(super) fn frequency() -> Frequency {
    let mut ticks = 0;
    // SAFETY: it writes one integer, and cannot fail.
    unsafe { QueryPerformanceFrequency(&mut ticks) };
    Frequency(NonZeroU64::new(ticks.cast_unsigned()).unwrap_or(NonZeroU64::MIN))
}

pub(super) fn now() -> Moment {
    let mut ticks = 0;
    // SAFETY: it writes one integer, and cannot fail.
    unsafe { QueryPerformanceCounter(&mut ticks) };
    Moment { wall: SystemTime::now().into(), steady: frequency().time(ticks.cast_unsigned()) }
}

/// The device behind each drive letter. Asking touches no disk and no network.
pub(super) fn volumes() -> impl Iterator<Item = What> {
    let of_letter = |letter: u8| {
        let (name, mut device) = ([letter.into(), b':'.into(), 0], [0; 512]);
        // SAFETY: `name` ends in a NUL, and the length is that of `device`.
        unsafe { QueryDosDeviceW(name.as_ptr(), device.as_mut_ptr(), device.len() as u32) };
        let device =
            Some(text(&device)).filter(|device| device.starts_with(r"\Device\") && !device.contains(';'))?;
        Some((format!(r"{device}\"), format!(r"{}:\", char::from(letter))))
    };
    let root = std::env::var("SystemRoot").ok().map(|root| (r"\SystemRoot\".to_owned(), format!(r"{root}\")));
    let all = (b'A'..=b'Z').filter_map(of_letter).chain(root);
    all.map(|(device, drive)| What::Volume { device: device.into(), drive: drive.into() })
}

/// Up to the first NUL.
pub(super) fn text(units: &[u16]) -> String {
    String::from_utf16_lossy(units.split(|&unit| unit == 0).next().unwrap_or_default())
}

/// CPU samples need `SeSystemProfilePrivilege`, which administrators and SYSTEM hold but have turned off.
pub(super) fn enable_profiling() -> Result<(), String> {
    let mut wanted = TOKEN_PRIVILEGES { PrivilegeCount: 1, ..Default::default() };
    wanted.Privileges[0].Attributes = SE_PRIVILEGE_ENABLED;
    let mut token = ptr::null_mut();
    // SAFETY: the process's own handle is always valid, and on success the token is ours to close. `wanted` holds
    // the one privilege that it says, and the last two arguments are optional.
    let (is_done, error) = unsafe {
        if LookupPrivilegeValueW(ptr::null(), SE_SYSTEM_PROFILE_NAME, &mut wanted.Privileges[0].Luid) == 0
            || OpenProcessToken(GetCurrentProcess(), TOKEN_ADJUST_PRIVILEGES, &mut token) == 0
        {
            return Err(io::Error::last_os_error().to_string());
        }
        let token = OwnedHandle::from_raw_handle(token);
        let done =
            AdjustTokenPrivileges(token.as_raw_handle(), 0, &wanted, 0, ptr::null_mut(), ptr::null_mut());
        (done != 0, io::Error::last_os_error())
    };
    // It succeeds even if it has changed nothing.
    match error.raw_os_error().map(i32::cast_unsigned) {
        Some(ERROR_NOT_ALL_ASSIGNED) => {
            Err(format!("this process lacks SeSystemProfilePrivilege; {ELEVATE}"))
        }
        _ if is_done => Ok(()),
        _ => Err(error.to_string()),
    }
}

pub(super) fn this_process() -> Owner {
    // SAFETY: it takes nothing and cannot fail.
    Owner { process: std::process::id(), created: creation_time(unsafe { GetCurrentProcess() }).unwrap_or(0) }
}

/// In doubt it is not.
pub(super) fn is_gone(owner: Owner) -> bool {
    // SAFETY: it takes only numbers.
    let process = unsafe { OpenProcess(PROCESS_QUERY_LIMITED_INFORMATION, 0, owner.process) };
    if process.is_null() {
        return io::Error::last_os_error().raw_os_error() == Some(ERROR_INVALID_PARAMETER.cast_signed());
    }
    let mut status = 0;
    // SAFETY: the handle is open and ours to close.
    let (process, has_status) =
        unsafe { (OwnedHandle::from_raw_handle(process), GetExitCodeProcess(process, &mut status) != 0) };
    (has_status && status.cast_signed() != STILL_ACTIVE)
        || creation_time(process.as_raw_handle()).is_some_and(|created| created != owner.created)
}

fn creation_time(process: HANDLE) -> Option<u64> {
    let [mut created, mut ended, mut kernel, mut user] = [FILETIME::default(); 4];
    // SAFETY: it writes four times, and fails on a handle that is not a process's.
    let is_known = unsafe { GetProcessTimes(process, &mut created, &mut ended, &mut kernel, &mut user) } != 0;
    is_known.then(|| u64::from(created.dwHighDateTime) << 32 | u64::from(created.dwLowDateTime))
}
