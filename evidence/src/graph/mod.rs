//! The evidence graph: all that is known about one artifact, named by content, under one signed root.
//!
//! ```
//! use execproof_evidence::graph::{Builder, Edge, EdgeKind, Inputs, Node};
//! use execproof_evidence::{ArtifactId, Digest};
//!
//! let artifact = ArtifactId(Digest::of(b"an image"));
//! let mut builder = Builder::new(artifact);
//! let package = builder.node(Node::package(Some("pkg:npm/lodash@4.17.21"), "lodash", None));
//! builder.edge(Edge::new(Node::Artifact(artifact).id(), EdgeKind::Contains, package));
//!
//! let graph = builder.finish(Inputs::default())?;
//! println!("{}", graph.root());
//! # Ok::<(), execproof_evidence::graph::GraphError>(())
//! ```

mod anchor;
mod attested;
mod build;
mod diff;
mod edge;
mod file;
mod folder;
mod id;
mod node;
#[doc(hidden)]
pub mod picture;
mod proof;
mod purl;
mod record;
mod runs;
mod statement;
mod tree;
mod verify;

use std::fmt::Display;
use std::io;

pub use self::anchor::Anchor;
pub use self::build::{Builder, Fragment, Graph};
pub use self::diff::Diff;
pub use self::edge::{Edge, EdgeKind};
pub use self::folder::{GRAPH_FILE, HEAD_FILE, LOG_ENTRY_FILE, ROOT_FILE, payload_file};
pub use self::id::{CANON_VERSION, Canon, check_content_id, content_id};
pub use self::node::{Node, Package};
pub use self::proof::{Included, MAX_PROOF_BYTES, verify_proof};
pub use self::record::{EvidenceType, Provenance, Record, Signature};
pub use self::runs::Run;
pub use self::statement::{HEAD_PAYLOAD_TYPE, PREDICATE_TYPE, SignedRoot};
pub use self::tree::Inputs;
pub use self::verify::{VerifiedGraph, verify};
use crate::text::quoted;

/// The most nodes, edges and records in one graph, together. Their ids must fit in one envelope.
pub const MAX_ENTRIES: usize = 600_000;
/// The largest `graph.json`.
pub const MAX_GRAPH_BYTES: usize = 1 << 30;
/// The largest payload of a record.
pub const MAX_PAYLOAD_BYTES: usize = 64 << 20;
/// A larger payload is kept outside `graph.json`, and named by `externalPayloadCid`.
pub const MAX_INLINE_BYTES: usize = 64 << 10;
/// The longest name, version, package URL or provenance field.
pub const MAX_TEXT_BYTES: usize = 4096;

/// Why a graph, or a part of one, was refused.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum GraphError {
    /// Something is malformed, too large, inconsistent or changed.
    #[error("{place}: {cause}")]
    Invalid {
        /// The file, or the entry in it.
        place: String,
        /// What is wrong there.
        cause: String,
    },
    /// It follows rules that this release does not have, so it was not judged.
    #[error("unknown {what} {}; this release knows only \"{known}\"", quoted(found))]
    UnknownVersion {
        /// The field that names the version.
        what: &'static str,
        /// What it holds.
        found: String,
        /// What it would hold in something that this release wrote.
        known: &'static str,
    },
    /// A file could not be read or written. The message names it.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl GraphError {
    /// The same fault, as one of the file or entry that holds its place.
    fn within(self, outer: impl Display) -> Self {
        match self {
            Self::Io(_) => self,
            _ => invalid(outer, self),
        }
    }
}

fn invalid(place: impl Display, cause: impl Display) -> GraphError {
    GraphError::Invalid { place: place.to_string(), cause: cause.to_string() }
}

fn check_text(field: &str, text: &str) -> Result<(), GraphError> {
    if (1..=MAX_TEXT_BYTES).contains(&text.len()) {
        Ok(())
    } else {
        Err(invalid(field, format!("it must have 1 to {MAX_TEXT_BYTES} bytes, and has {}", text.len())))
    }
}

/// Reads JSON in any Unicode encoding straight into `T`, whose derived reader refuses a repeated key.
fn from_json<T: serde::de::DeserializeOwned>(place: &str, bytes: &[u8]) -> Result<T, GraphError> {
    let text = crate::text::decode(bytes).map_err(|error| invalid(place, error))?;
    serde_json::from_str(&text).map_err(|error| invalid(place, crate::canonical::JsonError::from(error)))
}

/// As [`from_json`]. A later `format` may have another shape, and then its name is the better explanation.
fn from_versioned_json<T: serde::de::DeserializeOwned>(
    place: &str,
    bytes: &[u8],
    known: &'static str,
) -> Result<T, GraphError> {
    #[derive(serde::Deserialize)]
    struct Versioned {
        format: String,
    }
    from_json(place, bytes).or_else(|error| {
        from_json(place, bytes)
            .map_or(Ok(()), |Versioned { format }| check_format(format, known))
            .and(Err(error))
    })
}

fn check_format(found: String, known: &'static str) -> Result<(), GraphError> {
    if found == known { Ok(()) } else { Err(GraphError::UnknownVersion { what: "format", found, known }) }
}

#[cfg(test)]
mod tests;
