//! Advisories in OSV and NVD form.
//!
//! A record borrows from its document and skips its prose, since nearly all are read only to find that
//! they are sound and name none of our packages.

pub(crate) mod cpe;
pub(crate) mod ecosystem;
pub(crate) mod nvd;
pub(crate) mod osv;
pub(crate) mod range;
pub(crate) mod specifics;
pub(crate) mod split;

use std::borrow::Cow;
use std::ops::Deref;

use execproof_evidence::text::quoted;
use serde::{Deserialize, Serialize};

const MAX_ID_BYTES: usize = 128;

/// A vulnerable function, as its advisory names it. [`crate::suggest::spellings`] gives its beacons.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(tag = "language", rename_all = "snake_case")]
pub enum Symbol {
    /// `name` is `Function` or `Type.Method`, in the package with the import path `package`.
    Go { package: String, name: String },
    /// Such as `smallvec::SmallVec::insert_many`.
    Rust { path: String },
}

impl std::fmt::Display for Symbol {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Go { package, name } => write!(formatter, "{package}.{name}"),
            Self::Rust { path } => formatter.write_str(path),
        }
    }
}

/// A string that is copied only if it holds escapes. serde borrows no `Cow` inside a list or an option.
#[derive(Debug, Deserialize)]
#[serde(transparent)]
pub(crate) struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

impl Deref for Text<'_> {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

/// What is wrong with a part of a record, whose other parts can still be used.
#[derive(Debug)]
pub(crate) struct Flaw {
    pub path: String,
    pub cause: String,
}

impl Flaw {
    pub(crate) fn new(path: impl Into<String>, cause: impl ToString) -> Self {
        Self { path: path.into(), cause: cause.to_string() }
    }
}

/// The items of a list that may be absent or `null`.
pub(crate) fn items<T>(list: &Option<Vec<T>>) -> &[T] {
    list.as_deref().unwrap_or_default()
}

/// An advisory's id, with a CVE's or a GHSA's in its usual case.
pub(crate) fn id(text: &str) -> Result<Cow<'_, str>, String> {
    let text = text.trim();
    if text.is_empty() || text.len() > MAX_ID_BYTES || !text.bytes().all(|byte| (b' '..=b'~').contains(&byte))
    {
        return Err(format!("{} is not an id: expected 1 to {MAX_ID_BYTES} ASCII characters", quoted(text)));
    }
    Ok(match text.split_once('-') {
        Some((prefix, rest)) if prefix != "CVE" && prefix.eq_ignore_ascii_case("CVE") => {
            format!("CVE-{rest}").into()
        }
        Some((prefix, rest)) if prefix.eq_ignore_ascii_case("GHSA") => {
            format!("GHSA-{}", rest.to_ascii_lowercase()).into()
        }
        _ => text.into(),
    })
}
