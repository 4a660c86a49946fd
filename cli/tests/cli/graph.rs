use std::process::Command;

use execproof_evidence::beacon::window::{Stream, Window};
use execproof_evidence::beacon::{Kind, Source};
use execproof_evidence::graph::{
    Builder, Edge, EdgeKind, EvidenceType, Fragment, Graph, Inputs, Node, Provenance, Record,
};
use execproof_evidence::keys::{PrivateKey, Profile};
use execproof_evidence::statement::Statement;
use execproof_evidence::{ArtifactId, Digest, Timestamp};
use serde_json::{Value, json};

use crate::sandbox::{Outcome, Sandbox, has_tool};

const HOSTILE: &str = "<b>&amp;\"\\N\u{1b}[2J\u{FFFF}東京";

fn now() -> Timestamp {
    "2026-02-19T12:00:00Z".parse().unwrap()
}

fn beacon(
    artifact: ArtifactId,
    (function, environment, kind): (&str, &str, Kind),
    key: &PrivateKey,
) -> Fragment {
    let stream = Stream {
        producer: "host.1".into(),
        artifact,
        environment: environment.parse().unwrap(),
        function: function.into(),
        source: Source::EbpfUprobe,
        kind,
        binary_digest: (kind != Kind::Reported).then(|| Digest::of(b"server")),
    };
    let (start, end) = (now(), now());
    let window = Window {
        stream,
        start,
        end,
        first_sequence: 1,
        last_sequence: 1,
        events: 1,
        hits: 42,
        exact: true,
        armed_ms: 0,
    };
    let envelope = Statement::new(window.into_predicate(now())).sign(key).unwrap();
    Fragment::beacon(&envelope.verify(key.public_key()).unwrap().statement().unwrap(), now()).unwrap()
}

/// Writes the graph of an image with 500 packages, one of them at `version`.
fn export(sandbox: &Sandbox, folder: &str, version: &str) -> Graph {
    let (artifact, key) =
        (ArtifactId(Digest::of(b"shop")), PrivateKey::generate(Profile::EcdsaP256).unwrap());
    let (mut builder, image) = (Builder::new(artifact), Node::Artifact(artifact).id());
    let purls =
        (0..498).map(|index| format!("pkg:{}/lib{index}@1.0", ["npm", "deb/debian", "pypi"][index % 3]));
    let packages = [format!("pkg:npm/lodash@{version}")]
        .into_iter()
        .chain(purls)
        .map(|purl| Node::package(Some(&purl), "", None));
    let ids: Vec<Digest> =
        packages.chain([Node::package(None, HOSTILE, None)]).map(|node| builder.node(node)).collect();
    let record = |subject, kind, payload: Value| {
        Record::new(
            subject,
            kind,
            payload.to_string().as_bytes(),
            "v1",
            Provenance::new("tool", "1.0", now()),
        )
        .unwrap()
    };
    for (index, &id) in ids.iter().enumerate() {
        builder.edge(Edge::new(image, EdgeKind::Contains, id));
        builder.edge(Edge::new(id, EdgeKind::DependsOn, ids[(index + 1) % ids.len()]));
        builder.record(record(id, EvidenceType::Sbom, json!({"licence": "MIT"})));
    }
    builder.record(record(image, EvidenceType::Sbom, json!({"text": "é".repeat(40_000)})));
    builder.record(record(ids[0], EvidenceType::Vex, json!({"status": "not_affected"})));
    builder.record(record(ids[499], EvidenceType::Scan, json!({"name": HOSTILE})));
    for run in [
        ("healthCheck", "staging", Kind::FunctionEntry),
        ("healthCheck", "prod", Kind::FunctionEntry),
        ("parse", "staging", Kind::ImageLoaded),
        ("refund", "prod", Kind::Reported),
    ] {
        builder.add(beacon(artifact, run, &key));
    }
    let graph = builder.finish(Inputs { policy_digest: Digest::of(b"policy"), ..Inputs::default() }).unwrap();
    graph.write(&sandbox.path(folder), graph.sign(&key, now()).unwrap(), None).unwrap();
    sandbox.write(&format!("{folder}.pem"), key.public_key().to_pem());
    graph
}

fn prepared() -> (Sandbox, Graph) {
    let sandbox = Sandbox::new();
    let graph = export(&sandbox, "shop", "4.17.21");
    (sandbox, graph)
}

fn json_of(outcome: &Outcome) -> Value {
    serde_json::from_str(&outcome.stdout).unwrap()
}

