//! Package URLs, in one normal form: the same package is equal whichever tool named it.
//!
//! The parser is our own because identity needs rules that the specification lacks, and because real
//! files break the ones it has: they leave `+`, `:` and npm's `@` unescaped, and use unlisted types.

mod distro;
mod normal;

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use execproof_evidence::text::quoted;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

pub use self::distro::Distro;

const MAX_BYTES: usize = 4096;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_').remove(b'~').remove(b':');
const ESCAPED_IN_PATH: &AsciiSet = &ESCAPED.remove(b'/');

/// A package's identity. Parsing normalises, so `==`, `Hash` and `to_string` all agree on it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Purl {
    kind: String,
    /// The namespace and the name, joined by `/`.
    path: String,
    version: Option<String>,
    qualifiers: BTreeMap<String, String>,
    subpath: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{} is not a package URL: {cause}", quoted(.text))]
pub struct PurlError {
    text: String,
    cause: &'static str,
}

impl Purl {
    /// The purl's type, such as `deb` or `golang`.
    pub fn kind(&self) -> &str {
        &self.kind
    }

    pub fn namespace(&self) -> Option<&str> {
        self.path.rsplit_once('/').map(|(namespace, _)| namespace)
    }

    pub fn name(&self) -> &str {
        self.path.rsplit_once('/').map_or(&self.path, |(_, name)| name)
    }

    /// The name that the ecosystem and its advisories use: `openssl`, `org.slf4j:slf4j-api`,
    /// `@babel/core`, `golang.org/x/sys`. A Go path is in lower case, so compare it without case.
    pub fn package_name(&self) -> String {
        match self.kind() {
            _ if self.is_distro_package() => self.name().to_owned(),
            "maven" => self.path.replace('/', ":"),
            _ => self.path.clone(),
        }
    }

    /// The whole version. That of a deb or an rpm begins with its epoch, unless that is zero.
    pub fn version(&self) -> Option<&str> {
        self.version.as_deref()
    }

    pub fn qualifier(&self, key: &str) -> Option<&str> {
        self.qualifiers.get(key).map(String::as_str)
    }

    pub fn subpath(&self) -> Option<&str> {
        self.subpath.as_deref()
    }

    pub fn is_distro_package(&self) -> bool {
        matches!(self.kind(), "apk" | "deb" | "rpm")
    }

    /// The distribution of an apk, deb or rpm, with its release if the purl gives one.
    pub fn distro(&self) -> Option<Distro> {
        Distro::of_purl(self.namespace(), self.qualifier("distro")).filter(|_| self.is_distro_package())
    }

    /// Whether `package` is among those that this purl names, as in a VEX statement: a version,
    /// qualifier or subpath that is left out stands for any.
    pub fn covers(&self, package: &Self) -> bool {
        (self.kind == package.kind && self.path == package.path)
            && (self.version.is_none() || self.version == package.version)
            && (self.subpath.is_none() || self.subpath == package.subpath)
            && self.qualifiers.iter().all(|(key, value)| package.qualifiers.get(key) == Some(value))
    }

    /// Splits a purl and no more. An SBOM's reader needs qualifiers that the normal form drops.
    pub(crate) fn as_written(text: &str) -> Result<Self, PurlError> {
        Self::split(text.trim()).map_err(|cause| PurlError { text: text.to_owned(), cause })
    }

