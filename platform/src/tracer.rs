//! What a tracer is told and what it answers, on every system.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use execproof_evidence::beacon::batch::{Moment, Reading, Settings};
use execproof_evidence::beacon::function::Function;
use execproof_evidence::beacon::{Kind, Source};
use execproof_evidence::execution::{Capture, TraceSource};
use execproof_evidence::pattern::ArtifactPattern;
use execproof_evidence::watch::Unwatched;
use execproof_evidence::{ArtifactId, Digest, Timestamp};

/// Why a tracer cannot start on this host.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("too few privileges: this process lacks {}; run it as root, or grant {}", missing.join(", "), needed.join(", "))]
    Privileges { missing: Vec<&'static str>, needed: Vec<&'static str> },
    #[error("cannot {step}: {cause}")]
    Failed { step: &'static str, cause: String },
}

/// What stays the same for a tracer's whole life.
#[derive(Debug, Clone)]
pub struct Options {
    pub audience: Audience,
    /// Where the host's `/` is, which is elsewhere for an agent in a container.
    pub host_root: PathBuf,
    /// Replaces the search for container runtimes at their usual sockets.
    pub runtime_sockets: Option<Vec<PathBuf>>,
    pub placement: Placement,
}

/// Where in a function its probe goes. Both count the same calls.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Placement {
    #[default]
    Cheapest,
    Entry,
}

/// Whose calls count.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    Host,
    /// Only commands that [`crate::Launcher`] starts, and their descendants.
    Launched,
}

/// Everything to watch. A new plan replaces the last, and probes that both want stay on.
#[derive(Debug, Clone, PartialEq)]
pub struct Plan {
    pub version: u64,
    pub beacons: Vec<Beacon>,
    pub event_burst: u32,
    pub events_per_second: u32,
    /// The share of the time that probes in budget mode may take.
    pub budget_percent: f64,
    /// How long a window is, so that a rationed probe is on in each.
    pub window: Duration,
    /// The programs and images to take traces of, and for how long at a time.
    pub captured: Vec<Selector>,
    pub capture_length: Duration,
    /// This plan was in force while no tracer ran, so calls may have gone uncounted.
    pub resumed: bool,
}

impl Default for Plan {
    fn default() -> Self {
        Self {
            version: 0,
            beacons: Vec::new(),
            event_burst: 1000,
            events_per_second: 10,
            budget_percent: 1.0,
            captured: Vec::new(),
            capture_length: Duration::MAX,
            window: Settings::default().window,
            resumed: false,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Beacon {
    pub selector: Selector,
    pub function: Function,
    /// `None` means whichever source this system has.
    pub source: Option<Source>,
    pub mode: Mode,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Selector {
    Pattern(ArtifactPattern),
    /// One file by its absolute path, whatever characters that holds.
    File(PathBuf),
}

impl std::fmt::Display for Selector {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Pattern(pattern) => pattern.fmt(formatter),
            Self::File(path) => path.display().fmt(formatter),
        }
    }
}

/// When two beacons ask for one probe, the greater mode wins.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    Budget,
    Exact,
}

/// All that happened since the last report.
#[derive(Debug)]
pub struct Report {
    pub now: Moment,
    pub sightings: Vec<(Subject, Reading)>,
    /// Present when it changed. A plan's first status comes once each of its beacons has been tried.
    pub status: Option<Status>,
    /// Captures that have ended. Their artifacts are left alone for a minute, unless a hold says otherwise.
    pub captures: Vec<Captured>,
    /// The tags and other digests of watched images, when they may have changed.
    pub aliases: BTreeMap<ArtifactId, BTreeSet<String>>,
    /// Filled now and then, and when a probe ends.
    pub watched: Watched,
}

#[derive(Debug, Default)]
pub struct Watched {
    pub silences: Vec<Silence>,
    pub unwatched: BTreeSet<(ArtifactId, Unwatched)>,
}

/// A function that has had no hit from `since` until its report.
#[derive(Debug)]
pub struct Silence {
    pub subject: Subject,
    /// On the steady clock.
    pub since: Duration,
    pub armed: Duration,
    /// Any call would have been seen.
    pub complete: bool,
    pub inlined: bool,
}

/// Now, in a form that still means something after a restart.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Uptime {
    /// Names this boot of the host.
    pub boot: String,
    /// On a clock that cannot be set.
    pub since_boot: Duration,
    pub wall: Timestamp,
}

/// One trace of one artifact.
#[derive(Debug)]
pub struct Captured {
    pub artifact: ArtifactId,
    pub source: TraceSource,
    pub window: Range<Timestamp>,
    pub capture: Capture,
}

/// What a reading is about.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Subject {
    pub artifact: ArtifactId,
    pub function: Function,
    pub binary_digest: Digest,
    pub source: Source,
    pub kind: Kind,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Status {
    pub version: u64,
    /// In the plan's order.
    pub beacons: Vec<BeaconStatus>,
    /// Why no traces can be taken.
    pub capture_failure: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BeaconStatus {
    pub state: State,
    pub reason: String,
    pub probes: Vec<ProbeStatus>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    Attached,
    Waiting,
    Failed,
    NotApplicable,
}

impl State {
    pub fn label(self) -> &'static str {
        match self {
            Self::Attached => "attached",
            Self::Waiting => "waiting",
            Self::Failed => "failed",
            Self::NotApplicable => "not applicable",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ProbeStatus {
    pub artifact: ArtifactId,
    pub path: PathBuf,
    /// Why some calls cannot be counted.
    pub inexact: Option<String>,
    /// Where in the function the probe is, such as `push at +4`.
    pub place: String,
    /// What each call costs on this host while the probe is on.
    pub cost: Duration,
}
