//! Starting, changing and ending a system logger of our own. Nothing that is shared by the whole host is changed,
//! the rate of sampling included.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::mem::offset_of;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{io, ptr};

use windows_sys::Win32::Foundation::{ERROR_ACCESS_DENIED, ERROR_MORE_DATA, ERROR_NO_SYSTEM_RESOURCES};
use windows_sys::Win32::System::Console::SetConsoleCtrlHandler;
use windows_sys::Win32::System::Diagnostics::Etw::{
    self as etw, CLASSIC_EVENT_ID, CONTROLTRACE_HANDLE, EVENT_DESCRIPTOR, EVENT_TRACE_CONTROL,
    EVENT_TRACE_PROPERTIES, REGHANDLE,
};
use windows_sys::core::{BOOL, GUID};

use super::consumer::{Consumer, guid};
use super::host;
use crate::etw::decode::{Event, PERF_INFO, SAMPLE, What};
use crate::etw::live::{Needs, Queue, Refusals, SILENT, Session};
use crate::etw::ownership::Owner;
use crate::etw::record::Guid;

const ALWAYS: u32 = etw::EVENT_TRACE_FLAG_PROCESS
    | etw::EVENT_TRACE_FLAG_THREAD
    | etw::EVENT_TRACE_FLAG_IMAGE_LOAD
    | etw::EVENT_TRACE_FLAG_NO_SYSCONFIG;
const DETAILS: u32 = etw::EVENT_TRACE_FLAG_FILE_IO_INIT | etw::EVENT_TRACE_FLAG_NETWORK_TCPIP;
const MODE: u32 = etw::EVENT_TRACE_REAL_TIME_MODE | etw::EVENT_TRACE_SYSTEM_LOGGER_MODE;
const PERFORMANCE_COUNTER: u32 = 1;
const BUFFER_KIB: u32 = 64;
/// The kernel's memory for the session: at most 32 MiB.
const BUFFERS: std::ops::Range<u32> = 64..512;
/// The most that a host can be set up to run.
const MAX_SESSIONS: usize = 256;

/// That of this process's latest session.
static LAST_NUMBER: AtomicU32 = AtomicU32::new(0);

/// With room behind it for the two names that ETW writes back.
#[repr(C)]
struct Properties {
    fixed: EVENT_TRACE_PROPERTIES,
    name: [u16; 1024],
    file: [u16; 1024],
}

impl Properties {
    fn new() -> Box<Self> {
        let mut fixed =
            EVENT_TRACE_PROPERTIES { LoggerNameOffset: offset_of!(Self, name) as u32, ..Default::default() };
        (fixed.Wnode.BufferSize, fixed.Wnode.Flags) = (size_of::<Self>() as u32, etw::WNODE_FLAG_TRACED_GUID);
        Box::new(Self { fixed, name: [0; 1024], file: [0; 1024] })
    }

    fn pointer(&mut self) -> *mut EVENT_TRACE_PROPERTIES {
        ptr::from_mut(self).cast()
    }

    /// A session is always named, never given by its handle, which another session may have come to hold.
    fn control(&mut self, name: &[u16], order: EVENT_TRACE_CONTROL) -> io::Result<()> {
        // SAFETY: `name` ends in a NUL, and `BufferSize` is the size of all that the pointer leads to.
        check(unsafe {
            etw::ControlTraceW(CONTROLTRACE_HANDLE::default(), name.as_ptr(), self.pointer(), order)
        })
    }
}

#[derive(Debug)]
pub(super) struct Etw {
    /// Ends in a NUL.
    name: Vec<u16>,
    handle: u64,
    /// A provider of our own, whose id nobody else knows.
    tester: (Guid, REGHANDLE),
    providers: BTreeMap<Guid, u64>,
    queue: Queue,
    consumer: Option<Consumer>,
}

