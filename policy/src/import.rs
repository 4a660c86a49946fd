//! Any document that we know, as evidence records.
//!
//! A record's content comes from the document's text alone, never from its encoding, its file name or
//! a clock, so the same document always gives the same ids.

mod attestation;
mod place;
mod record;
mod results;
mod sbom;
mod scan;
mod vex;

use std::collections::HashSet;

use execproof_evidence::graph::{Edge, EvidenceType, Node, Provenance, Record};
use execproof_evidence::keys::PublicKey;
use execproof_evidence::text::{quoted, shortened};
use execproof_evidence::{ArtifactId, Digest, Timestamp};
use serde::{Deserialize, Serialize};

pub use self::place::Known;
use self::place::Places;
pub use self::results::{Outcome, Verdict};
pub use self::sbom::node_of as package_node;
use crate::document::json::{self, Token};
use crate::document::{self, DocumentError, DocumentKind};
use crate::exception;

pub const MAX_RECORDS: usize = 200_000;
/// One document can be the payload of many records.
pub const MAX_TOTAL_PAYLOAD_BYTES: usize = 256 << 20;
/// A provenance field is cut to this, which fits its limit in any script.
const MAX_LABEL_CHARACTERS: usize = 1000;

/// What the person who adds a document says about it.
#[derive(Debug, Clone, Default)]
pub struct Options {
    pub artifact: Option<ArtifactId>,
    /// If there are any, one of them must have signed an attestation.
    pub keys: Vec<PublicKey>,
}

/// All that one document adds.
#[derive(Debug, Default)]
pub struct Import {
    /// Such as "CycloneDX JSON 1.6".
    pub format: String,
    /// What the document lists, such as "component", and how many.
    pub item: &'static str,
    pub item_count: usize,
    /// Each with its subject. No two have one id.
    pub records: Vec<(Node, Record)>,
    pub contents: Option<Contents>,
    /// The keys that verified an attestation.
    pub verified_by: Vec<Digest>,
    pub warnings: Vec<String>,
    ids: HashSet<Digest>,
    payload_bytes: usize,
}

/// What a document says that an artifact holds. The edges are true of that artifact only.
#[derive(Debug)]
pub struct Contents {
    pub artifact: ArtifactId,
    pub nodes: Vec<Node>,
    pub edges: Vec<Edge>,
}

/// Tells the format by content. `look_up` says what the store knows by a digest.
pub fn read(
    bytes: &[u8],
    options: &Options,
    look_up: &mut dyn FnMut(Digest) -> Known,
) -> Result<Import, DocumentError> {
    let text = plain(&document::decode(bytes)?);
    let (mut import, mut places) = (Import::default(), Places::new(options.artifact, look_up));
    let adapter = adapter(&text)?;
    adapter(&text, &mut Reading { import: &mut import, places: &mut places, keys: &options.keys })?;
    import.warnings.extend(places.warnings);
    if !options.keys.is_empty() && import.verified_by.is_empty() {
        import.warnings.push("it is not an attestation, so no key was tried on it".to_owned());
    }
    Ok(import)
}

struct Reading<'a, 'b> {
    import: &'a mut Import,
    places: &'a mut Places<'b>,
    keys: &'a [PublicKey],
}

type Adapter = fn(&str, &mut Reading) -> Result<(), DocumentError>;

fn adapter(text: &str) -> Result<Adapter, DocumentError> {
    #[derive(Deserialize)]
    struct Versioned {
        format: String,
    }
    match document::detect(text.as_bytes()) {
        Some(DocumentKind::Sbom) => return Ok(sbom::read),
        Some(DocumentKind::Vex) => return Ok(vex::read),
        None => {}
    }
    let top = json::tokens(text).filter_map(|(_, depth, token)| match token {
        Token::Key(key) if depth == 1 => Some(key),
        _ => None,
    });
    let keys: HashSet<&str> = top.take(1000).collect();
    let marks: [(&[&str], Adapter); 7] = [
        (&["evidenceId"], record::read),
        (&["payloadType"], attestation::read_envelope),
        (&["dsseEnvelope"], attestation::read_bundle),
        (&["predicateType"], attestation::read_statement),
        (&["SchemaVersion", "ArtifactType"], scan::read_trivy),
        (&["matches", "descriptor"], scan::read_grype),
        (&["runs", "version"], scan::read_sarif),
    ];
    if let Some((_, adapter)) = marks.iter().find(|(marks, _)| marks.iter().all(|key| keys.contains(key))) {
        return Ok(*adapter);
    }
    if !keys.contains("format") {
        return Err(document::unrecognised(
            text,
            "an SBOM, OpenVEX, an attestation, a Trivy, Grype or SARIF report, or one of execproof's formats",
        ));
    }
    let own: [(&str, Adapter); 3] = [
        (exception::FORMAT, results::read_exception),
        (results::REACHABILITY, results::read_reachability),
        (results::VERDICT, results::read_verdict),
    ];
    let Versioned { format } = json::read(text)?;
    own.iter().find(|(name, _)| *name == format).map(|(_, adapter)| *adapter).ok_or_else(|| {
        let known = own.map(|(name, _)| name).join(", ");
        DocumentError::at("format", format!("{} is not one of {known}", quoted(&format)))
    })
}

/// The text without what an editor or a shell changes in saving it. Signed bytes are in base64.
fn plain(text: &str) -> String {
    let lines: Vec<&str> = text.trim_end().split('\n').map(|line| line.trim_end_matches('\r')).collect();
    lines.join("\n")
}

impl Import {
    fn describe(&mut self, format: impl Into<String>, item: &'static str, item_count: usize) {
        (self.format, self.item, self.item_count) = (format.into(), item, item_count);
    }

    fn add(
        &mut self,
        subject: Node,
        (evidence_type, schema): (EvidenceType, &str),
        payload: &impl Serialize,
        provenance: Provenance,
    ) -> Result<(), DocumentError> {
        let payload = serde_json::to_vec(payload).map_err(DocumentError::whole)?;
        self.payload_bytes += payload.len();
        if self.payload_bytes > MAX_TOTAL_PAYLOAD_BYTES || self.records.len() == MAX_RECORDS {
            return Err(DocumentError::whole(format!(
                "it would make more than {MAX_RECORDS} records, or {} MiB of them",
                MAX_TOTAL_PAYLOAD_BYTES >> 20
            )));
        }
        check(&subject)?;
        let record = Record::new(subject.id(), evidence_type, &payload, schema, provenance)
            .map_err(|error| DocumentError::at("its record", error))?;
        if self.ids.insert(record.id()) {
            self.records.push((subject, record));
        }
        Ok(())
    }
}

/// One node that no graph may hold would stop every later export of its artifact.
fn check(node: &Node) -> Result<(), DocumentError> {
    node.check().map_err(|error| DocumentError::at(quoted(&node.to_string()), error))
}

/// What a document leaves out is "unknown", or the start of 1970.
fn provenance(tool: Option<&str>, version: Option<&str>, time: Option<Timestamp>) -> Provenance {
    let [tool, version] = [tool, version].map(|text| label(text).unwrap_or_else(|| "unknown".to_owned()));
    Provenance::new(&tool, &version, time.unwrap_or(Timestamp::from_unix_millis(0)))
}

fn label(text: Option<&str>) -> Option<String> {
    let text = text.map(str::trim).filter(|text| !text.is_empty())?;
    Some(shortened(text, MAX_LABEL_CHARACTERS).into_owned())
}
