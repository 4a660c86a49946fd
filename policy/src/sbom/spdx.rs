//! What SPDX's fields mean, in either of its syntaxes.

use super::builder::Builder;
use super::entry::{Entry, TRIVY};
use super::{Origin, RelationKind};
use crate::document::DocumentError;

pub(super) const DOCUMENT_ID: &str = "SPDXRef-DOCUMENT";

/// Reads `Tool: syft-1.6.0`, `Tool: apko (v0.8.0)` or `Tool: GitHub.com-Dependency-Graph`.
pub(super) fn creator(builder: &mut Builder, creator: &str) {
    let Some((_, tool)) =
        creator.split_once(':').filter(|(kind, _)| kind.trim().eq_ignore_ascii_case("tool"))
    else {
        return;
    };
    let is_version = |text: &str| {
        matches!(text, "" | "dev" | "devel" | "[not provided]")
            || text.strip_prefix('v').unwrap_or(text).starts_with(|first: char| first.is_ascii_digit())
    };
    let tool = tool.trim();
    let mut splits = tool.match_indices(['-', ' ']).map(|(at, _)| (&tool[..at], &tool[at + 1..]));
    let (name, version) = (tool.strip_suffix(')').and_then(|tool| tool.split_once(" (")))
        .or_else(|| splits.find(|(_, rest)| is_version(rest)))
        .unwrap_or((tool, ""));
    builder.tool(Some(name.to_owned()), Some(version.to_owned()));
}

/// The category is ignored: it adds nothing to the type, and tools spell it in two ways.
pub(super) fn external_reference(entry: &mut Entry, kind: &str, locator: String) {
    match kind.to_ascii_lowercase().as_str() {
        "purl" if entry.purl.is_none() => entry.purl = Some(locator),
        "cpe22type" | "cpe23type" => entry.cpes.push(locator),
        _ => {}
    }
}

/// trivy writes its CycloneDX properties as attribution texts or annotations: `ImageID: sha256:…`.
pub(super) fn note(entry: &mut Entry, text: &str) {
    if let Some((name, value)) = text.split_once(": ") {
        entry.properties.push((format!("{TRIVY}{}", name.trim()), value.to_owned()));
    }
}

pub(super) fn add_package(builder: &mut Builder, mut entry: Entry) -> Result<(), DocumentError> {
    // Before SPDX 2.3 had a field for the purpose, trivy put it in the id.
    let by_id = [
        ("OperatingSystem", "operating-system"),
        ("ContainerImage", "container"),
        ("Application", "application"),
    ];
    let id = entry.reference.as_deref().and_then(|id| id.trim().strip_prefix("SPDXRef-")?.split('-').next());
    if let Some((_, kind)) = by_id.iter().find(|(word, _)| Some(*word) == id) {
        entry.kind.get_or_insert_with(|| (*kind).to_owned());
    }
    builder.add(entry, Origin::Listed).map(drop)
}

/// Checks both ends of any relationship, and keeps those that the model has a kind for.
pub(super) fn relationship(
    builder: &mut Builder,
    place: &str,
    document_id: &str,
    [left, kind, right]: [&str; 3],
) -> Result<(), DocumentError> {
    let ends = (builder.resolve(place, left)?, builder.resolve(place, right)?);
    let kind = kind.trim().to_ascii_uppercase().replace('-', "_");
    match (kind.as_str(), ends) {
        ("DESCRIBES", (_, Some(subject))) if left == document_id => builder.describes(subject),
        ("DESCRIBED_BY", (Some(subject), _)) if right == document_id => builder.describes(subject),
        ("CONTAINS", (Some(from), Some(to))) | ("CONTAINED_BY", (Some(to), Some(from))) => {
            builder.link(place, from, RelationKind::Contains, to)?;
        }
        ("DEPENDS_ON" | "HAS_PREREQUISITE" | "STATIC_LINK" | "DYNAMIC_LINK", (Some(from), Some(to))) => {
            builder.link(place, from, RelationKind::DependsOn, to)?;
        }
        (kind, (Some(to), Some(from))) if kind.ends_with("DEPENDENCY_OF") || kind == "PREREQUISITE_FOR" => {
            builder.link(place, from, RelationKind::DependsOn, to)?;
        }
        _ => {}
    }
    Ok(())
}
