//! End-to-end tests on Windows and macOS themselves, with the real tracer and the real commands.
//!
//! They use only the standard library, so that `scripts/cross` can compile them alone.

#[cfg(target_os = "macos")]
mod macos;
#[cfg(windows)]
mod windows;

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs};

const SECRET: &str = "5ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2";

/// A folder of one test's own, in which its commands run.
struct Scratch(PathBuf);

impl Scratch {
    fn new(name: &str) -> Self {
        let folder = env::temp_dir().join(format!("ep-{}-{name}", std::process::id()));
        fs::create_dir(&folder).unwrap();
        Self(folder)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// `line` is split at spaces.
    fn command(&self, program: impl AsRef<Path>, line: &str) -> Command {
        let mut command = Command::new(program.as_ref());
        for (name, _) in env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("EXECPROOF_")) {
            command.env_remove(name);
        }
        command.env("EXECPROOF_PROXY", "").env("EXECPROOF_RUNTIME_SOCKETS", "");
        command.current_dir(&self.0).stdin(Stdio::null()).args(line.split_whitespace());
        command
    }

    fn agent(&self, line: &str) -> Command {
        self.command(env!("CARGO_BIN_EXE_execproof-agent"), line)
    }

    fn cli(&self, line: &str) -> Command {
        let cli = Path::new(env!("CARGO_BIN_EXE_execproof-agent")).with_file_name("execproof");
        let cli = cli.with_extension(env::consts::EXE_EXTENSION);
        assert!(cli.is_file(), "the CLI is not built; run `cargo build --package execproof`");
        self.command(cli, line)
    }

    /// Verifies all that `observe` wrote to `proof`, and gives the verdicts as JSON with no white space.
    fn verified(&self) -> String {
        let all = self.path("proof").read_dir().unwrap().map(|entry| entry.unwrap().path());
        let envelopes = all.filter(|path| path.to_string_lossy().ends_with(".dsse.json"));
        run(self.cli("verify --json --key proof/public-key.pem").args(envelopes), 0)
            .split_whitespace()
            .collect()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

/// All that a command prints, which must end with this status.
#[track_caller]
fn run(command: &mut Command, status: i32) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert_eq!(output.status.code(), Some(status), "{command:?}: {text}");
    text
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part} in {text}");
    }
}

/// The sum of a numeric field, wherever it is in JSON with no white space.
fn total(json: &str, field: &str) -> u64 {
    let number = |rest: &str| rest.split([',', '}']).next().unwrap().parse::<u64>().unwrap();
    json.split(&format!("\"{field}\":")).skip(1).map(number).sum()
}

#[track_caller]
fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(120), "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// A port on loopback that never answers, and a join token that leads there.
fn silent_server() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let token = format!("execproof-join-v1/{}/{}/{SECRET}", listener.local_addr().unwrap(), "0".repeat(64));
    (listener, token)
}

#[test]
fn a_command_that_is_not_there_is_named() {
    let scratch = Scratch::new("absent");
    let said = run(&mut scratch.cli("observe --symbol beacon --out proof -- no-such-command"), 127);
    assert_has(&said, &["no-such-command", "PATH"]);
}
