//! CycloneDX and SPDX 2 documents, read into one model.

mod builder;
mod cyclonedx_json;
mod cyclonedx_xml;
mod entry;
mod spdx;
mod spdx_json;
mod spdx_tag_value;

use std::collections::BTreeMap;
use std::fmt;

use execproof_evidence::{Digest, Timestamp};
use serde::{Deserialize, Serialize};

use crate::document::{self, Claim, DocumentError};
use crate::purl::{Distro, Purl};

pub const MAX_COMPONENTS: usize = 200_000;
pub const MAX_RELATIONS: usize = 1_000_000;

/// An SBOM. It is the same value whatever the file's encoding and line ends.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sbom {
    pub format: Format,
    /// The format's version, such as `1.6` or `2.3`.
    pub spec_version: String,
    /// The first tool that the document names.
    pub tool: Option<Tool>,
    /// When the document says that it was made.
    pub timestamp: Option<Timestamp>,
    pub subject: Subject,
    /// Every component, in the document's order and with nothing merged: two may share a purl.
    /// This holds more than the document's own list; to report a count, use [`Sbom::listed`].
    pub components: Vec<Component>,
    /// Sorted, without repeats. They may form cycles.
    pub relations: Vec<Relation>,
    /// Values that could not be used, each with its place. Show them to the user.
    pub warnings: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    #[serde(rename = "cyclonedx_json")]
    CycloneDxJson,
    #[serde(rename = "cyclonedx_xml")]
    CycloneDxXml,
    SpdxJson,
    SpdxTagValue,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tool {
    pub name: String,
    pub version: Option<String>,
}

/// What the document describes, as far as it says.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subject {
    pub name: Option<String>,
    /// Digests of the image's manifest or index, or of the file. Often there is none, and a tool that
    /// scanned a local image may give one that no registry knows.
    pub digests: Vec<Digest>,
    /// The digest of the image's config, which is never an artifact's id.
    pub image_id: Option<Digest>,
    /// The indexes of the components that stand for the subject itself.
    pub components: Vec<usize>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Component {
    pub origin: Origin,
    /// CycloneDX's type or SPDX's purpose, in lower case: `library` (the default), `application`,
    /// `container`, `operating-system`, `file` and so on.
    pub kind: String,
    pub group: Option<String>,
    pub name: String,
    /// The purl's version if it has one, since tools leave the epoch or release out of the other.
    pub version: Option<String>,
    /// The package's identity.
    pub purl: Option<Purl>,
    /// Present even if it could not be parsed.
    pub purl_as_written: Option<String>,
    /// Sorted, without repeats.
    pub cpes: Vec<String>,
    /// Lower-case hex by algorithm: `sha256`, `sha1`, `md5` and so on.
    pub hashes: BTreeMap<String, String>,
    /// What an apk, deb or rpm was built from: the package itself, unless the document says otherwise.
    pub source: Option<SourcePackage>,
    /// The distribution of an apk, deb or rpm, or that which an operating system component is.
    pub distro: Option<Distro>,
}

/// Where in the document a component comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    /// SPDX's packages, or CycloneDX's components at any depth.
    Listed,
    /// CycloneDX's `metadata.component`, or a part of it.
    Metadata,
    /// Go's standard library, where the document only names the compiler's version.
    Implied,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourcePackage {
    pub name: String,
    /// With its epoch, unless that is zero.
    pub version: Option<String>,
}

/// `from` contains or depends on `to`. Both are indexes into [`Sbom::components`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Relation {
    pub from: usize,
    pub kind: RelationKind,
    pub to: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RelationKind {
    Contains,
    DependsOn,
}

impl Sbom {
    /// Reads any of the four formats, which it tells apart by content.
    pub fn parse(bytes: &[u8]) -> Result<Self, DocumentError> {
        let text = document::decode(bytes)?;
        match document::claim(&text) {
            Some(Claim::Sbom(Format::CycloneDxJson)) => cyclonedx_json::read(&text),
            Some(Claim::Sbom(Format::CycloneDxXml)) => cyclonedx_xml::read(&text),
            Some(Claim::Sbom(Format::SpdxJson)) => spdx_json::read(&text),
            Some(Claim::Sbom(Format::SpdxTagValue)) => spdx_tag_value::read(&text),
            Some(Claim::WrappedSpdx) => spdx_json::read_wrapped(&text),
            Some(Claim::Spdx3) => Err(DocumentError::at("@context", "SPDX 3 is not read; export SPDX 2.3")),
            Some(Claim::OpenVex) => Err(DocumentError::whole("the file is an OpenVEX document, not an SBOM")),
            None => Err(document::unrecognised(
                &text,
                "an SBOM: expected CycloneDX in JSON or XML, or SPDX 2 in JSON or tag-value",
            )),
        }
    }

    /// The components of the document's own list, which are those that other tools count.
    pub fn listed(&self) -> impl Iterator<Item = &Component> {
        self.components.iter().filter(|component| component.origin == Origin::Listed)
    }
}

impl Component {
    pub fn is_operating_system(&self) -> bool {
        self.kind == "operating-system"
    }
}

impl Format {
    pub fn media_type(self) -> &'static str {
        match self {
            Self::CycloneDxJson => "application/vnd.cyclonedx+json",
            Self::CycloneDxXml => "application/vnd.cyclonedx+xml",
            Self::SpdxJson => "application/spdx+json",
            Self::SpdxTagValue => "text/spdx",
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::CycloneDxJson => "CycloneDX JSON",
            Self::CycloneDxXml => "CycloneDX XML",
            Self::SpdxJson => "SPDX JSON",
            Self::SpdxTagValue => "SPDX tag-value",
        })
    }
}
