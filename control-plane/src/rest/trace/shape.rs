//! A raw trace as clients post it.
//!
//! The private fields are read as [`IgnoredAny`], so only their presence gets past the parser.
//! Fields that are not named here, such as arguments and variables, are not read at all.

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::rest::fields::Scalar;

/// What a client's tracer saw. Fields are also read in camelCase, and unknown ones are dropped.
#[derive(Debug, Deserialize, JsonSchema)]
pub struct RawTrace {
    /// Required: `sha256:` and the digest of the image or program.
    #[serde(alias = "artifactId")]
    pub artifact_id: Option<String>,
    /// Required, unless the token opens only one environment.
    #[serde(alias = "environmentId", alias = "environment")]
    pub environment_id: Option<String>,
    /// Required: `ebpf`, `etw` or `dyld`.
    #[serde(alias = "traceSource", alias = "source")]
    pub trace_source: Option<String>,
    /// Required, unless `start` and `end` stand here or the events have times.
    #[serde(alias = "observationWindow")]
    pub observation_window: Option<RawWindow>,
    #[serde(alias = "observation_start", alias = "observationStart")]
    pub start: Option<String>,
    #[serde(alias = "observation_end", alias = "observationEnd")]
    pub end: Option<String>,
    /// Required.
    pub events: Option<Vec<RawEvent>>,
    /// For the addresses that have none of their own.
    #[serde(alias = "loaderBase")]
    pub loader_base: Option<Scalar>,
    /// The names of system calls. Only their families are kept.
    pub syscalls: Option<Vec<String>>,
    /// Of `filesystem`, `network` and `process`.
    #[serde(
        alias = "syscallFamilies",
        alias = "syscall_families_observed",
        alias = "syscallFamiliesObserved"
    )]
    pub syscall_families: Option<Vec<String>>,
    /// Signed as it is.
    #[serde(alias = "replaySeed")]
    pub replay_seed: Option<Scalar>,
    /// Tells apart senders that share a token.
    pub producer: Option<String>,
}

/// When the trace was taken, in RFC 3339.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(expecting = "an object")]
pub struct RawWindow {
    pub start: Option<String>,
    pub end: Option<String>,
}

/// A sample, a system call, or both.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(expecting = "an object")]
pub struct RawEvent {
    /// The running function.
    #[serde(
        alias = "symbolId",
        alias = "symbol",
        alias = "symbol_name",
        alias = "symbolName",
        alias = "function"
    )]
    pub symbol_id: Option<String>,
    /// Where it ran, if it has no name. Only the distance from `loader_base` is kept.
    pub address: Option<Scalar>,
    #[serde(alias = "loaderBase")]
    pub loader_base: Option<Scalar>,
    /// The running function and then its callers.
    #[serde(alias = "frames", alias = "call_path", alias = "callPath")]
    pub stack: Option<Vec<RawFrame>>,
    /// 1 if left out.
    #[serde(alias = "hitCount", alias = "count")]
    pub hit_count: Option<Scalar>,
    /// Only its family is kept.
    pub syscall: Option<String>,
    #[serde(alias = "syscallFamily")]
    pub syscall_family: Option<String>,
    /// Never kept. It stands for `network` if the system call does not settle the family.
    #[serde(alias = "socketAddress")]
    #[schemars(with = "Option<String>")]
    pub socket_address: Option<IgnoredAny>,
    /// Never kept. It stands for `filesystem` in the same way.
    #[serde(alias = "file_path", alias = "filePath")]
    #[schemars(with = "Option<String>")]
    pub path: Option<IgnoredAny>,
    /// Never kept. It stands for `process` in the same way.
    #[serde(alias = "processName")]
    #[schemars(with = "Option<String>")]
    pub process_name: Option<IgnoredAny>,
    /// Used only if the trace gives no window.
    #[serde(alias = "observed_at", alias = "observedAt")]
    pub timestamp: Option<String>,
}

/// A function's name, an address, or an object with either.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected a name, an address, or an object with symbol_id or address")]
pub enum RawFrame {
    Bare(Scalar),
    Described {
        #[serde(
            alias = "symbolId",
            alias = "symbol",
            alias = "symbol_name",
            alias = "symbolName",
            alias = "function"
        )]
        symbol_id: Option<String>,
        address: Option<Scalar>,
        #[serde(alias = "loaderBase")]
        loader_base: Option<Scalar>,
    },
}
