//! Other people's DSSE code reads our envelopes, and we read theirs.

use std::process::Command;

use execproof_integration::*;

use crate::observe::observe;

fn has_peer() -> bool {
    let imported =
        Command::new("python3").args(["-c", "import securesystemslib.dsse, cryptography"]).output();
    imported.is_ok_and(|output| output.status.success()) || skip("Python with securesystemslib")
}

fn peer() -> Command {
    let mut peer = Command::new("python3");
    peer.arg(Scratch::source("interop/dsse_peer.py"));
    peer
}

#[test]
fn securesystemslib_verifies_what_observe_signs() {
    needs!(has_root(), has_peer());
    let scratch = Scratch::new();
    let out = scratch.path("out");
    observe(&out, &["--symbol", "beacon"]).arg(scratch.caller("caller", 0)).arg("3").succeed();
    let mut paths = out.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let envelope = paths.find(|path| path.extension().unwrap() == "json").unwrap();
    let statement = peer().arg("verify").arg(out.join("public-key.pem")).arg(&envelope).json();
    assert_eq!(statement["predicate"]["observation"]["hit_count"], 3);

    let changed = scratch
        .write("changed.json", std::fs::read_to_string(envelope).unwrap().replace("in-toto", "in-tutu"));
    assert_eq!(peer().arg("verify").arg(out.join("public-key.pem")).arg(changed).finish().code, Some(1));
}

#[test]
fn we_verify_what_securesystemslib_signs() {
    needs!(has_peer());
    let scratch = Scratch::new();
    let keys = scratch.path("keys");
    execproof().args(["key", "generate", "--profile", "ecdsa-p256", "--out"]).arg(&keys).succeed();
    let envelope =
        peer().arg("sign").arg(keys.join("private-key.pem")).args(["text/plain", "héllo"]).succeed();
    let verify = |text: &str| {
        execproof()
            .args(["verify", "--key"])
            .arg(keys.join("public-key.pem"))
            .arg(scratch.write("envelope", text))
            .finish()
            .code
    };
    assert_eq!((verify(&envelope), verify(&envelope.replace("plain", "html"))), (Some(0), Some(1)));
}
