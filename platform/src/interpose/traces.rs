//! Execution evidence, from the calls that a program and its own libraries make to libSystem. Time is an argument.
//!
//! An interposer sees no system call and no stack. So a trace holds the names of these functions, how often each
//! was called, and the families that they belong to.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use execproof_evidence::ArtifactId;
use execproof_evidence::beacon::MAX_COUNT;
use execproof_evidence::beacon::batch::Moment;
use execproof_evidence::execution::{Capture, Family, Frame, Sample, TraceSource};

use crate::Captured;

/// After a capture, unless a hold says otherwise.
const REST: Duration = Duration::from_secs(60);
/// There are fewer functions than this, so their sum can be signed.
const MOST_CALLS: u64 = MAX_COUNT / 256;

const FUNCTIONS: [(Option<Family>, &str); 4] = [
    (
        Some(Family::Filesystem),
        "access chdir chmod chown clonefile creat faccessat fopen freopen fstatat getattrlist link linkat lstat mkdir \
         mkdirat mkstemp open openat opendir remove rename renameat rmdir stat statfs symlink truncate unlink unlinkat",
    ),
    (
        Some(Family::Network),
        "accept bind connect connectx listen recv recvfrom recvmsg send sendmsg sendto shutdown socket",
    ),
    (
        Some(Family::Process),
        "execl execle execlp execv execve execvp fork popen posix_spawn posix_spawnp system vfork",
    ),
    // Their descriptor may be of any kind.
    (None, "pread pwrite read readv write writev"),
];

/// A function that traces count.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Call {
    name: &'static str,
    family: Option<Family>,
}

impl Call {
    pub(super) fn named(wanted: &str) -> Option<Self> {
        FUNCTIONS.into_iter().find_map(|(family, names)| {
            names.split(' ').find(|&name| name == wanted).map(|name| Self { name, family })
        })
    }
}

#[derive(Debug, Default)]
pub(super) struct Traces {
    /// Each began before its first call.
    open: HashMap<ArtifactId, (Moment, BTreeMap<Call, u64>)>,
    holds: HashMap<ArtifactId, Duration>,
}

impl Traces {
    pub(super) fn hold(&mut self, artifact: ArtifactId, until: Duration) {
        self.open.remove(&artifact);
        self.holds.insert(artifact, until);
    }

    /// Notes calls that were made after `since`.
    pub(super) fn add(&mut self, artifact: ArtifactId, call: Call, calls: u64, since: Moment) {
        if calls > 0 && self.holds.get(&artifact).is_none_or(|&until| until <= since.steady) {
            let counts = &mut self.open.entry(artifact).or_insert_with(|| (since, BTreeMap::new())).1;
            let count = counts.entry(call).or_default();
            *count = count.saturating_add(calls).min(MOST_CALLS);
        }
    }

    /// Ends the captures that have lasted `length`.
    pub(super) fn take(&mut self, length: Duration, now: Moment) -> Vec<Captured> {
        self.holds.retain(|_, until| now.steady < *until);
        let age = |start: &Moment| now.steady.saturating_sub(start.steady);
        let end = |(artifact, (start, counts)): (ArtifactId, (Moment, BTreeMap<Call, u64>))| {
            self.holds.insert(artifact, now.steady + REST);
            let mut capture = Capture::default();
            for (call, hits) in counts {
                capture.families.extend(call.family);
                capture.samples.push(Sample::new(vec![Frame::Symbol(call.name.to_owned())], hits));
            }
            Captured {
                artifact,
                source: TraceSource::Dyld,
                window: now.wall.minus(age(&start))..now.wall,
                capture,
            }
        };
        self.open.extract_if(|_, (start, _)| age(start) >= length).map(end).collect()
    }
}

#[cfg(test)]
mod tests {
    use execproof_evidence::{Digest, Timestamp};

    use super::*;

    #[test]
    fn a_capture_begins_with_a_call_lasts_its_length_and_leaves_out_calls_during_a_hold() {
        let at = |seconds| Moment {
            wall: Timestamp::from_unix_millis(1000 * seconds as i64),
            steady: Duration::from_secs(seconds),
        };
        let (mut traces, app, length) =
            (Traces::default(), ArtifactId(Digest::of(b"app")), Duration::from_secs(10));
        let [open, connect] = ["open", "connect"].map(|name| Call::named(name).unwrap());
        traces.add(app, open, 0, at(1));
        traces.add(app, open, 7, at(20));
        assert!(traces.take(length, at(29)).is_empty());
        let first = traces.take(length, at(30)).remove(0);
        assert_eq!(first.window, at(20).wall..at(30).wall);
        assert_eq!(first.capture.samples, [Sample::new(vec![Frame::Symbol("open".into())], 7)]);

        traces.add(app, open, 5, at(31));
        traces.hold(app, Duration::from_secs(40));
        traces.add(app, open, 5, at(39));
        traces.add(app, connect, 2, at(40));
        assert_eq!(traces.take(length, at(50))[0].capture.families, [Family::Network].into());
    }
}
