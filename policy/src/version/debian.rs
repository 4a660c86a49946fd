//! Debian Policy, section 5.6.12. The kept crate for this brings a regex engine and a calendar with it.

use std::cmp::Ordering;

use super::{Number, compare_padded, take};

#[derive(Debug, Clone)]
pub(super) struct Version {
    epoch: Number,
    upstream: String,
    revision: String,
}

impl Version {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (epoch, rest) = text.split_once(':').unwrap_or(("0", text));
        let (upstream, revision) = rest.rsplit_once('-').unwrap_or((rest, "0"));
        let is_valid = (!epoch.is_empty() && epoch.bytes().all(|byte| byte.is_ascii_digit()))
            && upstream.starts_with(|first: char| first.is_ascii_digit())
            && !revision.is_empty()
            && rest.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".+-~:".contains(&byte));
        is_valid.then(|| Self {
            epoch: Number::new(epoch),
            upstream: upstream.to_owned(),
            revision: revision.to_owned(),
        })
    }

    pub(super) fn compare(&self, other: &Self) -> Ordering {
        (self.epoch.cmp(&other.epoch))
            .then_with(|| compare_part(&self.upstream, &other.upstream))
            .then_with(|| compare_part(&self.revision, &other.revision))
    }
}

fn compare_part(mut left: &str, mut right: &str) -> Ordering {
    while !left.is_empty() || !right.is_empty() {
        let ((left_text, left_digits), (right_text, right_digits)) = (step(&mut left), step(&mut right));
        let order = compare_padded(left_text, right_text, |left, right| weight(left).cmp(&weight(right)))
            .then_with(|| (left_digits.len(), left_digits).cmp(&(right_digits.len(), right_digits)));
        if order.is_ne() {
            return order;
        }
    }
    Ordering::Equal
}

/// What comes before the next number, and that number without leading zeros.
fn step<'a>(text: &mut &'a str) -> (&'a [u8], &'a str) {
    let before = take(text, |character| !character.is_ascii_digit());
    (before.as_bytes(), take(text, char::is_ascii_digit).trim_start_matches('0'))
}

fn weight(byte: Option<&u8>) -> (u8, u8) {
    match byte {
        Some(b'~') => (0, 0),
        None => (1, 0),
        Some(&letter) if letter.is_ascii_alphabetic() => (2, letter),
        Some(&other) => (3, other),
    }
}
