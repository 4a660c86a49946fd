//! `evaluate`, `prove`, `replay` and `verify --proof`, on one small image.

mod evaluate;
mod forgeries;
mod server;
mod tools;

use std::fs;
use std::io::Read;
use std::time::{Duration, SystemTime};

use execproof_evidence::beacon::window::{Stream, Window};
use execproof_evidence::beacon::{BeaconAttestation, Kind, Source};
use execproof_evidence::keys::PrivateKey;
use execproof_evidence::statement::Statement;
use execproof_evidence::watch::{Silent, WatchReport};
use execproof_evidence::{ArtifactId, Digest, Timestamp};
use execproof_policy::replay::{Bundle, BundleReferences, Manifest, Proof, Stored};
use serde_json::{Value, json};

use crate::sandbox::{Outcome, Sandbox};

const INPUT: &str = "inputbundle.tar.zst";
const OUTPUT: &str = "outputbundle.tar.zst";
const VERIFY: &str = "verify --key keys/public-key.pem --proof";

type Files = Vec<(String, Vec<u8>)>;

fn image() -> ArtifactId {
    ArtifactId(Digest::of(b"shop"))
}

fn ago(minutes: u64) -> Timestamp {
    Timestamp::from(SystemTime::now()).minus(Duration::from_mins(minutes))
}

fn advisory(id: &str, ecosystem: &str, name: &str, fixed: &str, symbols: &[&str]) -> String {
    let range = json!({"type": "ECOSYSTEM", "events": [{"introduced": "0"}, {"fixed": fixed}]});
    let mut affected = json!({"package": {"ecosystem": ecosystem, "name": name}, "ranges": [range]});
    if !symbols.is_empty() {
        affected["ecosystem_specific"] = json!({"imports": [{"path": name, "symbols": symbols}]});
    }
    let severity = json!([{"type": "CVSS_V3", "score": "CVSS:3.1/AV:N/AC:L/PR:N/UI:N/S:U/C:N/I:N/A:H"}]);
    json!({"id": id, "modified": "2024-01-01T00:00:00Z", "severity": severity, "affected": [affected]})
        .to_string()
}

fn beacon(artifact: ArtifactId, function: &str, end: Timestamp) -> Statement<BeaconAttestation> {
    let stream = Stream {
        producer: "agent.1".into(),
        artifact,
        environment: "prod".parse().unwrap(),
        function: function.into(),
        source: Source::EbpfUprobe,
        kind: Kind::FunctionEntry,
        binary_digest: Some(artifact.0),
    };
    let start = end.minus(Duration::from_secs(60));
    let window = Window {
        stream,
        start,
        end,
        first_sequence: 1,
        last_sequence: 3,
        events: 3,
        hits: 3,
        exact: true,
        armed_ms: 60_000,
    };
    Statement::new(window.into_predicate(end))
}

fn silence(function: &str, end: Timestamp) -> Statement<WatchReport> {
    let window = end.minus(Duration::from_secs(60))..end;
    let mut report = WatchReport::new(image(), "prod".parse().unwrap(), "agent.1".into(), window);
    let mut silent = Silent::new(function.into(), image().0, Kind::FunctionEntry, 60_000);
    silent.complete = true;
    report.silent.push(silent);
    Statement::new(report)
}

/// Three findings: `GO-1` ran, `GO-2` was not seen, and `GHSA-3` names no function.
fn stock(sandbox: Sandbox) -> Sandbox {
    for folder in ["keys", "other", "evidence"] {
        sandbox.run(&format!("key generate --out {folder}")).assert_says(0, "public-key.pem");
    }
    let purls = ["pkg:golang/example.com/yaml@v1.2.0", "pkg:npm/lodash@4.17.20", "pkg:npm/left-pad@1.3.0"];
    let components = purls.map(|purl| json!({"name": purl, "purl": purl}));
    sandbox.write(
        "sbom.json",
        json!({"bomFormat": "CycloneDX", "specVersion": "1.6", "components": components}).to_string(),
    );
    fs::create_dir(sandbox.path("feed")).unwrap();
    sandbox.write("feed/a.json", advisory("GO-1", "Go", "example.com/yaml", "1.3.0", &["Parse"]));
    sandbox.write("feed/b.json", advisory("GO-2", "Go", "example.com/yaml", "1.4.0", &["Emit"]));
    sandbox.write("feed/c.json", advisory("GHSA-3", "npm", "lodash", "4.17.21", &[]));
    sandbox.write("feed/d.json", advisory("GHSA-4", "npm", "left-pad", "1.0.0", &[]));
    sandbox.write("lenient.yaml", "Findings: {FailOn: {Ran: never, NotSeen: never, NotWatched: never}}");
    witness(&sandbox, ago(5));
    sandbox
}

fn witness(sandbox: &Sandbox, end: Timestamp) {
    let key = private_key(sandbox, "evidence");
    sandbox.write(
        "evidence/ran.dsse.json",
        beacon(image(), "example.com/yaml.Parse", end).sign(&key).unwrap().into_bytes(),
    );
    sandbox.write(
        "evidence/watch.dsse.json",
        silence("example.com/yaml.Emit", end).sign(&key).unwrap().into_bytes(),
    );
}

fn shop() -> Sandbox {
    stock(Sandbox::new())
}

fn private_key(sandbox: &Sandbox, folder: &str) -> PrivateKey {
    PrivateKey::from_pem(&sandbox.read(&format!("{folder}/private-key.pem"))).unwrap()
}

