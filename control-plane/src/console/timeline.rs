//! Hits and gaps over time, for each function.

use std::collections::BTreeMap;

use execproof_evidence::{Digest, Timestamp};
use execproof_policy::words::counted;
use maud::{Markup, html};

use super::frame::{ago, attestation_link, number, text};
use crate::store::WindowRow;

const BARS: usize = 60;
/// Each bar stands for a second at least.
const LEAST_SPAN_MILLIS: i64 = 1000 * BARS as i64;
const HEIGHT: u64 = 40;
const MAX_FUNCTIONS: usize = 100;

#[derive(Debug)]
struct Series {
    /// Hits and gaps.
    bars: [(u64, u64); BARS],
    latest: (Timestamp, Digest),
}

/// What clients reported is never added to what agents saw.
fn series(windows: &[WindowRow], start: i64, end: i64) -> BTreeMap<(bool, &str), Series> {
    let mut all = BTreeMap::new();
    for window in windows {
        let new = || Series { bars: [(0, 0); BARS], latest: (window.end, window.id) };
        let series = all.entry((window.reported, window.function.as_str())).or_insert_with(new);
        let index = (window.end.unix_millis() - start) as usize * BARS / (end - start + 1) as usize;
        let (hits, gaps) = &mut series.bars[index];
        (*hits, *gaps) = (hits.saturating_add(window.hits), gaps.saturating_add(window.gaps));
        series.latest = series.latest.max((window.end, window.id));
    }
    all
}

pub(super) fn draw(windows: &[WindowRow]) -> Markup {
    let ends = windows.iter().map(|window| window.end.unix_millis());
    let end = ends.clone().max().unwrap_or(0);
    let start = ends.min().unwrap_or(0).min(end - LEAST_SPAN_MILLIS);
    let all = series(windows, start, end);
    html! {
        p.quiet {
            (counted(windows.len() as u64, "window")) ". "
            span.key.hits {} " hits, " span.key.gaps {} " events lost within a window."
        }
        @for ((reported, function), series) in all.iter().take(MAX_FUNCTIONS) { (row(function, *reported, series)) }
        div.axis { span { (ago(Timestamp::from_unix_millis(start))) } span { (ago(Timestamp::from_unix_millis(end))) } }
        @if all.len() > MAX_FUNCTIONS {
            p.quiet { "And " (all.len() - MAX_FUNCTIONS) " more functions, which " code { "execproof evidence list" } " shows." }
        }
    }
}

fn row(function: &str, reported: bool, Series { bars, latest }: &Series) -> Markup {
    let sum = |pick: fn(&(u64, u64)) -> u64| bars.iter().map(pick).fold(0, u64::saturating_add);
    let (hits, gaps, most) =
        (sum(|bar| bar.0), sum(|bar| bar.1), bars.iter().map(|bar| bar.0).max().unwrap_or(0));
    let words = |count, noun| format!("{} {noun}{}", number(count), if count == 1 { "" } else { "s" });
    html! {
        section.series {
            div.caption {
                h3 { (text(function)) @if reported { " " span.tag { "reported, not seen" } } }
                span {
                    (words(hits, "hit")) ", " span.warn[gaps > 0] { (words(gaps, "gap")) } " · latest " (attestation_link(latest.1))
                }
            }
            svg viewBox={ "0 0 " (10 * BARS) " " (HEIGHT + 8) } preserveAspectRatio="none" role="img"
                aria-label={ (words(hits, "hit")) " and " (words(gaps, "gap")) " over time" } {
                @for (index, &(hits, gaps)) in bars.iter().enumerate().filter(|(_, bar)| bar.0 > 0) {
                    @let height = (hits as f64 / most as f64 * HEIGHT as f64).max(2.0) as u64;
                    g {
                        title { (words(hits, "hit")) ", " (words(gaps, "gap")) }
                        rect.hits x=(10 * index) y=(HEIGHT - height) width="8" height=(height) {}
                        @if gaps > 0 { rect.gaps x=(10 * index) y=(HEIGHT + 2) width="8" height="6" {} }
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_window_is_in_one_bar_and_reports_stay_apart() {
        let window = |(millis, reported)| WindowRow {
            position: Default::default(),
            id: Digest::of(b""),
            function: "f".into(),
            end: Timestamp::from_unix_millis(millis),
            reported,
            hits: 5,
            gaps: 1,
        };
        let windows = [(0, false), (999, false), (60_000, false), (30_500, true)].map(window);
        let all = series(&windows, 0, 60_000);
        let filled = |reported| {
            Vec::from_iter(all[&(reported, "f")].bars.into_iter().enumerate().filter(|(_, bar)| bar.0 > 0))
        };
        assert_eq!([filled(false), filled(true)], [vec![(0, (10, 2)), (59, (5, 1))], vec![(30, (5, 1))]]);
    }
}
