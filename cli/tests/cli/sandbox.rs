//! A folder to run the command in.

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

pub struct Sandbox(TempDir);

#[derive(Debug)]
pub struct Outcome {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

/// Without the tool a test is skipped in plain sight, except in CI.
pub fn has_tool(tool: &str) -> bool {
    let flag = if tool == "dot" { "-V" } else { "--version" };
    let found = Command::new(tool).arg(flag).output().is_ok_and(|output| output.status.success());
    if !found {
        let test = std::thread::current().name().unwrap_or("a test").to_owned();
        assert!(std::env::var("CI").as_deref() != Ok("true"), "{test} needs {tool}, and CI may not skip it");
        // Unlike `eprintln!`, this gets past the test runner's capture.
        std::io::stderr().write_all(format!("SKIPPED {test}: needs {tool}\n").as_bytes()).unwrap();
    }
    found
}

impl Sandbox {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// `arguments` are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_execproof"));
        command
            .current_dir(&self.0)
            .env_remove("EXECPROOF_CONTEXT")
            .env("EXECPROOF_PROXY", "")
            .args(arguments.split(' '));
        command
    }

    pub fn run(&self, arguments: &str) -> Outcome {
        Outcome::of(&mut self.command(arguments))
    }
}

impl Outcome {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self { code: output.status.code().unwrap(), stdout, stderr }
    }

    #[track_caller]
    pub fn assert_says(&self, code: i32, words: &str) {
        assert!(self.code == code && self.stdout.contains(words), "wanted {code} and {words:?}: {self:#?}");
    }

    #[track_caller]
    pub fn assert_error(&self, words: &str) {
        let worded = self.stderr.starts_with("execproof: ") && self.stderr.contains(words);
        assert!(
            self.code == 2 && worded && self.stdout.is_empty(),
            "wanted an error with {words:?}: {self:#?}"
        );
    }
}
