//! How nodes relate.

use std::borrow::Cow;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::id::{CANON_VERSION, expect_id, hash_sorted};
use super::node::stated_id;
use super::{GraphError, invalid};
use crate::Digest;
use crate::beacon::Kind;
use crate::text::quoted;

/// An edge. Its JSON holds its `id`, and reading it checks that id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Edge {
    /// The id of the node that it leaves.
    pub from: Digest,
    /// What it says.
    pub kind: EdgeKind,
    /// The id of the node that it leads to.
    pub to: Digest,
}

/// What an edge says.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum EdgeKind {
    /// The one is said to hold the other. That is no claim that either ran.
    Contains,
    /// The one needs the other.
    DependsOn,
    /// A function or artifact ran in an environment, and how that is known. The [`Kind`] is part of the
    /// edge's id, so a client's report is never the same edge as an observation.
    RanIn(Kind),
}

impl EdgeKind {
    /// The edge's `type`: `contains`, `depends_on` or `ran_in`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Contains => "contains",
            Self::DependsOn => "depends_on",
            Self::RanIn(_) => "ran_in",
        }
    }
}

impl Edge {
    /// An edge between two nodes, by their ids.
    pub fn new(from: Digest, kind: EdgeKind, to: Digest) -> Self {
        Self { from, kind, to }
    }

    /// Its content id.
    pub fn id(&self) -> Digest {
        hash_sorted(&self.wire(None))
    }

    pub(super) fn wire(&self, id: Option<Digest>) -> Wire {
        let Self { from, kind, to } = *self;
        let observation = if let EdgeKind::RanIn(how) = kind { Some(how) } else { None };
        Wire { canon: Some(CANON_VERSION.into()), from, id, observation, to, kind: kind.name().into() }
    }
}

/// The fields are in the order of their keys.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an edge")]
pub(super) struct Wire {
    #[serde(rename = "_canonVersion")]
    canon: Option<Cow<'static, str>>,
    from: Digest,
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<Digest>,
    #[serde(skip_serializing_if = "Option::is_none")]
    observation: Option<Kind>,
    to: Digest,
    #[serde(rename = "type")]
    kind: Cow<'static, str>,
}

impl Wire {
    pub(super) fn read(self) -> Result<(Digest, Edge), GraphError> {
        let id = stated_id(self.canon.as_deref(), self.id)?;
        let kind = match (&*self.kind, self.observation) {
            ("contains", None) => EdgeKind::Contains,
            ("depends_on", None) => EdgeKind::DependsOn,
            ("ran_in", Some(how)) => EdgeKind::RanIn(how),
            (other, _) => {
                return Err(invalid("type", format!("no edge of type {} has these fields", quoted(other))));
            }
        };
        let edge = Edge::new(self.from, kind, self.to);
        expect_id(id, edge.id()).map(|()| (id, edge))
    }
}

impl Serialize for Edge {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.wire(Some(self.id())).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Edge {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Wire::deserialize(deserializer)?.read().map(|(_, edge)| edge).map_err(de::Error::custom)
    }
}
