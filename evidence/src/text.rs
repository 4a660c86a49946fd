//! Text that people wrote: decoding it as they saved it, and showing it safely.

use std::borrow::Cow;

const MAX_QUOTED_CHARACTERS: usize = 200;

/// Why bytes are not text.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum EncodingError {
    /// A legacy code page, most likely. Guessing which would change the text silently.
    #[error("line {line} is not valid UTF-8; save the file as UTF-8")]
    Utf8 { line: usize },
    #[error("the file looks like {0} but is not valid; save it as UTF-8")]
    Wide(&'static str),
}

/// Decodes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.
///
/// Without a mark, zero bytes in the first character tell the encodings apart, since every format
/// that we read begins with an ASCII character.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, EncodingError> {
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [1..=0x7F, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?,
        [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=0x7F, ..] => utf32(bytes, u32::from_be_bytes)?,
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => {
            let text = str::from_utf8(bytes).map_err(|error| EncodingError::Utf8 {
                line: bytes[..error.valid_up_to()].split(|&byte| byte == b'\n').count(),
            })?;
            return Ok(Cow::Borrowed(text.trim_start_matches('\u{FEFF}')));
        }
    };
    Ok(Cow::Owned(text.trim_start_matches('\u{FEFF}').to_owned()))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, EncodingError> {
    let (units, rest) = bytes.as_chunks();
    let text: Option<String> = char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok).collect();
    text.filter(|_| rest.is_empty()).ok_or(EncodingError::Wide("UTF-16"))
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, EncodingError> {
    let (units, rest) = bytes.as_chunks();
    let text: Option<String> = units.iter().copied().map(unit).map(char::from_u32).collect();
    text.filter(|_| rest.is_empty()).ok_or(EncodingError::Wide("UTF-32"))
}

/// Escapes what could steer a terminal or forge a log line: control characters, and the marks that
/// reorder text.
pub fn printable(text: &str) -> Cow<'_, str> {
    fn steers(character: char) -> bool {
        character.is_control()
            || matches!(character, '\u{61C}' | '\u{200E}' | '\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
    }
    if !text.contains(steers) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for character in text.chars() {
        if steers(character) { escaped.extend(character.escape_default()) } else { escaped.push(character) }
    }
    Cow::Owned(escaped)
}

/// Cuts `text` to at most `limit` characters, ending in an ellipsis if anything was cut.
pub fn shortened(text: &str, limit: usize) -> Cow<'_, str> {
    if text.chars().nth(limit).is_none() {
        return Cow::Borrowed(text);
    }
    Cow::Owned(text.chars().take(limit.saturating_sub(1)).chain(['…']).collect())
}

/// A user's text as an error message cites it: short, printable and in quotes.
pub fn quoted(text: &str) -> String {
    format!("\"{}\"", printable(&shortened(text, MAX_QUOTED_CHARACTERS)))
}

/// Up to three of `candidates` that `wanted` may be a slip for, best first.
pub fn near_matches<S: AsRef<str>>(wanted: &str, candidates: impl IntoIterator<Item = S>) -> Vec<String> {
    let wanted = shortened(wanted, MAX_QUOTED_CHARACTERS).to_lowercase();
    let tolerance = (wanted.len() / 3).clamp(1, 4);
    let mut best: Vec<(usize, usize, String)> = Vec::new();
    for candidate in candidates {
        let candidate = candidate.as_ref();
        let folded = candidate.to_lowercase();
        let distance = (folded.len().abs_diff(wanted.len()) <= tolerance)
            .then(|| strsim::osa_distance(&wanted, &folded))
            .filter(|&distance| distance <= tolerance)
            .or_else(|| (wanted.len() >= 4 && folded.contains(&wanted)).then_some(tolerance + 1));
        if let Some(distance) = distance {
            best.push((distance, candidate.len(), candidate.to_owned()));
            best.sort();
            best.dedup();
            best.truncate(3);
        }
    }
    best.into_iter().map(|(_, _, name)| name).collect()
}

/// The end of an error message, such as `; did you mean "a" or "b"?`, or nothing.
pub fn did_you_mean(matches: &[String]) -> String {
    let names: Vec<String> = matches.iter().map(|name| quoted(name)).collect();
    match names.split_last() {
        None => String::new(),
        Some((only, [])) => format!("; did you mean {only}?"),
        Some((last, others)) => format!("; did you mean {} or {last}?", others.join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_encoding_reads_the_same_with_or_without_a_mark() {
        let clean = "{\"név\": \"🦀\"}";
        for text in [clean.to_owned(), format!("\u{FEFF}{clean}")] {
            let forms: [Vec<u8>; 5] = [
                text.bytes().collect(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
                text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
            ];
            for bytes in forms {
                assert_eq!(decode(&bytes).unwrap(), clean);
            }
        }
    }

    #[test]
    fn a_code_page_or_a_cut_file_is_refused() {
        assert_eq!(decode(b"a\nb\ncaf\xE9"), Err(EncodingError::Utf8 { line: 3 }));
        assert_eq!(decode(b"\xFF\xFEa\0b"), Err(EncodingError::Wide("UTF-16")));
    }

    #[test]
    fn terminal_escapes_and_reordering_marks_stay_text() {
        assert_eq!(printable("a\u{1b}[2J\n\u{202E}é"), "a\\u{1b}[2J\\n\\u{202e}é");
        assert_eq!(shortened("ééééé", 4), "ééé…");
        assert_eq!(shortened("éééé", 4), "éééé");
    }

    #[test]
    fn slips_find_their_word_and_strangers_find_none() {
        let names = ["main", "healthCheck", "healthCheckAll", "wealth"];
        assert_eq!(did_you_mean(&near_matches("helthCheck", names)), "; did you mean \"healthCheck\"?");
        assert_eq!(near_matches("HEALTHCHECK", names), ["healthCheck", "healthCheckAll"]);
        assert_eq!(did_you_mean(&near_matches("zebra", names)), "");
    }
}
