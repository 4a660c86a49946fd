//! A recorded trace, put in the order of time and shown to the observer.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::File;
use std::io::{self, BufReader, Seek};
use std::path::{Path, PathBuf};
use std::time::Duration;

use execproof_evidence::beacon::batch::Moment;
use execproof_evidence::{ArtifactId, Digest, Timestamp};

use super::decode::{Event, What, decode};
use super::etl::{self, EtlError, Totals};
use super::marker::Marker;
use super::modules::Modules;
use super::observer::Observer;
use super::paths;
use super::processes::{self, Processes};
use super::shelf::Shelf;
use crate::{Plan, Report, Status};

const MAX_FILE_BYTES: u64 = 4 << 30;
/// For the events that matter, as they are kept in memory.
const MAX_KEPT_BYTES: usize = 1 << 30;
const MAX_LENGTH: Duration = Duration::from_hours(24 * 366 * 10);
const REPORT_EVERY: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Recording {
    /// The SHA-256 of the file.
    pub digest: Digest,
    pub totals: Totals,
    clock: Moment,
    events: Vec<Event>,
}

/// What a replay found, apart from its reports.
#[derive(Debug)]
pub struct Replayed {
    pub status: Status,
    pub files: BTreeMap<ArtifactId, Seen>,
}

/// A file that the plan selected.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Seen {
    /// On the recorded host.
    pub path: String,
    /// False if no copy was found, so that its id is a digest of what the recording says of it.
    pub is_hashed: bool,
}

impl Recording {
    /// Of programs' own events it keeps those that `plan` may ask for.
    pub fn read(path: &Path, plan: &Plan) -> Result<Self, EtlError> {
        // Opening a FIFO would wait for a writer.
        match path.metadata()? {
            metadata if !metadata.is_file() => return Err(io::Error::other("not a regular file").into()),
            metadata if metadata.len() > MAX_FILE_BYTES => return Err(EtlError::TooLarge("4 GiB")),
            _ => {}
        }
        let markers = plan.beacons.iter().filter_map(|beacon| Marker::of(&beacon.function)?.ok());
        let providers: BTreeSet<_> = markers.map(|marker| marker.provider).collect();
        let (mut file, mut events, mut bytes) = (File::open(path)?, Vec::new(), 0);
        let written = file.metadata().and_then(|metadata| metadata.modified()).ok();
        let (preface, totals) = etl::read(BufReader::new(&file), |record, preface| {
            let event = decode(record, preface.frequency);
            let is_wanted = |event: &Event| !matches!(&event.what, What::Written { provider, .. } if !providers.contains(provider));
            let Some(event) = event.filter(is_wanted) else { return Ok(()) };
            bytes += size_of::<Event>() + record.payload.len();
            if bytes > MAX_KEPT_BYTES {
                return Err(EtlError::TooLarge("1 GiB of samples, stacks and other events that matter"));
            } else if event.at.abs_diff(preface.began.0) > MAX_LENGTH {
                return Err(io::Error::other("it is damaged: an event is dated years from its start").into());
            }
            events.push(event);
            Ok(())
        })?;
        file.rewind()?;
        let digest = Digest::of_reader(&file)?;
        if file.metadata().and_then(|metadata| metadata.modified()).ok() != written {
            return Err(io::Error::other("it changed while it was read; stop the recording first").into());
        }
        events.sort_by_key(|event| event.at);
        complete(&mut events);
        Ok(Self { digest, totals, clock: Moment { steady: preface.began.0, wall: preface.began.1 }, events })
    }

    /// When its last event that matters was written.
    pub fn end(&self) -> Timestamp {
        self.moment(self.events.last().map_or(self.clock.steady, |event| event.at)).wall
    }

    /// The file names of the programs that ran.
    pub fn programs(&self) -> BTreeSet<String> {
        let (mut names, mut programs) = (HashMap::new(), BTreeSet::new());
        for event in &self.events {
            match &event.what {
                What::ProcessBegan { process, name, .. } => _ = names.insert(process, name),
                What::Loaded { process, path, .. }
                    if names
                        .get(process)
                        .is_some_and(|name| processes::is_named(name, paths::file_name(path))) =>
                {
                    programs.insert(paths::folded(paths::file_name(path)));
                }
                _ => {}
            }
        }
        programs
    }

    /// Gives `deliver` the reports that a tracer would have made, with each program captured from start to end.
    /// `copies` are files that were loaded on the recorded host.
    pub fn replay(&self, plan: Plan, copies: Vec<PathBuf>, mut deliver: impl FnMut(Report)) -> Replayed {
        let modules = Modules::new(Shelf { copies }, Some(self.digest));
        let mut observer = Observer::new(modules, Processes::new(None), true);
        let (mut files, mut now) =
            (BTreeMap::new(), self.events.first().map_or(Duration::ZERO, |event| event.at));
        let (mut reported_at, mut listed) = (now, 0);
        observer.apply(Plan { capture_length: Duration::MAX, ..plan }, now);
        for event in &self.events {
            if event.at >= reported_at + REPORT_EVERY {
                deliver(observer.report(self.moment(now), false));
                reported_at = event.at;
            }
            observer.take(event, self.clock);
            now = event.at;
            if std::mem::replace(&mut listed, observer.modules.changes) != listed {
                for watch in observer.modules.watches() {
                    let seen = || Seen { path: watch.path.clone(), is_hashed: watch.is_hashed };
                    watch.artifact.map(|artifact| files.entry(artifact).or_insert_with(seen));
                }
            }
        }
        // A file says only how much it lost in all, and not when.
        observer.lost = self.totals.lost_events;
        deliver(observer.report(self.moment(now), true));
        Replayed { status: observer.status(None), files }
    }

    fn moment(&self, steady: Duration) -> Moment {
        let Moment { wall, steady: began } = self.clock;
        Moment { wall: wall.plus(steady.saturating_sub(began)).minus(began.saturating_sub(steady)), steady }
    }
}

/// Fills in what a recording tells apart from the event that it is about.
fn complete(events: &mut [Event]) {
    // A key stands for the stack that is told of next under it, and then for another.
    let mut stacks = HashMap::new();
    for Event { what, .. } in events.iter_mut().rev() {
        match what {
            What::KeyedStack { key, frames } => _ = stacks.insert(*key, std::mem::take(frames)),
            &mut What::StackKey { thread, of, key } => {
                if let Some(frames) = stacks.get(&key).filter(|frames| !frames.is_empty()) {
                    *what = What::Stack { thread, of, frames: frames.clone() };
                }
            }
            _ => {}
        }
    }
    let mut stamp = None;
    for Event { at, what } in events {
        match what {
            What::Stamped { base, timestamp } => stamp = Some((*at, *base, *timestamp)),
            What::Loaded { base, build, .. } if build.timestamp == 0 => {
                build.timestamp =
                    stamp.filter(|stamp| (stamp.0, stamp.1) == (*at, *base)).map_or(0, |stamp| stamp.2);
            }
            _ => {}
        }
    }
}
