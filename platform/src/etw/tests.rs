//! The live tracer on a scripted session, with a real program and its PDB.

use std::cell::RefCell;
use std::time::{Duration, SystemTime};

use execproof_evidence::beacon::Kind;
use execproof_evidence::beacon::batch::Moment;
use execproof_evidence::beacon::function::Function;
use execproof_evidence::execution::{Family, Frame, Sample};
use execproof_evidence::{Digest, Timestamp};

use super::decode::{Event, What};
use super::live::{Engine, Needs, Queue, Refusals, SILENT, Session};
use super::marker::Marker;
use super::record::Guid;
use super::shelf::Shelf;
use crate::symbols::pe::{self, Build};
use crate::testing::Workshop;
use crate::{Beacon, Captured, Mode, Plan, Report, Selector, State};

const SHOP: &str = r"\Device\HarddiskVolume3\Apps\Shop.exe";
const BASE: u64 = 0x7FF6_1234_0000;
const TEST: What = What::Written { process: 1, provider: Guid(1), id: 1, name: None };

#[derive(Debug, Default)]
struct Windows {
    queue: Option<Queue>,
    sessions: u32,
    needs: Needs,
    lost: u64,
    is_deaf: bool,
    now: Duration,
}

thread_local!(static WINDOWS: RefCell<Windows> = RefCell::default());

fn write(what: What) {
    WINDOWS.with_borrow(|windows| windows.queue.as_ref().unwrap().push(Event { at: windows.now, what }));
}

#[derive(Debug)]
struct Scripted;

