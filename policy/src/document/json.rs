//! JSON within limits, with errors that give the path.

use serde::Deserialize;
use serde_json::value::RawValue;

use super::{DocumentError, MAX_DEPTH};

/// Bounds what a file of tiny values costs in memory. Real files spend 20 bytes or more on a value.
const MAX_VALUES: usize = 5_000_000;

/// A list that may be absent or, as Go writes an empty one, `null`.
pub(crate) type List<T> = Option<Vec<T>>;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Token<'a> {
    Key(&'a str),
    Text(&'a str),
    /// An opening bracket or a comma.
    NextValue,
}

/// Each token with its offset and depth. This never fails, so it also serves for broken files.
pub(crate) fn tokens(text: &str) -> impl Iterator<Item = (usize, usize, Token<'_>)> {
    let bytes = text.as_bytes();
    let (mut at, mut depth) = (0, 0_usize);
    std::iter::from_fn(move || {
        loop {
            let start = at;
            at += 1;
            match *bytes.get(start)? {
                b'}' | b']' => depth = depth.saturating_sub(1),
                b'{' | b'[' => {
                    depth += 1;
                    return Some((start, depth, Token::NextValue));
                }
                b',' => return Some((start, depth, Token::NextValue)),
                b'"' => {
                    while *bytes.get(at)? != b'"' {
                        at += if bytes[at] == b'\\' { 2 } else { 1 };
                    }
                    let inner = &text[start + 1..at];
                    at += 1;
                    let is_key = bytes[at..].trim_ascii_start().starts_with(b":");
                    return Some((start, depth, if is_key { Token::Key(inner) } else { Token::Text(inner) }));
                }
                _ => {}
            }
        }
    })
}

/// Reads a whole document.
pub(crate) fn read<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, DocumentError> {
    check_limits(text)?;
    let mut reader = serde_json::Deserializer::from_str(text);
    let value = serde_path_to_error::deserialize(&mut reader).map_err(|error| {
        let line = error.inner().line();
        let place = match error.path().to_string().trim_end_matches(['.', '?']) {
            "" => format!("line {line}"),
            path => format!("line {line}, {path}"),
        };
        DocumentError::at(place, cause(error.inner()))
    })?;
    reader.end().map_err(|error| DocumentError::at(format!("line {}", error.line()), cause(&error)))?;
    Ok(value)
}

/// Reads one item of a long list. Such lists stay unparsed at first, so that a limit on their
/// length takes effect before the memory is spent.
pub(crate) fn item<'a, T: Deserialize<'a>>(raw: &'a RawValue, place: &str) -> Result<T, DocumentError> {
    // Tracking the path costs an allocation for each key, so it waits until there is an error.
    serde_json::from_str(raw.get()).or_else(|_| {
        serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(raw.get())).map_err(
            |error| {
                let place = format!("{place}.{}", error.path());
                DocumentError::at(place.trim_end_matches('.'), cause(error.inner()))
            },
        )
    })
}

fn check_limits(text: &str) -> Result<(), DocumentError> {
    let values = tokens(text).filter(|(_, _, token)| matches!(token, Token::NextValue));
    for (count, (offset, depth, _)) in values.enumerate() {
        let cause = match () {
            () if depth > MAX_DEPTH => format!("nested more than {MAX_DEPTH} levels deep"),
            () if count >= MAX_VALUES => format!("the file has more than {MAX_VALUES} values"),
            () => continue,
        };
        return Err(DocumentError::at(format!("line {}", text[..offset].split('\n').count()), cause));
    }
    Ok(())
}

/// The message without its position, and without the names of our structs.
pub(crate) fn cause(error: &serde_json::Error) -> String {
    if error.is_eof() {
        return "the file ends in the middle of the JSON; was it cut short?".to_owned();
    }
    let message = error.to_string();
    let message = message.rsplit_once(" at line ").map_or(message.as_str(), |(cause, _)| cause);
    match message.rsplit_once("expected struct ") {
        Some((found, _)) => format!("{found}expected an object"),
        None => message.replace("expected a sequence", "expected a list"),
    }
}
