//! apk's versions: `1.2.3b_rc4_p5~0a1b-r6`, where all but the first number may be left out.

use super::{Number, take};

const BEFORE_RELEASE: [&str; 4] = ["alpha", "beta", "pre", "rc"];
const AFTER_RELEASE: [&str; 5] = ["cvs", "svn", "git", "hg", "p"];

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Version(Vec<Part>);

/// In the order that decides when two versions go on in different ways.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    BeforeRelease(usize),
    End,
    Revision(Number),
    Commit(String),
    SuffixNumber(Number),
    AfterRelease(usize),
    Letter(u8),
    /// Digits that begin with a zero compare as text, so that 1.02 is below 1.1.
    Fraction(String),
    Number(Number),
}

impl Version {
    pub(super) fn parse(mut text: &str) -> Option<Self> {
        let text = &mut text;
        let mut parts = vec![Part::Number(Number::new(digits(text)?))];
        while skip(text, ".") {
            let digits = digits(text)?;
            parts.push(match digits.starts_with('0') {
                true => Part::Fraction(digits.to_owned()),
                false => Part::Number(Number::new(digits)),
            });
        }
        match take(text, char::is_ascii_lowercase).as_bytes() {
            [] => {}
            [letter] => parts.push(Part::Letter(*letter)),
            _ => return None,
        }
        while skip(text, "_") {
            let word = take(text, char::is_ascii_lowercase);
            let among = |words: &[&str]| words.iter().position(|known| *known == word);
            let before = among(&BEFORE_RELEASE).map(Part::BeforeRelease);
            parts.push(before.or(among(&AFTER_RELEASE).map(Part::AfterRelease))?);
            parts.extend(digits(text).map(Number::new).map(Part::SuffixNumber));
        }
        if skip(text, "~") {
            let commit = Some(take(text, char::is_ascii_hexdigit)).filter(|commit| !commit.is_empty())?;
            parts.push(Part::Commit(commit.to_owned()));
        }
        if skip(text, "-r") {
            parts.push(Part::Revision(Number::new(digits(text)?)));
        }
        parts.push(Part::End);
        text.is_empty().then_some(Self(parts))
    }
}

fn digits<'a>(text: &mut &'a str) -> Option<&'a str> {
    Some(take(text, char::is_ascii_digit)).filter(|digits| !digits.is_empty())
}

fn skip(text: &mut &str, prefix: &str) -> bool {
    text.strip_prefix(prefix).map(|rest| *text = rest).is_some()
}
