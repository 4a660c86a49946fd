//! Taking a stream of numbered events out of a batcher and putting it into another, for a caller
//! that keeps its state in a database.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{Batcher, Lane, Moment, Open};
use crate::beacon::window::Stream;

/// An open window of events that their sender numbered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SavedWindow {
    pub start: Moment,
    pub first_sequence: u64,
    pub last_sequence: u64,
    pub events: u64,
}

impl Batcher {
    /// The stream's open window, if it holds an event.
    pub fn saved(&self, stream: &Stream) -> Option<SavedWindow> {
        let open = self.lanes.get(stream)?.open.as_ref()?;
        let (first_sequence, last_sequence) = open.sequences?;
        Some(SavedWindow { start: open.start, first_sequence, last_sequence, events: open.events })
    }

    /// Takes a stream up where it was left. `closed_through` is where its last closed window ended.
    /// Of the numbers in the open window, `taken` needs only those that will be offered again.
    pub fn restore(
        &mut self,
        stream: &Stream,
        closed_through: Option<u64>,
        open: Option<SavedWindow>,
        taken: BTreeSet<u64>,
    ) {
        let open = open.map(|saved| Open {
            start: saved.start,
            sequences: Some((saved.first_sequence, saved.last_sequence)),
            numbered: taken,
            events: saved.events,
            hits: saved.events,
            off: Duration::ZERO,
            exact: true,
            changed: false,
        });
        self.lanes.insert(stream.clone(), Lane { open, closed_through, ..Lane::default() });
    }

    /// Notes a nonce that is still within its TTL.
    pub fn restore_nonce(&mut self, stream: &Stream, nonce: &[u8], now: Moment) {
        self.nonces.admit(stream, nonce, now.steady, self.settings.nonce_ttl);
    }
}
