//! Execution evidence: what a trace shows, what it keeps private, and how rarely it is taken.

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Command;

use execproof_evidence::beacon::Kind;
use execproof_evidence::execution::{ExecutionEvidence, Family, Trace};
use execproof_integration::*;

use crate::containers::fleet_with;
use crate::observe::observe;

const FOR_EVER: &str = "1000000000";

fn behaviour(scratch: &Scratch, name: &str, flags: &[&str]) -> PathBuf {
    scratch.compile(name, "behaviour.c", flags)
}

fn trace(scratch: &Scratch, program: &Path, arguments: &[&str]) -> (ExecutionEvidence, Trace) {
    let out = scratch.path(&format!("out-{:x}", fastrand::u32(..)));
    observe(&out, &["--trace"]).arg(program).args(arguments).env("PYTHONHOME", "/usr").succeed();
    let [only] = read_executions(&out).try_into().unwrap();
    assert_eq!(
        (only.0.artifact_id, only.0.observation.kind),
        (Scratch::artifact(program), Kind::SampledInFunction)
    );
    only
}

fn families(evidence: &ExecutionEvidence) -> &[Family] {
    &evidence.trace_summary.syscall_families_observed
}

fn busiest(evidence: &ExecutionEvidence) -> &str {
    &evidence.trace_summary.hot_symbols[0]
}

fn verbose_fleet() -> Fleet {
    let mut fleet = Fleet::without_agent();
    restart_verbose(&mut fleet);
    fleet
}

fn restart_verbose(fleet: &mut Fleet) {
    let mut agent = fleet.agent_command();
    agent.args(["--log-level", "debug"]);
    fleet.start_agent_as(agent);
}

#[track_caller]
fn wait_for_log(daemon: &Daemon, text: &str) {
    wait_for(text, || if daemon.log().contains(text) { Ok(()) } else { Err(daemon.log()) });
}

#[test]
fn each_behaviour_gives_its_family_and_the_busiest_function_comes_first() {
    needs!(has_root());
    let scratch = Scratch::new();
    for (name, flags) in [("dynamic", &[][..]), ("static", &["-static"]), ("fixed", &["-no-pie"])] {
        let program = behaviour(&scratch, name, flags);
        for (mode, expected) in [
            ("compute", &[][..]),
            ("threads", &[]),
            ("files", &[Family::Filesystem]),
            ("socket", &[Family::Network]),
            ("spawn", &[Family::Process]),
            ("exec", &[Family::Process]),
            ("files+socket+exec", Family::ALL),
        ] {
            let (evidence, _) = trace(&scratch, &program, &[mode, "10"]);
            assert_eq!((families(&evidence), busiest(&evidence)), (expected, "busiest"), "{name} {mode}");
        }
    }
}

#[test]
fn callers_are_given_where_frames_are_kept_and_never_invented() {
    needs!(has_root());
    let scratch = Scratch::new();
    let stacks = |name, flags| {
        let (_, trace) = trace(&scratch, &behaviour(&scratch, name, flags), &["compute", "30"]);
        trace
            .call_paths
            .into_iter()
            .map(|path| path.frames)
            .filter(|frames| frames[0] == "busiest")
            .collect::<Vec<_>>()
    };
    let truth = ["busiest", "middle", "main"].map(str::to_owned);
    assert!(stacks("framed", &["-O0"]).iter().any(|frames| frames.starts_with(&truth)));
    // Here `busiest` has no frame while it runs, so the frame pointer skips `middle`, or holds anything at all.
    for (name, flags) in [("bare", &["-fomit-frame-pointer"][..]), ("partly", &["-O0", "-DFRAMELESS"])] {
        for frames in stacks(name, flags) {
            assert!(
                frames.iter().zip(&truth).all(|(given, true_frame)| given == true_frame),
                "{name}: {frames:?}"
            );
        }
    }
}

#[test]
fn a_stripped_function_is_an_offset_that_no_load_address_changes() {
    needs!(has_root());
    let scratch = Scratch::new();
    let named = behaviour(&scratch, "named", &[]);
    let listed = Command::new("nm").arg(&named).succeed();
    let address =
        listed.lines().find_map(|line| line.strip_suffix(" T busiest")).unwrap().trim_start_matches('0');
    let stripped = behaviour(&scratch, "stripped", &["-s"]);
    let expected = format!("0x{address}@{:.8}", Scratch::artifact(&stripped).0.hex());
    for _ in 0..2 {
        assert_eq!(busiest(&trace(&scratch, &stripped, &["compute", "10"]).0), expected);
    }
}

