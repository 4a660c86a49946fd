//! The packages as their own linters and tools see them.

use std::path::PathBuf;
use std::process::Command;

use execproof_integration::*;

use super::{can_pack, files, linux};

#[test]
fn lintian_finds_no_error() {
    needs!(can_pack(), has_tool("lintian"));
    let mut lintian = Command::new("lintian");
    println!(
        "{}",
        lintian.args(["--allow-root", "--fail-on", "error"]).args(files(linux(), ".deb")).succeed()
    );
}

#[test]
fn rpmlint_finds_no_error() {
    needs!(can_pack(), has_tool("rpmlint"));
    // Debian's rpm keeps its keys in the home folder.
    let home = Scratch::new();
    let command = |name| {
        let mut command = Command::new(name);
        command.env("HOME", home.folder(""));
        command
    };
    command("rpm").arg("--import").arg(linux().join("signing-key.asc")).succeed();
    let report = command("rpmlint").args(files(linux(), ".rpm")).finish().stdout;
    println!("{report}");
    assert!(report.contains("3 packages and 0 specfiles checked; 0 errors"));
}

#[test]
fn the_payload_of_the_rpms_makes_evidence_and_has_manuals() {
    needs!(has_root(), can_pack(), has_tool("rpm2cpio"), has_tool("cpio"), has_tool("man"));
    let scratch = Scratch::new();
    let script = r#"
        for package; do rpm2cpio "$package" | cpio --quiet -id; done
        PATH=$PWD/usr/bin:$PATH
        execproof-agent --version
        execproof-server --version
        cp /bin/bash .
        execproof observe --symbol echo_builtin --out proof -- ./bash -c 'echo one; echo two'
        for page in execproof execproof-agent execproof-server; do man -M usr/share/man $page; done
        source usr/share/bash-completion/completions/execproof
        COMP_WORDS=(execproof tok) COMP_CWORD=1
        _execproof execproof tok execproof
        echo "completed: $COMPREPLY""#;
    let mut bash = Command::new("bash");
    bash.current_dir(scratch.folder("")).args(["-ec", script, "bash"]).args(files(linux(), ".rpm"));
    let printed = bash.succeed();
    assert_eq!(read_folder(&scratch.path("proof")).count(), (2, true));
    for words in ["--uses", "EXECPROOF_JOIN_TOKEN", "EXECPROOF_ADVERTISE", "completed: token"] {
        assert!(printed.contains(words), "{words} is not in:\n{printed}");
    }
}

#[test]
fn the_signed_checksums_cover_every_file_and_the_sbom_has_what_is_linked() {
    needs!(can_pack());
    let checked = Command::new("sha256sum").current_dir(linux()).args(["--check", "SHA256SUMS"]).succeed();
    assert_eq!(checked.lines().count() + 2, files(linux(), "").len());
    let check = "gpg --dearmor <signing-key.asc >$0 && gpgv --keyring $0 SHA256SUMS.asc SHA256SUMS";
    let scratch = Scratch::new();
    Command::new("sh").current_dir(linux()).args(["-c", check]).arg(scratch.path("key.gpg")).succeed();

    let [sbom]: [PathBuf; 1] = files(linux(), "linux.cdx.json").try_into().unwrap();
    let sbom: serde_json::Value = serde_json::from_slice(&std::fs::read(sbom).unwrap()).unwrap();
    let has = |name| sbom["components"].as_array().unwrap().iter().any(|component| component["name"] == name);
    assert_eq!(["aya", "libsqlite3-sys", "aws-lc-sys"].map(has), [true; 3]);
    assert_eq!(["s3s", "protox", "windows-service"].map(has), [false; 3], "for tests, builds or Windows");
}

#[test]
fn the_launchd_job_is_a_property_list_that_runs_what_the_recipe_installs() {
    needs!(has_tool("python3"));
    let read =
        "import plistlib, sys; print(*plistlib.load(open(sys.argv[1], 'rb'))['ProgramArguments'], end='')";
    let job = Scratch::source("../packaging/macos/execproof.agent.plist");
    let program = Command::new("python3").args(["-c", read]).arg(job).succeed();
    assert!(include_str!("../../../../packaging/macos/build").contains(&format!("\"$tree{program}\"")));
}
