//! Other people's code reads our keys, signatures and envelopes, and we read theirs.

mod desk;
mod hsm;
mod key_files;
mod profiles;
mod seal_chains;

use std::process::Command;

use execproof_evidence::dsse::Envelope;
use execproof_evidence::keys::{PrivateKey, Profile};
use execproof_integration::*;

use crate::observe::observe;

fn has_python_module(module: &str) -> bool {
    let imported = Command::new("python3").args(["-c", &format!("import {module}")]).output();
    imported.is_ok_and(|output| output.status.success()) || skip(&format!("Python with {module}"))
}

fn has_peer() -> bool {
    has_python_module("securesystemslib.dsse, cryptography")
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
fn securesystemslib_verifies_each_profile_that_it_knows() {
    needs!(has_peer());
    let scratch = Scratch::new();
    for profile in [Profile::EcdsaP256, Profile::EcdsaP384, Profile::Ed25519, Profile::RsaPss] {
        let key = PrivateKey::generate(profile).unwrap();
        let public = scratch.write("public-key.pem", key.public_key().to_pem());
        let envelope = Envelope::sign("text/plain", "héllo".as_bytes(), &key).unwrap().into_bytes();
        let verify =
            |text: &str| peer().arg("verify").arg(&public).arg(scratch.write("envelope", text)).finish();
        let envelope = String::from_utf8(envelope).unwrap();
        assert_eq!(verify(&envelope).stdout, "héllo", "{profile}");
        assert_eq!(verify(&envelope.replace("plain", "html")).code, Some(1), "{profile}");
    }
}

#[test]
fn we_verify_what_securesystemslib_signs() {
    needs!(has_peer());
    let scratch = Scratch::new();
    // It verifies P-384, but does not sign with it.
    for profile in ["ecdsa-p256", "ed25519", "rsa-pss"] {
        let keys = scratch.path(profile);
        execproof().args(["key", "generate", "--profile", profile, "--out"]).arg(&keys).succeed();
        let envelope =
            peer().arg("sign").arg(keys.join("private-key.pem")).args(["text/plain", "héllo"]).succeed();
        let verify = |text: &str| {
            execproof()
                .args(["verify", "--key"])
                .arg(&keys)
                .arg(scratch.write("envelope", text))
                .finish()
                .code
        };
        assert_eq!(
            (verify(&envelope), verify(&envelope.replace("plain", "html"))),
            (Some(0), Some(1)),
            "{profile}"
        );
    }
}
