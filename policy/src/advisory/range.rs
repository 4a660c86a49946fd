//! Whether a version lies in an OSV range.

use execproof_evidence::text::quoted;
use serde::Deserialize;

use super::Text;
use crate::version::{Scheme, Version};

const MAX_EVENTS: usize = 10_000;

#[derive(Debug, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
pub(crate) struct Range<'a> {
    #[serde(rename = "type")]
    kind: Text<'a>,
    events: Vec<Event<'a>>,
}

#[derive(Debug, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
struct Event<'a> {
    introduced: Option<Text<'a>>,
    fixed: Option<Text<'a>>,
    last_affected: Option<Text<'a>>,
    limit: Option<Text<'a>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Kind {
    Introduced,
    Fixed,
    LastAffected,
    Limit,
}

#[derive(Debug)]
struct Bound<'a> {
    kind: Kind,
    text: &'a str,
    /// `None` is the `0` that comes before every version.
    version: Option<Version>,
}

#[derive(Debug)]
pub(crate) enum Position<'a> {
    Outside,
    Inside { fixed: Option<&'a str> },
}

impl Event<'_> {
    fn only(&self) -> Option<(Kind, &str)> {
        match (&self.introduced, &self.fixed, &self.last_affected, &self.limit) {
            (Some(text), None, None, None) => Some((Kind::Introduced, text.trim())),
            (None, Some(text), None, None) => Some((Kind::Fixed, text.trim())),
            (None, None, Some(text), None) => Some((Kind::LastAffected, text.trim())),
            (None, None, None, Some(text)) => Some((Kind::Limit, text.trim())),
            _ => None,
        }
    }
}

impl Range<'_> {
    pub(crate) fn is_of_commits(&self) -> bool {
        self.kind.eq_ignore_ascii_case("GIT")
    }

    pub(crate) fn is_semver(&self) -> bool {
        self.kind.eq_ignore_ascii_case("SEMVER")
    }

    /// Whether it holds every version, so that the package's own need not be known.
    pub(crate) fn is_endless(&self) -> bool {
        let is_start = |event: &Event| matches!(event.only(), Some((Kind::Introduced, "0" | "0.0.0-0")));
        !self.is_of_commits() && matches!(&self.events[..], [only] if is_start(only))
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        if !self.is_semver() && !self.is_of_commits() && !self.kind.eq_ignore_ascii_case("ECOSYSTEM") {
            Err(format!("its type {} is not SEMVER, ECOSYSTEM or GIT", quoted(&self.kind)))
        } else if self.events.len() > MAX_EVENTS {
            Err(format!("it has more than {MAX_EVENTS} events"))
        } else if let Some(at) = self.events.iter().position(|event| event.only().is_none()) {
            Err(format!("events[{at}] needs exactly one of introduced, fixed, last_affected and limit"))
        } else if self.events.iter().all(|event| event.introduced.is_none()) {
            Err("it has no \"introduced\" event".to_owned())
        } else {
            Ok(())
        }
    }

    pub(crate) fn position(&self, scheme: Scheme, version: &Version) -> Result<Position<'_>, String> {
        self.check()?;
        let (mut bounds, mut is_below_a_limit) = (Vec::new(), None);
        for (kind, text) in self.events.iter().filter_map(Event::only) {
            let bound = match (kind, text) {
                (Kind::Introduced, "0") => None,
                (Kind::Limit, _) if text.contains('*') => None,
                _ => Some(scheme.parse(text).ok_or_else(|| format!("{} is not a version", quoted(text)))?),
            };
            match kind {
                Kind::Limit => {
                    *is_below_a_limit.get_or_insert(false) |= bound.is_none_or(|limit| *version < limit);
                }
                _ => bounds.push(Bound { kind, text, version: bound }),
            }
        }
        if is_below_a_limit == Some(false) {
            return Ok(Position::Outside);
        }
        let intervals = as_listed(&bounds).map_or_else(|| in_order(&bounds), Ok)?;
        let around = |version: &Version| intervals.iter().find(|interval| holds(interval, version));
        let Some(mut interval) = around(version) else { return Ok(Position::Outside) };
        // A fix that lies in another interval is none.
        for _ in 0..intervals.len().min(64) {
            let fix = interval.1.filter(|end| end.kind == Kind::Fixed);
            match fix.and_then(|fix| around(fix.version.as_ref()?)) {
                Some(next) => interval = next,
                None => return Ok(Position::Inside { fixed: fix.map(|fix| fix.text) }),
            }
        }
        Ok(Position::Inside { fixed: None })
    }
}

type Interval<'b, 'a> = (&'b Bound<'a>, Option<&'b Bound<'a>>);

fn holds((start, end): &Interval, version: &Version) -> bool {
    start.version.as_ref().is_none_or(|start| start <= version)
        && end.is_none_or(|end| match end.kind {
            Kind::Fixed => Some(version) < end.version.as_ref(),
            _ => Some(version) <= end.version.as_ref(),
        })
}

/// Events that already make pairs are taken so. Sorting would cut short two intervals that overlap.
fn as_listed<'b, 'a>(bounds: &'b [Bound<'a>]) -> Option<Vec<Interval<'b, 'a>>> {
    let pair = |pair: &'b [Bound<'a>]| {
        let (start, end) = (&pair[0], pair.get(1));
        let closes = end.is_none_or(|end| end.kind != Kind::Introduced && start.version <= end.version);
        (start.kind == Kind::Introduced && closes).then_some((start, end))
    };
    bounds.chunks(2).map(pair).collect()
}

fn in_order<'b, 'a>(bounds: &'b [Bound<'a>]) -> Result<Vec<Interval<'b, 'a>>, String> {
    // At one version, a fix ends what came before, and `last_affected` includes what starts there.
    let rank = |bound: &Bound| (bound.kind != Kind::Fixed, bound.kind == Kind::LastAffected);
    let mut sorted: Vec<&Bound> = Vec::new();
    for bound in bounds {
        let at =
            sorted.partition_point(|other| (&other.version, rank(other)) <= (&bound.version, rank(bound)));
        sorted.insert(at, bound);
    }
    if let Some(first) = sorted.first().filter(|first| first.kind != Kind::Introduced) {
        return Err(format!("it ends at {}, before it begins", quoted(first.text)));
    }
    let mut intervals: Vec<Interval> = Vec::new();
    for bound in sorted {
        match (bound.kind, intervals.last_mut()) {
            (Kind::Introduced, Some((_, None))) => {}
            (Kind::Introduced, _) => intervals.push((bound, None)),
            (_, Some((_, end @ None))) => *end = Some(bound),
            _ => {}
        }
    }
    Ok(intervals)
}
