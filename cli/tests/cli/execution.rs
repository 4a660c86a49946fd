//! `verify` and `trace replay` on execution evidence, and the recipes of its digests.

use std::process::Command;

use execproof_evidence::beacon::Kind;
use execproof_evidence::execution::{
    Capture, ExecutionEvidence, Family, Frame, Inputs, Sample, Trace, TraceSource,
};
use execproof_evidence::keys::PrivateKey;
use execproof_evidence::statement::Statement;
use execproof_evidence::{ArtifactId, Digest, Timestamp};
use serde_json::{Value, json};

use crate::sandbox::{Outcome, Sandbox, has_tool};

/// Holds `keys/`, and `a.b.dsse.json` with `a.b.trace.json`.
fn prepared(kind: Kind, seed: Option<&str>) -> (Sandbox, ExecutionEvidence) {
    let sandbox = Sandbox::new();
    sandbox.run("key generate --out keys").assert_says(0, "public-key.pem");
    let mut capture = Capture::default();
    capture.families.extend([Family::Network, Family::Filesystem]);
    // U+FF5E sorts before U+1F980 by code point, and after it in UTF-16.
    for (name, hits) in [("parse", 40), ("🦀", 7), ("～", 7), ("say\"\\é", 9), ("rare", 1)] {
        capture.samples.push(Sample::new([name, "main"].map(|name| Frame::Symbol(name.into())).into(), hits));
    }
    let [start, end] = [0, 10_000].map(Timestamp::from_unix_millis);
    let artifact = ArtifactId(Digest::of(b"program"));
    let trace =
        Trace::new(artifact, "prod".parse().unwrap(), TraceSource::Ebpf, start..end, &capture).unwrap();
    let mut inputs = Inputs::new(kind, 3, "agent.1".into(), end);
    inputs.replay_seed = seed.map(str::to_owned);
    let evidence = ExecutionEvidence::new(&trace, inputs).unwrap();
    let key = PrivateKey::from_pem(&sandbox.read("keys/private-key.pem")).unwrap();
    sandbox.write("a.b.dsse.json", Statement::new(evidence.clone()).sign(&key).unwrap().into_bytes());
    sandbox.write("a.b.trace.json", trace.to_bytes().unwrap());
    (sandbox, evidence)
}

fn change_trace(sandbox: &Sandbox) {
    sandbox.write(
        "a.b.trace.json",
        String::from_utf8(sandbox.read("a.b.trace.json")).unwrap().replace("parse", "purse"),
    );
}

#[test]
fn verify_explains_execution_evidence_and_checks_the_trace_beside_it() {
    let (sandbox, _) = prepared(Kind::SampledInFunction, None);
    let verify = || sandbox.run("verify --key keys a.b.dsse.json");
    for words in [
        "running in 64 samples in environment prod",
        "filesystem, network",
        "～ and 2 more",
        "follows from it",
    ] {
        verify().assert_says(0, words);
    }
    change_trace(&sandbox);
    verify().assert_says(1, "a.b.trace.json is not its trace");
    sandbox.write("a.b.trace.json", "");
    verify().assert_says(1, "not a trace");
    std::fs::remove_file(sandbox.path("a.b.trace.json")).unwrap();
    verify().assert_says(0, "not checked");
    prepared(Kind::Reported, None)
        .0
        .run("verify --key keys a.b.dsse.json")
        .assert_says(0, "execproof did not see");
}

#[test]
fn replay_matches_only_the_trace_that_was_signed_however_it_is_saved() {
    let (sandbox, evidence) = prepared(Kind::SampledInFunction, None);
    sandbox.run("trace replay a.b.dsse.json").assert_says(0, &evidence.digest().unwrap());
    let pretty =
        format!("\u{FEFF}{:#}", serde_json::from_slice::<Value>(&sandbox.read("a.b.trace.json")).unwrap());
    sandbox.write("wide.json", pretty.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());

    change_trace(&sandbox);
    sandbox.run("trace replay a.b.dsse.json --trace wide.json").assert_says(0, "gives the signed predicate");
    sandbox.run("trace replay a.b.dsse.json").assert_says(1, "MISMATCH");
    let outcome = sandbox.run("trace replay a.b.dsse.json --json");
    let report: Value = serde_json::from_str(&outcome.stdout).unwrap();
    assert_eq!((outcome.code, &report["matches"]), (1, &json!(false)));
    assert_eq!(
        report["differing_fields"],
        json!(["determinism.inputs_digest", "trace_digest", "trace_summary.hot_symbols"])
    );

    sandbox.run("trace replay a.b.dsse.json --trace absent").assert_error("cannot read absent");
    sandbox.run("trace replay a.b.dsse.json --trace a.b.dsse.json").assert_error("not a trace");
    sandbox.run("trace replay wide.json").assert_error("not a DSSE envelope");
    sandbox.write("envelope", sandbox.read("a.b.dsse.json"));
    sandbox.run("trace replay envelope").assert_error("--trace");
}

#[test]
fn a_script_written_from_the_docs_arrives_at_every_digest() {
    if !has_tool("python3") {
        return;
    }
    for seed in [None, Some("seed\n\u{7f}\u{1}é")] {
        let (sandbox, evidence) = prepared(Kind::SampledInFunction, seed);
        let mut script = Command::new("python3");
        script.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/recompute_digests.py"));
        let outcome =
            Outcome::of(script.args(["a.b.dsse.json", "a.b.trace.json"].map(|name| sandbox.path(name))));
        outcome.assert_says(0, "digest");
        let digests: Value = serde_json::from_str(&outcome.stdout).unwrap();
        assert_eq!(digests["trace_digest"], json!(evidence.trace_digest));
        assert_eq!(digests["predicate_digest"], evidence.digest().unwrap());
        assert_eq!(digests["inputs_digest"], json!(evidence.determinism.inputs_digest));
        assert_eq!(digests["expected_output_digest"], json!(evidence.determinism.expected_output_digest));
    }
}
