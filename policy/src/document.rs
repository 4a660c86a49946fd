//! What all readers share: telling formats apart, the limits of a file, and errors that name a place.

pub(crate) mod json;
pub(crate) mod xml;

use std::borrow::Cow;
use std::fmt::Display;

use execproof_evidence::text::{self, printable, shortened};

use self::json::Token;
use crate::sbom::Format;

/// The largest file that is read, in bytes as saved.
pub const MAX_DOCUMENT_BYTES: usize = 64 << 20;
pub(crate) const MAX_DEPTH: usize = 64;

/// What a file says that it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DocumentKind {
    Sbom,
    Vex,
}

/// Why a document was refused. Both parts are safe to print.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}{}{cause}", place.as_deref().unwrap_or_default(), if place.is_some() { ": " } else { "" })]
pub struct DocumentError {
    /// A line or a JSON path, unless the fault is the whole file's.
    pub place: Option<String>,
    pub cause: String,
}

impl DocumentError {
    pub(crate) fn at(place: impl Display, cause: impl Display) -> Self {
        Self { place: Some(tamed(place)), cause: tamed(cause) }
    }

    pub(crate) fn whole(cause: impl Display) -> Self {
        Self { place: None, cause: tamed(cause) }
    }
}

/// Parsers cite the input in their messages, at any length.
fn tamed(message: impl Display) -> String {
    printable(&shortened(&message.to_string(), 500)).into_owned()
}

/// Says which reader a file is for, even if it is cut short, too large or otherwise broken.
///
/// Only a document's own marks count, so an attestation that wraps an SBOM is not one.
pub fn detect(bytes: &[u8]) -> Option<DocumentKind> {
    let bytes = &bytes[..bytes.len().min(MAX_DOCUMENT_BYTES)];
    let text = text::decode(bytes).unwrap_or_else(|_| {
        // Every mark is ASCII, and this is what remains of ASCII in any encoding.
        bytes.iter().filter(|byte| (1..0x80).contains(*byte)).map(|&byte| char::from(byte)).collect()
    });
    claim(&text).map(|claim| if claim == Claim::OpenVex { DocumentKind::Vex } else { DocumentKind::Sbom })
}

pub(crate) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, DocumentError> {
    if bytes.len() > MAX_DOCUMENT_BYTES {
        return Err(DocumentError::whole(format!(
            "the file is larger than {} MiB",
            MAX_DOCUMENT_BYTES >> 20
        )));
    }
    let text = text::decode(bytes).map_err(DocumentError::whole)?;
    if text.trim().is_empty() { Err(DocumentError::whole("the file is empty")) } else { Ok(text) }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Claim {
    Sbom(Format),
    /// GitHub's API answers with `{"sbom": DOCUMENT}`.
    WrappedSpdx,
    Spdx3,
    OpenVex,
}

pub(crate) fn claim(text: &str) -> Option<Claim> {
    match text.trim_start().bytes().next()? {
        b'{' => json_claim(text),
        b'<' => xml::root_tag(text)?
            .contains("cyclonedx.org/schema/bom/")
            .then_some(Claim::Sbom(Format::CycloneDxXml)),
        b'[' => None,
        _ => text
            .lines()
            .filter_map(|line| line.split_once(':'))
            .any(|(tag, _)| tag.trim_end().eq_ignore_ascii_case("SPDXVersion"))
            .then_some(Claim::Sbom(Format::SpdxTagValue)),
    }
}

fn json_claim(text: &str) -> Option<Claim> {
    let mut outer = "";
    for (_, depth, token) in json::tokens(text) {
        match (depth, token) {
            (1, Token::Key("bomFormat")) => return Some(Claim::Sbom(Format::CycloneDxJson)),
            (1, Token::Key("spdxVersion" | "SPDXID")) => return Some(Claim::Sbom(Format::SpdxJson)),
            (1, Token::Key(key)) => outer = key,
            (2, Token::Key("spdxVersion")) if outer == "sbom" => return Some(Claim::WrappedSpdx),
            (1 | 2, Token::Text(value)) => match outer {
                "@context" if value.contains("openvex.dev") => return Some(Claim::OpenVex),
                "@context" if value.contains("spdx.org") => return Some(Claim::Spdx3),
                "$schema" if value.contains("cyclonedx.org") => {
                    return Some(Claim::Sbom(Format::CycloneDxJson));
                }
                _ => {}
            },
            _ => {}
        }
    }
    None
}

/// The error for a file that the reader of `expected` does not know.
pub(crate) fn unrecognised(text: &str, expected: &str) -> DocumentError {
    // JSON that broke before its marks may well be the right kind of file.
    let broken = text.trim_start().starts_with('{').then(|| json::read::<serde::de::IgnoredAny>(text).err());
    broken.flatten().unwrap_or_else(|| DocumentError::whole(format!("the file is not {expected}")))
}

/// Trims a value. Tools write an empty string, or SPDX's two words, for one that they do not have.
pub(crate) fn given(value: Option<String>) -> Option<String> {
    let value = value?;
    match value.trim() {
        "" | "NOASSERTION" | "NONE" => None,
        trimmed if trimmed.len() == value.len() => Some(value),
        trimmed => Some(trimmed.to_owned()),
    }
}

/// One spelling of a hash algorithm's name: `SHA-256`, `SHA256` and `sha-256` are `sha256`.
pub(crate) fn algorithm(name: &str) -> String {
    name.trim().to_ascii_lowercase().replace('_', "-").replace("sha-", "sha")
}