#[test]
fn python_and_stripped_go_give_sensible_evidence() {
    needs!(has_root(), has_tool("/usr/bin/python3"), has_tool("go"));
    let scratch = Scratch::new();
    let (python, _) = trace(
        &scratch,
        &scratch.copy("/usr/bin/python3", "python3"),
        &["-c", "x = 0\nfor i in range(3000000): x ^= i"],
    );
    assert_eq!(families(&python), [Family::Filesystem]);
    assert!(
        python.trace_summary.hot_symbols[..3].contains(&"_PyEval_EvalFrameDefault".to_owned()),
        "{python:?}"
    );

    let source = "package main
        var sink int
        //go:noinline
        func busiest() { for i := 0; i < 100000; i++ { sink = sink*sink + i } }
        func main() { for i := 0; i < 2000; i++ { busiest() } }";
    let (program, mut build) = (scratch.path("go-program"), Command::new("go"));
    build
        .args(["build", "-ldflags=-s -w", "-o"])
        .arg(&program)
        .arg(scratch.write("main.go", source))
        .env("GOTOOLCHAIN", "local")
        .succeed();
    let (go, trace) = trace(&scratch, &program, &[]);
    assert_eq!(busiest(&go), "main.busiest");
    let callers = trace
        .call_paths
        .iter()
        .filter(|path| path.frames[0] == "main.busiest")
        .filter_map(|path| path.frames.get(1));
    assert!(callers.into_iter().all(|caller| caller == "main.main"), "{trace:?}");
}

#[test]
fn nothing_private_reaches_a_predicate_a_trace_or_the_server() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let program = behaviour(&fleet.scratch, "hidden-folder/program", &[]);
    let path = fleet.scratch.write("secret-path", "content");
    // The pattern goes to the server with the config, so it must not give the folder away either.
    fleet.push(&capture_config(fleet.scratch.path("*").join("program").display(), "CaptureSeconds: 1"));
    let arguments =
        ["files+socket+spawn", FOR_EVER, path.to_str().unwrap(), "127.83.91.77", "48611", "secret-argument"];
    let running = Daemon::start(
        Command::new(&program).args(arguments).env("TOKEN", "secret-variable"),
        &fleet.scratch.path("log"),
    );
    let (evidence, trace) = fleet.wait_for_execution();
    assert_eq!((families(&evidence), busiest(&evidence)), (Family::ALL, "busiest"));
    let maps = std::fs::read_to_string(format!("/proc/{}/maps", running.id())).unwrap();
    let load_address = &maps[..9];
    fleet.agent.take().unwrap().stop();
    fleet.server.take().unwrap().stop();

    // All that was uploaded passed through the agent's spool and lies in the server's database.
    let decoded = fleet
        .scratch
        .write("decoded", [serde_json::to_vec(&evidence).unwrap(), trace.to_bytes().unwrap()].concat());
    let kept = [
        decoded,
        fleet.scratch.path("server"),
        fleet.scratch.path("agent"),
        fleet.scratch.path("server.log"),
        fleet.scratch.path("agent.log"),
    ];
    let finds = |text: &str| Command::new("grep").args(["-rlwF", text]).args(&kept).finish().stdout;
    assert!(finds("busiest").lines().count() >= 3, "the search must see traces where they are");
    for secret in
        ["secret-path", "hidden-folder", "127.83.91.77", "48611", "secret-argument", "secret-variable"]
    {
        assert_eq!(finds(secret), "", "{secret}");
    }
    assert!(!String::from_utf8(trace.to_bytes().unwrap()).unwrap().contains(load_address));
}

#[test]
fn hooks_are_attached_only_while_they_can_learn_something() {
    needs!(has_root());
    let fleet = verbose_fleet();
    let agent = fleet.agent.as_ref().unwrap();
    let (programs, log) = (
        ["quiet", "chatty"]
            .map(|name| behaviour(&fleet.scratch, &format!("bin/{name}"), &[&format!("-Wl,-soname,{name}")])),
        fleet.scratch.path("log"),
    );
    let idle_links = agent.links();
    let wait_until = |what: &str, condition: &dyn Fn() -> bool| {
        wait_for(what, || if condition() { Ok(()) } else { Err(agent.log()) })
    };
    for (program, mode, keeps_hook) in
        [(&programs[0], "compute", true), (&programs[1], "files+socket", false)]
    {
        fleet.push(&capture_config(program.display(), "CaptureSeconds: 300"));
        assert_eq!(agent.links(), idle_links);
        let _running = Daemon::start(Command::new(program).args([mode, FOR_EVER]), &log);
        wait_until("the capture", &|| agent.links() > idle_links + 2 && agent.hooks_syscalls() == keeps_hook);
        fleet.push(&config("Enabled: true", &[]));
        wait_until("the hooks to go", &|| agent.links() == idle_links);
    }
}

#[test]
fn a_busy_host_has_its_syscalls_watched_part_of_the_time_and_the_evidence_says_so() {
    needs!(has_root());
    let fleet = Fleet::start();
    let program = behaviour(&fleet.scratch, "program", &[]);
    let _running =
        Daemon::start(Command::new(&program).args(["socket+busy", FOR_EVER]), &fleet.scratch.path("log"));
    fleet.push(&capture_config(program.display(), "CaptureSeconds: 3"));
    let (evidence, trace) = fleet.wait_for_execution();
    assert!(evidence.observation.syscalls_rationed && trace.syscalls_rationed, "{evidence:?}");
}

