//! From a document's bytes to its records, and from a record's flaws to a report with a place.

use execproof_evidence::text;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::seen::Seen;
use super::{Matcher, by_cpe, by_package};
use crate::advisory::split::{self, Piece};
use crate::advisory::{Flaw, nvd, osv};
use crate::document::json::{self, Token};
use crate::document::{self, DocumentError, MAX_DEPTH};
use crate::feed::{self, MAX_FEED_DOCUMENT_BYTES};

const MAX_RECORD_BYTES: usize = 32 << 20;
const MAX_RECORD_VALUES: usize = 1_000_000;
/// A record this small can do no harm: what we do not read of it is skipped without recursion.
const SMALL_RECORD_BYTES: usize = 256 << 10;

pub(super) fn read(matcher: &Matcher, name: &str, bytes: &[u8]) {
    let refuse = |cause: &dyn std::fmt::Display| matcher.add_unreadable(name, DocumentError::whole(cause));
    let unpacked = match bytes.starts_with(&[0x1f, 0x8b]).then(|| feed::gunzip(bytes)).transpose() {
        Ok(unpacked) => unpacked,
        Err(cause) => return refuse(&cause),
    };
    let bytes = unpacked.as_deref().unwrap_or(bytes);
    if bytes.len() > MAX_FEED_DOCUMENT_BYTES {
        return refuse(&format!("the file is larger than {} MiB", MAX_FEED_DOCUMENT_BYTES >> 20));
    }
    if bytes.starts_with(b"PK\x03\x04") {
        return refuse(&"a zip inside a zip is not read");
    }
    match text::decode(bytes) {
        Ok(text) if text.trim_start().is_empty() => refuse(&"the file is empty"),
        Ok(text) => Document::new(matcher, name, &text).read(),
        Err(error @ text::EncodingError::Utf8 { .. }) => {
            // One stray byte in a description must not hide the file's records.
            refuse(&error);
            let text = String::from_utf8_lossy(bytes);
            let text = text.trim_start_matches('\u{FEFF}');
            if text.trim_start().starts_with(['{', '[']) {
                Document::new(matcher, name, text).read();
            }
        }
        Err(error) => refuse(&error),
    }
}

struct Document<'a> {
    matcher: &'a Matcher,
    name: &'a str,
    text: &'a str,
    /// An offset and its line, so that no line is counted twice.
    counted: (usize, usize),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Form {
    Osv,
    Nvd,
    BareNvd,
}

impl<'a> Document<'a> {
    fn new(matcher: &'a Matcher, name: &'a str, text: &'a str) -> Self {
        Self { matcher, name, text, counted: (0, 1) }
    }

    fn read(mut self) {
        let whole = Piece { text: self.text, offset: 0, item: None };
        // Nearly every document is one sound OSV record, and is then passed over only once.
        if whole.text.len() <= SMALL_RECORD_BYTES && self.try_osv(whole) {
            return;
        }
        if let Some(cause) = self.misplaced() {
            return self.matcher.add_unreadable(self.name, DocumentError::whole(cause));
        }
        if self.is_other_json() {
            return self.matcher.skip(self.name);
        }
        if let Err((offset, cause)) = split::records(self.text, |piece| self.record(piece)) {
            let line = self.line(offset);
            self.matcher.add_unreadable(self.name, DocumentError::at(format!("line {line}"), cause));
        }
    }

