//! `execproof doctor` on Linux.

use std::os::unix::process::CommandExt;

use execproof_integration::{Run, Scratch, execproof, has_root, needs};
use serde_json::Value;

fn verdict<'a>(report: &'a Value, subject: &str) -> &'a str {
    let check = report["checks"].as_array().unwrap().iter().find(|check| check["subject"] == subject);
    check.and_then(|check| check["verdict"].as_str()).unwrap_or_else(|| panic!("no {subject} in {report}"))
}

#[test]
fn root_can_probe_and_another_user_is_told_what_is_missing() {
    needs!(has_root());
    let report = execproof().args(["doctor", "--json"]).json();
    let verdicts =
        ["kernel", "privileges", "probes", "traces", "containers"].map(|subject| verdict(&report, subject));
    assert_eq!(verdicts, ["works", "works", "works", "works", "limited"], "{report}");

    let scratch = Scratch::new();
    let copy = scratch.copy(execproof().get_program(), "execproof");
    std::process::Command::new("chmod").arg("a+rx").arg(scratch.folder("")).succeed();
    let refused = std::process::Command::new(copy).arg("doctor").uid(65534).finish();
    assert_eq!(refused.code, Some(1));
    assert!(
        refused.stdout.contains("lacks CAP_SYS_ADMIN") && refused.stdout.contains("fix: run it as root"),
        "{refused:?}"
    );
}