impl Session for Etw {
    fn open(queue: &Queue) -> Result<Self, String> {
        let (name, id) = host::this_process().session(LAST_NUMBER.fetch_add(1, Ordering::Relaxed) + 1);
        let (name, mut properties, mut handle) =
            (wide(&name), Properties::new(), CONTROLTRACE_HANDLE::default());
        let fixed = &mut properties.fixed;
        (fixed.Wnode.Guid, fixed.Wnode.ClientContext) = (GUID::from_u128(id.0), PERFORMANCE_COUNTER);
        (fixed.BufferSize, fixed.MinimumBuffers, fixed.MaximumBuffers) =
            (BUFFER_KIB, BUFFERS.start, BUFFERS.end);
        (fixed.LogFileMode, fixed.FlushTimer, fixed.EnableFlags) = (MODE, 1, ALWAYS);
        // SAFETY: `name` ends in a NUL, and `BufferSize` is the size of all that the pointer leads to.
        match unsafe { etw::StartTraceW(&mut handle, name.as_ptr(), properties.pointer()) } {
            ERROR_ACCESS_DENIED => return Err(format!("Windows refuses an ETW session; {}", host::ELEVATE)),
            ERROR_NO_SYSTEM_RESOURCES => {
                return Err(
                    "Windows has no room for another kernel ETW session; `logman query -ets` lists them"
                        .to_owned(),
                );
            }
            code => check(code).map_err(|error| format!("cannot start an ETW session: {error}"))?,
        }
        let tester = (Guid(uuid::Uuid::new_v4().as_u128()), 0);
        let (providers, queue) = (BTreeMap::new(), queue.clone());
        let mut session = Self { name, handle: handle.Value, tester, providers, queue, consumer: None };
        // SAFETY: it reads the id and writes the handle, and no callback is given.
        let registered = unsafe {
            etw::EventRegister(&GUID::from_u128(tester.0.0), None, ptr::null(), &mut session.tester.1)
        };
        check(registered)
            .and_then(|()| session.enable(tester.0, 0))
            .map_err(|error| format!("{SILENT}: {error}"))?;
        session.tell_volumes();
        let consumer = Consumer::start(&session.name, session.queue.clone());
        session.consumer =
            Some(consumer.map_err(|error| format!("{SILENT}, which cannot be read: {error}"))?);
        Ok(session)
    }

    fn configure(&mut self, needs: &Needs) -> Result<Refusals, String> {
        let samples = if needs.samples { etw::EVENT_TRACE_FLAG_PROFILE } else { 0 };
        // File events need a driver that a host may lack.
        let refusal = needs.details.then(|| self.update(samples | DETAILS).err());
        if !matches!(refusal, Some(None)) {
            self.update(samples).map_err(|error| format!("cannot have ETW take CPU samples: {error}"))?;
        }
        let refusal =
            refusal.flatten().inspect(|error| tracing::warn!(%error, "ETW gives no file or network events"));
        let mut refusals = Refusals { activity: refusal.is_some(), ..Refusals::default() };

        let sample =
            CLASSIC_EVENT_ID { EventGuid: GUID::from_u128(PERF_INFO.0), Type: SAMPLE, Reserved: [0; 7] };
        let (events, bytes) =
            if needs.details { (&raw const sample, size_of_val(&sample)) } else { (ptr::null(), 0) };
        // SAFETY: `events` has `bytes` bytes. With none, stacks are turned off.
        let code = unsafe {
            etw::TraceSetInformation(self.handle(), etw::TraceStackTracingInfo, events.cast(), bytes as u32)
        };
        if let (true, Err(error)) = (needs.details, check(code)) {
            tracing::warn!(%error, "ETW gives no stacks, so a trace will name running functions and not their callers");
        }

        // A plan that drops a provider gets a new session.
        for (&provider, &keywords) in &needs.providers {
            if self.providers.get(&provider) != Some(&keywords) {
                match self.enable(provider, keywords) {
                    Ok(()) => self.providers.extend([(provider, keywords)]),
                    Err(error) => refusals
                        .providers
                        .extend([(provider, format!("cannot enable its provider: {error}"))]),
                }
            }
        }
        Ok(refusals)
    }

    fn test(&mut self) {
        self.tell_volumes();
        // SAFETY: the provider is registered, and the event has no data.
        unsafe {
            etw::EventWrite(self.tester.1, &EVENT_DESCRIPTOR { Id: 1, ..Default::default() }, 0, ptr::null())
        };
        // If either has failed, the event does not arrive, and that is what counts.
        let _ = Properties::new().control(&self.name, etw::EVENT_TRACE_CONTROL_FLUSH);
    }

    fn is_test(&self, what: &What) -> bool {
        matches!(*what, What::Written { provider, process, .. } if provider == self.tester.0 && process == std::process::id())
    }

