//! Which advisories affect which packages.
//!
//! A [`Matcher`] is shown one document at a time, from any number of threads, and keeps in full
//! only the advisories that match. Its result depends on the set of documents, never on their order.

mod by_cpe;
mod by_package;
mod document;
mod inventory;
mod merge;
mod outcome;
mod seen;

use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard, PoisonError};

use execproof_evidence::text::{printable, shortened};

use self::inventory::Inventory;
pub use self::outcome::{
    BadAdvisory, Basis, Counts, MAX_BAD_ADVISORIES, Match, Matches, Reason, Uncovered, Unjudged,
};
use self::seen::Seen;
use crate::DocumentError;
use crate::sbom::Component;

/// This bounds memory, at about 200 bytes for a record that matches nothing.
pub const MAX_ADVISORIES: u64 = 5_000_000;

#[derive(Debug)]
pub struct Matcher {
    inventory: Inventory,
    tally: Mutex<Tally>,
}

#[derive(Debug, Default)]
struct Tally {
    records: Vec<Seen>,
    bad: BTreeSet<BadAdvisory>,
    skipped: BTreeSet<String>,
    counts: Counts,
}

impl Matcher {
    pub fn new<'a>(components: impl IntoIterator<Item = &'a Component>) -> Self {
        Self { inventory: Inventory::new(components), tally: Mutex::default() }
    }

    /// Takes one document: an OSV record, a list of them, or a page of NVD 2.0, plain or gzipped.
    /// `name` is only for reports. Zips and folders are taken apart by [`crate::feed::read`].
    pub fn add(&self, name: &str, bytes: &[u8]) {
        document::read(self, name, bytes);
    }

    /// Records a document that [`crate::feed::read`] could not hand over.
    pub fn add_unreadable(&self, name: &str, error: DocumentError) {
        let bad = BadAdvisory { file: file_name(name), place: error.place, cause: error.cause };
        let mut tally = self.tally();
        tally.counts.bad += 1;
        keep_first(&mut tally.bad, bad);
    }

    /// How many records have been read so far, for showing progress.
    pub fn advisories(&self) -> u64 {
        self.tally().counts.advisories
    }

    pub fn finish(self) -> Matches {
        let Tally { records, mut bad, skipped, mut counts } =
            self.tally.into_inner().unwrap_or_else(PoisonError::into_inner);
        counts.packages = self.inventory.packages.len() as u64;
        // Which records came first depends on their order, so none of them is used.
        let records = if counts.advisories > MAX_ADVISORIES {
            let cause = format!("there are more than {MAX_ADVISORIES} advisories, so none was matched");
            keep_first(&mut bad, BadAdvisory { file: "(all feeds)".to_owned(), place: None, cause });
            counts.bad += 1;
            Vec::new()
        } else {
            records
        };
        let (matches, unjudged) = merge::merge(&self.inventory, records);
        Matches {
            matches,
            unjudged,
            uncovered: self.inventory.uncovered(),
            bad: bad.into_iter().collect(),
            skipped: skipped.into_iter().collect(),
            counts,
        }
    }

    fn keep(&self, record: Seen) {
        let mut tally = self.tally();
        tally.counts.advisories += 1;
        tally.counts.withdrawn += u64::from(record.is_withdrawn);
        tally.counts.unattached += u64::from(!record.is_withdrawn && !record.is_attached);
        if tally.counts.advisories <= MAX_ADVISORIES {
            tally.records.push(record);
        }
    }

    fn skip(&self, name: &str) {
        keep_first(&mut self.tally().skipped, file_name(name));
    }

    fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn file_name(name: &str) -> String {
    printable(&shortened(name, 1000)).into_owned()
}

/// Keeps the items that sort first, which are the same whichever arrive first.
fn keep_first<T: Ord>(items: &mut BTreeSet<T>, item: T) {
    items.insert(item);
    if items.len() > MAX_BAD_ADVISORIES {
        items.pop_last();
    }
}