#[test]
fn a_thin_trace_leaves_the_window_open_and_a_used_window_outlasts_a_restart() {
    needs!(has_root());
    let mut fleet = verbose_fleet();
    let (program, witness) =
        (behaviour(&fleet.scratch, "bin/program", &[]), behaviour(&fleet.scratch, "bin/witness", &["-O1"]));
    fleet.push(&capture_config(fleet.scratch.path("bin/*").display(), "CaptureSeconds: 1, MaxHotSymbols: 1"));
    Command::new(&program).args(["compute", "0"]).succeed();
    wait_for_log(fleet.agent.as_ref().unwrap(), "TooFewEvents");
    let _running =
        Daemon::start(Command::new(&program).args(["compute", FOR_EVER]), &fleet.scratch.path("log"));
    let (evidence, _) = fleet.wait_for_execution();
    assert_eq!(evidence.trace_summary.hot_symbols, ["busiest"]);
    assert!(evidence.trace_summary.hot_symbol_count >= 2 && evidence.observation_window.duration_ms >= 1000);

    std::fs::remove_file(fleet.scratch.path("agent.log")).unwrap();
    restart_verbose(&mut fleet);
    // By the time that another program has been traced, this one would have been too.
    let _witness =
        Daemon::start(Command::new(&witness).args(["compute", FOR_EVER]), &fleet.scratch.path("log"));
    wait_for("the witness", || if fleet.executions().len() == 2 { Ok(()) } else { Err(String::new()) });
    assert!(!fleet.agent.as_ref().unwrap().log().contains(&evidence.artifact_id.to_string()));
}

#[test]
fn two_hosts_with_one_artifact_give_one_predicate() {
    needs!(has_root());
    let fleet = Fleet::start();
    let mut second = product("execproof-agent");
    second.arg("--data-dir").arg(fleet.scratch.path("second")).args(["--join", &fleet.token(ENVIRONMENT)]);
    let second = Daemon::start(&mut second, &fleet.scratch.path("second.log"));
    let program = behaviour(&fleet.scratch, "program", &[]);
    let _running =
        Daemon::start(Command::new(&program).args(["compute", FOR_EVER]), &fleet.scratch.path("log"));
    // With no section of its own, execution evidence is taken of whatever has a beacon.
    fleet.push(&format!(
        "Signals:\n  Beacon: {{Functions: [{}]}}\n  ExecutionEvidence: {{CaptureSeconds: 1}}",
        beacon(program.display(), "main")
    ));
    let logs = || second.log() + &fleet.agent.as_ref().unwrap().log();
    wait_for("one host to be rate limited", || {
        if logs().contains("rate limited") { Ok(()) } else { Err(logs()) }
    });
    assert_eq!(fleet.executions().len(), 1);
    assert!(!logs().contains("ERROR"), "{}", logs());
}

#[test]
fn nginx_in_a_container_gives_evidence_about_its_image() {
    needs!(Containerd::is_available(), has_tool("/usr/sbin/nginx"), has_tool("wrk"));
    let containerd = Containerd::start();
    let fleet = fleet_with(&containerd);
    let (scratch, address) =
        (&fleet.scratch, TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap());
    copy_with_libraries(scratch, Path::new("/usr/sbin/nginx"), "root");
    scratch.write("root/etc/passwd", "root:x:0:0::/:/\nnobody:x:1:1::/:/\n");
    scratch.write("root/etc/group", "root:x:0:\nnogroup:x:1:\n");
    scratch.write("root/nginx.conf", nginx_config(address, 0));
    let image = Image::build(scratch, "web:1", &[&scratch.path("root")]);
    containerd.load(&image);
    fleet.push(&capture_config("web:*", "CaptureSeconds: 2, MinEventsThreshold: 50"));
    let mut run = containerd.command();
    run.args([
        "run",
        "--rm",
        "--net-host",
        "--null-io",
        &image.reference,
        "web",
        "/usr/sbin/nginx",
        "-e",
        "stderr",
        "-p",
        "/",
        "-c",
        "/nginx.conf",
    ]);
    let _nginx = Daemon::start(&mut run, &scratch.path("nginx.log"));
    wait_for("nginx", || std::net::TcpStream::connect(address).map_err(|error| error.to_string()));
    let _load = Daemon::start(
        Command::new("wrk").args(["-t1", "-c4", "-d120s", &format!("http://{address}/nginx.conf")]),
        &scratch.path("wrk.log"),
    );

    let (evidence, _) = fleet.wait_for_execution();
    assert_eq!(
        (evidence.artifact_id, families(&evidence)),
        (image.artifact, &[Family::Filesystem, Family::Network][..])
    );
    let hot = &evidence.trace_summary.hot_symbols;
    assert!(
        hot[..3].contains(&"writev".to_owned()) && hot.iter().any(|name| name.starts_with("ngx_")),
        "{hot:?}"
    );
}
