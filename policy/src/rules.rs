//! The policy file, which gates and evaluations share. `docs/policy.md` lists its keys.

mod cel;
mod read;

use std::time::Duration;

use execproof_evidence::EnvironmentId;
use execproof_evidence::beacon::Kind;
use execproof_evidence::execution::Family;

pub(crate) use self::cel::Variables;
pub use self::cel::{Facts, Rule, Unevaluable};
use crate::engine::Level;
use crate::exception::Exception;
use crate::lattice::Lattice;
use crate::yaml::Remark;

pub const MAX_POLICY_BYTES: usize = 1 << 20;
/// How far ahead of the clock evidence may be dated and still count as fresh.
pub(crate) const CLOCK_SKEW: Duration = Duration::from_secs(300);

#[derive(Debug, Clone)]
pub struct Policy {
    pub gate: GateRules,
    pub findings: FindingRules,
    /// Whether the file says anything that only an evaluation applies.
    pub about_findings: bool,
    /// The `Vex` section.
    pub lattice: Lattice,
    pub exceptions: Vec<Exception>,
}

#[derive(Debug, Clone)]
pub struct GateRules {
    /// The section's own keys, which `beacon` and `execution` inherit.
    pub accept: Accept,
    /// With neither this nor `execution`, evidence of either type will do.
    pub beacon: Option<BeaconRules>,
    pub execution: Option<ExecutionRules>,
    pub custom: Vec<Rule>,
}

/// Which evidence counts, and from how many hosts it must come.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Accept {
    pub max_age: Duration,
    pub kinds: Vec<Kind>,
    pub min_hosts: u32,
}

#[derive(Debug, Clone)]
pub struct BeaconRules {
    pub accept: Accept,
    /// Each must meet the rules by itself. With none, all functions are taken together.
    pub functions: Vec<String>,
    pub min_rate: f64,
    pub min_count: u32,
}

#[derive(Debug, Clone)]
pub struct ExecutionRules {
    pub accept: Accept,
    pub required: Vec<Family>,
    pub forbidden: Vec<Family>,
    /// Whether a trace that did not see every system call can show that a family is absent.
    pub allow_rationed: bool,
}

#[derive(Debug, Clone)]
pub struct FindingRules {
    pub fail_on: FailOn,
    pub unknown_severity: Level,
    pub fail_unjudged: bool,
    pub watch: WatchRules,
    pub custom: Vec<Rule>,
}

/// The least severity that fails, for each runtime verdict. `None` is never.
#[derive(Debug, Clone, Copy)]
pub struct FailOn {
    pub ran: Option<Level>,
    pub not_seen: Option<Level>,
    pub not_watched: Option<Level>,
}

/// What it takes for silence to count as `not_seen`.
#[derive(Debug, Clone)]
pub struct WatchRules {
    /// Empty means all.
    pub environments: Vec<EnvironmentId>,
    pub max_age: Duration,
    pub min_time: Duration,
    pub min_hosts: u32,
    /// Whether a function that the agent did not find is taken to be absent from the artifact.
    pub allow_not_found: bool,
}

impl Policy {
    /// Reads a file, or returns its mistakes in line order.
    pub fn parse(document: &[u8]) -> Result<Self, Vec<Remark>> {
        read::file(document)
    }
}

/// What `Version: 1` alone says.
impl Default for Policy {
    fn default() -> Self {
        read::defaults()
    }
}