    /// Files that somebody may well take for a feed.
    fn misplaced(&self) -> Option<&'static str> {
        let head = &self.text[..self.text.floor_char_boundary(4096)];
        let old_nvd = |key: &str| matches!(key, "CVE_Items" | "CVE_data_type");
        match document::claim(head) {
            Some(document::Claim::OpenVex) => Some("the file is a VEX document, not a feed"),
            Some(_) => Some("the file is an SBOM, not a feed"),
            None if split::keys(head).any(old_nvd) => Some("the NVD's 1.1 feeds are not read; use 2.0"),
            None if split::keys(head).any(|key| key == "cveMetadata") => {
                Some("cve.org's records are not read; use the NVD's 2.0 form")
            }
            None if split::keys(head).any(|key| key == "ghsa_id") => {
                Some("the form of GitHub's API is not read; use the advisory's OSV form")
            }
            None => None,
        }
    }

    /// Repositories of advisories also hold indexes and schemas.
    fn is_other_json(&self) -> bool {
        let mut is_other = self.text.len() <= MAX_RECORD_BYTES;
        let mut is_empty = true;
        let mut look = |piece: Piece| {
            is_empty = false;
            is_other = is_other
                && piece.item.is_none_or(|(list, _)| list.is_empty())
                && !split::keys(piece.text).any(|key| match key {
                    "affected" | "cve" | "configurations" | "lastModified" | "schema_version" => true,
                    "details" | "ghsa_id" | "published" | "summary" => true,
                    "id" => piece.item.is_none(),
                    _ => false,
                });
        };
        self.text.len() <= MAX_RECORD_BYTES
            && split::records(self.text, &mut look).is_ok()
            && (is_other && !is_empty)
            && serde_json::from_str::<IgnoredAny>(self.text).is_ok()
    }

    fn record(&mut self, piece: Piece<'a>) {
        if let Some(cause) = over_limit(piece.text) {
            return self.report(piece, 1, "", &cause);
        }
        if piece.item.is_some_and(|(list, _)| list == "vulnerabilities") {
            return self.read_as(Form::Nvd, piece);
        }
        if !self.try_osv(piece) {
            let form = split::keys(piece.text).find_map(|key| match key {
                "cve" => Some(Form::Nvd),
                "configurations" | "lastModified" => Some(Form::BareNvd),
                _ => None,
            });
            self.read_as(form.unwrap_or(Form::Osv), piece);
        }
    }

    fn try_osv(&mut self, piece: Piece<'a>) -> bool {
        let record = serde_json::from_str(piece.text).ok().filter(osv::Record::is_osv);
        let Some(record) = record else { return false };
        let mut flaws = Vec::new();
        let seen = by_package::judge(&self.matcher.inventory, &record, &mut flaws);
        self.keep(piece, "", seen, &flaws);
        true
    }

    fn read_as(&mut self, form: Form, piece: Piece<'a>) {
        let cve = match form {
            Form::Nvd => self.parse::<nvd::Wrapped>(piece).map(|wrapped| wrapped.cve),
            Form::BareNvd => self.parse(piece),
            Form::Osv => {
                if self.parse::<osv::Record>(piece).is_some() {
                    self.report(piece, 1, "", "the record has neither \"affected\" nor \"modified\"");
                }
                None
            }
        };
        if let Some(cve) = cve {
            let mut flaws = Vec::new();
            let seen = by_cpe::judge(&self.matcher.inventory, &cve, &mut flaws);
            self.keep(piece, if form == Form::Nvd { "cve." } else { "" }, seen, &flaws);
        }
    }

    fn parse<T: Deserialize<'a>>(&mut self, piece: Piece<'a>) -> Option<T> {
        // Tracking the path costs an allocation for each key, so it waits until there is an error.
        let error = match serde_json::from_str(piece.text) {
            Ok(value) => return Some(value),
            Err(error) => error,
        };
        let mut reader = serde_json::Deserializer::from_str(piece.text);
        let tracked = serde_path_to_error::deserialize::<_, T>(&mut reader).err();
        let path = tracked.map(|error| error.path().to_string()).unwrap_or_default();
        self.report(piece, error.line().max(1), &path, &json::cause(&error));
        None
    }

    fn keep(&mut self, piece: Piece, prefix: &str, seen: Option<Seen>, flaws: &[Flaw]) {
        if let Some(Flaw { path, cause }) = flaws.first() {
            let id = seen.as_ref().map(|seen| format!(", in {}", seen.id())).unwrap_or_default();
            let place = piece.path(&format!("{prefix}{path}"));
            self.matcher.add_unreadable(self.name, DocumentError::at(place, format!("{cause}{id}")));
        }
        seen.into_iter().for_each(|seen| self.matcher.keep(seen));
    }

    /// `line` is counted within the piece.
    fn report(&mut self, piece: Piece, line: usize, path: &str, cause: &str) {
        let line = self.line(piece.offset) + line - 1;
        let place = format!("line {line}, {}", piece.path(path));
        self.matcher.add_unreadable(self.name, DocumentError::at(place.trim_end_matches(", "), cause));
    }

    fn line(&mut self, offset: usize) -> usize {
        let (from, line) = if offset < self.counted.0 { (0, 1) } else { self.counted };
        self.counted =
            (offset, line + memchr::memchr_iter(b'\n', &self.text.as_bytes()[from..offset]).count());
        self.counted.1
    }
}

fn over_limit(record: &str) -> Option<String> {
    if record.len() <= SMALL_RECORD_BYTES {
        return None;
    }
    if record.len() > MAX_RECORD_BYTES {
        return Some(format!("the record is larger than {} MiB", MAX_RECORD_BYTES >> 20));
    }
    let values = json::tokens(record).filter(|(_, _, token)| matches!(token, Token::NextValue));
    values.enumerate().find_map(|(count, (_, depth, _))| match () {
        () if depth > MAX_DEPTH => Some(format!("the record nests more than {MAX_DEPTH} levels deep")),
        () if count >= MAX_RECORD_VALUES => {
            Some(format!("the record has more than {MAX_RECORD_VALUES} values"))
        }
        () => None,
    })
}
