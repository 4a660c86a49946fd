//! What a test needs of the machine. Without it the test is skipped in plain sight, except in CI.

use std::io::Write;

/// Ends the test unless every condition holds.
#[macro_export]
macro_rules! needs {
    ($($condition:expr),+) => {
        if !($($condition)&&+) {
            return;
        }
    };
}

/// Reports a skip and returns false. In CI it fails the test.
pub fn skip(missing: &str) -> bool {
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    assert!(std::env::var("CI").as_deref() != Ok("true"), "{test} needs {missing}, and CI may not skip it");
    // Unlike `eprintln!`, this gets past the test runner's capture.
    std::io::stderr().write_all(format!("SKIPPED {test}: needs {missing}\n").as_bytes()).unwrap();
    false
}

pub fn has_root() -> bool {
    rustix::process::geteuid().is_root() || skip("root")
}

/// `tool` is a command in `PATH`, or an absolute path.
pub fn has_tool(tool: &str) -> bool {
    let search = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&search).any(|folder| folder.join(tool).exists()) || skip(tool)
}
