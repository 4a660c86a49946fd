//! Durations as people type and read them.

use std::time::Duration;

const UNITS: [(&str, u64); 6] =
    [("w", 604_800_000), ("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];
/// Ten years: long enough for any use, and short enough to add to any clock.
const LONGEST: Duration = Duration::from_secs(3653 * 86_400);

/// Reads `90s`, `1h30m` or `7d`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().map(Duration::from_secs).ok().or_else(|| with_units(text));
    duration
        .filter(|&duration| duration <= LONGEST)
        .ok_or("expected a duration up to ten years, such as 90s, 5m, 1h30m or 7d")
}

/// Like [`parse_duration`], with no bare number and no limit.
pub fn with_units(mut text: &str) -> Option<Duration> {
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

/// A duration in its largest unit that gives at least two.
pub fn rough(duration: Duration) -> String {
    let millis = duration.as_millis();
    let unit = UNITS[1..].iter().find(|(_, scale)| millis >= 2 * u128::from(*scale));
    let (name, scale) = unit.copied().unwrap_or(("ms", 1));
    format!("{}{name}", millis / u128::from(scale))
}

/// A duration in full, as [`parse_duration`] reads it: `1h30m`.
pub fn exact(duration: Duration) -> String {
    let (mut millis, mut text) = (duration.as_millis(), String::new());
    for (name, scale) in UNITS[1..].iter().map(|(name, scale)| (name, u128::from(*scale))) {
        if millis >= scale {
            text += &format!("{}{name}", millis / scale);
            millis %= scale;
        }
    }
    if text.is_empty() { "0s".to_owned() } else { text }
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
            assert_eq!(parse_duration(&exact(Duration::from_millis(millis))), parse_duration(text));
        }
        for text in
            ["", "h", "-1h", "1.5h", "1h30", "1M", "2 h", "é", "99999999999999999w", "18446744073709551615"]
        {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
