//! Event Tracing for Windows, apart from the calls into Windows. All of this runs on any host.
//!
//! A [`record::Record`] comes from a live session or from a recording (`etl`), and `decode` turns it into an event.
//! `observer` follows processes through those events and makes reports. `live` keeps a session healthy and feeds the
//! observer from it, and `recording` does the same from a file.

mod accounts;
mod captures;
pub(crate) mod decode;
mod etl;
#[cfg(any(windows, test))]
pub(crate) mod live;
pub(crate) mod marker;
mod modules;
mod observer;
#[cfg(any(windows, test))]
pub(crate) mod ownership;
mod paths;
mod processes;
pub(crate) mod record;
mod recording;
pub(crate) mod shelf;
#[cfg(test)]
#[cfg(target_os = "linux")]
mod tests;

pub use self::etl::{EtlError, Totals};
pub use self::marker::IMAGE_LOAD;
pub use self::recording::{Recording, Replayed, Seen};
