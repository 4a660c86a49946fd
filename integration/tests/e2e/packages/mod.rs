//! What `scripts/package` makes: of the programs under test, or a signed release that `EXECPROOF_DIST` names.

mod formats;
mod images;
mod msi;
mod systemd;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use execproof_integration::*;

const DIST: &str = "EXECPROOF_DIST";

fn can_pack() -> bool {
    std::env::var_os(DIST).is_some() || ["dpkg-deb", "rpmbuild", "jq", "gpg"].into_iter().all(has_tool)
}

/// The folder with the packages for Linux.
fn linux() -> &'static Path {
    static MADE: OnceLock<PathBuf> = OnceLock::new();
    MADE.get_or_init(|| pack("linux", &products(), &["deb", "rpm", "image"]))
}

fn pack(system: &str, build: &Path, formats: &[&str]) -> PathBuf {
    if let Some(release) = std::env::var_os(DIST) {
        return release.into();
    }
    let out = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("packages-{system}"));
    let _ = std::fs::remove_dir_all(&out);
    let keys = Scratch::new();
    let command = |program: &Path| {
        let mut command = Command::new(program);
        command.env("GNUPGHOME", keys.folder(""));
        command
    };
    let generate = ["--batch", "--passphrase=", "--quick-generate-key", "tests", "rsa2048", "sign"];
    command("gpg".as_ref()).args(generate).succeed();
    let mut package = command(&Scratch::source("../scripts/package"));
    package.args(["--fast", "--sign", "tests", &format!("--{system}")]).arg(build);
    package.arg("--out").arg(&out).args(formats).succeed();
    command("gpgconf".as_ref()).args(["--kill", "gpg-agent"]).succeed();
    out
}

fn files(folder: &Path, ending: &str) -> Vec<PathBuf> {
    let entries = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut found = Vec::from_iter(entries.filter(|path| path.to_str().unwrap().ends_with(ending)));
    found.sort();
    assert!(!found.is_empty(), "{} has no {ending}", folder.display());
    found
}
