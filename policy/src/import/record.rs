//! A record that another tool has made.

use execproof_evidence::graph::{EvidenceType, Node, Record};

use super::Reading;
use crate::document::{DocumentError, json};

/// Readers trust a payload under one of our schemas to have been checked by its adapter.
const RESERVED: &str = "execproof";

pub(super) fn read(text: &str, Reading { import, places, .. }: &mut Reading) -> Result<(), DocumentError> {
    let record: Record = json::read(text)?;
    let kind = record.evidence_type();
    if matches!(kind, EvidenceType::Beacon | EvidenceType::Execution | EvidenceType::Attestation) {
        let cause = format!("only the server makes {kind} records, once it has checked an envelope");
        return Err(DocumentError::at("evidenceType", cause));
    }
    let claims = [
        ("payloadSchemaVersion", record.payload_schema_version()),
        ("provenance.generatorId", &record.provenance().generator_id),
    ];
    for (place, name) in claims {
        if name.trim().get(..RESERVED.len()).is_some_and(|start| start.eq_ignore_ascii_case(RESERVED)) {
            let cause =
                format!("names that begin with \"{RESERVED}\" are the server's; add the document itself");
            return Err(DocumentError::at(place, cause));
        }
    }
    if record.payload().is_none() {
        return Err(DocumentError::at("externalPayloadCid", "send the payload itself, whatever its size"));
    }
    let id = record.subject();
    let given = places.given.map(Node::Artifact).filter(|node| node.id() == id);
    let subject = given.or_else(|| places.known(id).node.clone()).ok_or_else(|| {
        let cause = format!("no known node has the id {id}; add its SBOM first, or name it with --artifact");
        DocumentError::at("subjectNodeId", cause)
    })?;
    import.warnings.extend(record.canon().warning().map(str::to_owned));
    import.describe("evidence record", "signature", record.signatures().len());
    import.records.push((subject, record));
    Ok(())
}
