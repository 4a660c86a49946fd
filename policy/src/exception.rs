//! Leave to ship one package despite one advisory, for a time.

use execproof_evidence::graph::{EvidenceType, Record};
use execproof_evidence::{Digest, Timestamp};
use serde::{Deserialize, Serialize};

/// The `format` of an exception's file, and the schema of its record.
pub const FORMAT: &str = "execproof/exception/v1";

/// The payload of an `exception` record.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Exception {
    /// The package's node id. It is the same in every image and build, and another for another version.
    pub package: Digest,
    pub advisory: String,
    pub reason: String,
    /// Who the file says decided. Nothing here proves that.
    pub author: String,
    pub created: Timestamp,
    pub expires: Timestamp,
}

impl Exception {
    /// `None` for any other record.
    pub fn of(record: &Record) -> Option<Self> {
        let kind = (record.evidence_type(), record.payload_schema_version());
        let payload = record.payload().filter(|_| kind == (EvidenceType::Exception, FORMAT))?;
        serde_json::from_str(payload).ok().filter(|exception: &Self| exception.package == record.subject())
    }

    pub fn covers(&self, package: Digest, advisory: &str, at: Timestamp) -> bool {
        self.package == package
            && self.advisory.eq_ignore_ascii_case(advisory)
            && (self.created..self.expires).contains(&at)
    }
}
