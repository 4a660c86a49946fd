//! Versions as vendors write them: 4.2 is 4.2.0, 1.0rc1 is below 1.0, and 1.1.1k and 7.4p1 are above
//! 1.1.1 and 7.4.

use std::cmp::Ordering;

use super::{Number, compare_padded, take};

const BEFORE_RELEASE: [&str; 8] = ["dev", "snapshot", "alpha", "beta", "milestone", "pre", "preview", "rc"];

#[derive(Debug, Clone)]
pub(super) struct Version(Vec<Part>);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    BeforeRelease(usize),
    End,
    Word(String),
    Number(Number),
}

impl Version {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let text = text.to_ascii_lowercase();
        let mut rest = text.strip_prefix('v').unwrap_or(&text).split('+').next()?;
        if !rest.starts_with(|first: char| first.is_ascii_digit()) || rest.contains(['*', '?', ',', '|']) {
            return None;
        }
        let mut parts = Vec::new();
        while !rest.is_empty() {
            let word = take(&mut rest, char::is_ascii_alphabetic);
            if word.is_empty() {
                parts.push(Part::Number(Number::new(take(&mut rest, char::is_ascii_digit))));
            } else {
                drop_zeros(&mut parts);
                let is_numbered = rest.starts_with(|next: char| next.is_ascii_digit());
                let word = match word {
                    "a" if is_numbered => "alpha",
                    "b" if is_numbered => "beta",
                    "m" if is_numbered => "milestone",
                    word => word,
                };
                match BEFORE_RELEASE.iter().position(|known| *known == word) {
                    Some(rank) => parts.push(Part::BeforeRelease(rank)),
                    None if matches!(word, "final" | "ga" | "release") => {}
                    None => parts.push(Part::Word(word.to_owned())),
                }
            }
            take(&mut rest, |next| !next.is_ascii_alphanumeric());
        }
        drop_zeros(&mut parts);
        Some(Self(parts))
    }

    pub(super) fn compare(&self, other: &Self) -> Ordering {
        compare_padded(&self.0, &other.0, |left, right| {
            left.unwrap_or(&Part::End).cmp(right.unwrap_or(&Part::End))
        })
    }
}

fn drop_zeros(parts: &mut Vec<Part>) {
    while matches!(parts.last(), Some(Part::Number(number)) if number.is_zero()) {
        parts.pop();
    }
}
