//! In-toto statements: a predicate, and the artifacts that it is about.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::ArtifactId;
use crate::canonical::{self, JsonError};
use crate::dsse::{Envelope, Payload, Verified};
use crate::keys::PrivateKey;
use crate::text::quoted;

/// The `_type` of every statement that we write.
pub const STATEMENT_TYPE: &str = "https://in-toto.io/Statement/v1";
/// The DSSE payload type of a statement.
pub const PAYLOAD_TYPE: &str = "application/vnd.in-toto+json";

/// Why a statement could not be signed or read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StatementError {
    /// The payload is of another kind.
    #[error("{field} is {}, not \"{expected}\"", quoted(found))]
    OtherType {
        /// `payloadType`, `_type` or `predicateType`.
        field: &'static str,
        /// What the field holds.
        found: String,
        /// What it would hold in the statement that was asked for.
        expected: &'static str,
    },
    /// The payload is not strict JSON of the right shape.
    #[error("malformed statement: {0}")]
    Json(#[from] JsonError),
    /// The fields contradict each other.
    #[error("inconsistent statement: {0}")]
    Inconsistent(String),
    /// Signing failed.
    #[error(transparent)]
    Envelope(#[from] crate::dsse::EnvelopeError),
}

/// A kind of claim about one artifact.
pub trait Predicate: Serialize + DeserializeOwned {
    /// The statement's `predicateType`.
    const TYPE: &'static str;

    /// The artifact that the claim is about, which is the statement's subject.
    fn artifact(&self) -> ArtifactId;

    /// Says which fields contradict each other, if any do.
    fn check(&self) -> Result<(), String>;
}

/// A statement with one predicate. Fields that a later release adds are ignored.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Statement<P> {
    /// Always [`STATEMENT_TYPE`].
    #[serde(rename = "_type")]
    pub statement_type: String,
    /// What the predicate is about.
    pub subject: Vec<Subject>,
    /// Always [`Predicate::TYPE`].
    #[serde(rename = "predicateType")]
    pub predicate_type: String,
    /// The claim.
    pub predicate: P,
}

/// An artifact that a statement is about.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Subject {
    /// A label. It is never a path.
    #[serde(default)]
    pub name: String,
    /// Hex digests, by algorithm.
    pub digest: BTreeMap<String, String>,
}

impl<P: Predicate> Statement<P> {
    /// The statement of `predicate` about its artifact.
    pub fn new(predicate: P) -> Self {
        let digest = BTreeMap::from([("sha256".to_owned(), predicate.artifact().0.hex())]);
        Self {
            statement_type: STATEMENT_TYPE.to_owned(),
            subject: vec![Subject { name: "artifact".to_owned(), digest }],
            predicate_type: P::TYPE.to_owned(),
            predicate,
        }
    }

    /// Signs the statement's canonical JSON. An inconsistent statement is never signed.
    pub fn sign(&self, key: &PrivateKey) -> Result<Envelope, StatementError> {
        self.check()?;
        Ok(Envelope::sign(PAYLOAD_TYPE, &canonical::to_vec(self)?, key)?)
    }

    #[doc(hidden)]
    pub fn sign_certified(
        &self,
        key: &crate::trust::issue::CertifiedKey,
    ) -> Result<Envelope, StatementError> {
        self.check()?;
        Ok(key.sign(PAYLOAD_TYPE, &canonical::to_vec(self)?)?)
    }

    /// Reads and checks a payload without asking who signed it. To trust the result, use
    /// [`Verified::statement`].
    pub fn parse(payload: &Payload) -> Result<Self, StatementError> {
        expect("payloadType", &payload.payload_type, PAYLOAD_TYPE)?;
        let json = canonical::parse(&payload.bytes)?;
        expect("_type", json["_type"].as_str().unwrap_or_default(), STATEMENT_TYPE)?;
        expect("predicateType", json["predicateType"].as_str().unwrap_or_default(), P::TYPE)?;
        let statement: Self = serde_json::from_value(json).map_err(JsonError::from)?;
        statement.check()?;
        Ok(statement)
    }

    fn check(&self) -> Result<(), StatementError> {
        let artifact = self.predicate.artifact();
        match self.subject.as_slice() {
            [only] if only.digest.get("sha256") == Some(&artifact.0.hex()) => {
                self.predicate.check().map_err(StatementError::Inconsistent)
            }
            _ => Err(StatementError::Inconsistent(format!("the subject must be {artifact} alone"))),
        }
    }
}

impl Verified<Payload> {
    /// Reads the very bytes that were verified as a statement of predicate `P`.
    pub fn statement<P: Predicate>(self) -> Result<Verified<Statement<P>>, StatementError> {
        self.read(|payload| Statement::parse(&payload))
    }
}

fn expect(field: &'static str, found: &str, expected: &'static str) -> Result<(), StatementError> {
    if found == expected {
        Ok(())
    } else {
        Err(StatementError::OtherType { field, found: found.to_owned(), expected })
    }
}
