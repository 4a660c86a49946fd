//! One rule's result.

use execproof_evidence::Digest;
use serde::Serialize;
use serde_json::Value;

/// A gate's answer is the greatest of its rules'.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    Pass,
    /// The rule could not be evaluated.
    Error,
    Fail,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Check {
    /// The policy's key, or the name of a custom rule.
    pub rule: String,
    /// The function, family or finding that it is about.
    pub subject: Option<String>,
    #[serde(rename = "result")]
    pub answer: Answer,
    pub wanted: String,
    /// Null for no data.
    pub value: Value,
    /// The value in words.
    pub seen: String,
    /// Newest first, up to [`crate::runtime::MAX_CITED`].
    pub evidence: Vec<Digest>,
    /// It has failed on something that no later evidence takes back.
    #[serde(skip)]
    pub settled: bool,
}

impl Check {
    pub(super) fn new(
        rule: impl Into<String>,
        passes: bool,
        wanted: impl Into<String>,
        value: impl Into<Value>,
        seen: impl Into<String>,
    ) -> Self {
        Self {
            rule: rule.into(),
            subject: None,
            answer: if passes { Answer::Pass } else { Answer::Fail },
            wanted: wanted.into(),
            value: value.into(),
            seen: seen.into(),
            evidence: Vec::new(),
            settled: false,
        }
    }

    pub(super) fn about(self, subject: Option<&str>) -> Self {
        Self { subject: subject.map(str::to_owned), ..self }
    }

    pub(super) fn citing(self, evidence: Vec<Digest>) -> Self {
        Self { evidence, ..self }
    }
}
