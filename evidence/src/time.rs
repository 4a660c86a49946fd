//! Instants as evidence records them.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::ids::stored_as_text;
use crate::text::quoted;

/// The start of the last day of the year 9999 that every time zone can name.
const LATEST_MILLIS: i64 = 253_402_128_000_000;

/// An instant from 1970 to 9999, to the millisecond. It is written in UTC as
/// `2026-02-19T12:00:00.000Z`, and read from any RFC 3339 time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Timestamp(i64);

/// The text is not a time that a [`Timestamp`] can hold.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{} is not a time since 1970 in a form like 2026-02-19T12:00:00Z", quoted(.0))]
pub struct TimestampError(String);

impl Timestamp {
    /// The instant this many milliseconds after the Unix epoch, clamped to the type's range.
    pub fn from_unix_millis(millis: i64) -> Self {
        Self(millis.clamp(0, LATEST_MILLIS))
    }

    /// Milliseconds since the Unix epoch.
    pub fn unix_millis(self) -> i64 {
        self.0
    }

    /// This instant, `duration` later.
    #[must_use]
    pub fn plus(self, duration: Duration) -> Self {
        Self::from_unix_millis(self.0.saturating_add(millis(duration)))
    }

    /// This instant, `duration` earlier.
    #[must_use]
    pub fn minus(self, duration: Duration) -> Self {
        Self::from_unix_millis(self.0.saturating_sub(millis(duration)))
    }

    /// The time from `earlier` to this instant, or zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis((self.0 - earlier.0).max(0).unsigned_abs())
    }
}

fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self(0).plus(time.duration_since(UNIX_EPOCH).unwrap_or_default())
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        UNIX_EPOCH + time.since(Timestamp(0))
    }
}

impl FromStr for Timestamp {
    type Err = TimestampError;

    fn from_str(text: &str) -> Result<Self, TimestampError> {
        match text.parse::<jiff::Timestamp>().map(jiff::Timestamp::as_millisecond) {
            Ok(millis @ 0..=LATEST_MILLIS) => Ok(Self(millis)),
            _ => Err(TimestampError(text.to_owned())),
        }
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let instant = jiff::Timestamp::from_millisecond(self.0).map_err(|_| fmt::Error)?;
        formatter.pad(&format!("{instant:.3}"))
    }
}

stored_as_text!(Timestamp);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn offsets_and_fractions_are_read_and_utc_is_written() {
        for text in ["2026-02-19T12:00:00Z", "2026-02-19T13:30:00+01:30", "2026-02-19t12:00:00.0004z"] {
            assert_eq!(text.parse::<Timestamp>().unwrap().to_string(), "2026-02-19T12:00:00.000Z");
        }
        assert!("2026-02-19T12:00:00".parse::<Timestamp>().is_err());
        assert!("1969-12-31T00:00:00Z".parse::<Timestamp>().is_err());
    }

    #[test]
    fn every_value_survives_a_round_trip() {
        let mut random = fastrand::Rng::with_seed(1);
        let ends = [i64::MIN, i64::MAX];
        for millis in ends.into_iter().chain((0..1000).map(|_| random.i64(0..LATEST_MILLIS))) {
            let time = Timestamp::from_unix_millis(millis);
            assert_eq!(time.to_string().parse(), Ok(time));
        }
    }
}
