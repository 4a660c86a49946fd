//! Content ids: the SHA-256 of canonical JSON that names the rules it was written by.

use serde::Serialize;
use serde_json::Value;

use super::{GraphError, invalid};
use crate::{Digest, canonical};

/// The `_canonVersion` of every id that this release makes: RFC 8785, then SHA-256.
pub const CANON_VERSION: &str = "stella:canon:v1";
const MARKER: &str = "_canonVersion";

/// The rule that an id follows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Canon {
    /// The content is hashed with no marker. It still verifies, and deserves a warning.
    Legacy,
    /// [`CANON_VERSION`].
    V1,
}

impl Canon {
    /// The rule that a `_canonVersion`, or the lack of one, stands for.
    pub fn named(marker: Option<&str>) -> Result<Self, GraphError> {
        match marker {
            None => Ok(Self::Legacy),
            Some(CANON_VERSION) => Ok(Self::V1),
            Some(other) => Err(GraphError::UnknownVersion {
                what: MARKER,
                found: other.to_owned(),
                known: CANON_VERSION,
            }),
        }
    }

    /// What to tell the user about an id that follows this rule.
    pub fn warning(self) -> Option<&'static str> {
        (self == Self::Legacy).then_some("no _canonVersion, so the id was checked by the legacy rule")
    }

    pub(super) fn marker(self) -> Option<&'static str> {
        (self == Self::V1).then_some(CANON_VERSION)
    }
}

/// The id of a JSON object: the hash of its canonical form with `_canonVersion` added.
pub fn content_id(content: &impl Serialize) -> Result<Digest, GraphError> {
    let json = serde_json::to_vec(content).map_err(|error| invalid("content", error))?;
    let Value::Object(mut object) = canonical::parse(&json).map_err(|error| invalid("content", error))?
    else {
        return Err(invalid("content", "only a JSON object has a content id"));
    };
    rule_of(object.insert(MARKER.to_owned(), CANON_VERSION.into()).as_ref())?;
    hash_any(&object)
}

/// Checks that `id` is the hash of `content`, by the rule that its own `_canonVersion` names.
pub fn check_content_id(content: &Value, id: Digest) -> Result<Canon, GraphError> {
    let canon = rule_of(content.get(MARKER))?;
    expect_id(id, hash_any(content)?).map(|()| canon)
}

pub(super) fn expect_id(stated: Digest, computed: Digest) -> Result<(), GraphError> {
    if stated == computed {
        Ok(())
    } else {
        Err(invalid(
            format!("id {stated}"),
            format!("it is not the hash of the content, which is {computed}"),
        ))
    }
}

/// The canonical form of a struct of ours, without the general canonicaliser's parsing and sorting.
///
/// Its fields must be declared in the order of their keys, and hold only strings, small integers and
/// more of the same: those `serde_json` writes as RFC 8785 does.
pub(super) fn write_sorted(value: &impl Serialize, out: &mut Vec<u8>) {
    serde_json::to_writer(out, value).expect("strings and integers can always be written to memory");
}

pub(super) fn hash_sorted(value: &impl Serialize) -> Digest {
    let mut json = Vec::with_capacity(512);
    write_sorted(value, &mut json);
    Digest::of(&json)
}

fn hash_any(content: &impl Serialize) -> Result<Digest, GraphError> {
    canonical::to_vec(content).map(|json| Digest::of(&json)).map_err(|error| invalid("content", error))
}

fn rule_of(marker: Option<&Value>) -> Result<Canon, GraphError> {
    let name = marker.map(|marker| marker.as_str().map_or_else(|| marker.to_string(), str::to_owned));
    Canon::named(name.as_deref())
}