fn evaluation(out: &str) -> String {
    format!(
        "evaluate --image {} --sbom sbom.json --feed feed --key keys/private-key.pem --out {out}",
        image()
    )
}

/// What `--json` prints.
#[track_caller]
fn evaluate(sandbox: &Sandbox, out: &str, options: &str) -> Value {
    let outcome = sandbox.run(format!("{} --json {options}", evaluation(out)).trim_end());
    assert!(outcome.code < 2, "{outcome:#?}");
    printed(&outcome)
}

#[track_caller]
fn printed(outcome: &Outcome) -> Value {
    serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("{outcome:#?}"))
}

/// A field of each finding, in the order `GO-1`, `GO-2`, `GHSA-3`.
fn each(report: &Value, field: &str) -> Value {
    report["findings"].as_array().unwrap().iter().map(|finding| finding[field].clone()).collect()
}

fn copy(sandbox: &Sandbox, from: &str, to: &str) {
    fs::create_dir(sandbox.path(to)).unwrap();
    for file in sandbox.path(from).read_dir().unwrap().map(Result::unwrap) {
        fs::copy(file.path(), sandbox.path(to).join(file.file_name())).unwrap();
    }
}

/// Through the `tar` crate's reader, which the product does not use.
fn unpack(bundle: &[u8]) -> Files {
    let mut archive = tar::Archive::new(zstd::Decoder::new(bundle).unwrap());
    let read = |entry: std::io::Result<tar::Entry<_>>| {
        let (mut entry, mut bytes) = (entry.unwrap(), Vec::new());
        entry.read_to_end(&mut bytes).unwrap();
        (entry.path().unwrap().display().to_string(), bytes)
    };
    archive.entries().unwrap().map(read).collect()
}

fn repack(sandbox: &Sandbox, path: &str, edit: impl FnOnce(&mut Files)) {
    let (mut files, mut tar) = (unpack(&sandbox.read(path)), tar::Builder::new(Vec::new()));
    edit(&mut files);
    for (path, bytes) in files {
        let mut header = tar::Header::new_ustar();
        // `set_path` would refuse a path that climbs out.
        header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
        header.set_size(bytes.len() as u64);
        header.set_cksum();
        tar.append(&header, bytes.as_slice()).unwrap();
    }
    sandbox.write(path, zstd::encode_all(tar.into_inner().unwrap().as_slice(), 3).unwrap());
}

/// Signs again, as a dishonest holder of the key could: over the bundles as they are now, and after `edit`.
fn resign(sandbox: &Sandbox, folder: &str, edit: impl FnOnce(&mut Proof)) {
    let manifest = sandbox.read(&format!("{folder}/manifest.json"));
    let mut proof: Proof = serde_json::from_slice(&manifest).unwrap();
    let [input, output] = Bundle::BOTH.map(|bundle| {
        let bytes = sandbox.read(&format!("{folder}/{}", bundle.file_name()));
        Stored { digest: Digest::of(&bytes), size: bytes.len() as u64 }
    });
    proof.bundles = BundleReferences::new(proof.run_id, input, output);
    edit(&mut proof);
    let (manifest, envelope) = Manifest::sign("default", &mut proof, &private_key(sandbox, "keys")).unwrap();
    sandbox.write(&format!("{folder}/manifest.json"), manifest);
    sandbox.write(&format!("{folder}/proof.json"), envelope);
}

/// Turns a folder that `evaluate` wrote into one of version 0.
fn downgrade(sandbox: &Sandbox, folder: &str, edit: impl FnOnce(&mut Value)) {
    let path = format!("{folder}/manifest.json");
    let mut manifest: Value = serde_json::from_slice(&sandbox.read(&path)).unwrap();
    manifest["_type"] = json!("https://stellaops.io/ReplayManifest/v0");
    manifest
        .as_object_mut()
        .unwrap()
        .retain(|name, _| !["proofId", "tenant", "signedAt", "signedBy"].contains(&name.as_str()));
    manifest["bundles"]
        .as_object_mut()
        .unwrap()
        .retain(|name, _| !name.ends_with("Uri") && name != "manifestDigest");
    edit(&mut manifest);
    sandbox.write(&path, manifest.to_string());
    fs::remove_file(sandbox.path(&format!("{folder}/proof.json"))).unwrap();
}

fn write_exception(sandbox: &Sandbox, name: &str, advisory: &str, package: &str, expires: Timestamp) {
    let exception = json!({
        "format": "execproof/exception/v1", "package": package, "advisory": advisory,
        "reason": "Behind a login", "author": "security", "created": "2024-01-01T00:00:00Z", "expires": expires,
    });
    sandbox.write(name, exception.to_string());
}

fn write_vex(sandbox: &Sandbox, name: &str, author: &str, status: &str, time: &str) {
    let mut statement = json!({"vulnerability": {"name": "GHSA-3"}, "products": [{"@id": "pkg:npm/lodash@4.17.20"}], "status": status});
    statement[if status == "affected" { "action_statement" } else { "impact_statement" }] =
        json!("See the ticket");
    let vex = json!({
        "@context": "https://openvex.dev/ns/v0.2.0", "@id": format!("https://example.com/{name}"),
        "author": author, "timestamp": time, "version": 1, "statements": [statement],
    });
    sandbox.write(name, vex.to_string());
}
