//! What `execproof doctor` reports: each system's `checkup()` returns a list of these.

/// One thing that was tried on this host.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize)]
pub struct Check {
    /// A few words in lower case, such as `CPU sampling`. Scripts select by it.
    pub subject: &'static str,
    pub verdict: Verdict,
    /// What was found, and what follows from it.
    pub detail: String,
    /// What to do about it, if anything can be done.
    pub fix: Option<String>,
}

/// From best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Works,
    /// Functions can be watched, but some evidence is not to be had, or costs more.
    Limited,
    /// No function can be watched until this is fixed.
    Missing,
}

impl Check {
    pub fn works(subject: &'static str, detail: impl Into<String>) -> Self {
        Self { subject, verdict: Verdict::Works, detail: detail.into(), fix: None }
    }

    pub fn limited(subject: &'static str, detail: impl Into<String>) -> Self {
        Self { verdict: Verdict::Limited, ..Self::works(subject, detail) }
    }

    pub fn missing(subject: &'static str, detail: impl Into<String>) -> Self {
        Self { verdict: Verdict::Missing, ..Self::works(subject, detail) }
    }

    pub fn with_fix(self, fix: impl Into<String>) -> Self {
        Self { fix: Some(fix.into()), ..self }
    }
}
