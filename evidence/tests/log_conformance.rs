//! Proofs that other projects made. `EXECPROOF_CONFORMANCE` names their folder.
#![allow(clippy::unwrap_used)]

use std::io::Write;
use std::path::{Path, PathBuf};
use std::{env, fs};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use execproof_evidence::dsse::Envelope;
use execproof_evidence::keys::PublicKey;
use execproof_evidence::transparency::rekor::{self, Version};
use execproof_evidence::transparency::{LogEntry, LogKeys, TransparencyError};
use execproof_evidence::{Digest, merkle};
use serde_json::Value;

fn data_set(name: &str) -> Option<PathBuf> {
    let default = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/conformance");
    let folder = env::var_os("EXECPROOF_CONFORMANCE").map_or_else(default, PathBuf::from).join(name);
    let found = folder.canonicalize().ok();
    if found.is_none() {
        // Written directly, because the test harness would swallow `eprintln!`.
        let notice =
            format!("SKIPPED: no conformance data in {}; set EXECPROOF_CONFORMANCE\n", folder.display());
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    found
}

fn read(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

fn bytes(base64: &Value) -> Vec<u8> {
    STANDARD.decode(base64.as_str().unwrap()).unwrap()
}

/// Whether a case verifies. `None` means a hash of the wrong size, which cannot even become a `Digest`.
fn verdict(case: &Value) -> Option<bool> {
    let hash = |value: &Value| bytes(value).try_into().ok().map(Digest::from_bytes);
    let number = |name: &str| case[name].as_u64().unwrap();
    let proof: Vec<_> = case["proof"].as_array().into_iter().flatten().map(hash).collect::<Option<_>>()?;
    let result = if case.get("leafIdx").is_some() {
        merkle::verify_inclusion(
            hash(&case["leafHash"])?,
            number("leafIdx"),
            number("treeSize"),
            &proof,
            hash(&case["root"])?,
        )
    } else {
        // Cases about sizes have short words for roots, of which only the equality matters.
        let root = |name: &str| hash(&case[name]).unwrap_or_else(|| Digest::of(&bytes(&case[name])));
        merkle::verify_consistency(number("size1"), root("root1"), number("size2"), root("root2"), &proof)
    };
    Some(result.is_ok())
}

#[test]
fn rfc6962_proofs_fail_exactly_when_they_should() {
    let Some(folder) = data_set("rfc6962") else { return };
    let cases = [files(&folder.join("inclusion")), files(&folder.join("consistency"))].concat();
    assert_eq!(cases.len(), 145);
    for path in cases {
        let case = read(&path);
        assert_eq!(verdict(&case) != Some(true), case["wantErr"], "{}", path.display());
    }
}

fn certified_p256_key(certificate: &[u8]) -> PublicKey {
    certificate
        .windows(91)
        .filter(|der| der.starts_with(b"\x30\x59\x30\x13"))
        .find_map(|der| PublicKey::from_der(der).ok())
        .unwrap()
}

#[test]
fn sigstore_bundles_fail_at_the_expected_step() {
    let Some(folder) = data_set("sigstore") else { return };
    let cases = read(&folder.join("expected.json"));
    assert_eq!(cases.as_array().unwrap().len(), 15);
    for case in cases.as_array().unwrap() {
        let path = |field: &str| folder.join(case[field].as_str().unwrap());
        let (bundle, name) = (read(&path("bundle")), &case["bundle"]);
        let keys = LogKeys::from_trusted_root(&fs::read(path("trusted_root")).unwrap()).unwrap();
        let keys = LogKeys::from_pem(keys.to_pem().as_bytes()).unwrap();
        let envelope =
            bundle.get("dsseEnvelope").map(|json| Envelope::parse(json.to_string().as_bytes()).unwrap());

        let logged = bundle["verificationMaterial"]["tlogEntries"][0].to_string();
        let result = rekor::answer(Version::V2, logged.as_bytes()).and_then(|entry| {
            let entry = LogEntry::parse(&serde_json::to_vec(&entry).unwrap())?;
            envelope
                .as_ref()
                .map_or_else(|| entry.verify_inclusion(&keys), |envelope| entry.verify(&keys, envelope))
        });
        let steps =
            ["inclusion_proof", "checkpoint_signature", "checkpoint_matches_proof", "entry_matches_envelope"];
        let failed = |step: &str| case[step] == false;
        let as_expected = match &result {
            Ok(()) => !steps.into_iter().any(failed),
            Err(TransparencyError::Malformed(_)) => case["inclusion_proof"].is_null(),
            Err(TransparencyError::Proof(_)) => failed("inclusion_proof"),
            Err(TransparencyError::NotSignedByLog(_)) => failed("checkpoint_signature"),
            Err(TransparencyError::Checkpoint(_)) => {
                failed("checkpoint_signature") || failed("checkpoint_matches_proof")
            }
            Err(TransparencyError::OtherEnvelope(_)) => failed("entry_matches_envelope"),
            Err(_) => false,
        };
        assert!(as_expected, "{name}: {result:?}");
        assert_eq!(result.is_ok(), case["valid"], "{name}: {result:?}");
        if let Some(envelope) = envelope {
            let signer =
                certified_p256_key(&bytes(&bundle["verificationMaterial"]["certificate"]["rawBytes"]));
            assert_eq!(envelope.verify(&signer).is_ok(), case["envelope_signature"], "{name}");
        }
    }
}
