//! A folder in which outside tools work on files with the names that `docs/profiles.md` uses.

use std::process::Command;

use execproof_evidence::dsse::{Envelope, pae};
use execproof_evidence::keys::{PrivateKey, Profile, PublicKey};
use execproof_integration::*;

const DOCS: &str = include_str!("../../../../docs/profiles.md");
const PAYLOAD: &[u8] = "héllo\0\n".as_bytes();

pub struct Desk(pub Scratch);

impl Desk {
    pub fn new() -> Self {
        Self(Scratch::new())
    }

    /// The script finds the Python peers in `$PEERS`.
    pub fn shell(&self, script: &str) -> Command {
        let mut shell = Command::new("sh");
        shell.args(["-ec", script]).current_dir(self.0.folder("")).env("PEERS", Scratch::source("interop"));
        shell
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.0.path(name)).unwrap()
    }

    /// `verify` passes an envelope of `key`'s, once the docs' steps have unpacked it, and fails a changed one.
    pub fn assert_verifies_ours(&self, key: &PrivateKey, verify: &str) {
        let envelope =
            String::from_utf8(Envelope::sign("text/plain", PAYLOAD, key).unwrap().into_bytes()).unwrap();
        self.0.write("public-key.pem", key.public_key().to_pem());
        let unpack = &DOCS[DOCS.find("jq -r .payload envelope.json").unwrap()..];
        for (text, code) in [(envelope.replace("plain", "html"), 1), (envelope, 0)] {
            self.0.write("envelope.json", text);
            self.shell(unpack.split_once("```").unwrap().0).succeed();
            let finished = self.shell(verify).finish();
            assert_eq!(finished.code, Some(code), "{verify}: {finished:?}");
        }
    }

    /// We verify what `sign` writes to `signature.bin`, and only over `pae.bin`.
    pub fn assert_we_verify(&self, key: &PublicKey, sign: &str) {
        let message = pae("text/plain", b"theirs");
        self.0.write("pae.bin", &message);
        self.shell(sign).succeed();
        let signature = self.read("signature.bin");
        assert!(key.verifies(&message, &signature) && !key.verifies(&message[1..], &signature), "{sign}");
    }
}

/// The command that starts with `start` and that the docs put under the comment `# profile`.
fn documented(start: &str, profile: Profile) -> &'static str {
    let (mark, mut pairs) = (format!("# {profile}"), DOCS.lines().zip(DOCS.lines().skip(1)));
    pairs.find(|(comment, command)| *comment == mark && command.starts_with(start)).unwrap().1
}

pub fn documented_generate(profile: Profile) -> &'static str {
    documented("openssl genpkey", profile)
}

pub fn documented_verify(profile: Profile) -> &'static str {
    documented(if profile == Profile::Gost256 { "openssl dgst" } else { "openssl pkeyutl" }, profile)
}
