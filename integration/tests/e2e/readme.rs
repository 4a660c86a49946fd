//! The README's commands, run as they are printed there.

use std::path::Path;
use std::process::Command;

use execproof_integration::*;
use serde_json::{Value, json};

const README: Page = Page(include_str!("../../../README.md"));
const ONE_COMMAND: &str = "Watch one command";
const FINDINGS: &str = "Find which vulnerable functions ran";
const FLEET: &str = "Watch a fleet";

/// Runs a script where its port is free, and where all that it starts ends with it.
fn run(scratch: &Scratch, script: &str) -> Finished {
    let mut bash = Command::new("timeout");
    bash.args(["600", "unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc", "bash", "-c"]);
    bash.arg(format!("busybox ip link set lo up\n{script}")).current_dir(scratch.path("")).env_clear();
    bash.env("PATH", format!("{}:{}", products().display(), std::env::var("PATH").unwrap()));
    bash.env("GOCACHE", Path::new(env!("CARGO_TARGET_TMPDIR")).join("go")).env("GOPROXY", "off");
    bash.env("HOME", scratch.folder("home")).env("TMPDIR", scratch.folder("tmp"));
    bash.env("EXECPROOF_RUNTIME_SOCKETS", "").finish()
}

#[test]
fn every_command_but_the_install_is_run_by_a_test_or_by_ci() {
    let tested = [ONE_COMMAND, FINDINGS, FLEET].map(|heading| README.section(heading).blocks("sh")).concat();
    let rest = README.blocks("sh").into_iter().filter(|block| !tested.contains(block));
    // An install is three release builds, which CI has no time for.
    for line in rest.flat_map(str::lines).filter(|line| !line.starts_with("cargo install --locked --path ")) {
        let command = line.split(" #").next().unwrap().trim();
        assert!(include_str!("../../../.ci/run").contains(command), "nothing runs {command:?}");
    }
}

#[test]
fn one_command_and_then_a_fleet_prove_that_bash_ran() {
    needs!(has_root(), has_tool("busybox"));
    let scratch = Scratch::new();
    let script = [ONE_COMMAND, FLEET].map(|heading| README.section(heading).blocks("sh").concat()).concat();
    let finished = run(&scratch, &format!("set -e\n{script}"));
    assert_eq!(finished.code, Some(0), "{}{}", finished.stdout, finished.stderr);
    assert_eq!(read_folder(&scratch.path("proof")).count(), (2, true));
    assert!(finished.stdout.contains("echo_builtin") && scratch.path("verify.json").exists());
}

#[test]
fn of_two_vulnerable_functions_one_ran_and_one_was_not_seen_and_the_proof_replays_alone() {
    needs!(has_root(), has_tool("busybox"), has_tool("go"), has_tool("jq"));
    let (scratch, section) = (Scratch::new(), README.section(FINDINGS));
    Command::new("cp").arg("-r").arg(Scratch::source("../docs")).arg(scratch.path("docs")).succeed();
    // Each command's status is printed after it, since two of them must fail.
    let script = format!("trap 'echo \"status $?\"' ERR\n{}", section.blocks("sh").concat());
    let Finished { code, stdout, stderr } = run(&scratch, &script);
    let statuses: Vec<&str> = stdout.lines().filter(|line| line.starts_with("status ")).collect();
    assert_eq!((code, statuses), (Some(0), vec!["status 1"; 2]), "{stdout}{stderr}");
    assert!(stdout.contains("Findings.FailOn.Ran") && stdout.contains("gave the same verdicts"), "{stdout}");
    section.assert_shows(&stdout);

    let shop = |name: &str| scratch.path(&format!("docs/samples/shop/{name}"));
    let mut evaluate = execproof();
    evaluate.current_dir(shop("")).args([
        "evaluate",
        "--image",
        &Scratch::artifact(&shop("shop")).to_string(),
    ]);
    let arguments =
        "--sbom sbom.cdx.json --feed advisories --evidence run --key keys/private-key.pem --out again";
    let finished = evaluate.args(arguments.split(' ')).args(["--json", "--openvex", "vex.json"]).finish();
    let findings = serde_json::from_str::<Value>(&finished.stdout).unwrap()["findings"].take();
    let told = |one: &Value| json!([one["advisory"], one["package"], one["runtime"], one["decision"]]);
    let package = "pkg:golang/example.com/markup@v1.0.0";
    assert_eq!(
        findings.as_array().unwrap().iter().map(told).collect::<Value>(),
        json!([["EXAMPLE-1", package, "ran", "fail"], ["EXAMPLE-2", package, "not_seen", "warn"]])
    );
    assert_eq!(findings[0]["runtime_detail"]["hits"], 1);
    let vex = std::fs::read_to_string(shop("vex.json")).unwrap();
    assert!(vex.contains("\"affected\"") && !vex.contains("not_affected"), "{vex}");
}
