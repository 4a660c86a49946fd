//! The things that evidence is about.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::id::{CANON_VERSION, Canon, expect_id, hash_sorted};
use super::{GraphError, check_text, invalid, purl};
use crate::text::quoted;
use crate::{ArtifactId, Digest, EnvironmentId};

/// A node. Its JSON holds its `id`, and reading it checks that id.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Node {
    /// An image, or a file on a host.
    Artifact(ArtifactId),
    /// A package, which every image that holds it shares. Make one with [`Node::package`].
    Package(Package),
    /// An executable or library, by its SHA-256.
    Binary(Digest),
    /// A function. It belongs to one artifact, so that one image's run is never credited to another.
    Function {
        /// The artifact that holds it.
        artifact: ArtifactId,
        /// The file that holds it, if that is known.
        binary: Option<Digest>,
        /// Its name or address range.
        name: String,
    },
    /// A place where things run.
    Environment(EnvironmentId),
}

/// What tells one package from another.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Package {
    /// A normalised package URL.
    Purl(String),
    /// For a package that has none.
    Named {
        /// Its name.
        name: String,
        /// Its version, if it has one.
        version: Option<String>,
    },
}

impl Package {
    /// The type of its URL, such as `npm` or `deb`.
    pub fn ecosystem(&self) -> Option<&str> {
        let Self::Purl(purl) = self else { return None };
        purl.strip_prefix("pkg:")?.split_once('/').map(|(kind, _)| kind)
    }
}

impl Node {
    /// The package with this URL, however that is spelled. Without a sound URL, the one with this name
    /// and version.
    pub fn package(purl: Option<&str>, name: &str, version: Option<&str>) -> Self {
        let version = version.filter(|version| !version.is_empty()).map(str::to_owned);
        Self::Package(match purl.and_then(purl::normalise) {
            Some(purl) => Package::Purl(purl),
            None => Package::Named { name: name.to_owned(), version },
        })
    }

    /// Its content id.
    pub fn id(&self) -> Digest {
        hash_sorted(&self.wire(None))
    }

    /// Its `type`: `artifact`, `package`, `binary`, `function` or `environment`.
    pub fn type_name(&self) -> &'static str {
        match self {
            Self::Artifact(_) => "artifact",
            Self::Package(_) => "package",
            Self::Binary(_) => "binary",
            Self::Function { .. } => "function",
            Self::Environment(_) => "environment",
        }
    }

    /// Refuses a text that is empty or longer than [`super::MAX_TEXT_BYTES`].
    pub fn check(&self) -> Result<(), GraphError> {
        let Wire { name, purl, version, .. } = self.wire(None);
        [("name", name), ("purl", purl), ("version", version)]
            .into_iter()
            .try_for_each(|(field, text)| text.map_or(Ok(()), |text| check_text(field, &text)))
    }

    pub(super) fn wire(&self, id: Option<Digest>) -> Wire<'_> {
        let bare =
            Wire { canon: Some(CANON_VERSION.into()), id, kind: self.type_name().into(), ..Wire::default() };
        match self {
            Self::Artifact(ArtifactId(digest)) | Self::Binary(digest) => {
                Wire { digest: Some(*digest), ..bare }
            }
            Self::Package(Package::Purl(purl)) => Wire { purl: Some(purl.into()), ..bare },
            Self::Package(Package::Named { name, version }) => {
                Wire { name: Some(name.into()), version: version.as_ref().map(Cow::from), ..bare }
            }
            Self::Function { artifact, binary, name } => {
                Wire { artifact: Some(*artifact), binary: *binary, name: Some(name.into()), ..bare }
            }
            Self::Environment(name) => Wire { name: Some(name.as_str().into()), ..bare },
        }
    }
}

/// Its digest, package URL or name, with nothing escaped.
impl fmt::Display for Node {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Artifact(ArtifactId(digest)) | Self::Binary(digest) => digest.fmt(formatter),
            Self::Package(Package::Named { name, version: Some(version) }) => {
                write!(formatter, "{name} {version}")
            }
            Self::Package(Package::Purl(name) | Package::Named { name, .. })
            | Self::Function { name, .. } => name.fmt(formatter),
            Self::Environment(name) => name.fmt(formatter),
        }
    }
}

/// The fields are in the order of their keys.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a node")]
pub(super) struct Wire<'a> {
    #[serde(rename = "_canonVersion")]
    canon: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    artifact: Option<ArtifactId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    binary: Option<Digest>,
    #[serde(skip_serializing_if = "Option::is_none")]
    digest: Option<Digest>,
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<Digest>,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    purl: Option<Cow<'a, str>>,
    #[serde(rename = "type")]
    kind: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<Cow<'a, str>>,
}

impl Wire<'_> {
    pub(super) fn read(self) -> Result<(Digest, Node), GraphError> {
        let Self { canon, artifact, binary, digest, id, name, purl, kind, version } = self;
        let id = stated_id(canon.as_deref(), id)?;
        let [name, purl, version] = [name, purl, version].map(|text| text.map(Cow::into_owned));
        let node = match (&*kind, artifact, binary, digest, name, purl, version) {
            ("artifact", None, None, Some(digest), None, None, None) => Node::Artifact(ArtifactId(digest)),
            ("binary", None, None, Some(digest), None, None, None) => Node::Binary(digest),
            ("package", None, None, None, None, Some(purl), None) => Node::Package(Package::Purl(purl)),
            ("package", None, None, None, Some(name), None, version) => {
                Node::Package(Package::Named { name, version })
            }
            ("function", Some(artifact), binary, None, Some(name), None, None) => {
                Node::Function { artifact, binary, name }
            }
            ("environment", None, None, None, Some(name), None, None) => {
                Node::Environment(name.parse().map_err(|error| invalid("name", error))?)
            }
            _ => return Err(invalid("type", format!("no node of type {} has these fields", quoted(&kind)))),
        };
        node.check()?;
        expect_id(id, node.id()).map(|()| (id, node))
    }
}

/// Nodes and edges are shared by id, so unlike records they have no legacy form.
pub(super) fn stated_id(canon: Option<&str>, id: Option<Digest>) -> Result<Digest, GraphError> {
    match Canon::named(canon)? {
        Canon::Legacy => Err(invalid("_canonVersion", "it is missing")),
        Canon::V1 => id.ok_or_else(|| invalid("id", "it is missing")),
    }
}

impl Serialize for Node {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.wire(Some(self.id())).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Wire::deserialize(deserializer)?.read().map(|(_, node)| node).map_err(de::Error::custom)
    }
}
