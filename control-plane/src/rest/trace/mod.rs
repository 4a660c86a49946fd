//! From a posted trace to the canonical one. Nothing else of the request outlives this module.

mod privacy;
mod shape;

use std::ops::Range;

use execproof_evidence::Timestamp;
use execproof_evidence::execution::{Capture, Family, Frame, Sample, Trace, TraceSource};
use hyper::StatusCode;
use serde_json::Value;

use super::body;
use super::fields::{Field, Scalar, hex_number, join};
use super::problem::Problem;
use crate::access::Operator;
use crate::ids::Scope;
use crate::limits::MAX_POSTED_TRACE_EVENTS;
pub use shape::RawTrace;
use shape::{RawEvent, RawFrame};

const SOURCES: [(&str, TraceSource); 3] =
    [("ebpf", TraceSource::Ebpf), ("etw", TraceSource::Etw), ("dyld", TraceSource::Dyld)];

#[derive(Debug)]
pub struct Report {
    pub scope: Scope,
    pub trace: Trace,
    pub producer: String,
    pub replay_seed: Option<String>,
}

pub fn read(json: &Value, client: &Operator, now: Timestamp) -> Result<Report, Problem> {
    if json["events"].as_array().is_some_and(|events| events.len() > MAX_POSTED_TRACE_EVENTS) {
        let complaint =
            format!("has more than {MAX_POSTED_TRACE_EVENTS} entries; merge equal ones with hit_count");
        return Err(Problem::about(StatusCode::PAYLOAD_TOO_LARGE, "events", complaint));
    }
    let raw: RawTrace = body::object("", json)?;
    let artifact = Field::new("", "artifact_id", raw.artifact_id.as_ref()).artifact()?;
    let scope = Field::new("", "environment_id", raw.environment_id.as_ref()).scope(client)?;
    let source = Field::new("", "trace_source", raw.trace_source.as_ref()).choice(&SOURCES)?;
    let events =
        raw.events.as_deref().ok_or_else(|| Problem::invalid("events", "is missing; give a list"))?;
    let base = Field::new("", "loader_base", raw.loader_base.as_ref()).optional(Field::address)?;

    let mut capture = Capture::default();
    capture.families.extend(raw.syscalls.iter().flatten().filter_map(|name| privacy::family_of(name)));
    for (index, name) in raw.syscall_families.iter().flatten().enumerate() {
        capture.families.insert(family(&Field::new("", &format!("syscall_families[{index}]"), Some(name)))?);
    }
    let mut times = Vec::new();
    for (index, event) in events.iter().enumerate() {
        let place = format!("events[{index}]");
        let hits =
            Field::new(&place, "hit_count", event.hit_count.as_ref()).optional(Field::count)?.unwrap_or(1);
        capture.families.extend(families(event, &place)?.into_iter().filter(|_| hits > 0));
        capture.samples.push(Sample::new(frames(event, &place, base)?, hits));
        times.extend(
            Field::new(&place, "timestamp", event.timestamp.as_ref()).optional(|field| field.time(now))?,
        );
    }
    let trace = Trace::new(artifact, scope.environment.clone(), source, window(&raw, &times, now)?, &capture)
        .map_err(|error| Problem::invalid("events", format!("is {error}")))?;
    Ok(Report {
        scope,
        trace,
        producer: Field::new("", "producer", raw.producer.as_ref()).producer(client)?,
        replay_seed: Field::new("", "replay_seed", raw.replay_seed.as_ref()).optional(Field::label)?,
    })
}

fn window(raw: &RawTrace, event_times: &[Timestamp], now: Timestamp) -> Result<Range<Timestamp>, Problem> {
    let nested = raw.observation_window.as_ref();
    let field =
        |name, nested, flat| Field::new("observation_window", name, nested).or(Field::new("", name, flat));
    let start = field("start", nested.and_then(|window| window.start.as_ref()), raw.start.as_ref());
    let end = field("end", nested.and_then(|window| window.end.as_ref()), raw.end.as_ref());
    let time = |field: &Field<'_, String>, fallback: Option<&Timestamp>| {
        field.optional(|field| field.time(now))?.or(fallback.copied()).map_or_else(|| field.time(now), Ok)
    };
    let window = time(&start, event_times.iter().min())?..time(&end, event_times.iter().max())?;
    if window.end < window.start { Err(end.invalid("is before the start")) } else { Ok(window) }
}

fn family(field: &Field<'_, String>) -> Result<Family, Problem> {
    field.choice(&Family::ALL.iter().map(|&family| (family.name(), family)).collect::<Vec<_>>())
}

/// What the event says of its system call, or else what its private fields hint at.
fn families(event: &RawEvent, place: &str) -> Result<Vec<Family>, Problem> {
    let stated = Field::new(place, "syscall_family", event.syscall_family.as_ref()).optional(family)?;
    if let Some(family) = stated.or_else(|| privacy::family_of(event.syscall.as_ref()?)) {
        return Ok(vec![family]);
    }
    let hints = [
        event.socket_address.map(|_| Family::Network),
        event.path.map(|_| Family::Filesystem),
        // Beside a system call, a process name only says who made it.
        event.process_name.filter(|_| event.syscall.is_none()).map(|_| Family::Process),
    ];
    Ok(hints.into_iter().flatten().collect())
}

/// The running function and its callers, up to the first that has no name and no address.
fn frames(event: &RawEvent, place: &str, base: Option<u64>) -> Result<Vec<Frame>, Problem> {
    let base =
        Field::new(place, "loader_base", event.loader_base.as_ref()).optional(Field::address)?.or(base);
    let running = frame(place, event.symbol_id.as_deref(), event.address.as_ref(), base)?;
    let mut frames = Vec::new();
    for (index, raw) in event.stack.iter().flatten().enumerate() {
        let place = format!("{place}.stack[{index}]");
        let next = match raw {
            RawFrame::Bare(Scalar::Text(symbol)) => frame(&place, Some(symbol), None, base),
            RawFrame::Bare(address) => frame(&place, None, Some(address), base),
            RawFrame::Described { symbol_id, address, loader_base } => {
                let own = Field::new(&place, "loader_base", loader_base.as_ref()).optional(Field::address)?;
                frame(&place, symbol_id.as_deref(), address.as_ref(), own.or(base))
            }
        };
        let Some(next) = next? else { break };
        frames.push(next);
    }
    // Some tracers list only the callers.
    if let Some(running) = running.filter(|running| frames.first() != Some(running)) {
        frames.insert(0, running);
    }
    Ok(frames)
}

fn frame(
    place: &str,
    symbol: Option<&str>,
    address: Option<&Scalar>,
    base: Option<u64>,
) -> Result<Option<Frame>, Problem> {
    let name = symbol.map(privacy::without_path).filter(|name| !name.is_empty());
    let address = Field::new(place, "address", address).optional(Field::address)?;
    // Tracers print the address where they find no name, and that would give the load address away.
    let address = match (name, name.and_then(hex_number).or(address)) {
        (Some(name), _) if hex_number(name).is_none() => return Ok(Some(Frame::Symbol(name.to_owned()))),
        (_, Some(address)) => address,
        (_, None) => return Ok(None),
    };
    match base {
        Some(base) if base <= address => Ok(Some(Frame::Address { address, base })),
        Some(_) => Err(Problem::invalid(&join(place, "address"), "is below its loader_base")),
        None => Err(Problem::invalid(
            &join(place, "loader_base"),
            "is missing; an address needs it, and 0 says that the address is already an offset",
        )),
    }
}
