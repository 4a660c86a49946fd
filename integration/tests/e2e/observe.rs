//! `execproof observe`: the pipeline around one command.

use std::path::Path;
use std::process::Command;

use execproof_evidence::beacon::{Kind, Source};
use execproof_integration::*;
use rustix::process::Signal;

/// `observe` up to the command.
pub fn observe(out: &Path, options: &[&str]) -> Command {
    let mut observe = execproof();
    observe.arg("observe").args(options).arg("--out").arg(out).arg("--");
    observe
}

#[test]
fn hits_add_up_to_exactly_the_calls_and_the_program_is_untouched() {
    needs!(has_root());
    let scratch = Scratch::new();
    let program = scratch.caller("caller", 0);
    let artifact = Scratch::artifact(&program);
    for (calls, threads) in [(1, 1), (1, 8), (1000, 1), (1000, 8), (200_000, 1), (200_000, 8)] {
        let out = scratch.path(&format!("out-{calls}-{threads}"));
        let mut command =
            observe(&out, &["--symbol", "beacon", "--symbol", "never_called", "--environment", "ci"]);
        let finished =
            command.arg(&program).args([calls, threads, 7].map(|number| number.to_string())).finish();
        assert_eq!((finished.code, finished.stdout), (Some(7), format!("{calls}\n")), "{}", finished.stderr);

        let evidence = read_folder(&out);
        assert_eq!(
            (evidence.count(), evidence.gaps()),
            ((calls, true), 0),
            "{calls} calls on {threads} threads"
        );
        evidence.assert_whole_sequences();
        for beacon in &evidence.0 {
            assert_eq!((beacon.artifact_id, beacon.observation.binary_digest), (artifact, Some(artifact.0)));
            assert_eq!((beacon.beacon_function.as_str(), beacon.environment_id.as_str()), ("beacon", "ci"));
            assert_eq!(
                (beacon.beacon_source, beacon.observation.kind),
                (Source::EbpfUprobe, Kind::FunctionEntry)
            );
        }
        assert!(evidence.events() < 5000, "the token bucket keeps a hot function low-volume");
    }
    assert_eq!(Scratch::artifact(&program), artifact);
}

#[test]
fn descendants_count_and_other_processes_of_the_same_file_do_not() {
    needs!(has_root());
    let scratch = Scratch::new();
    let (program, out) = (scratch.caller("caller", 0), scratch.path("out"));
    let mut bystander = Serving::start(Command::new(&program).arg("serve"));
    let mut command = observe(&out, &["--symbol", "beacon", "--binary", program.to_str().unwrap()]);
    let script = r#"("$0" 10 >/dev/null; "$0" 200 4 >/dev/null) & wait; exec "$0" serve"#;
    let mut observed = Serving::start(command.args(["sh", "-c", script]).arg(&program));
    bystander.call(5000);
    observed.call(3);
    observed.end();
    assert_eq!(read_folder(&out).count(), (213, true));
}

#[test]
fn a_missing_symbol_names_near_matches_and_the_command_does_not_run() {
    needs!(has_root());
    let scratch = Scratch::new();
    let finished = observe(&scratch.path("out"), &["--symbol", "becon"])
        .arg(scratch.caller("caller", 0))
        .arg("1")
        .finish();
    assert_eq!((finished.code, finished.stdout.as_str()), (Some(125), ""));
    assert!(
        finished.stderr.contains(r#"no function "becon"; did you mean "beacon"?"#),
        "{}",
        finished.stderr
    );

    let missing = observe(&scratch.path("out"), &["--symbol", "main"]).arg("no-such-command").finish();
    assert_eq!(missing.code, Some(127), "{}", missing.stderr);
}

#[test]
fn too_few_privileges_name_the_capabilities() {
    needs!(has_root(), has_tool("setpriv"));
    let scratch = Scratch::new();
    let program = scratch.caller("caller", 0);
    let mut observing = observe(&scratch.path("out"), &["--symbol", "beacon"]);
    observing.arg(&program);
    let mut agent = product("execproof-agent");
    agent.arg("--data-dir").arg(scratch.path("agent"));
    for command in [observing, agent] {
        let mut limited = Command::new("setpriv");
        limited.env("EXECPROOF_RUNTIME_SOCKETS", "").args(["--bounding-set", "-all", "--inh-caps", "-all"]);
        let finished = limited.arg(command.get_program()).args(command.get_args()).finish();
        assert_ne!(finished.code, Some(0));
        assert!(finished.stderr.contains("lacks CAP_SYS_ADMIN"), "{}", finished.stderr);
    }
}

#[test]
fn a_signal_reaches_the_command_and_its_calls_are_still_signed() {
    needs!(has_root());
    let scratch = Scratch::new();
    let (program, out) = (scratch.caller("caller", 0), scratch.path("out"));
    let mut command = observe(&out, &["--symbol", "beacon", "--binary", program.to_str().unwrap()]);
    let mut observing = Daemon::start(
        command.args(["sh", "-c", r#""$0" 42; exec sleep 600"#]).arg(&program),
        &scratch.path("log"),
    );
    wait_for("the calls", || if observing.log().contains("42") { Ok(()) } else { Err(observing.log()) });
    observing.signal(Signal::TERM);
    assert_eq!(observing.wait().code(), Some(128 + 15));
    assert_eq!(read_folder(&out).count(), (42, true));
}

#[test]
fn a_second_run_cannot_orphan_the_evidence_of_the_first() {
    needs!(has_root());
    let scratch = Scratch::new();
    let (program, out, keys) = (scratch.caller("caller", 0), scratch.path("out"), scratch.path("keys"));
    execproof().args(["key", "generate", "--out"]).arg(&keys).succeed();
    let key = keys.join("private-key.pem");
    for calls in ["1", "2"] {
        observe(&out, &["--symbol", "beacon", "--key", key.to_str().unwrap()])
            .arg(&program)
            .arg(calls)
            .succeed();
    }
    let stranger = observe(&out, &["--symbol", "beacon"]).arg(&program).arg("4").finish();
    assert!(stranger.stderr.contains("belong to another key"), "{}", stranger.stderr);
    assert_eq!(read_folder(&out).hits(), 3);
}

#[test]
fn the_command_inherits_no_descriptor_and_no_raised_limit() {
    needs!(has_root());
    let scratch = Scratch::new();
    let program = scratch.caller("caller", 0);
    let report = "ulimit -n; ls /proc/self/fd; grep -E 'Sig(Blk|Ign)' /proc/self/status";
    let limited = |command: &Command| {
        let mut shell = Command::new("sh");
        shell
            .args(["-c", r#"ulimit -Sn 900; exec "$@""#, "sh"])
            .arg(command.get_program())
            .args(command.get_args())
            .succeed()
    };
    let mut observed =
        observe(&scratch.path("out"), &["--symbol", "beacon", "--binary", program.to_str().unwrap()]);
    assert_eq!(
        limited(observed.args(["sh", "-c", report])),
        limited(Command::new("sh").args(["-c", report]))
    );
}
