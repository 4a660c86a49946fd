//! Small bridges between wire types and the types that code works with.

use std::fmt;

use execproof_evidence::Timestamp;

use crate::v1;

pub fn timestamp_to_wire(time: Timestamp) -> prost_types::Timestamp {
    std::time::SystemTime::from(time).into()
}

/// Times outside [`Timestamp`]'s range become its nearest end.
pub fn timestamp_from_wire(time: prost_types::Timestamp) -> Timestamp {
    Timestamp::from_unix_millis(
        time.seconds.saturating_mul(1000).saturating_add(i64::from(time.nanos) / 1_000_000),
    )
}

impl v1::FunctionState {
    /// The word that commands print.
    pub fn label(self) -> &'static str {
        match self {
            Self::Unspecified => "unknown",
            Self::Attached => "attached",
            Self::Waiting => "waiting",
            Self::Failed => "failed",
            Self::NotApplicable => "not_applicable",
        }
    }
}

impl v1::AgentStatus {
    pub fn failed_functions(&self) -> usize {
        self.functions.iter().filter(|function| function.state() == v1::FunctionState::Failed).count()
    }

    /// Whether the agent does less than its config asks.
    pub fn is_failing(&self) -> bool {
        self.failed_functions() > 0 || !self.signing_problem.is_empty()
    }
}

impl fmt::Debug for v1::EnrollRequest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("EnrollRequest").field("host", &self.host).finish_non_exhaustive()
    }
}

impl fmt::Debug for v1::CreateJoinTokenResponse {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("CreateJoinTokenResponse")
            .field("expires_at", &self.expires_at)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for v1::CreateApiTokenResponse {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("CreateApiTokenResponse").field("id", &self.id).finish_non_exhaustive()
    }
}

impl fmt::Debug for v1::TenantAdmin {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("TenantAdmin").field("token_id", &self.token_id).finish_non_exhaustive()
    }
}
