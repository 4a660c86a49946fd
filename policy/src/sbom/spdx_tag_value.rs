//! SPDX 2.x as lines of `Tag: value`.

use std::borrow::Cow;

use execproof_evidence::text::quoted;

use super::builder::{Builder, too_many_relations};
use super::entry::Entry;
use super::{Format, MAX_RELATIONS, Sbom, spdx};
use crate::document::DocumentError;

/// What the tags belong to. A section lasts until a tag begins the next.
enum Section {
    Document,
    Package(Box<Entry>),
    /// A file, a snippet or a licence.
    Other,
}

pub(super) fn read(text: &str) -> Result<Sbom, DocumentError> {
    let mut builder = Builder::new(Format::SpdxTagValue);
    let mut section = Section::Document;
    let (mut versioned, mut document_id) = (false, None);
    let mut relationships = Vec::new();
    let mut lines = text.lines().zip(1..);
    while let Some((place, tag, value)) = next_tag(&mut lines)? {
        match (tag.as_str(), &mut section) {
            ("spdxversion", _) if versioned => {
                return Err(DocumentError::at(place, "a second document begins here"));
            }
            ("spdxversion", _) => {
                builder.spec_version(&place, &value)?;
                versioned = true;
            }
            ("documentname", _) => builder.document_name(Some(value.into_owned())),
            ("creator", _) => spdx::creator(&mut builder, &value),
            ("created", _) => builder.timestamp(&place, Some(value.into_owned())),
            ("relationship", _) if relationships.len() == MAX_RELATIONS => {
                return Err(too_many_relations(place));
            }
            ("relationship", _) => relationships.push((place, value)),
            ("packagename", _) => {
                let entry = Entry { name: Some(value.into_owned()), ..builder.entry(place)? };
                begin(&mut builder, &mut section, Section::Package(Box::new(entry)))?;
            }
            ("filename" | "licenseid", _) => begin(&mut builder, &mut section, Section::Other)?,
            ("snippetspdxid", _) => {
                begin(&mut builder, &mut section, Section::Other)?;
                builder.define(place, Some(value.into_owned()), None)?;
            }
            (_, Section::Package(entry)) => package_tag(entry, &place, &tag, value.into_owned())?,
            ("spdxid", Section::Document) if document_id.is_none() => document_id = Some((place, value)),
            ("spdxid", _) => builder.define(place, Some(value.into_owned()), None)?,
            ("packageversion" | "externalref", _) => {
                return Err(DocumentError::at(
                    place,
                    "this tag belongs to a package, but follows no PackageName",
                ));
            }
            _ => {}
        }
    }
    begin(&mut builder, &mut section, Section::Other)?;
    if !versioned {
        return Err(DocumentError::whole("the document has no SPDXVersion"));
    }
    let (place, id) = document_id.unwrap_or(("line 1".to_owned(), spdx::DOCUMENT_ID.into()));
    builder.define(place, Some(id.to_string()), None)?;
    for (place, value) in relationships {
        let words = value.split_whitespace().take(4).collect::<Vec<_>>().try_into();
        let words = words.map_err(|_| malformed(&place, "ID TYPE ID", &value))?;
        spdx::relationship(&mut builder, &place, &id, words)?;
    }
    Ok(builder.finish())
}

fn begin(builder: &mut Builder, section: &mut Section, next: Section) -> Result<(), DocumentError> {
    match std::mem::replace(section, next) {
        // The syntax has no end mark, so this is the only sign of a file that was cut short.
        Section::Package(entry) if entry.reference.is_none() => {
            Err(DocumentError::at(entry.place, "the package has no SPDXID"))
        }
        Section::Package(entry) => spdx::add_package(builder, *entry),
        _ => Ok(()),
    }
}

fn package_tag(entry: &mut Entry, place: &str, tag: &str, value: String) -> Result<(), DocumentError> {
    let once = |slot: &mut Option<String>, value| match slot.replace(value) {
        Some(_) => {
            Err(DocumentError::at(place, "the package already has this tag; is a PackageName missing?"))
        }
        None => Ok(()),
    };
    match tag {
        "spdxid" => once(&mut entry.reference, value)?,
        "packageversion" => once(&mut entry.version, value)?,
        "primarypackagepurpose" => once(&mut entry.kind, value)?,
        "packagesourceinfo" => once(&mut entry.source_info, value)?,
        "packageattributiontext" => spdx::note(entry, &value),
        "packagechecksum" => {
            let (name, hex) =
                value.split_once(':').ok_or_else(|| malformed(place, "ALGORITHM: HEX", &value))?;
            entry.hashes.push((name.to_owned(), hex.to_owned()));
        }
        "externalref" => {
            let word = |text| str::trim_start(text).split_once(char::is_whitespace);
            let fields = word(&value).and_then(|(_category, rest)| word(rest));
            let (kind, locator) = fields.ok_or_else(|| malformed(place, "CATEGORY TYPE LOCATOR", &value))?;
            spdx::external_reference(entry, kind, locator.to_owned());
        }
        _ => {}
    }
    Ok(())
}

/// The next tag's place, its name in lower case, and its value, which `<text>` may spread over lines.
fn next_tag<'a>(
    lines: &mut impl Iterator<Item = (&'a str, usize)>,
) -> Result<Option<(String, String, Cow<'a, str>)>, DocumentError> {
    let mut trimmed = lines.map(|(line, number)| (line.trim(), number));
    let Some((line, number)) = trimmed.find(|(line, _)| !line.is_empty() && !line.starts_with('#')) else {
        return Ok(None);
    };
    let place = format!("line {number}");
    let is_tag =
        |tag: &str| !tag.is_empty() && tag.trim_end().bytes().all(|byte| byte.is_ascii_alphanumeric());
    let tagged = line.split_once(':').filter(|(tag, _)| is_tag(tag));
    let (tag, value) = tagged.ok_or_else(|| malformed(&place, "Tag: value", line))?;
    let tag = tag.trim_end().to_ascii_lowercase();
    let Some(mut rest) = value.trim_start().strip_prefix("<text>") else {
        return Ok(Some((place, tag, value.trim_start().into())));
    };
    let mut text = String::new();
    loop {
        if let Some((last, _)) = rest.split_once("</text>") {
            return Ok(Some((place, tag, (text + last).into())));
        }
        text.extend([rest, "\n"]);
        (rest, _) = trimmed.next().ok_or_else(|| DocumentError::at(&place, "this <text> is never closed"))?;
    }
}

fn malformed(place: &str, expected: &str, found: &str) -> DocumentError {
    DocumentError::at(place, format!("expected \"{expected}\", but found {}", quoted(found)))
}
