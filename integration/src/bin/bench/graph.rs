//! Building, signing and verifying an evidence graph, at two sizes that are a factor of ten apart.

use std::path::Path;
use std::time::{Instant, SystemTime};

use execproof_evidence::graph::{Builder, Edge, EdgeKind, EvidenceType, Inputs, Node, Provenance, Record};
use execproof_evidence::keys::{PrivateKey, Profile};
use execproof_evidence::{ArtifactId, Digest};
use execproof_integration::{Run, Scratch, execproof};
use serde_json::{Value, json};

use crate::figures::{Samples, remark, row};

const ROUNDS: usize = 5;
const MAX_SECONDS: f64 = 5.0;

pub fn run() {
    let larger: usize =
        std::env::var("EXECPROOF_BENCH_NODES").map_or(100_000, |count| count.parse().unwrap());
    let sizes = [larger / 10, larger];
    let (scratch, key) = (Scratch::new(), PrivateKey::generate(Profile::EcdsaP256).unwrap());
    let public_key = scratch.write("public-key.pem", key.public_key().to_pem());
    let [mut built, mut verified] = [(); 2].map(|()| [Samples::default(), Samples::default()]);
    // The sizes take turns, so that a slow minute does not bend their ratio.
    for (size, nodes) in (0..ROUNDS).flat_map(|_| sizes.into_iter().enumerate()) {
        let (folder, started) = (scratch.path(&nodes.to_string()), Instant::now());
        export(nodes, &key, &folder);
        built[size].0.push(started.elapsed().as_secs_f64());

        let started = Instant::now();
        let report = execproof()
            .args(["verify", "--json", "--key"])
            .arg(&public_key)
            .arg("--graph")
            .arg(&folder)
            .succeed();
        verified[size].0.push(started.elapsed().as_secs_f64());
        let report: Value = serde_json::from_str(&report).unwrap();
        assert_eq!([&report["node_count"], &report["edge_count"]], [nodes, 3 * nodes]);
    }

    let graph = format!("Graph of {} nodes, {} edges and {} records", larger, 3 * larger, larger / 10);
    for (step, [small, large]) in [("built, signed and written", built), ("read and verified", verified)] {
        row(
            &format!("{graph}: seconds to be {step}"),
            &large.spread(2),
            "at most 5",
            large.median() <= MAX_SECONDS,
        );
        let growth = large.median() / small.median();
        row(
            &format!("Graph {step}: time for ten times the size"),
            &format!("{growth:.1} times"),
            "at most 12 times",
            growth <= 12.0,
        );
    }
    let files = scratch.path(&larger.to_string()).read_dir().unwrap();
    let bytes: u64 = files.map(|file| file.unwrap().metadata().unwrap().len()).sum();
    remark(&format!("{graph}: size"), &format!("{:.0} MB", bytes as f64 / 1e6));
}

/// An image of packages that depend on each other in cycles. Every tenth has a finding.
fn export(nodes: usize, key: &PrivateKey, folder: &Path) {
    let (artifact, now) = (ArtifactId(Digest::of(b"benchmark")), SystemTime::now().into());
    let (mut builder, image) = (Builder::new(artifact), Node::Artifact(artifact).id());
    let package =
        |index| Node::package(Some(&format!("pkg:npm/%40shop/package-{index}@1.{}.0", index % 50)), "", None);
    let packages: Vec<Digest> = (1..nodes).map(|index| builder.node(package(index))).collect();
    for (index, &package) in packages.iter().enumerate() {
        builder.edge(Edge::new(image, EdgeKind::Contains, package));
        // The first makes up for the three edges that the image's own node lacks.
        for step in (1..).map(|step| step * 97).take(if index == 0 { 5 } else { 2 }) {
            builder.edge(Edge::new(package, EdgeKind::DependsOn, packages[(index + step) % packages.len()]));
        }
        if index % 10 == 0 {
            let finding = json!({"advisory": format!("CVE-2026-{index}"), "severity": "high", "score": 7.5})
                .to_string();
            let provenance = Provenance::new("scanner", "1.0.0", now);
            builder.record(
                Record::new(package, EvidenceType::Scan, finding.as_bytes(), "v1", provenance).unwrap(),
            );
        }
    }
    let graph = builder.finish(Inputs::default()).unwrap();
    graph.write(folder, graph.sign(key, now).unwrap(), None).unwrap();
}
