//! A scanner's report is one record on its artifact, and each finding one on its package.
//!
//! A finding holds nothing of the image or of the scan's time. So every scan that finds the same adds
//! nothing, and a base image's packages do not gather a record for each build.

use std::collections::BTreeSet;

use execproof_evidence::graph::{Edge, EdgeKind, EvidenceType, Node, Provenance};
use execproof_evidence::text::quoted;
use execproof_evidence::{ArtifactId, Digest, Timestamp};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::sbom::node_of;
use super::{Contents, Import, Reading, provenance};
use crate::document::DocumentError;
use crate::document::json::{self, List};
use crate::purl::Purl;

const REPORT: (EvidenceType, &str) = (EvidenceType::Scan, "execproof/scan-report/v1");
const FINDING: (EvidenceType, &str) = (EvidenceType::Scan, "execproof/scan-finding/v1");

struct Finding {
    advisory: String,
    purl: Option<String>,
    severity: Option<String>,
    fixed_in: Vec<String>,
    /// When the advisory last changed.
    dated: Option<Timestamp>,
}

pub(super) fn read_trivy(text: &str, reading: &mut Reading) -> Result<(), DocumentError> {
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Report {
        schema_version: u64,
        created_at: Option<String>,
        #[serde(default)]
        trivy: Value,
        #[serde(default)]
        metadata: Value,
        results: List<Target>,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Target {
        vulnerabilities: List<Vulnerability>,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Vulnerability {
        #[serde(rename = "VulnerabilityID")]
        id: String,
        #[serde(default)]
        pkg_identifier: Value,
        severity: Option<String>,
        #[serde(default)]
        fixed_version: String,
        last_modified_date: Option<String>,
    }
    let report: Report = json::read(text)?;
    if report.schema_version != 2 {
        return Err(DocumentError::at("SchemaVersion", "only version 2 of Trivy's report is read"));
    }
    let image = &report.metadata;
    let artifact = reading.places.one(&digests(&image["RepoDigests"]), digest(&image["ImageID"]))?;
    let found = report.results.into_iter().flatten().filter_map(|target| target.vulnerabilities).flatten();
    let findings = found.map(|one| Finding {
        advisory: one.id,
        purl: one.pkg_identifier["PURL"].as_str().map(str::to_owned),
        severity: one.severity,
        fixed_in: one.fixed_version.split(", ").filter(|one| !one.is_empty()).map(str::to_owned).collect(),
        dated: time(one.last_modified_date.as_deref()),
    });
    let source =
        provenance(Some("trivy"), report.trivy["Version"].as_str(), time(report.created_at.as_deref()));
    add(reading.import, ("Trivy JSON", "trivy"), text, artifact, source, findings.collect())
}

pub(super) fn read_grype(text: &str, reading: &mut Reading) -> Result<(), DocumentError> {
    #[derive(Deserialize)]
    struct Report {
        matches: List<Match>,
        #[serde(default)]
        source: Value,
        descriptor: Value,
    }
    #[derive(Deserialize)]
    struct Match {
        vulnerability: Vulnerability,
        artifact: Package,
    }
    #[derive(Deserialize)]
    struct Vulnerability {
        id: String,
        severity: Option<String>,
        fix: Option<Fix>,
    }
    #[derive(Deserialize)]
    struct Fix {
        versions: List<String>,
    }
    #[derive(Deserialize)]
    struct Package {
        purl: Option<String>,
    }
    let Report { matches, source, descriptor: tool } = json::read(text)?;
    let image = &source["target"];
    let named = Vec::from_iter(digest(&image["manifestDigest"]));
    let named = if named.is_empty() { digests(&image["repoDigests"]) } else { named };
    let artifact = reading.places.one(&named, digest(&image["imageID"]))?;
    let findings = matches.into_iter().flatten().map(|Match { vulnerability, artifact }| Finding {
        advisory: vulnerability.id,
        purl: artifact.purl,
        severity: vulnerability.severity,
        fixed_in: vulnerability.fix.and_then(|fix| fix.versions).unwrap_or_default(),
        dated: None,
    });
    let source =
        provenance(tool["name"].as_str(), tool["version"].as_str(), time(tool["timestamp"].as_str()));
    add(reading.import, ("Grype JSON", "grype"), text, artifact, source, findings.collect())
}

/// SARIF has no field for a package, so its results stay in the report.
pub(super) fn read_sarif(text: &str, reading: &mut Reading) -> Result<(), DocumentError> {
    #[derive(Deserialize)]
    struct Log {
        version: String,
        runs: Vec<Run>,
    }
    #[derive(Default, Deserialize)]
    struct Run {
        tool: Value,
        results: List<IgnoredAny>,
        #[serde(default)]
        invocations: Value,
        #[serde(default)]
        properties: Value,
    }
    let Log { version, runs } = json::read(text)?;
    if version != "2.1.0" {
        return Err(DocumentError::at(
            "version",
            format!("SARIF {} is not read; use 2.1.0", quoted(&version)),
        ));
    }
    let count = runs.iter().filter_map(|run| run.results.as_ref()).map(Vec::len).sum();
    let Run { tool, invocations, properties: image, .. } = runs.into_iter().next().unwrap_or_default();
    let artifact = reading.places.one(&digests(&image["repoDigests"]), digest(&image["imageID"]))?;
    let (tool, ended) = (&tool["driver"], time(invocations[0]["endTimeUtc"].as_str()));
    let version = tool["version"].as_str().or(tool["semanticVersion"].as_str());
    let source = provenance(tool["name"].as_str(), version, ended);
    add(reading.import, ("SARIF 2.1.0", "sarif"), text, artifact, source, Vec::new())?;
    reading.import.item_count = count;
    Ok(())
}

fn add(
    import: &mut Import,
    (title, format): (&str, &str),
    text: &str,
    artifact: ArtifactId,
    source: Provenance,
    findings: Vec<Finding>,
) -> Result<(), DocumentError> {
    import.describe(title, "finding", findings.len());
    import.add(
        Node::Artifact(artifact),
        REPORT,
        &json!({"format": format, "document": text}),
        source.clone(),
    )?;
    let (mut packages, mut unplaced) = (BTreeSet::new(), 0);
    for Finding { advisory, purl, severity, fixed_in, dated } in findings {
        let purl = purl.and_then(|purl| purl.parse::<Purl>().ok()).filter(|purl| purl.version().is_some());
        let Some(purl) = purl else {
            unplaced += 1;
            continue;
        };
        let severity = severity.map(|severity| severity.to_ascii_lowercase());
        let payload =
            json!({"advisory": advisory, "package": purl, "severity": severity, "fixedIn": fixed_in});
        let source = provenance(Some(&source.generator_id), Some(&source.generator_version), dated);
        import.add(node_of(&purl), FINDING, &payload, source)?;
        packages.insert(node_of(&purl));
    }
    if unplaced > 0 {
        import
            .warnings
            .push(format!("{unplaced} of the findings: no package URL, so kept only in the report"));
    }
    let own = Node::Artifact(artifact).id();
    let edges = packages.iter().map(|node| Edge::new(own, EdgeKind::Contains, node.id())).collect();
    import.contents = Some(Contents { artifact, nodes: Vec::from_iter(packages), edges });
    Ok(())
}

/// From `sha256:…` or `repository@sha256:…`.
fn digest(name: &Value) -> Option<Digest> {
    name.as_str()?.rsplit('@').next()?.parse().ok()
}

fn digests(names: &Value) -> Vec<Digest> {
    names.as_array().into_iter().flatten().filter_map(digest).collect()
}

fn time(text: Option<&str>) -> Option<Timestamp> {
    text?.parse().ok()
}
