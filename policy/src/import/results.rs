//! The formats that we define: reachability results, policy verdicts and exceptions.
//!
//! An unknown field is refused, since a mistyped one would otherwise be dropped from the evidence.

use execproof_evidence::graph::{EvidenceType, Node, Record};
use execproof_evidence::text::quoted;
use execproof_evidence::{ArtifactId, Digest, Timestamp};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::sbom::{is_image, node_of};
use super::{Reading, provenance};
use crate::document::{DocumentError, json};
use crate::exception::{self, Exception};
use crate::purl::Purl;

pub(super) const REACHABILITY: &str = "execproof/reachability/v1";
pub(super) const VERDICT: &str = "execproof/verdict/v1";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Tool {
    name: String,
    version: Option<String>,
}

/// The payload of a `policy` record.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Verdict {
    pub verdict: Outcome,
    pub policy_digest: Digest,
    pub feeds_digest: Option<Digest>,
    pub reasons: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Pass,
    Fail,
}

impl Verdict {
    /// Whether the record's payload is one of these.
    pub fn is_in(record: &Record) -> bool {
        (record.evidence_type(), record.payload_schema_version()) == (EvidenceType::Policy, VERDICT)
    }
}

pub(super) fn read_verdict(text: &str, reading: &mut Reading) -> Result<(), DocumentError> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields, rename_all = "camelCase")]
    struct File {
        #[serde(rename = "format")]
        _format: IgnoredAny,
        artifact: Option<Digest>,
        tool: Tool,
        created: Timestamp,
        verdict: Outcome,
        policy_digest: Digest,
        feeds_digest: Option<Digest>,
        #[serde(default)]
        reasons: Vec<String>,
    }
    let File { artifact, tool, created, verdict, policy_digest, feeds_digest, reasons, .. } =
        json::read(text)?;
    let subject = Node::Artifact(own_artifact(artifact, reading)?);
    reading.import.describe("policy verdict", "reason", reasons.len());
    let source = provenance(Some(&tool.name), tool.version.as_deref(), Some(created));
    let payload = Verdict { verdict, policy_digest, feeds_digest, reasons };
    reading.import.add(subject, (EvidenceType::Policy, VERDICT), &payload, source)
}

/// What can be reached depends on the whole program, so it hangs on the artifact and on no package.
pub(super) fn read_reachability(text: &str, reading: &mut Reading) -> Result<(), DocumentError> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct File {
        #[serde(rename = "format")]
        _format: IgnoredAny,
        artifact: Option<Digest>,
        tool: Tool,
        created: Timestamp,
        results: Vec<Reach>,
    }
    #[derive(Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Reach {
        advisory: String,
        package: Purl,
        status: Status,
        #[serde(default)]
        path: Vec<String>,
    }
    #[derive(Serialize, Deserialize)]
    #[serde(rename_all = "snake_case")]
    enum Status {
        Reachable,
        Unreachable,
        Unknown,
    }
    let File { artifact, tool, created, results, .. } = json::read(text)?;
    for (index, result) in results.iter().enumerate() {
        required(&format!("results[{index}].advisory"), &result.advisory)?;
    }
    let subject = Node::Artifact(own_artifact(artifact, reading)?);
    reading.import.describe("reachability results", "result", results.len());
    let source = provenance(Some(&tool.name), tool.version.as_deref(), Some(created));
    let kind = (EvidenceType::Reachability, REACHABILITY);
    reading.import.add(subject, kind, &json!({"results": results}), source)
}

pub(super) fn read_exception(text: &str, reading: &mut Reading) -> Result<(), DocumentError> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct File {
        #[serde(rename = "format")]
        _format: IgnoredAny,
        package: String,
        advisory: String,
        reason: String,
        author: String,
        created: Timestamp,
        expires: Timestamp,
    }
    let Reading { import, places, .. } = reading;
    let file: File = json::read(text)?;
    if file.expires <= file.created {
        return Err(DocumentError::at("expires", "it must be later than created"));
    }
    if places.given.is_some() {
        import.warnings.push("an exception holds in every image, so --artifact was not used".to_owned());
    }
    let refuse = |cause: String| DocumentError::at("package", cause);
    let node = match (file.package.parse::<Digest>(), file.package.parse::<Purl>()) {
        (Ok(id), _) => (places.known(id).node.clone())
            .filter(|node| matches!(node, Node::Package(_)))
            .ok_or_else(|| refuse(format!("no known package has the id {id}; give its package URL")))?,
        (_, Ok(purl)) if purl.version().is_some() && !is_image(&purl) => node_of(&purl),
        (_, Ok(_)) => {
            return Err(refuse(format!("{} is not one version of a package", quoted(&file.package))));
        }
        (_, Err(error)) => return Err(refuse(error.to_string())),
    };
    if places.known(node.id()).node.is_none() {
        let name = quoted(&node.to_string());
        import.warnings.push(format!("no SBOM lists {name} yet; qualifiers such as arch must match too"));
    }
    let exception = Exception {
        package: node.id(),
        advisory: required("advisory", &file.advisory)?,
        reason: required("reason", &file.reason)?,
        author: required("author", &file.author)?,
        created: file.created,
        expires: file.expires,
    };
    import.describe("policy exception", "package", 1);
    let source = provenance(Some(&exception.author), None, Some(exception.created));
    import.add(node, (EvidenceType::Exception, exception::FORMAT), &exception, source)
}

/// Unlike a scanner's guess, the digest in one of our formats is meant, so `--artifact` cannot move it.
fn own_artifact(stated: Option<Digest>, reading: &mut Reading) -> Result<ArtifactId, DocumentError> {
    let places = &mut *reading.places;
    match (stated, places.given) {
        (Some(stated), Some(given)) if stated != given.0 && !places.all(stated).contains(&given) => {
            Err(DocumentError::at("artifact", format!("it is {stated}, and --artifact is {given}")))
        }
        (Some(stated), None) if places.known(stated).artifacts.is_empty() => Ok(ArtifactId(stated)),
        _ => places.one(stated.as_slice(), None),
    }
}

fn required(place: &str, text: &str) -> Result<String, DocumentError> {
    let text = Some(text.trim()).filter(|text| !text.is_empty());
    text.map(str::to_owned).ok_or_else(|| DocumentError::at(place, "it is empty"))
}
