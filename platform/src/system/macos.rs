//! How macOS names its boot and its machine.

#![allow(unsafe_code)]

use std::ffi::CStr;
use std::path::PathBuf;
use std::ptr;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

pub fn default_data_folder() -> PathBuf {
    "/Library/Application Support/execproof-agent".into()
}

pub(super) fn boot_id() -> String {
    let mut text = [0_u8; 64];
    let mut length = text.len();
    // SAFETY: the name ends in a NUL, `length` is the room in `text`, and no new value is given.
    let failed = unsafe {
        libc::sysctlbyname(
            c"kern.bootsessionuuid".as_ptr(),
            text.as_mut_ptr().cast(),
            &mut length,
            ptr::null_mut(),
            0,
        )
    } != 0;
    match CStr::from_bytes_until_nul(&text) {
        Ok(id) if !failed && !id.is_empty() => id.to_string_lossy().into_owned(),
        _ => super::unknown_boot(),
    }
}

/// Unlike Linux's clock of this name, it goes on while the machine sleeps.
pub(super) fn since_boot() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default()
}

/// The hardware's UUID, or nothing.
pub fn machine_id() -> Vec<u8> {
    let mut id = [0; 16];
    let patience = libc::timespec { tv_sec: 5, tv_nsec: 0 };
    // SAFETY: `id` has the 16 bytes of a `uuid_t`, and `patience` is only read.
    let found = unsafe { libc::gethostuuid(id.as_mut_ptr(), &patience) } == 0;
    if found { id.to_vec() } else { Vec::new() }
}
