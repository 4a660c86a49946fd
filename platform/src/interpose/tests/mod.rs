//! The real interposer, trampolines and channel, around real Mach-O code that `programs/loader.c` runs on Linux.

pub(super) mod system;

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::Command;

use execproof_evidence::Digest;
use execproof_evidence::beacon::Kind;
use execproof_evidence::beacon::function::Function;
use execproof_evidence::execution::{Family, Frame, Sample};

use super::*;
use crate::symbols::macho::Cpu;
use crate::testing::Workshop;
use crate::{Beacon, Mode, Selector, State, Status};

const ROUNDS: u64 = 20_000;
/// Four threads and a forked child each run the program.
const RUNS: u64 = 5;
const FUNCTIONS: [&str; 5] = ["floats", "integers", "returned", "variadic", "vectors"];
const UNHARMED: &str = "0 wrong; inserts: nothing\n";

struct Mac {
    workshop: Workshop,
    home: Home,
    cpu: Cpu,
}

impl Mac {
    fn new(cpu: Cpu, fixups: &str) -> Option<Self> {
        let (name, compiler, runner) = match cpu {
            Cpu::Arm64 => ("arm64", "aarch64-linux-gnu-gcc", "qemu-aarch64"),
            Cpu::X86_64 => ("x86_64", "x86_64-linux-gnu-gcc", "env"),
        };
        let workshop = Workshop::with(&["clang", compiler, runner])?;
        workshop.macos_app(name, fixups);
        workshop.shell(&format!(
            "own=$crate/src/macos/interposer
             {compiler} -O2 -Wall -Wextra -Werror -static -pthread -I$own -o loader $crate/programs/loader.c $own/*.c $own/*.S"
        ));
        let home =
            Home::public(&workshop.path("home"), Library { bytes: b"linked into the loader", cpu }).unwrap();
        Some(Self { workshop, home, cpu })
    }

    fn beacon(&self, file: &str, name: &str) -> Beacon {
        let selector = Selector::Pattern(self.workshop.path(file).to_str().unwrap().parse().unwrap());
        Beacon { selector, function: Function::symbol(name).unwrap(), source: None, mode: Mode::Exact }
    }

    fn watch(&self, plan: Plan) -> (Watch, Status) {
        let watch = Watch::start(&self.home, Audience::Host).unwrap();
        watch.apply(plan);
        let status = std::iter::repeat_with(|| watch.read().unwrap().status).flatten().next().unwrap();
        (watch, status)
    }

    fn run(&self) -> String {
        let mut loader = Command::new(if self.cpu == Cpu::Arm64 { "qemu-aarch64" } else { "env" });
        loader.args(["loader", "libshop.dylib", "app", "plugin.dylib"].map(|name| self.workshop.path(name)));
        let output = self.home.insert(loader.arg(ROUNDS.to_string())).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    fn digest(&self, file: &str) -> Digest {
        Digest::of(&std::fs::read(self.workshop.path(file)).unwrap())
    }
}

fn hits(report: &Report) -> BTreeMap<(Digest, String), u64> {
    let sightings =
        report.sightings.iter().inspect(|(subject, _)| assert_eq!(subject.kind, Kind::InterposedCall));
    let hits = sightings.map(|(subject, reading)| {
        ((subject.artifact.0, subject.function.to_string()), reading.events.len() as u64 + reading.unadmitted)
    });
    hits.filter(|&(_, hits)| hits > 0).collect()
}

fn counts_exactly(cpu: Cpu, fixups: &str) {
    let Some(mac) = Mac::new(cpu, fixups) else { return };
    let mut beacons = Vec::from(FUNCTIONS.map(|name| mac.beacon("app", name)));
    beacons.extend(
        [("libshop.dylib", "integers"), ("app", "never_called"), ("app", "internal")]
            .map(|(file, name)| mac.beacon(file, name)),
    );
    let captured = vec![beacons[0].selector.clone()];
    let (watch, before) = mac.watch(Plan { beacons, captured, ..Plan::default() });
    assert_eq!((before.beacons[0].state, before.beacons[7].state), (State::Waiting, State::Failed));
    assert!(before.beacons[7].reason.contains("within its own file"), "{before:?}");

    assert_eq!(mac.run(), UNHARMED);
    let report = watch.read().unwrap();
    let mut expected =
        BTreeMap::from(FUNCTIONS.map(|name| ((mac.digest("app"), name.to_owned()), RUNS * ROUNDS)));
    // The plugin's one call is the library's, and not the program's.
    expected.insert((mac.digest("libshop.dylib"), "integers".to_owned()), RUNS * ROUNDS + 1);
    assert_eq!(hits(&report), expected);
    assert!(report.status.unwrap().beacons[..7].iter().all(|beacon| beacon.state == State::Attached));

    let last = watch.stop().unwrap();
    assert!(watch.has_hooked() && hits(&last).is_empty());
    assert!(
        last.watched.silences.iter().map(|silence| silence.subject.function.to_string()).eq(["never_called"])
    );
    let capture = &last.captures[0].capture;
    assert_eq!(capture.families, [Family::Filesystem, Family::Network].into());
    assert_eq!(
        capture.samples,
        ["access", "shutdown"].map(|name| Sample::new(vec![Frame::Symbol(name.into())], RUNS))
    );
}

#[test]
fn on_arm64_every_call_is_counted_and_its_arguments_arrive() {
    ["-fixup_chains", "-no_fixup_chains"].into_iter().for_each(|fixups| counts_exactly(Cpu::Arm64, fixups));
}

#[test]
#[cfg(target_arch = "x86_64")]
fn on_x86_64_every_call_is_counted_and_its_arguments_arrive() {
    ["-fixup_chains", "-no_fixup_chains"].into_iter().for_each(|fixups| counts_exactly(Cpu::X86_64, fixups));
}

#[test]
fn a_program_is_unharmed_by_an_agent_that_is_absent_stalled_or_talking_nonsense() {
    let Some(mac) = Mac::new(Cpu::OWN, "") else { return };
    assert_eq!(mac.run(), UNHARMED);
    let listener = UnixListener::bind(Home::socket_in(&mac.workshop.path("home"))).unwrap();
    assert_eq!(mac.run(), UNHARMED);
    // It has given up after its first question, and not asked about the plugin.
    listener.set_nonblocking(true).unwrap();
    assert_eq!(listener.incoming().map_while(Result::ok).count(), 1);
    listener.set_nonblocking(false).unwrap();
    let pageless_hook = [&b"EPA1\0\0\0\0\x01\0\0\0\0\0\0\0"[..], &[0x41; 24]].concat();
    for answer in [&b"EPA1"[..], &[0xFF; 4096], &pageless_hook] {
        thread::scope(|scope| {
            scope.spawn(|| listener.accept().unwrap().0.write_all(answer));
            assert_eq!(mac.run(), UNHARMED);
        });
    }
}

#[test]
fn junk_on_the_channel_is_refused_by_name_and_the_next_program_is_still_watched() {
    let Some(mac) = Mac::new(Cpu::OWN, "") else { return };
    let floats = mac.beacon("app", "floats");
    let captured = vec![floats.selector.clone()];
    let (watch, _) = mac.watch(Plan { beacons: vec![floats], captured, ..Plan::default() });
    let own = if Cpu::OWN == Cpu::Arm64 { 0x0100_000C } else { 0x0100_0007 };
    let request = |fields: [u32; 3], images: &[u8]| {
        [b"EPQ1", fields.map(u32::to_le_bytes).as_flattened(), images].concat()
    };
    for (junk, why) in [
        (b"GET / HTTP/1.1\r\n\r\n".to_vec(), "does not begin as a request"),
        (request([7, 1, 0], &[]), "CPU type 0x7"),
        (request([own, u32::MAX, 0], &[]), "4294967295 images"),
        (request([own, 1, 1], &[]), "no new image"),
        (request([own, 2, 0], &[0; 24]), "cut short"),
        // This process has not loaded what it says.
        (request([own, 1, 0], &[1; 24]), "knows of no file"),
    ] {
        let (mut stream, mut answer) =
            (UnixStream::connect(Home::socket_in(&mac.workshop.path("home"))).unwrap(), String::new());
        stream.write_all(&junk).and_then(|()| stream.shutdown(std::net::Shutdown::Write)).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        assert!(answer.starts_with("refused: ") && answer.contains(why), "{answer}");
    }
    watch.hold_captures(vec![(ArtifactId(mac.digest("app")), Duration::MAX)]);
    assert_eq!(mac.run(), UNHARMED);
    let last = watch.stop().unwrap();
    assert!(last.captures.is_empty());
    assert_eq!(hits(&last), [((mac.digest("app"), "floats".to_owned()), RUNS * ROUNDS)].into());
}

#[test]
fn a_folder_that_another_user_could_replace_is_refused() {
    let Some(workshop) = Workshop::with(&[]) else { return };
    workshop.shell("mkdir -m 777 open && mkdir -m 755 open/home");
    let refusal =
        Home::public(&workshop.path("open/home"), Library { bytes: b"library", cpu: Cpu::OWN }).unwrap_err();
    assert!(
        refusal.to_string().contains("another user")
            && !workshop.path("open/home/libexecproof.dylib").exists()
    );
}

#[test]
fn a_script_of_the_system_is_never_started_and_a_second_agent_is_kept_out() {
    let home = Home::private(Library { bytes: b"library", cpu: Cpu::OWN }).unwrap();
    let script = home.library().with_file_name("script");
    std::fs::write(&script, "#!/bin/sh\n").unwrap();
    let refusal = home.launch(&mut Command::new(script)).unwrap_err().to_string();
    assert!(refusal.contains("System Integrity Protection"), "{refusal}");
    let _first = Watch::start(&home, Audience::Launched).unwrap();
    assert!(Watch::start(&home, Audience::Launched).unwrap_err().to_string().contains("another agent"));
}
