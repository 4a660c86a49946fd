//! The thread that ETW calls with each event of a session.

#![allow(unsafe_code)]

use std::sync::Arc;
use std::{io, ptr, slice, thread};

use windows_sys::Win32::System::Diagnostics::Etw::{
    CloseTrace, EVENT_HEADER_EXT_TYPE_EVENT_SCHEMA_TL, EVENT_HEADER_FLAG_32_BIT_HEADER, EVENT_RECORD,
    EVENT_TRACE_LOGFILEW, OpenTraceW, PROCESS_TRACE_MODE_EVENT_RECORD, PROCESS_TRACE_MODE_RAW_TIMESTAMP,
    PROCESS_TRACE_MODE_REAL_TIME, PROCESSTRACE_HANDLE, ProcessTrace,
};
use windows_sys::core::GUID;

use super::host;
use crate::etw::decode::decode;
use crate::etw::live::Queue;
use crate::etw::record::{Frequency, Guid, Record};

/// What `OpenTrace` returns when it fails, in a process of 64 bits.
const INVALID: u64 = u64::MAX;

/// Dropping it lets the thread end.
#[derive(Debug)]
pub(super) struct Consumer(u64);

struct Context {
    queue: Queue,
    frequency: Frequency,
}

impl Consumer {
    /// `name` ends in a NUL.
    pub(super) fn start(name: &[u16], queue: Queue) -> io::Result<Self> {
        let (mut name, context) = (name.to_vec(), Arc::new(Context { queue, frequency: host::frequency() }));
        let mut trace = EVENT_TRACE_LOGFILEW {
            LoggerName: name.as_mut_ptr(),
            Context: Arc::as_ptr(&context).cast_mut().cast(),
            ..Default::default()
        };
        // A stack names its sample by the raw time.
        trace.Anonymous1.ProcessTraceMode =
            PROCESS_TRACE_MODE_REAL_TIME | PROCESS_TRACE_MODE_EVENT_RECORD | PROCESS_TRACE_MODE_RAW_TIMESTAMP;
        trace.Anonymous2.EventRecordCallback = Some(receive);
        // SAFETY: the name ends in a NUL. The callback runs only within `ProcessTrace`, while its context is alive.
        let handle = unsafe { OpenTraceW(&mut trace) }.Value;
        if handle == INVALID {
            return Err(io::Error::last_os_error());
        }
        let consumer = Self(handle);
        thread::Builder::new().name("etw".to_owned()).spawn(move || {
            // SAFETY: it is given one handle, and returns an error if that has been closed meanwhile.
            let code =
                unsafe { ProcessTrace(&PROCESSTRACE_HANDLE { Value: handle }, 1, ptr::null(), ptr::null()) };
            // If that was too early, our test events stop coming, and the status says so.
            tracing::debug!(code, "ETW has stopped calling");
            drop((name, context));
        })?;
        Ok(consumer)
    }
}

impl Drop for Consumer {
    fn drop(&mut self) {
        // SAFETY: the handle is open, and may be closed while another thread is processing it.
        unsafe { CloseTrace(PROCESSTRACE_HANDLE { Value: self.0 }) };
    }
}

pub(super) fn guid(GUID { data1, data2, data3, data4 }: GUID) -> Guid {
    Guid(uuid::Uuid::from_fields(data1, data2, data3, &data4).as_u128())
}

/// # Safety
/// `start` is null, or points to `count` values that last for `'a`.
unsafe fn parts<'a, T>(start: *const T, count: u16) -> &'a [T] {
    // SAFETY: as the caller has promised.
    if start.is_null() { &[] } else { unsafe { slice::from_raw_parts(start, count.into()) } }
}

unsafe extern "system" fn receive(event: *mut EVENT_RECORD) {
    // SAFETY: ETW passes a record whose pointers hold for this call, with the context that `OpenTrace` was given.
    let (event, context, payload, schema) = unsafe {
        let event = &*event;
        let mut extensions = parts(event.ExtendedData, event.ExtendedDataCount).iter();
        let schema = extensions.find(|item| u32::from(item.ExtType) == EVENT_HEADER_EXT_TYPE_EVENT_SCHEMA_TL);
        let schema = schema.map_or(&[][..], |item| parts(item.DataPtr as *const u8, item.DataSize));
        (
            event,
            &*event.UserContext.cast::<Context>(),
            parts(event.UserData.cast::<u8>(), event.UserDataLength),
            schema,
        )
    };
    let header = &event.EventHeader;
    let record = Record {
        provider: guid(header.ProviderId),
        id: header.EventDescriptor.Id,
        opcode: header.EventDescriptor.Opcode,
        version: header.EventDescriptor.Version,
        process: Some(header.ProcessId).filter(|&id| id != u32::MAX),
        ticks: header.TimeStamp.cast_unsigned(),
        is_wide: u32::from(header.Flags) & EVENT_HEADER_FLAG_32_BIT_HEADER == 0,
        schema,
        payload,
    };
    decode(&record, context.frequency).into_iter().for_each(|event| context.queue.push(event));
}
