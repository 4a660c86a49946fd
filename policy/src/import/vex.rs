//! A VEX statement is one record for each of its products.
//!
//! The record hangs on the product, never on a subcomponent: that one image's `openssl` is not
//! affected says nothing about the same package in another image.

use execproof_evidence::graph::{EvidenceType, Node};
use execproof_evidence::text::quoted;
use serde_json::{Value, json};

use super::place::Places;
use super::sbom::{is_image, node_of};
use super::{Reading, label, provenance};
use crate::document::DocumentError;
use crate::vex::{Identity, Product, Vex};

const KIND: (EvidenceType, &str) = (EvidenceType::Vex, "execproof/vex/v1");

pub(super) fn read(text: &str, Reading { import, places, .. }: &mut Reading) -> Result<(), DocumentError> {
    let vex = Vex::parse(text.as_bytes())?;
    let unnamed = [Product { identity: Identity::default(), subcomponents: Vec::new() }];
    let mut taken_for_given = None;
    for (index, statement) in vex.statements.iter().enumerate() {
        let version = vex.version.map(|version| version.to_string());
        let mut provenance = provenance(Some(&vex.author), version.as_deref(), Some(statement.timestamp));
        provenance.correlation_id = label(vex.id.as_deref());
        for product in if statement.products.is_empty() { &unnamed[..] } else { &statement.products } {
            let payload = json!({
                "vulnerability": statement.vulnerability,
                "aliases": statement.aliases,
                "product": names(&product.identity),
                "subcomponents": product.subcomponents.iter().map(names).collect::<Vec<_>>(),
                "status": statement.status,
                "justification": statement.justification,
                "impactStatement": statement.impact_statement,
                "actionStatement": statement.action_statement,
                "statusNotes": statement.status_notes,
            });
            let subjects = subjects(&product.identity, places, &mut taken_for_given)
                .map_err(|cause| DocumentError::at(format!("statements[{index}]"), cause))?;
            for subject in subjects {
                import.add(subject, KIND, &payload, provenance.clone())?;
            }
        }
    }
    if let Some(given) = places.given
        && !import.records.iter().any(|(subject, _)| *subject == Node::Artifact(given))
    {
        import.warnings.push("its statements name their own products, so --artifact was not used".to_owned());
    }
    import.describe(format!("OpenVEX {}", vex.spec_version), "statement", vex.statements.len());
    Ok(())
}

/// `taken_for_given` is the product that `--artifact` stands for, which can be only one.
fn subjects(
    product: &Identity,
    places: &mut Places,
    taken_for_given: &mut Option<String>,
) -> Result<Vec<Node>, String> {
    if let Some(purl) = product.purl.as_ref().filter(|purl| !is_image(purl)) {
        return Ok(vec![node_of(purl)]);
    }
    if let Some(digest) = product.digest() {
        return Ok(places.all(digest).into_iter().map(Node::Artifact).collect());
    }
    let purl = product.purl.as_ref().map(ToString::to_string);
    let name = purl.as_ref().or(product.id.as_ref()).or(product.cpes.first());
    match (places.given, name) {
        (Some(given), None) => Ok(vec![Node::Artifact(given)]),
        (Some(given), Some(name)) => match taken_for_given.get_or_insert_with(|| name.clone()) {
            first if first == name => Ok(vec![Node::Artifact(given)]),
            first => Err(format!(
                "{} and {} both lack a digest, and --artifact can stand for only one of them",
                quoted(first),
                quoted(name)
            )),
        },
        (None, Some(name)) if purl.is_none() => Ok(vec![Node::package(None, name, None)]),
        (None, Some(name)) => Err(format!("{} has no digest; name the image with --artifact", quoted(name))),
        (None, None) => Err("it names no product; name one with --artifact".to_owned()),
    }
}

fn names(identity: &Identity) -> Value {
    json!({"id": identity.id, "purl": identity.purl, "cpes": identity.cpes, "hashes": identity.hashes})
}
