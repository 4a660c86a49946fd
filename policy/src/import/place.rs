//! Which artifact a document is about.

use std::collections::{BTreeSet, HashMap};

use execproof_evidence::graph::Node;
use execproof_evidence::{ArtifactId, Digest};

use crate::document::DocumentError;

/// What the store knows by one digest.
#[derive(Debug, Clone, Default)]
pub struct Known {
    /// The artifact that has run under this digest, or those whose index or config it is.
    pub artifacts: Vec<ArtifactId>,
    /// The node that has it as its id.
    pub node: Option<Node>,
}

pub(super) struct Places<'a> {
    pub given: Option<ArtifactId>,
    pub warnings: Vec<String>,
    look_up: &'a mut dyn FnMut(Digest) -> Known,
    known: HashMap<Digest, Known>,
}

impl<'a> Places<'a> {
    pub fn new(given: Option<ArtifactId>, look_up: &'a mut dyn FnMut(Digest) -> Known) -> Self {
        Self { given, warnings: Vec::new(), look_up, known: HashMap::new() }
    }

    pub fn known(&mut self, digest: Digest) -> &Known {
        self.known.entry(digest).or_insert_with(|| (self.look_up)(digest))
    }

    /// For a claim about a digest. One about an index holds for each of its images.
    pub fn all(&mut self, digest: Digest) -> Vec<ArtifactId> {
        match &self.known(digest).artifacts[..] {
            [] => vec![ArtifactId(digest)],
            known => known.to_vec(),
        }
    }

    /// For a document that describes one artifact. Scanners often name it by a digest that no registry
    /// has, so the user's word comes first.
    pub fn one(&mut self, digests: &[Digest], image_id: Option<Digest>) -> Result<ArtifactId, DocumentError> {
        // An image id belongs to one platform, where a digest may be that of an index.
        let mut known = BTreeSet::new();
        for names in [image_id.as_slice(), digests] {
            if known.is_empty() {
                names.iter().for_each(|&name| known.extend(self.known(name).artifacts.iter().copied()));
            }
        }
        let known = Vec::from_iter(known);
        let digests = Vec::from_iter(BTreeSet::from_iter(digests));
        let cause = match (self.given, &known[..], &digests[..], image_id) {
            (Some(given), ..) => {
                if let Some(other) = known.first().filter(|_| !known.contains(&given)) {
                    self.warnings.push(format!("the document says that it is about {other}"));
                }
                return Ok(given);
            }
            (None, [only], ..) => return Ok(*only),
            (None, [], [only], _) => {
                self.warnings.push(format!(
                    "no agent has seen {only} yet; if the image runs under another digest, add this again with --artifact"
                ));
                return Ok(ArtifactId(**only));
            }
            (None, [one, other, ..], ..) => format!("it fits several images, such as {one} and {other}"),
            (None, [], [one, other, ..], _) => format!("it gives several digests, such as {one} and {other}"),
            (None, [], [], Some(id)) => format!("it gives only the image id {id}, which no agent has seen"),
            (None, [], [], None) => "it does not say which artifact it is about".to_owned(),
        };
        Err(DocumentError::whole(format!("{cause}; name one with --artifact")))
    }
}
