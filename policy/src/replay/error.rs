//! Why a proof was not accepted, with a code that scripts can rely on.

use std::fmt::{self, Display};

use execproof_evidence::text::{printable, shortened};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Code {
    ProofNotFound = 1,
    Signature = 2,
    InputMismatch = 3,
    OutputMismatch = 4,
    BundleNotFound = 5,
    BundleMismatch = 6,
    EngineMismatch = 7,
    ExecutionFailed = 8,
    Forbidden = 9,
    InvalidBundle = 10,
}

/// The detail is safe to print.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{code}: {detail}")]
pub struct ReplayError {
    pub code: Code,
    pub detail: String,
}

impl Code {
    const ALL: [Self; 10] = [
        Self::ProofNotFound,
        Self::Signature,
        Self::InputMismatch,
        Self::OutputMismatch,
        Self::BundleNotFound,
        Self::BundleMismatch,
        Self::EngineMismatch,
        Self::ExecutionFailed,
        Self::Forbidden,
        Self::InvalidBundle,
    ];

    pub fn because(self, detail: impl Display) -> ReplayError {
        ReplayError { code: self, detail: printable(&shortened(&detail.to_string(), 1000)).into_owned() }
    }

    /// Whether this shows the proof to be bad. The other codes say only that it could not be judged.
    pub fn refutes(self) -> bool {
        matches!(
            self,
            Self::Signature
                | Self::InputMismatch
                | Self::OutputMismatch
                | Self::BundleMismatch
                | Self::InvalidBundle
        )
    }
}

impl Display for Code {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "REPLAY_{:03}", *self as u8)
    }
}

impl ReplayError {
    /// Reads what `Display` writes, which is how an error crosses the wire.
    pub fn parse(text: &str) -> Option<Self> {
        let (name, detail) = text.split_once(": ")?;
        Code::ALL.into_iter().find(|code| code.to_string() == name).map(|code| code.because(detail))
    }
}

/// Why an evaluation gave no result.
#[derive(Debug, thiserror::Error)]
pub enum EvaluationError {
    #[error("{file}: {cause}")]
    Input { file: String, cause: String },
    #[error(transparent)]
    Feed(#[from] crate::feed::FeedError),
    #[error("{0}")]
    Refused(String),
    #[error("cannot write the bundles: {0}")]
    Write(#[from] std::io::Error),
}

impl EvaluationError {
    pub(super) fn refused(cause: impl Display) -> Self {
        Self::Refused(cause.to_string())
    }
}
