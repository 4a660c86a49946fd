//! The verification rate over many windows.
//!
//! Averaging the windows' own rates would miss an attestation that was lost whole. So each sequence
//! is taken from its lowest number to its highest, and whatever is absent in between is a gap.

use std::collections::{BTreeMap, BTreeSet};

use crate::Timestamp;

/// One signed window. The windows of one producer and function share no number.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Span {
    pub producer: String,
    pub function: String,
    pub first_sequence: u64,
    pub last_sequence: u64,
    pub events: u64,
    pub hits: u64,
    pub end: Timestamp,
}

/// Windows of one artifact and environment, added in any order.
#[derive(Debug, Default)]
pub struct Lookback {
    ranges: BTreeMap<(String, String), (u64, u64)>,
    events: u64,
    hits: u64,
    windows: u64,
    last_end: Option<Timestamp>,
}

/// What at least one window adds up to.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Rate {
    /// `events` over `events + gaps`.
    pub verification_rate: f64,
    pub events: u64,
    /// Events missing inside windows and between them.
    pub gaps: u64,
    pub hits: u64,
    pub windows: u64,
    pub producers: u64,
    pub last_end: Timestamp,
}

impl Lookback {
    pub fn add(&mut self, span: Span) {
        let (first, last) = (span.first_sequence, span.last_sequence);
        let range = self.ranges.entry((span.producer, span.function)).or_insert((first, last));
        *range = (range.0.min(first), range.1.max(last));
        self.events = self.events.saturating_add(span.events);
        self.hits = self.hits.saturating_add(span.hits);
        self.windows += 1;
        self.last_end = self.last_end.max(Some(span.end));
    }

    /// `None` with no window: silence has no rate.
    pub fn rate(&self) -> Option<Rate> {
        let last_end = self.last_end?;
        let sizes = self.ranges.values().map(|(first, last)| last.saturating_sub(*first).saturating_add(1));
        let expected = sizes.fold(0, u64::saturating_add).max(self.events);
        let producers: BTreeSet<&String> = self.ranges.keys().map(|(producer, _)| producer).collect();
        Some(Rate {
            verification_rate: self.events as f64 / expected as f64,
            events: self.events,
            gaps: expected - self.events,
            hits: self.hits,
            windows: self.windows,
            producers: producers.len() as u64,
            last_end,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::beacon::MAX_COUNT;

    fn span(
        producer: &str,
        function: &str,
        (first_sequence, last_sequence): (u64, u64),
        events: u64,
    ) -> Span {
        let (producer, function, end) = (producer.into(), function.into(), Timestamp::from_unix_millis(0));
        Span { producer, function, first_sequence, last_sequence, events, hits: events, end }
    }

    fn rate(spans: impl IntoIterator<Item = Span>) -> Option<Rate> {
        let mut lookback = Lookback::default();
        spans.into_iter().for_each(|span| lookback.add(span));
        lookback.rate()
    }

    #[test]
    fn silence_has_no_rate_and_a_hole_between_whole_windows_lowers_it() {
        assert_eq!(rate([]), None);
        let holed = rate([span("p", "f", (1, 20), 20), span("p", "f", (24, 50), 27)]).unwrap();
        assert_eq!((holed.verification_rate, holed.gaps, holed.windows), (0.94, 3, 2));
    }

    #[test]
    fn however_events_are_cut_into_windows_the_gaps_are_the_numbers_that_are_missing() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut spans, mut arrived, mut missing) = (Vec::new(), 0, 0);
            for (producer, function) in [("a", "f"), ("a", "g"), ("b", "f")] {
                let base = random.u64(0..1000);
                let seen: Vec<u64> = (base..base + 100).filter(|_| random.u8(0..4) > 0).collect();
                arrived += seen.len() as u64;
                missing +=
                    (seen[0]..seen[seen.len() - 1]).filter(|number| !seen.contains(number)).count() as u64;
                for window in seen.chunks(random.usize(1..40)) {
                    spans.push(span(
                        producer,
                        function,
                        (window[0], window[window.len() - 1]),
                        window.len() as u64,
                    ));
                }
            }
            random.shuffle(&mut spans);
            let total = rate(spans).unwrap();
            assert_eq!((total.events, total.gaps, total.producers), (arrived, missing, 2), "seed {seed}");
            assert_eq!(total.verification_rate, arrived as f64 / (arrived + missing) as f64);
        }
    }

    #[test]
    fn the_widest_ranges_do_not_overflow() {
        let total =
            rate((0..3000).map(|producer| span(&producer.to_string(), "f", (0, MAX_COUNT), 1))).unwrap();
        assert!(total.events == 3000 && total.verification_rate > 0.0 && total.verification_rate < 1e-9);
    }
}
