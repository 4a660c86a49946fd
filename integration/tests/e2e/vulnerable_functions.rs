//! The README's way from advisories to a replayed proof, run as it is printed there.

use std::path::Path;
use std::process::Command;

use execproof_integration::*;
use serde_json::{Value, json};

const README: &str = include_str!("../../../README.md");

/// The fenced blocks of the section that are in this language.
fn blocks(language: &str) -> Vec<&'static str> {
    let (_, rest) = README.split_once("## Find which vulnerable functions ran").unwrap();
    let fenced = rest.split("\n## ").next().unwrap().split("```").skip(1).step_by(2);
    fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

#[test]
fn of_two_vulnerable_functions_one_ran_and_one_was_not_seen_and_the_proof_replays_alone() {
    needs!(has_root(), has_tool("go"), has_tool("jq"));
    let scratch = Scratch::new();
    Command::new("cp").arg("-r").arg(Scratch::source("../docs")).arg(scratch.path("docs")).succeed();
    let commands = Path::new(execproof().get_program()).parent().unwrap().to_owned();
    // Each command's status is printed after it, since two of them must fail.
    let script = format!("trap 'echo \"status $?\"' ERR\n{}", blocks("sh").concat());
    let mut bash = Command::new("bash");
    bash.args(["-c", &script])
        .current_dir(scratch.path(""))
        .env_remove("EXECPROOF_CONTEXT")
        .env_remove("GOROOT");
    bash.env("PATH", format!("{}:{}", commands.display(), std::env::var("PATH").unwrap()));
    bash.env("GOCACHE", Path::new(env!("CARGO_TARGET_TMPDIR")).join("go")).env("GOPROXY", "off");
    let Finished { code, stdout, stderr } = bash.env("TMPDIR", scratch.folder("tmp")).finish();
    let statuses: Vec<&str> = stdout.lines().filter(|line| line.starts_with("status ")).collect();
    assert_eq!((code, statuses), (Some(0), vec!["status 1"; 2]), "{stdout}{stderr}");
    assert!(stdout.contains("Findings.FailOn.Ran") && stdout.contains("gave the same verdicts"), "{stdout}");
    for line in blocks("text").concat().lines() {
        let shown = line.split('…').next().unwrap();
        assert!(stdout.contains(shown), "the README shows {shown:?}, but it printed:\n{stdout}");
    }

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