    fn split(text: &str) -> Result<Self, &'static str> {
        if text.len() > MAX_BYTES {
            return Err("it is longer than 4096 bytes");
        }
        let scheme = text.split_once(':').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("pkg"));
        let (_, rest) = scheme.ok_or("it does not begin with \"pkg:\"")?;
        let (rest, subpath) = rest.split_once('#').unwrap_or((rest, ""));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (kind, rest) = rest.trim_start_matches('/').split_once('/').ok_or("it has no name")?;
        if !is_word(kind) {
            return Err("its type is not a word such as \"npm\"");
        }
        let (path, version) = match rest.rsplit_once('@') {
            // The `@` of an npm scope, left unescaped.
            Some(("", scoped)) if scoped.contains('/') => (rest, ""),
            parts => parts.unwrap_or((rest, "")),
        };
        let mut qualifiers = BTreeMap::new();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
            if !is_word(key) {
                return Err("a qualifier's key is not a word such as \"arch\"");
            }
            if let Some(value) = unescaped(value)?
                && qualifiers.insert(key.to_ascii_lowercase(), value.clone()).is_some_and(|old| old != value)
            {
                return Err("a qualifier has two values");
            }
        }
        Ok(Self {
            kind: kind.to_ascii_lowercase(),
            path: segments(path)?.ok_or("it has no name")?,
            version: unescaped(version)?,
            qualifiers,
            subpath: segments(subpath)?,
        })
    }
}

fn is_word(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphabetic())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".+-_".contains(&byte))
}

fn unescaped(text: &str) -> Result<Option<String>, &'static str> {
    let text = percent_decode_str(text).decode_utf8().map_err(|_| "an escape in it is not UTF-8")?;
    Ok((!text.is_empty()).then(|| text.into_owned()))
}

/// Unescapes before it splits, because some tools escape the slashes of a namespace.
fn segments(path: &str) -> Result<Option<String>, &'static str> {
    let path = unescaped(path)?.unwrap_or_default();
    let segments: Vec<&str> =
        path.split('/').filter(|segment| !matches!(*segment, "" | "." | "..")).collect();
    Ok((!segments.is_empty()).then(|| segments.join("/")))
}

impl FromStr for Purl {
    type Err = PurlError;

    fn from_str(text: &str) -> Result<Self, PurlError> {
        Self::as_written(text)?.normalised()
    }
}

impl fmt::Display for Purl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "pkg:{}/{}", self.kind, utf8_percent_encode(&self.path, ESCAPED_IN_PATH))?;
        let mut qualifiers: BTreeMap<&str, &str> =
            self.qualifiers.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect();
        if let Some(mut version) = self.version() {
            // Other tools expect an rpm's epoch in a qualifier, and a deb's in the version.
            if let ("rpm", (Some(epoch), rest)) = (self.kind(), split_epoch(version)) {
                qualifiers.insert("epoch", epoch);
                version = rest;
            }
            write!(formatter, "@{}", utf8_percent_encode(version, ESCAPED))?;
        }
        for (index, (key, value)) in qualifiers.into_iter().enumerate() {
            let separator = if index == 0 { '?' } else { '&' };
            write!(formatter, "{separator}{key}={}", utf8_percent_encode(value, ESCAPED))?;
        }
        self.subpath()
            .map_or(Ok(()), |path| write!(formatter, "#{}", utf8_percent_encode(path, ESCAPED_IN_PATH)))
    }
}

impl TryFrom<String> for Purl {
    type Error = PurlError;

    fn try_from(text: String) -> Result<Self, PurlError> {
        text.parse()
    }
}

impl From<Purl> for String {
    fn from(purl: Purl) -> Self {
        purl.to_string()
    }
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

pub(crate) fn split_epoch(version: &str) -> (Option<&str>, &str) {
    match version.split_once(':') {
        Some((epoch, rest)) if is_number(epoch) && !rest.is_empty() && !rest.contains(':') => {
            (Some(epoch), rest)
        }
        _ => (None, version),
    }
}

/// A deb's or an rpm's version with its own epoch, or else with `epoch`. Zero is the same as none.
pub(crate) fn with_epoch(version: &str, epoch: Option<&str>) -> String {
    let (own, rest) = split_epoch(version);
    match own.or(epoch).map(|epoch| epoch.trim_start_matches('0')) {
        Some(epoch) if is_number(epoch) && !rest.contains(':') => format!("{epoch}:{rest}"),
        _ => rest.to_owned(),
    }
}
