//! The several headers that an event can have in a buffer. The third byte says which.

use crate::etw::decode::{
    FILE, IMAGE, OTHER_CLASS, PERF_INFO, PROCESS, SESSION, STACK_WALK, TCP, THREAD, UDP,
};
use crate::etw::record::{Fields, Guid, Record};

const HAS_EXTENSIONS: u16 = 1;
const SCHEMA: u16 = 11;

/// The length of the event that `bytes` begin with, without its padding.
pub(super) fn length(bytes: &[u8; 8]) -> usize {
    let at = if matches!(bytes[2], 1..=4 | 0x10 | 0x11) { 4 } else { 0 };
    u16::from_le_bytes([bytes[at], bytes[at + 1]]).into()
}

/// `None` if the header is longer than its event.
pub(super) fn read(event: &[u8]) -> Option<Record<'_>> {
    let mut fields = Fields { rest: event, is_wide: false };
    let [first, extras, form, _] = fields.array()?;
    let mut record = Record {
        provider: OTHER_CLASS,
        id: 0,
        opcode: 0,
        version: 0,
        process: None,
        ticks: 0,
        is_wide: matches!(form, 2 | 4 | 0x11 | 0x13 | 0x14),
        schema: &[],
        payload: &[],
    };
    let process = |fields: &mut Fields<'_>| Some(Some(fields.skip(4)?.u32()?).filter(|&id| id != u32::MAX));
    match form {
        // The kernel's own: in full, without times, and without ids too.
        1..=4 | 0x10 | 0x11 => {
            let [opcode, group] = fields.skip(2)?.array()?;
            (record.provider, record.opcode, record.version) = (class(group), opcode, first);
            record.process = if form <= 4 { process(&mut fields)? } else { None };
            record.ticks = fields.u64()?;
            // Readings of the processor's counters may follow.
            let counters = usize::from(extras & 7) + usize::from(extras >> 7);
            fields.skip(8 * (counters + usize::from(form <= 2)))?;
        }
        // A classic provider's.
        0x0A | 0x14 => {
            [record.opcode, _, record.version, _] = fields.array()?;
            (record.process, record.ticks) = (process(&mut fields)?, fields.u64()?);
            (record.provider, record.id) = (Guid::from_bytes(fields.array()?), record.opcode.into());
            fields.skip(8)?;
        }
        // That of manifests and TraceLogging.
        0x12 | 0x13 => {
            let flags = fields.u16()?;
            (record.process, record.ticks) = (process(fields.skip(2)?)?, fields.u64()?);
            (record.provider, record.id) = (Guid::from_bytes(fields.array()?), fields.u16()?);
            [record.version, _, _, record.opcode] = fields.array()?;
            fields.skip(34)?;
            if flags & HAS_EXTENSIONS != 0 {
                record.schema = extensions(&mut fields)?;
            }
        }
        // Such as WPP's messages.
        _ => {}
    }
    Some(Record { payload: fields.rest, ..record })
}

/// Passes over them all, and gives TraceLogging's if that is among them.
fn extensions<'a>(fields: &mut Fields<'a>) -> Option<&'a [u8]> {
    let mut schema: &[u8] = &[];
    loop {
        let [size, kind, linkage, used] = [fields.u16()?, fields.u16()?, fields.u16()?, fields.u16()?];
        let data = fields.bytes(usize::from(size).checked_sub(8)?)?.get(..used.into())?;
        if kind == SCHEMA {
            schema = data;
        }
        if linkage & 1 == 0 {
            return Some(schema);
        }
    }
}

fn class(group: u8) -> Guid {
    match group {
        0 => SESSION,
        3 => PROCESS,
        4 => FILE,
        5 => THREAD,
        6 => TCP,
        8 => UDP,
        0x0F => PERF_INFO,
        0x14 => IMAGE,
        0x18 => STACK_WALK,
        _ => OTHER_CLASS,
    }
}
