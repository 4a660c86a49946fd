//! Whether a vulnerable function ran, as far as verified evidence about one artifact shows.

mod sightings;
mod witness;
mod words;

use execproof_evidence::{Digest, Timestamp};
use serde::{Deserialize, Serialize};

pub(crate) use self::sightings::Sightings;
pub(crate) use self::witness::Hosts;
pub use self::witness::Witness;
pub(crate) use self::words::counted;
pub use self::words::explain;

/// The most attestation ids that are listed for one function or rule. The newest are kept.
pub const MAX_CITED: usize = 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Runtime {
    /// At least one named function ran.
    Ran,
    /// Every named function was watched completely, and none was called. This is not "cannot run".
    NotSeen,
    NotWatched,
}

/// Why silence says nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    /// The advisory names no function, or names a whole package as well.
    NoSymbol,
    /// A copy in another function could have run unseen.
    Inlined,
    /// A probe would not have been safe.
    Refused,
    NotFound,
    /// Calls may have gone uncounted.
    Incomplete,
    /// It was watched for less time, or on fewer hosts, than the policy asks.
    TooLittle,
    /// No report that counts mentions it.
    NoEvidence,
}

/// For `ran` the figures are those of the functions that ran, together. For `not_seen` they are those
/// of the function that was watched least.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Figures {
    pub hits: u64,
    /// Added up over hosts.
    pub watched_ms: u64,
    pub hosts: u64,
    /// The end of the last window.
    pub last: Option<Timestamp>,
    /// Ids of the attestations that show it, newest first, up to [`MAX_CITED`].
    pub evidence: Vec<Digest>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RuntimeDetail {
    /// Only for `not_watched`.
    pub reason: Option<Reason>,
    #[serde(flatten)]
    pub figures: Figures,
    pub functions: Vec<FunctionVerdict>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FunctionVerdict {
    /// As the advisory names it.
    pub function: String,
    pub runtime: Runtime,
    pub reason: Option<Reason>,
    #[serde(flatten)]
    pub figures: Figures,
}

impl Runtime {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ran => "ran",
            Self::NotSeen => "not_seen",
            Self::NotWatched => "not_watched",
        }
    }
}

/// The ids of the newest of these windows.
pub(crate) fn cited(windows: impl IntoIterator<Item = (Timestamp, Digest)>) -> Vec<Digest> {
    let mut windows: Vec<_> = windows.into_iter().collect();
    windows.sort_unstable_by(|a, b| b.cmp(a));
    windows.dedup();
    windows.into_iter().take(MAX_CITED).map(|(_, id)| id).collect()
}
