//! Times and durations as people type and read them.

use std::time::SystemTime;

use execproof_evidence::Timestamp;
use execproof_policy::duration::with_units;
pub use execproof_policy::duration::{parse_duration, rough};
pub use execproof_policy::words::relative;

/// `--since` and `--until`, for a list whose rows each have one time.
#[derive(Debug, Clone, Copy, clap::Args)]
pub struct Period {
    /// Only from then on: an RFC 3339 time, a date in UTC, or an age such as 2h
    #[arg(long, value_name = "TIME", value_parser = parse_since)]
    pub since: Option<Timestamp>,
    /// Only before then
    #[arg(long, value_name = "TIME", value_parser = parse_since)]
    pub until: Option<Timestamp>,
}

impl Period {
    pub fn holds(self, time: Timestamp) -> bool {
        self.since.is_none_or(|since| since <= time) && self.until.is_none_or(|until| time < until)
    }

    /// What to say of an empty list. `otherwise` may claim that there is nothing at all.
    pub fn if_empty(self, otherwise: &str) -> &str {
        if self.since.or(self.until).is_some() {
            "Nothing matches in that time; widen --since or --until."
        } else {
            otherwise
        }
    }
}

/// For a table whose times are quoted, or given to `--at`: the very time, and how long ago that was.
pub fn with_age(time: Timestamp) -> String {
    format!("{time} ({})", relative(time, now()))
}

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

#[cfg(test)]
mod tests {
    use std::time::Duration;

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
}
