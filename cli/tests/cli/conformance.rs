//! Test data that other projects wrote. `EXECPROOF_CONFORMANCE` names its folder.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::{env, fs};

use execproof_evidence::Digest;
use execproof_evidence::dsse::{Envelope, pae};
use serde_json::Value;

use crate::sandbox::{Outcome, Sandbox};

pub fn data_set(name: &str) -> Option<PathBuf> {
    let default = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/conformance");
    let folder = env::var_os("EXECPROOF_CONFORMANCE").map_or_else(default, PathBuf::from).join(name);
    let found = folder.canonicalize().ok();
    if found.is_none() {
        // Written directly, because the test harness would swallow `eprintln!`.
        let notice =
            format!("SKIPPED: no conformance data in {}; set EXECPROOF_CONFORMANCE", folder.display());
        std::io::stderr().write_all((notice + "\n").as_bytes()).unwrap();
    }
    found
}

#[test]
fn rfc8785_outputs_match_byte_for_byte() {
    let Some(folder) = data_set("rfc8785") else { return };
    let inputs: Vec<_> = folder.join("input").read_dir().unwrap().map(Result::unwrap).collect();
    assert!(!inputs.is_empty());
    for input in inputs {
        let outcome = Outcome::of(Sandbox::new().command("canonicalize").arg(input.path()));
        let expected = fs::read_to_string(folder.join("output").join(input.file_name())).unwrap();
        assert_eq!((outcome.code, outcome.stdout), (0, expected), "{input:?}");
    }
}

#[test]
fn dsse_envelopes_get_the_expected_verdicts_and_pae() {
    let Some(folder) = data_set("dsse") else { return };
    let cases: Vec<Value> = serde_json::from_slice(&fs::read(folder.join("expected.json")).unwrap()).unwrap();
    assert!([true, false].iter().all(|valid| cases.iter().any(|case| case["valid"] == *valid)));
    for case in cases {
        let files = ["key", "envelope"].map(|field| folder.join(case[field].as_str().unwrap()));
        let envelope = Envelope::parse(&fs::read(&files[1]).unwrap()).unwrap();
        let payload = envelope.unverified_payload();
        let digest = Digest::of(&pae(&payload.payload_type, &payload.bytes));
        assert_eq!(digest.to_string(), format!("sha256:{}", case["pae_sha256"].as_str().unwrap()));
        let outcome = Outcome::of(Sandbox::new().command("verify --json --key").args(files));
        assert_eq!(outcome.code, i32::from(case["valid"] == false), "{case}: {outcome:?}");
        if case["valid"] == true {
            let report: Value = serde_json::from_str(&outcome.stdout).unwrap();
            assert_eq!(report[0]["id"], format!("sha256:{}", case["payload_sha256"].as_str().unwrap()));
            assert_eq!(report[0]["payload_type"], case["payload_type"]);
        }
    }
}
