//! What the agent says when it cannot start.

use std::process::Command;

#[test]
fn a_damaged_token_is_named_and_never_repeated() {
    let folder = tempfile::tempdir().unwrap();
    let token = format!("execproof-join-v1/127.0.0.1:1/{}/deadbeef", "0".repeat(64));
    let mut agent = Command::new(env!("CARGO_BIN_EXE_execproof-agent"));
    agent.env("EXECPROOF_RUNTIME_SOCKETS", "").arg("--data-dir").arg(folder.path()).args(["--join", &token]);
    let output = agent.output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(message.contains("its secret is not valid") && !message.contains("deadbeef"), "{message}");
}
