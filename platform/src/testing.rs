//! Building the programs that this crate's tests read and run.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

#[derive(Debug)]
pub(crate) struct Workshop(tempfile::TempDir);

impl Workshop {
    /// `None`, after saying so, if one of `tools` is missing. CI may not skip.
    pub(crate) fn with(tools: &[&str]) -> Option<Self> {
        let search = std::env::var_os("PATH").unwrap_or_default();
        let is_missing =
            |tool: &&&str| !std::env::split_paths(&search).any(|folder| folder.join(tool).exists());
        let Some(tool) = tools.iter().find(is_missing) else {
            return Some(Self(tempfile::tempdir().unwrap()));
        };
        let test = std::thread::current().name().unwrap_or("a test").to_owned();
        assert!(std::env::var("CI").as_deref() != Ok("true"), "{test} needs {tool}, and CI may not skip it");
        // Unlike `eprintln!`, this gets past the test runner's capture.
        std::io::stderr().write_all(format!("SKIPPED {test}: needs {tool}\n").as_bytes()).unwrap();
        None
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Runs a script here and gives its output. `$crate` is this crate's folder, and `$lld` is Rust's own linker,
    /// which is newer than Debian's.
    #[track_caller]
    pub(crate) fn shell(&self, script: &str) -> String {
        let lld = "lld=$(rustc --print target-libdir)/../bin/rust-lld";
        let mut shell = Command::new("sh");
        shell.env("crate", Path::new(env!("CARGO_MANIFEST_DIR"))).current_dir(self.0.path());
        let output = shell.args(["-ec", &format!("{lld}\n{script}")]).output().unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// `shop.exe` and `shop.pdb`, as Visual Studio's tools would make them, with these further flags for the linker.
    pub(crate) fn windows_shop(&self, target: &str, flags: &str) -> PathBuf {
        self.shell(&format!(
            "clang --target={target}-pc-windows-msvc -O1 -g -gcodeview -ffunction-sections -c $crate/programs/shop.cpp -o shop.obj
             $lld -flavor link /nodefaultlib /entry:start /subsystem:console /debug /opt:icf /out:shop.exe {flags} shop.obj"
        ));
        self.path("shop.exe")
    }

    /// `app` and the `libshop.dylib` that it calls, with these further flags for the linker.
    pub(crate) fn macos_app(&self, cpu: &str, flags: &str) {
        self.shell(&format!(
            "for name in app shop plugin; do
                 clang --target={cpu}-apple-macos12 -O1 -fno-stack-protector -ffreestanding -c $crate/programs/$name.c -o $name.o
             done
             link=\"$lld -flavor darwin -arch {cpu} -platform_version macos 12 12 {flags} $crate/programs/system.tbd\"
             $link -dylib -o libshop.dylib shop.o
             $link -dylib -o plugin.dylib plugin.o libshop.dylib
             $link -o app app.o libshop.dylib"
        ));
    }
}

/// Copies of `bytes` that are cut short, or have a few bytes changed, more often near the start.
pub(crate) fn damaged_copies(bytes: &[u8], count: usize) -> impl Iterator<Item = Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(7);
    (0..count).map(move |round| {
        let mut copy = bytes.to_vec();
        if round % 4 == 0 {
            copy.truncate(random.usize(..bytes.len()));
            return copy;
        }
        let filled: Vec<usize> = (0..copy.len()).filter(|&at| copy[at] != 0).collect();
        for _ in 0..random.usize(1..6) {
            let limit = random.usize(1..=filled.len());
            let at = (filled[random.usize(..limit)] + random.usize(..4)).min(copy.len() - 1);
            copy[at] = [0, 0x7F, 0xFF, random.u8(..)][random.usize(..4)];
        }
        copy
    })
}
