//! The interposer under the real dyld.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::{Scratch, assert_has, run, silent_server, total, wait_for};

fn with_caller(name: &str) -> Scratch {
    let scratch = Scratch::new(name);
    fs::write(scratch.path("beacon.c"), include_str!("programs/beacon.c")).unwrap();
    fs::write(scratch.path("caller.c"), include_str!("programs/caller.c")).unwrap();
    let library =
        "-O2 -dynamiclib -install_name @executable_path/libbeacon.dylib -o libbeacon.dylib beacon.c";
    run(&mut scratch.command("cc", library), 0);
    run(&mut scratch.command("cc", "-O2 -o caller caller.c -L. -lbeacon"), 0);
    scratch
}

#[test]
fn every_call_of_an_import_is_counted_across_a_fork_and_its_arguments_arrive() {
    let scratch = with_caller("count");
    let said = run(
        &mut scratch.cli("observe --symbol beacon --symbol never_called --out proof -- ./caller 1000 7"),
        7,
    );
    assert_eq!(said.matches("sum 249750.0").count(), 2, "{said}");
    assert_has(&said, &["never_called: not seen while watched"]);
    let verdicts = scratch.verified();
    assert_has(&verdicts, &["dyld_interpose", "interposed_call"]);
    assert_eq!(total(&verdicts, "hit_count"), 2000);
}

#[test]
fn a_trace_names_the_families_that_the_program_used() {
    let scratch = with_caller("trace");
    assert_has(&run(&mut scratch.cli("observe --trace --out proof -- ./caller 1000 0"), 0), &["filesystem"]);
    assert_has(&scratch.verified(), &[r#""trace_source":"dyld""#]);
}

#[test]
fn a_hardened_program_is_refused_and_never_started() {
    let scratch = with_caller("hardened");
    run(&mut scratch.command("codesign", "--force --sign - --options runtime caller"), 0);
    let refused = scratch.cli("observe --symbol beacon --out proof -- ./caller 1 0").output().unwrap();
    assert!(matches!(refused.status.code(), Some(125 | 126)) && refused.stdout.is_empty(), "{refused:?}");
    assert_has(&String::from_utf8_lossy(&refused.stderr), &["hardened"]);
}

#[test]
fn the_agent_keeps_its_keys_private_and_stops_when_told() {
    let (scratch, (server, token)) = (Scratch::new("agent"), silent_server());
    let mut agent = scratch.agent("--data-dir data --join");
    let mut agent = agent.arg(token).env("EXECPROOF_INTERPOSER_DIR", scratch.path("i")).spawn().unwrap();
    wait_for("the agent to dial", || server.accept().is_ok() || agent.try_wait().unwrap().is_some());
    run(&mut scratch.command("kill", &agent.id().to_string()), 0);
    assert_eq!(agent.wait().unwrap().code(), Some(0));
    let mode = |name| scratch.path(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!((mode("data"), mode("data/identity-key.pem")), (0o700, 0o600));
}
