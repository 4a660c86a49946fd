//! An SBOM is one record on its artifact, and the packages that the artifact holds.

use std::collections::BTreeSet;

use execproof_evidence::graph::{Edge, EdgeKind, EvidenceType, Node};
use serde_json::json;

use super::{Contents, Reading, check, provenance};
use crate::document::DocumentError;
use crate::purl::Purl;
use crate::sbom::{Component, RelationKind, Sbom};

const KIND: (EvidenceType, &str) = (EvidenceType::Sbom, "execproof/sbom/v1");

pub(super) fn read(text: &str, Reading { import, places, .. }: &mut Reading) -> Result<(), DocumentError> {
    let sbom = Sbom::parse(text.as_bytes())?;
    let artifact = places.one(&sbom.subject.digests, sbom.subject.image_id)?;
    let own = Node::Artifact(artifact).id();

    let (mut nodes, mut edges, mut ids) = (BTreeSet::new(), BTreeSet::new(), Vec::new());
    for (index, component) in sbom.components.iter().enumerate() {
        let is_subject = sbom.subject.components.binary_search(&index).is_ok();
        ids.push(if is_subject && component.purl.as_ref().is_none_or(is_image) {
            Some(own)
        } else if let Some(node) = package(component) {
            check(&node)?;
            let id = node.id();
            edges.insert(Edge::new(own, EdgeKind::Contains, id));
            nodes.insert(node);
            Some(id)
        } else {
            None
        });
    }
    for relation in &sbom.relations {
        let kind = match relation.kind {
            RelationKind::Contains => EdgeKind::Contains,
            RelationKind::DependsOn => EdgeKind::DependsOn,
        };
        // The artifact contains every package already, and two entries for one package are one node.
        if let (Some(from), Some(to)) = (ids[relation.from], ids[relation.to])
            && from != to
            && ![from, to].contains(&own)
        {
            edges.insert(Edge::new(from, kind, to));
        }
    }

    let tool = sbom.tool.as_ref();
    let (name, version) = (tool.map(|tool| &*tool.name), tool.and_then(|tool| tool.version.as_deref()));
    let payload = json!({"mediaType": sbom.format.media_type(), "document": text});
    import.add(Node::Artifact(artifact), KIND, &payload, provenance(name, version, sbom.timestamp))?;
    import.describe(format!("{} {}", sbom.format, sbom.spec_version), "component", sbom.listed().count());
    import.contents = Some(Contents { artifact, nodes: Vec::from_iter(nodes), edges: Vec::from_iter(edges) });
    import.warnings = sbom.warnings;
    Ok(())
}

pub(super) fn is_image(purl: &Purl) -> bool {
    matches!(purl.kind(), "oci" | "docker")
}

/// Every adapter comes this way, so that a package is one node whichever tool named it.
pub fn node_of(purl: &Purl) -> Node {
    Node::package(Some(&purl.to_string()), &purl.package_name(), purl.version())
}

/// A listed file is no package, and nothing says that it is a program.
fn package(component: &Component) -> Option<Node> {
    let Component { group, name, version, .. } = component;
    match &component.purl {
        Some(purl) => Some(node_of(purl)),
        None if component.kind == "file" || name.is_empty() => None,
        None => {
            let name = group.as_ref().map_or_else(|| name.clone(), |group| format!("{group}/{name}"));
            Some(Node::package(None, &name, version.as_deref()))
        }
    }
}
