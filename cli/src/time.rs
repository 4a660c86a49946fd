//! Times and durations as people type and read them.

use std::time::{Duration, SystemTime};

use execproof_evidence::Timestamp;
use execproof_policy::duration::with_units;
pub use execproof_policy::duration::{parse_duration, rough};

pub fn now() -> Timestamp {
    SystemTime::now().into()
}

/// Reads an RFC 3339 time, a date (its midnight in UTC), or how long ago.
pub fn parse_since(text: &str) -> Result<Timestamp, &'static str> {
    let absolute = || text.parse().or_else(|_| format!("{text}T00:00:00Z").parse()).ok();
    with_units(text)
        .map(|ago| now().minus(ago))
        .or_else(absolute)
        .ok_or("expected a time with its zone (2026-02-19T12:00:00Z), a date (2026-02-19) or an age (2h)")
}

/// "5m ago" or "in 2h". A time within a few seconds is "just now", since clocks differ.
pub fn relative(time: Timestamp, now: Timestamp) -> String {
    match (now.since(time), time.since(now)) {
        (past, future) if past.max(future) < Duration::from_secs(2) => "just now".to_owned(),
        (past, Duration::ZERO) => format!("{} ago", rough(past)),
        (_, future) => format!("in {}", rough(future)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn since_is_a_time_a_date_or_an_age_but_never_a_guess() {
        assert_eq!(parse_since("2026-02-19").unwrap().to_string(), "2026-02-19T00:00:00.000Z");
        assert_eq!(parse_since("2026-02-19T13:00:00+01:00").unwrap().to_string(), "2026-02-19T12:00:00.000Z");
        let (before, parsed, after) = (now(), parse_since("2h").unwrap(), now());
        assert!((before..=after).contains(&parsed.plus(Duration::from_secs(7200))));
        for text in ["2026", "2026-02-30", "2026-02-19T12:00:00", "yesterday"] {
            assert!(parse_since(text).is_err(), "{text}");
        }
    }

    #[test]
    fn relative_times_go_both_ways() {
        let now = Timestamp::from_unix_millis(1_000_000_000);
        let shown = [-300_000_000, -90_000, 500, 7_200_000]
            .map(|offset| relative(Timestamp::from_unix_millis(now.unix_millis() + offset), now));
        assert_eq!(shown, ["3d ago", "90s ago", "just now", "in 2h"]);
    }
}