impl Session for Scripted {
    fn open(queue: &Queue) -> Result<Self, String> {
        WINDOWS.with_borrow_mut(|windows| {
            (windows.queue, windows.sessions, windows.lost) = (Some(queue.clone()), windows.sessions + 1, 0);
        });
        write(What::Volume { device: r"\Device\HarddiskVolume3\".into(), drive: r"C:\".into() });
        Ok(Self)
    }

    fn configure(&mut self, needs: &Needs) -> Result<Refusals, String> {
        WINDOWS.with_borrow_mut(|windows| windows.needs = needs.clone());
        Ok(Refusals { activity: false, providers: [(Guid(0xF), "it is full".to_owned())].into() })
    }

    fn test(&mut self) {
        if !WINDOWS.with_borrow(|windows| windows.is_deaf) {
            write(TEST);
        }
    }

    fn is_test(&self, what: &What) -> bool {
        *what == TEST
    }

    fn lost(&mut self) -> Result<u64, String> {
        Ok(WINDOWS.with_borrow(|windows| windows.lost))
    }
}

struct Host {
    engine: Engine<Scripted>,
    workshop: Workshop,
    build: Build,
}

impl Host {
    fn new(ancestor: Option<u32>) -> Option<Self> {
        let workshop = Workshop::with(&["clang"])?;
        let shop = workshop.windows_shop("x86_64", "");
        let build = pe::build(&std::fs::File::open(&shop).unwrap()).unwrap();
        Some(Self { engine: Engine::new(Shelf { copies: vec![shop] }, ancestor), workshop, build })
    }

    fn now(seconds: u64) -> Moment {
        let steady = WINDOWS.with_borrow_mut(|windows| {
            windows.now += Duration::from_secs(seconds);
            windows.now
        });
        Moment { wall: Timestamp::from(SystemTime::now()).plus(steady + Duration::from_secs(60)), steady }
    }

    fn apply(&mut self, names: &[&str], captured: bool) {
        let selector = Selector::Pattern(r"c:\apps\*.exe".parse().unwrap());
        let beacon = |name: &&str| Beacon {
            selector: selector.clone(),
            function: Function::symbol(name).unwrap(),
            source: None,
            mode: Mode::Budget,
        };
        let (beacons, captured) =
            (names.iter().map(beacon).collect(), Vec::from_iter(captured.then_some(selector.clone())));
        self.engine.apply(
            Plan { beacons, captured, capture_length: Duration::from_secs(10), ..Plan::default() },
            Self::now(1),
        );
        self.engine.step(Self::now(0));
    }

    fn after(&mut self, seconds: u64) -> Report {
        self.engine.report(Self::now(seconds), false)
    }

    /// Its one thread has the id after its own.
    fn start(&self, process: u32, creator: Option<u32>, name: &str, path: &str, base: u64) {
        write(What::ProcessBegan { process, key: base, creator, name: name.into() });
        write(What::ThreadBegan { process, thread: process + 1 });
        write(What::Loaded { process, base, build: self.build, path: path.into() });
    }

    /// An address just inside a function.
    fn inside(&self, name: &str) -> u64 {
        let shop = self.workshop.path("shop.exe");
        let code =
            pe::resolve(&std::fs::File::open(&shop).unwrap(), &shop, &[Function::symbol(name).unwrap()]);
        BASE + u64::from(code.unwrap().remove(0).unwrap()[0].start) + 1
    }
}

fn hits(report: &Report) -> Vec<(String, Kind, usize)> {
    let all = report
        .sightings
        .iter()
        .map(|(subject, reading)| (subject.function.to_string(), subject.kind, reading.events.len()));
    let mut hits = Vec::from_iter(all.filter(|hit| hit.2 > 0));
    hits.sort();
    hits
}

#[test]
fn a_sample_counts_only_in_the_function_of_the_image_that_was_there_at_the_time() {
    let Some(mut host) = Host::new(None) else { return };
    host.apply(&["Cart::total", "leaf", "nowhere"], false);
    assert!(!WINDOWS.with_borrow(|windows| windows.needs.samples));
    let (total, sample) = (host.inside("total"), |thread, address| write(What::Sample { thread, address }));
    host.start(100, None, "Shop.exe", SHOP, BASE);
    host.start(200, Some(100), "Shop.exe", SHOP, BASE + 0x10_0000);
    [(101, total), (201, total + 0x10_0000), (201, total), (101, host.inside("subtotal"))]
        .into_iter()
        .for_each(|(thread, address)| sample(thread, address));
    // Another program gets the same process id, thread id and base.
    write(What::ProcessEnded { process: 100 });
    host.start(100, Some(8), "other.exe", r"\Device\HarddiskVolume3\other.exe", BASE);
    sample(101, total);
    write(What::Unloaded { process: 200, base: BASE + 0x10_0000 });
    sample(201, total + 0x10_0000);

    let report = host.after(1);
    assert_eq!(hits(&report), [("Cart::total".to_owned(), Kind::SampledInFunction, 2)]);
    let (subject, reading) = &report.sightings[0];
    assert!(
        subject.artifact.0 == Digest::of(&std::fs::read(host.workshop.path("shop.exe")).unwrap())
            && reading.missed
    );
    assert!(report.status.unwrap().beacons.iter().map(|beacon| beacon.state).eq([
        State::Attached,
        State::Attached,
        State::Failed
    ]));
    assert_eq!(
        WINDOWS.with_borrow(|windows| windows.needs.clone()),
        Needs { samples: true, ..Needs::default() }
    );
    let asked = Host::now(1).steady;
    assert!(!host.engine.has_caught_up(asked));
    host.engine.catch_up();
    host.engine.step(Host::now(0));
    assert!(host.engine.has_caught_up(asked));
    let silences = host.engine.report(Host::now(1), true).watched.silences;
    assert!(
        silences
            .iter()
            .map(|silence| (silence.subject.function.to_string(), silence.complete))
            .eq([("leaf".to_owned(), false)])
    );
}

#[test]
fn a_file_that_is_not_the_one_that_was_loaded_yields_nothing() {
    let Some(mut host) = Host::new(None) else { return };
    host.apply(&["total", "image:load"], false);
    host.build.timestamp += 1;
    host.start(100, None, "Shop.exe", SHOP, BASE);
    write(What::Sample { thread: 101, address: host.inside("total") });
    let report = host.after(1);
    assert!(
        report.sightings.is_empty() && report.status.unwrap().beacons[1].reason.contains("another build")
    );
}

#[test]
fn a_programs_own_events_and_loads_have_their_own_kinds_and_only_its_family_counts() {
    let Some(mut host) = Host::new(Some(50)) else { return };
    host.apply(&["etw:Shop/Paid", "image:load"], false);
    let provider = Marker::of(&Function::symbol("etw:Shop/Paid").unwrap()).unwrap().unwrap().provider;
    assert!(WINDOWS.with_borrow(|windows| windows.needs.providers.contains_key(&provider)));
    host.start(100, Some(50), "cmd.exe", SHOP, BASE);
    host.start(200, Some(100), "Shop.exe", SHOP, BASE);
    host.start(300, Some(60), "Shop.exe", SHOP, BASE);
    host.start(400, None, "Shop.exe", SHOP, BASE);
    for (process, name) in [(100, "Paid"), (200, "Paid"), (200, "Other"), (300, "Paid"), (400, "Paid")] {
        write(What::Written { process, provider, id: 0, name: Some(name.into()) });
    }
    let expected = [
        ("etw:Shop/Paid".to_owned(), Kind::ProviderEvent, 1),
        ("image:load".to_owned(), Kind::ImageLoaded, 2),
    ];
    assert_eq!(hits(&host.after(1)), expected);

    // A new session tells of the same loads again. Windows refuses it one provider.
    host.apply(&["etw:00000000-0000-0000-0000-00000000000f/1", "image:load"], false);
    host.start(200, None, "Shop.exe", SHOP, BASE);
    let report = host.after(1);
    assert_eq!(hits(&report), []);
    let statuses = report.status.unwrap().beacons;
    assert_eq!((&*statuses[0].reason, statuses[1].state), ("it is full", State::Attached));
}

#[test]
fn nothing_is_healthy_until_the_test_event_comes_and_an_idle_plan_has_no_session() {
    let Some(mut host) = Host::new(None) else { return };
    WINDOWS.with_borrow_mut(|windows| windows.is_deaf = true);
    host.apply(&[], false);
    assert!(host.after(1).status.is_some() && WINDOWS.with_borrow(|windows| windows.sessions == 0));
    host.apply(&["total"], true);
    assert_eq!(host.after(5).status, None);
    let failed = host.after(5).status.unwrap();
    assert_eq!(
        (failed.beacons[0].state, &*failed.beacons[0].reason, failed.capture_failure.as_deref()),
        (State::Failed, SILENT, Some(SILENT))
    );

    WINDOWS.with_borrow_mut(|windows| windows.is_deaf = false);
    assert_eq!(host.after(30).status, None);
    assert_eq!(host.after(1).status.unwrap().beacons[0].state, State::Waiting);
    WINDOWS.with_borrow_mut(|windows| windows.is_deaf = true);
    assert_eq!([2, 60].map(|seconds| host.after(seconds).status), [None, None]);
    assert!(host.after(2).status.unwrap().beacons[0].reason.contains("stopped delivering"));
}

#[test]
fn a_loss_is_reported_and_nothing_counts_until_a_new_session_has_told_what_runs() {
    let Some(mut host) = Host::new(None) else { return };
    host.apply(&["total"], false);
    let sample = What::Sample { thread: 101, address: host.inside("total") };
    host.start(100, None, "Shop.exe", SHOP, BASE);
    host.after(1);
    host.after(0);
    write(sample.clone());
    WINDOWS.with_borrow_mut(|windows| windows.lost = 40);
    let reading = host.after(1).sightings.remove(0).1;
    assert_eq!((reading.events.len(), reading.lost, reading.maybe_lost), (0, 0, 41));

    host.after(2);
    write(sample.clone());
    host.start(100, None, "Shop.exe", SHOP, BASE);
    write(sample);
    assert_eq!((hits(&host.after(1))[0].2, WINDOWS.with_borrow(|windows| windows.sessions)), (1, 2));
}

#[test]
fn a_capture_names_stacks_and_families_and_asks_for_details_only_while_it_lasts() {
    let Some(mut host) = Host::new(None) else { return };
    host.apply(&[], true);
    host.start(100, None, "Shop.exe", SHOP, BASE);
    host.start(200, None, "other.exe", r"\Device\HarddiskVolume3\other.exe", BASE);
    host.after(1);
    assert!(WINDOWS.with_borrow(|windows| windows.needs.details));
    let (frames, of) = (["subtotal", "total", "checkout"].map(|name| host.inside(name)), Host::now(0).steady);
    write(What::Sample { thread: 101, address: frames[0] });
    write(What::Stack { thread: 101, of: of + Duration::from_nanos(100), frames: frames[1..].into() });
    write(What::Stack { thread: 101, of, frames: [frames[0], frames[1], 0x5000, frames[2]].into() });
    write(What::Activity { process: 100, family: Family::Network });
    write(What::Activity { process: 200, family: Family::Filesystem });
    host.start(300, Some(100), "child.exe", r"\Device\HarddiskVolume3\child.exe", BASE);

    let Captured { artifact, capture, .. } = (0..15).flat_map(|_| host.after(1).captures).next().unwrap();
    let names = ["shop::Cart::subtotal", "shop::Cart::total"].map(|name| Frame::Symbol(name.into()));
    assert_eq!(
        (capture.samples, capture.families),
        (vec![Sample::new(names.into(), 1)], [Family::Network, Family::Process].into())
    );
    host.after(1);
    assert_eq!(WINDOWS.with_borrow(|windows| windows.needs.clone()), Needs::default());
    host.engine.hold(vec![(artifact, Duration::ZERO)], Host::now(0));
    let captures = (0..30).flat_map(|_| host.after(1).captures);
    assert_eq!(captures.count(), 1);
}
