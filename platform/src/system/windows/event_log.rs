//! The Application log, where an administrator looks when a service does not start.

use std::{io, ptr};

use execproof_evidence::text::shortened;
use windows_sys::Win32::System::EventLog::{
    DeregisterEventSource, EVENTLOG_ERROR_TYPE, RegisterEventSourceW, ReportEventW,
};
use windows_sys::Win32::System::Registry::{
    HKEY_LOCAL_MACHINE, REG_EXPAND_SZ, RegDeleteTreeW, RegSetKeyValueW,
};

use super::{check, check_code, wide};

const SOURCES: &str = r"SYSTEM\CurrentControlSet\Services\EventLog\Application";
/// Its messages 1 to 1000 show an event's text as it is, which spares us a message table of our own.
const MESSAGE_FILE: &str = r"%SystemRoot%\System32\EventCreate.exe";
const EVENT_ID: u32 = 1;
const MAX_CHARACTERS: usize = 8000;

/// Tells Event Viewer how to show the events of `source`.
pub fn register(source: &str) -> io::Result<()> {
    let (key, name, value) =
        (wide(format!(r"{SOURCES}\{source}"))?, wide("EventMessageFile")?, wide(MESSAGE_FILE)?);
    let bytes = size_of_val(value.as_slice()) as u32;
    // SAFETY: the three texts end in a NUL, and `value` has `bytes` bytes.
    check_code(unsafe {
        RegSetKeyValueW(
            HKEY_LOCAL_MACHINE,
            key.as_ptr(),
            name.as_ptr(),
            REG_EXPAND_SZ,
            value.as_ptr().cast(),
            bytes,
        )
    })
}

pub fn unregister(source: &str) -> io::Result<()> {
    let key = wide(format!(r"{SOURCES}\{source}"))?;
    // SAFETY: `key` ends in a NUL.
    check_code(unsafe { RegDeleteTreeW(HKEY_LOCAL_MACHINE, key.as_ptr()) })
}

pub fn report_error(source: &str, text: &str) -> io::Result<()> {
    let (source, text) = (wide(source)?, wide(&*shortened(text, MAX_CHARACTERS))?);
    // SAFETY: both texts end in a NUL, one string and no data are passed, and the handle is used only while open.
    unsafe {
        let log = RegisterEventSourceW(ptr::null(), source.as_ptr());
        check((!log.is_null()).into())?;
        let reported = check(ReportEventW(
            log,
            EVENTLOG_ERROR_TYPE,
            0,
            EVENT_ID,
            ptr::null_mut(),
            1,
            0,
            &text.as_ptr(),
            ptr::null(),
        ));
        DeregisterEventSource(log);
        reported
    }
}