    fn lost(&mut self) -> Result<u64, String> {
        let mut properties = Properties::new();
        properties.control(&self.name, etw::EVENT_TRACE_CONTROL_QUERY).map_err(|error| error.to_string())?;
        Ok(u64::from(properties.fixed.EventsLost) + u64::from(properties.fixed.RealTimeBuffersLost))
    }
}

impl Etw {
    fn handle(&self) -> CONTROLTRACE_HANDLE {
        CONTROLTRACE_HANDLE { Value: self.handle }
    }

    fn update(&self, flags: u32) -> io::Result<()> {
        let mut properties = Properties::new();
        // Without the mode, an update would end the delivery in real time.
        (properties.fixed.EnableFlags, properties.fixed.LogFileMode) = (ALWAYS | flags, MODE);
        properties.control(&self.name, etw::EVENT_TRACE_CONTROL_UPDATE)
    }

    /// It does not wait for the programs that have the provider.
    fn enable(&self, provider: Guid, keywords: u64) -> io::Result<()> {
        let (id, order, level) =
            (GUID::from_u128(provider.0), etw::EVENT_CONTROL_CODE_ENABLE_PROVIDER, etw::TRACE_LEVEL_VERBOSE);
        // SAFETY: it reads the id, and the last argument is optional.
        check(unsafe {
            etw::EnableTraceEx2(self.handle(), &id, order, level as u8, keywords, 0, 0, ptr::null())
        })
    }

    /// Drives come and go, and ETW has no event for that.
    fn tell_volumes(&self) {
        host::volumes().for_each(|what| self.queue.push(Event { at: std::time::Duration::ZERO, what }));
    }
}

impl Drop for Etw {
    fn drop(&mut self) {
        // SAFETY: the handle is registered or zero, which is ignored.
        unsafe { etw::EventUnregister(self.tester.1) };
        if let Err(error) = Properties::new().control(&self.name, etw::EVENT_TRACE_CONTROL_STOP) {
            tracing::debug!(%error, "cannot end our ETW session");
        }
    }
}

/// Ends our session if Ctrl-C or the closing of the console ends this process, which then runs no destructor.
/// A handler that is added later comes first, and can keep both alive.
pub(super) fn end_with_console() {
    extern "system" fn end(_: u32) -> BOOL {
        let (name, _) = host::this_process().session(LAST_NUMBER.load(Ordering::Relaxed));
        // It may have ended already.
        let _ = Properties::new().control(&wide(&name), etw::EVENT_TRACE_CONTROL_STOP);
        0
    }
    // SAFETY: the handler is a plain function that uses only what is static.
    unsafe { SetConsoleCtrlHandler(Some(end), 1) };
}

/// Ends the sessions of each execproof that has died.
pub(super) fn reclaim_leftovers() {
    let mut sessions: Vec<_> = std::iter::repeat_with(Properties::new).take(MAX_SESSIONS).collect();
    sessions
        .iter_mut()
        .for_each(|session| session.fixed.LogFileNameOffset = offset_of!(Properties, file) as u32);
    let (mut pointers, mut count) = (Vec::from_iter(sessions.iter_mut().map(|session| session.pointer())), 0);
    // A host refuses a list that is longer than its own limit, which is usually 64.
    let listed = [MAX_SESSIONS as u32, 64].into_iter().any(|room| {
        // SAFETY: there are `room` pointers or more, each to as many bytes as its `BufferSize` says.
        let code = unsafe { etw::QueryAllTracesW(pointers.as_mut_ptr(), room, &mut count) };
        matches!(code, 0 | ERROR_MORE_DATA)
    });
    for session in sessions.iter().take(if listed { count as usize } else { 0 }) {
        let name = host::text(&session.name);
        if Owner::of(&name, guid(session.fixed.Wnode.Guid)).is_some_and(host::is_gone) {
            match Properties::new().control(&wide(&name), etw::EVENT_TRACE_CONTROL_STOP) {
                Ok(()) => tracing::warn!(name, "ended an ETW session that execproof had left behind"),
                Err(error) => {
                    tracing::warn!(name, %error, "cannot end an ETW session that execproof has left behind")
                }
            }
        }
    }
}

fn wide(text: &str) -> Vec<u16> {
    text.encode_utf16().chain([0]).collect()
}

fn check(code: u32) -> io::Result<()> {
    if code == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(code.cast_signed())) }
}
