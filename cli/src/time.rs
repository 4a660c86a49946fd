//! Times and durations as people type and read them.

use std::time::{Duration, SystemTime};

use execproof_evidence::Timestamp;

const UNITS: [(&str, u64); 6] =
    [("w", 604_800_000), ("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];
/// Ten years: long enough for any use, and short enough to add to any clock.
const LONGEST: Duration = Duration::from_secs(3653 * 86_400);

pub fn now() -> Timestamp {
    SystemTime::now().into()
}

/// Reads `90s`, `1h30m` or `7d`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().map(Duration::from_secs).ok().or_else(|| with_units(text));
    duration
        .filter(|&duration| duration <= LONGEST)
        .ok_or("expected a duration up to ten years, such as 90s, 5m, 1h30m or 7d")
}

/// Reads an RFC 3339 time, a date (its midnight in UTC), or how long ago.
pub fn parse_since(text: &str) -> Result<Timestamp, &'static str> {
    let absolute = || text.parse().or_else(|_| format!("{text}T00:00:00Z").parse()).ok();
    with_units(text)
        .map(|ago| now().minus(ago))
        .or_else(absolute)
        .ok_or("expected a time with its zone (2026-02-19T12:00:00Z), a date (2026-02-19) or an age (2h)")
}

fn with_units(mut text: &str) -> Option<Duration> {
    let mut millis = 0_u64;
    loop {
        let (number, rest) = text.split_at(text.find(|character: char| !character.is_ascii_digit())?);
        let (unit, rest) =
            rest.split_at(rest.find(|character: char| character.is_ascii_digit()).unwrap_or(rest.len()));
        let (_, scale) = UNITS.iter().find(|(name, _)| *name == unit)?;
        millis = millis.checked_add(number.parse::<u64>().ok()?.checked_mul(*scale)?)?;
        if rest.is_empty() {
            return Some(Duration::from_millis(millis));
        }
        text = rest;
    }
}

/// "5m ago" or "in 2h". A time within a few seconds is "just now", since clocks differ.
pub fn relative(time: Timestamp, now: Timestamp) -> String {
    match (now.since(time), time.since(now)) {
        (past, future) if past.max(future) < Duration::from_secs(2) => "just now".to_owned(),
        (past, Duration::ZERO) => format!("{} ago", rough(past)),
        (_, future) => format!("in {}", rough(future)),
    }
}

/// A duration in its largest unit that gives at least two.
pub fn rough(duration: Duration) -> String {
    let millis = duration.as_millis();
    let unit = UNITS[1..].iter().find(|(_, scale)| millis >= 2 * u128::from(*scale));
    let (name, scale) = unit.copied().unwrap_or(("ms", 1));
    format!("{}{name}", millis / u128::from(scale))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_have_units_or_are_seconds() {
        for (text, millis) in
            [("90s", 90_000), ("1h30m", 5_400_000), ("250ms", 250), ("60", 60_000), ("1w", 604_800_000)]
        {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)));
        }
        for text in
            ["", "h", "-1h", "1.5h", "1h30", "1M", "2 h", "é", "99999999999999999w", "18446744073709551615"]
        {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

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
