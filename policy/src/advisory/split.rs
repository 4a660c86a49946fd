//! Finds the records of a document by its brackets alone, so that a broken record takes no other with it.

use serde::de::IgnoredAny;

/// The keys under which the NVD and osv.dev's API list records.
const LISTS: [&str; 2] = ["vulnerabilities", "vulns"];

/// The text of what should be one record.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Piece<'a> {
    pub text: &'a str,
    pub offset: usize,
    /// The key of its list, which is empty for a list that is the document, and its index there.
    pub item: Option<(&'static str, usize)>,
}

impl Piece<'_> {
    /// Its JSON path, with `inner` appended.
    pub(crate) fn path(&self, inner: &str) -> String {
        let outer = self.item.map(|(key, index)| format!("{key}[{index}]")).unwrap_or_default();
        format!("{outer}.{inner}").trim_matches(['.', '?']).to_owned()
    }
}

/// Visits each record of a list, a page, or values that follow one another. An error says at which
/// offset the document around the records is broken, and how.
pub(crate) fn records<'a>(text: &'a str, mut visit: impl FnMut(Piece<'a>)) -> Result<(), (usize, String)> {
    let mut fault = None;
    let mut read = |start: usize, end: usize| {
        let mut cursor = Cursor { text: &text[..end], at: start, fault: None };
        cursor.values(&mut visit);
        fault = fault.take().or(cursor.fault);
    };
    // Where each record has a line of its own, even one with an open quote ends there.
    if text.lines().nth(1).is_some() && text.lines().take(2).all(|line| line.starts_with("{\"")) {
        text.split_inclusive('\n').fold(0, |start, line| {
            read(start, start + line.len());
            start + line.len()
        });
    } else {
        read(0, text.len());
    }
    fault.map_or(Ok(()), Err)
}

struct Cursor<'a> {
    text: &'a str,
    at: usize,
    fault: Option<(usize, String)>,
}

impl<'a> Cursor<'a> {
    fn values(&mut self, visit: &mut impl FnMut(Piece<'a>)) {
        while let Some(first) = self.peek() {
            let offset = self.at;
            match first {
                b'[' => self.list("", visit),
                b'{' if self.page(visit) => {}
                b'{' => {
                    self.at = offset;
                    visit(Piece { text: self.value(), offset, item: None });
                }
                _ => {
                    self.fail("expected JSON: an OSV record, a list of them, or a page of NVD 2.0");
                    self.at = self.text[offset..].find("\n{").map_or(self.text.len(), |at| offset + at);
                }
            }
        }
    }

    /// Reads an object if it holds a list of records.
    fn page(&mut self, visit: &mut impl FnMut(Piece<'a>)) -> bool {
        let mut is_page = false;
        let mut broken = None;
        self.at += 1;
        while self.peek() == Some(b'"') {
            let key = self.value().trim_matches('"');
            if !self.skip(b':') {
                break;
            }
            match LISTS.into_iter().find(|list| *list == key).filter(|_| self.peek() == Some(b'[')) {
                Some(key) => {
                    is_page = true;
                    self.list(key, visit);
                }
                None => {
                    let (offset, value) = (self.at, self.value());
                    let is_sound = value.len() > 4096 || serde_json::from_str::<IgnoredAny>(value).is_ok();
                    broken = broken.or((!is_sound).then_some(offset));
                }
            }
            if !self.skip(b',') && self.peek() == Some(b'"') {
                broken = broken.or(Some(self.at));
            }
        }
        if is_page && !self.skip(b'}') {
            self.fail("expected `,` or `}`");
        }
        if let Some(offset) = broken.filter(|_| is_page) {
            self.fault.get_or_insert((offset, "this is not valid JSON".to_owned()));
        }
        is_page
    }

    fn list(&mut self, key: &'static str, visit: &mut impl FnMut(Piece<'a>)) {
        self.at += 1;
        for index in 0.. {
            if self.skip(b']') {
                return;
            }
            if self.peek().is_none() {
                return self.fail("");
            }
            let offset = self.at;
            visit(Piece { text: self.value(), offset, item: Some((key, index)) });
            if !self.skip(b',') && self.peek() != Some(b']') {
                self.fail("expected `,` or `]`");
            }
        }
    }

    /// Takes one value, or at least one character.
    fn value(&mut self) -> &'a str {
        self.peek();
        let (bytes, start, mut depth) = (self.text.as_bytes(), self.at, 0_usize);
        while let Some(&byte) = bytes.get(self.at) {
            if depth == 0 && self.at > start && b",]}{[\"".contains(&byte) {
                break;
            }
            self.at += 1;
            match byte {
                b'"' => self.finish_string(),
                b'{' | b'[' => depth += 1,
                b'}' | b']' => depth = depth.saturating_sub(1),
                _ => continue,
            }
            if depth == 0 {
                break;
            }
        }
        &self.text[start..self.at]
    }

    /// No string holds a line end, so one with no closing quote spoils only its line.
    fn finish_string(&mut self) {
        let bytes = self.text.as_bytes();
        while let Some(length) = memchr::memchr3(b'"', b'\\', b'\n', &bytes[self.at..]) {
            self.at += length + 1;
            if bytes[self.at - 1] != b'\\' {
                return;
            }
            self.at = bytes.len().min(self.at + 1);
        }
        self.at = bytes.len();
    }

    fn peek(&mut self) -> Option<u8> {
        let rest = self.text.as_bytes()[self.at..].trim_ascii_start();
        self.at = self.text.len() - rest.len();
        rest.first().copied()
    }

    fn skip(&mut self, byte: u8) -> bool {
        let is_next = self.peek() == Some(byte);
        self.at += usize::from(is_next);
        is_next
    }

    fn fail(&mut self, cause: &str) {
        let cause = match self.peek() {
            Some(_) => cause,
            None => "the file ends in the middle of the JSON; was it cut short?",
        };
        self.fault.get_or_insert_with(|| (self.at, cause.to_owned()));
    }
}

/// The keys of an object, as far as they can be found.
pub(crate) fn keys(text: &str) -> impl Iterator<Item = &str> {
    let mut cursor = Cursor { text, at: 0, fault: None };
    let is_object = cursor.skip(b'{');
    std::iter::from_fn(move || {
        let key = (is_object && cursor.peek()? == b'"').then(|| cursor.value().trim_matches('"'))?;
        if cursor.skip(b':') && cursor.peek().is_some() {
            cursor.value();
            cursor.skip(b',');
        }
        Some(key)
    })
}