#[test]
fn verify_passes_fails_or_cannot_judge() {
    let (sandbox, graph) = prepared();
    let verify = |more: &str| sandbox.run(&format!("verify --key shop.pem --graph shop {more}"));
    let policy = Digest::of(b"policy");
    verify(&format!("--expect policy={policy} --expect ROOT={}", graph.root().hex()))
        .assert_says(0, "4 attestations");
    verify(&format!("--expect feedsDigest={policy}")).assert_says(1, "its feeds digest is sha256:e3b0");
    verify(&format!("--expect polcy={policy}")).assert_error("one of policy, feeds");
    verify("shop.pem").assert_error("cannot be used with");
    assert_eq!(json_of(&verify("--json"))["root"], json!(graph.root()));
    sandbox.run("verify --graph shop").assert_error("--key");
    sandbox.run(&format!("verify --key shop.pem --expect policy={policy} x")).assert_error("--expect");
    sandbox.run("verify --key shop.pem --graph absent").assert_error("cannot read absent");

    let text = String::from_utf8(sandbox.read("shop/graph.json")).unwrap();
    sandbox.write("shop/graph.json", text.replace("not_affected", "affected"));
    verify("--json").assert_says(1, "not the hash of the content");
    sandbox.run("graph show shop").assert_error("graph.json: evidence[");
}

#[test]
fn a_script_written_from_the_docs_arrives_at_the_root() {
    if has_tool("python3") {
        let (sandbox, graph) = prepared();
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/recompute_graph_root.py");
        Outcome::of(Command::new("python3").arg(script).arg(sandbox.path("shop")))
            .assert_says(0, &graph.root().to_string());
    }
}

#[test]
fn show_tells_what_was_seen_from_what_was_reported() {
    let (sandbox, _) = prepared();
    let outcome = sandbox.run("graph show shop");
    let (seen, reported) = outcome.stdout.split_once("What was reported or imported").unwrap();
    assert!(
        seen.contains("500 packages: 166 deb, 167 npm") && seen.contains("called 42 times in prod"),
        "{seen}"
    );
    assert!(!seen.contains("refund") && reported.contains("function refund: reported or imported 42 times"));
    assert!(reported.contains("\\u{1b}[2J") && reported.contains("No signature was checked"));
    assert_eq!(json_of(&sandbox.run("graph show shop --json"))["runs"][0]["node"]["name"], "healthCheck");
}

#[test]
fn a_proof_verifies_without_its_graph() {
    let (sandbox, _) = prepared();
    sandbox.run("graph prove shop PKG:npm/Lodash --out package.json").assert_says(0, "lodash@4.17.21");
    sandbox.run("graph prove shop refund --record beacon --out run.json").assert_says(0, "beacon record");
    sandbox.run("graph prove shop helthCheck --out x").assert_error("did you mean \"healthCheck\"");
    sandbox
        .run("graph prove shop refund --record vex --out x")
        .assert_error("function refund has no vex record");
    std::fs::remove_dir_all(sandbox.path("shop")).unwrap();

    let verify = |rest: &str| sandbox.run(&format!("verify --key shop.pem --graph-proof {rest}"));
    verify("package.json").assert_says(0, "package pkg:npm/lodash@4.17.21");
    verify("run.json").assert_says(0, "which execproof did not see");
    verify(&format!("run.json --expect artifact={}", Digest::of(b"other"))).assert_says(1, "you expected");
    verify(&format!("run.json --expect policy={}", Digest::of(b"other")))
        .assert_error("does not show the policy");
    export(&sandbox, "shop", "1");
    verify("package.json").assert_says(1, "no signature verifies");
}

#[test]
fn diff_names_what_changed() {
    let (sandbox, _) = prepared();
    export(&sandbox, "next", "4.18.0");
    sandbox.run("graph diff shop shop").assert_says(0, "the same graph");
    sandbox
        .run("graph diff shop next")
        .assert_says(0, "Nodes\n- package pkg:npm/lodash@4.17.21\n+ package pkg:npm/lodash@4.18.0\n");
    let diff = json_of(&sandbox.run("graph diff shop next --json"));
    assert_eq!((&diff["same"], diff["added"]["edges"].as_array().unwrap().len()), (&json!(false), 3));
}

#[test]
fn pictures_collapse_and_other_programs_read_them() {
    let (sandbox, _) = prepared();
    sandbox.run("graph draw shop --out shop.png").assert_error("end its name in .svg or .dot");
    let outcome = sandbox.run("graph draw shop");
    ["166 more npm packages", "lodash@4.17.21", "reported in, not seen"]
        .into_iter()
        .for_each(|words| outcome.assert_says(0, words));
    assert!(outcome.stdout.matches("<rect").count() < 20);
    assert!(sandbox.run("graph draw shop --all").stdout.matches("<rect").count() > 500);

    sandbox.run("graph draw shop --out shop.svg").assert_says(0, "Wrote");
    sandbox.run("graph draw shop --out shop.DOT").assert_says(0, "Wrote");
    if has_tool("python3") {
        let script =
            "import sys, xml.etree.ElementTree as tree; print(*tree.parse(sys.argv[1]).getroot().itertext())";
        let outcome = Outcome::of(Command::new("python3").args(["-c", script]).arg(sandbox.path("shop.svg")));
        outcome.assert_says(0, "<b>&amp;\"\\N\\u{1b}[2J");
    }
    if has_tool("dot") {
        let outcome = Outcome::of(Command::new("dot").arg("-Tsvg").arg(sandbox.path("shop.DOT")));
        outcome.assert_says(0, "&lt;b&gt;");
        outcome.assert_says(0, "\\N\\u{1b}[2J");
    }
}
