//! OpenVEX 0.0.1 and 0.2.0 documents, read into one model.

mod read;

use std::collections::BTreeMap;
use std::fmt;

use execproof_evidence::{Digest, Timestamp};
use serde::{Deserialize, Serialize};

use crate::document::{self, Claim, DocumentError};
use crate::purl::Purl;

pub const MAX_STATEMENTS: usize = 100_000;
/// Products and subcomponents together, over all statements.
pub const MAX_PRODUCTS: usize = 500_000;

/// An OpenVEX document. It is the same value whatever the file's encoding and line ends.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vex {
    /// `0.2.0`, or `0.0.1`, which is also what a context without a version means.
    pub spec_version: String,
    pub id: Option<String>,
    /// Who the document says wrote it. Nothing here proves that.
    pub author: String,
    pub role: Option<String>,
    pub tooling: Option<String>,
    pub timestamp: Option<Timestamp>,
    /// The document's revision.
    pub version: Option<u64>,
    /// In the document's order.
    pub statements: Vec<Statement>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Statement {
    pub vulnerability: String,
    pub aliases: Vec<String>,
    /// Empty if the statement leaves it to an enclosing attestation to say what it is about.
    pub products: Vec<Product>,
    pub status: Status,
    pub justification: Option<Justification>,
    pub impact_statement: Option<String>,
    pub action_statement: Option<String>,
    pub status_notes: Option<String>,
    /// When the statement took effect: its own time, or else the document's.
    pub timestamp: Timestamp,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Product {
    pub identity: Identity,
    /// If there are any, the statement is about only these parts of the product.
    pub subcomponents: Vec<Identity>,
}

/// The names of a product or a subcomponent. It has at least one.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// The `@id` as written, which may be any IRI.
    pub id: Option<String>,
    /// From `identifiers`, or else from the id. Match it with [`Purl::covers`].
    pub purl: Option<Purl>,
    pub cpes: Vec<String>,
    /// Lower-case hex by algorithm: `sha256`, `sha1`, `md5` and so on.
    pub hashes: BTreeMap<String, String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    NotAffected,
    Affected,
    Fixed,
    UnderInvestigation,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Justification {
    ComponentNotPresent,
    VulnerableCodeNotPresent,
    VulnerableCodeNotInExecutePath,
    VulnerableCodeCannotBeControlledByAdversary,
    InlineMitigationsAlreadyExist,
}

impl Vex {
    pub fn parse(bytes: &[u8]) -> Result<Self, DocumentError> {
        let text = document::decode(bytes)?;
        match document::claim(&text) {
            Some(Claim::OpenVex) => read::read(&text),
            Some(_) => Err(DocumentError::whole("the file is an SBOM, not an OpenVEX document")),
            None => Err(document::unrecognised(&text, "OpenVEX: expected JSON with an openvex.dev @context")),
        }
    }
}

impl Statement {
    /// Whether `advisory` is the vulnerability or one of its aliases, in any letter case.
    pub fn is_about(&self, advisory: &str) -> bool {
        self.aliases.iter().chain([&self.vulnerability]).any(|name| name.eq_ignore_ascii_case(advisory))
    }
}

impl Identity {
    /// The SHA-256 of the image or file that this names, from its purl, its id or its hashes.
    pub fn digest(&self) -> Option<Digest> {
        let id = self.id.as_deref().and_then(|id| id.rsplit('@').next());
        (self.purl.as_ref().and_then(Purl::version).into_iter().chain(id))
            .filter(|text| text.starts_with("sha256:"))
            .chain(self.hashes.get("sha256").map(String::as_str))
            .find_map(|text| text.parse().ok())
    }
}

impl fmt::Display for Status {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::NotAffected => "not_affected",
            Self::Affected => "affected",
            Self::Fixed => "fixed",
            Self::UnderInvestigation => "under_investigation",
        })
    }
}
