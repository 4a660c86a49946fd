//! SPDX 2.x in JSON.

use serde::Deserialize;
use serde_json::value::RawValue;

use super::builder::Builder;
use super::entry::Entry;
use super::{Format, Sbom, spdx};
use crate::document::DocumentError;
use crate::document::json::{self, List};

#[derive(Deserialize)]
struct Wrapper<'a> {
    #[serde(borrow)]
    sbom: Document<'a>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Document<'a> {
    spdx_version: String,
    #[serde(rename = "SPDXID")]
    id: Option<String>,
    name: Option<String>,
    creation_info: Option<Creation>,
    document_describes: List<String>,
    #[serde(borrow)]
    packages: List<&'a RawValue>,
    files: List<Element>,
    snippets: List<Element>,
    relationships: List<Relationship>,
}

#[derive(Default, Deserialize)]
struct Creation {
    created: Option<String>,
    creators: List<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Package {
    #[serde(rename = "SPDXID")]
    id: Option<String>,
    name: Option<String>,
    version_info: Option<String>,
    primary_package_purpose: Option<String>,
    source_info: Option<String>,
    checksums: List<Checksum>,
    external_refs: List<ExternalRef>,
    attribution_texts: List<String>,
    annotations: List<Annotation>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Checksum {
    algorithm: String,
    checksum_value: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ExternalRef {
    reference_type: String,
    reference_locator: String,
}

#[derive(Deserialize)]
struct Annotation {
    comment: Option<String>,
}

#[derive(Deserialize)]
struct Element {
    #[serde(rename = "SPDXID")]
    id: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Relationship {
    spdx_element_id: String,
    relationship_type: String,
    related_spdx_element: String,
}

pub(super) fn read(text: &str) -> Result<Sbom, DocumentError> {
    build(json::read(text)?, "")
}

pub(super) fn read_wrapped(text: &str) -> Result<Sbom, DocumentError> {
    build(json::read::<Wrapper>(text)?.sbom, "sbom.")
}

fn build(document: Document, root: &str) -> Result<Sbom, DocumentError> {
    let mut builder = Builder::new(Format::SpdxJson);
    builder.spec_version(&format!("{root}spdxVersion"), &document.spdx_version)?;
    builder.document_name(document.name);
    let id = document.id.unwrap_or_else(|| spdx::DOCUMENT_ID.to_owned());
    builder.define(format!("{root}SPDXID"), Some(id.clone()), None)?;
    let creation = document.creation_info.unwrap_or_default();
    builder.timestamp(&format!("{root}creationInfo.created"), creation.created);
    for creator in creation.creators.into_iter().flatten() {
        spdx::creator(&mut builder, &creator);
    }
    for (index, raw) in document.packages.into_iter().flatten().enumerate() {
        let blank = builder.entry(format!("{root}packages[{index}]"))?;
        let package = json::item(raw, &blank.place)?;
        spdx::add_package(&mut builder, entry(package, blank))?;
    }
    for (list, elements) in [("files", document.files), ("snippets", document.snippets)] {
        for (index, element) in elements.into_iter().flatten().enumerate() {
            builder.define(format!("{root}{list}[{index}]"), element.id, None)?;
        }
    }
    for (index, subject) in document.document_describes.into_iter().flatten().enumerate() {
        let place = format!("{root}documentDescribes[{index}]");
        spdx::relationship(&mut builder, &place, &id, [&id, "DESCRIBES", &subject])?;
    }
    for (index, one) in document.relationships.into_iter().flatten().enumerate() {
        let words = [&one.spdx_element_id, &one.relationship_type, &one.related_spdx_element];
        spdx::relationship(
            &mut builder,
            &format!("{root}relationships[{index}]"),
            &id,
            words.map(String::as_str),
        )?;
    }
    Ok(builder.finish())
}

fn entry(package: Package, blank: Entry) -> Entry {
    let mut entry = Entry {
        reference: package.id,
        kind: package.primary_package_purpose,
        name: package.name,
        version: package.version_info,
        source_info: package.source_info,
        hashes: package
            .checksums
            .into_iter()
            .flatten()
            .map(|sum| (sum.algorithm, sum.checksum_value))
            .collect(),
        ..blank
    };
    for reference in package.external_refs.into_iter().flatten() {
        spdx::external_reference(&mut entry, &reference.reference_type, reference.reference_locator);
    }
    let comments = package.annotations.into_iter().flatten().filter_map(|annotation| annotation.comment);
    for text in package.attribution_texts.into_iter().flatten().chain(comments) {
        spdx::note(&mut entry, &text);
    }
    entry
}
