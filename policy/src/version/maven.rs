//! The order that Maven has had since 3.8.7.

use std::cmp::Ordering;

use super::{Number, compare_padded, take};

/// Any other qualifier comes after these, in the order of the alphabet.
const QUALIFIERS: [&str; 7] = ["alpha", "beta", "milestone", "rc", "snapshot", "", "sp"];
const RELEASE: usize = 5;

#[derive(Debug, Clone)]
pub(super) struct Version(Vec<Item>);

#[derive(Debug, Clone)]
enum Item {
    Qualifier(usize, String),
    /// All that follows a hyphen, or a change between digits and letters.
    Rest(Vec<Item>),
    Number(Number),
}

impl Version {
    pub(super) fn parse(text: &str) -> Option<Self> {
        // Maven orders any text, but a range, a property or a word such as `unknown` is no version.
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_+~".contains(&byte);
        if !text.bytes().all(allowed) || !text.bytes().any(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let text = text.to_ascii_lowercase();
        let (mut rest, mut outer, mut items) = (text.as_str(), Vec::new(), Vec::new());
        while !rest.is_empty() {
            let item = match take(&mut rest, |next| !next.is_ascii_digit() && !matches!(next, '.' | '-')) {
                "" => Item::Number(Number::new(take(&mut rest, char::is_ascii_digit))),
                word => {
                    // `1.rc1` and `1.rc` are `1-rc1` and `1-rc`.
                    if !items.is_empty() && !rest.starts_with(['.', '-']) {
                        outer.push(std::mem::take(&mut items));
                    }
                    qualifier(word, rest.starts_with(|next: char| next.is_ascii_digit()))
                }
            };
            items.push(item);
            if !rest.starts_with('.') {
                outer.push(std::mem::take(&mut items));
            }
            rest = rest.strip_prefix(['.', '-']).unwrap_or(rest);
        }
        outer.push(items);
        Some(Self(outer.into_iter().rev().fold(Vec::new(), |rest, mut items| {
            while items.last().is_some_and(|last| compare(Some(last), None).is_eq()) {
                items.pop();
            }
            items.extend((!rest.is_empty()).then_some(Item::Rest(rest)));
            items
        })))
    }

    pub(super) fn compare(&self, other: &Self) -> Ordering {
        compare_padded(&self.0, &other.0, compare)
    }
}

fn qualifier(word: &str, is_numbered: bool) -> Item {
    let word = match word {
        "a" if is_numbered => "alpha",
        "b" if is_numbered => "beta",
        "m" if is_numbered => "milestone",
        "cr" => "rc",
        "ga" | "final" | "release" => "",
        word => word,
    };
    let rank = QUALIFIERS.iter().position(|known| *known == word).unwrap_or(QUALIFIERS.len());
    Item::Qualifier(rank, word.to_owned())
}

fn compare(left: Option<&Item>, right: Option<&Item>) -> Ordering {
    use Item::{Number, Qualifier, Rest};
    match (left, right) {
        (None, None) => Ordering::Equal,
        (None, Some(_)) => compare(right, left).reverse(),
        (Some(Number(number)), None) => (!number.is_zero()).cmp(&false),
        (Some(Qualifier(rank, _)), None) => rank.cmp(&RELEASE),
        (Some(Rest(items)), None) => compare_padded(items, &[], compare),
        (Some(Number(left)), Some(Number(right))) => left.cmp(right),
        (Some(Qualifier(rank, word)), Some(Qualifier(other_rank, other))) => {
            (rank, word).cmp(&(other_rank, other))
        }
        (Some(Rest(left)), Some(Rest(right))) => compare_padded(left, right, compare),
        (Some(Number(_)), Some(_)) | (Some(Rest(_)), Some(Qualifier(..))) => Ordering::Greater,
        (Some(_), Some(_)) => Ordering::Less,
    }
}
