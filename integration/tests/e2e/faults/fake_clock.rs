//! A wall clock for some processes alone, through libfaketime. Stop them cleanly: one that is killed
//! leaves files in `/dev/shm`.

use std::path::PathBuf;

use execproof_integration::*;

pub const MINUTE: i64 = 60;
pub const DAY: i64 = 86_400;

pub struct FakeClock(PathBuf);

fn library() -> String {
    format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH)
}

impl FakeClock {
    pub fn is_installed() -> bool {
        has_tool(&library())
    }

    pub fn new(scratch: &Scratch, name: &str, seconds_ahead: i64) -> Self {
        let clock = Self(scratch.path(name));
        clock.set(seconds_ahead);
        clock
    }

    /// Steps the clock of the processes that run on it.
    pub fn set(&self, seconds_ahead: i64) {
        let next = self.0.with_extension("next");
        std::fs::write(&next, format!("{seconds_ahead:+}\n")).unwrap();
        std::fs::rename(next, &self.0).unwrap();
    }

    pub fn variables(&self) -> Vec<(&'static str, String)> {
        let switches = ["FAKETIME_NO_CACHE", "FAKETIME_DONT_FAKE_MONOTONIC", "NO_FAKE_STAT"];
        let mut all = switches.map(|name| (name, "1".to_owned())).to_vec();
        all.extend([("LD_PRELOAD", library()), ("FAKETIME_TIMESTAMP_FILE", self.0.display().to_string())]);
        all
    }
}
