//! From a live agent to a graph that verifies with the server stopped.

use std::process::Command;

use execproof_evidence::beacon::Kind;
use execproof_evidence::graph::{Edge, EdgeKind, EvidenceType, Graph, Node};
use execproof_evidence::{ArtifactId, Digest};
use execproof_integration::*;
use serde_json::json;

use crate::containers::{base_layer, fleet_with};

const LIBC: &str = "pkg:deb/debian/libc6@2.36-9?arch=amd64";

fn add_sbom(fleet: &Fleet, artifact: ArtifactId) {
    let sbom = json!({"bomFormat": "CycloneDX", "specVersion": "1.6", "components": [{"name": "libc6", "purl": LIBC}]});
    let file = fleet.scratch.write("shop.cdx.json", sbom.to_string());
    fleet.cli().args(["evidence", "add", "--artifact", &artifact.to_string()]).arg(file).succeed();
}

/// Exports, stops everything, verifies, and follows the edges from the artifact to the environment.
fn audit(mut fleet: Fleet, name: &str, artifact: ArtifactId, binary: Digest, calls: u64) {
    fleet.wait_for_hits(calls);
    let folder = fleet.scratch.path("graph");
    fleet.cli().args(["graph", "export", "--artifact", name, "--out"]).arg(&folder).succeed();
    fleet.agent.take().unwrap().stop();
    fleet.server.take().unwrap().stop();
    let trust = fleet.scratch.path("server").join("trust-root.pem");
    let report =
        execproof().args(["verify", "--json", "--trust"]).arg(trust).arg("--graph").arg(&folder).json();
    assert!(report["verdict"] == "pass" && report["attestations_checked"].as_u64() > Some(0), "{report}");

    let graph = Graph::read(&folder).unwrap();
    let leads = |from: &Node, kind, to: &Node| graph.edge(Edge::new(from.id(), kind, to.id()).id()).is_some();
    let image = Node::Artifact(artifact);
    let function = Node::Function { artifact, binary: Some(binary), name: "beacon".into() };
    let file = if binary == artifact.0 { image.clone() } else { Node::Binary(binary) };
    assert!(leads(&image, EdgeKind::Contains, &Node::package(Some(LIBC), "libc6", None)));
    assert!(file == image || leads(&image, EdgeKind::Contains, &file));
    assert!(leads(&file, EdgeKind::Contains, &function));
    let environment = Node::Environment(ENVIRONMENT.parse().unwrap());
    assert!(leads(&function, EdgeKind::RanIn(Kind::FunctionEntry), &environment));
    assert_eq!(graph.runs().unwrap().iter().map(|run| run.hit_count).collect::<Vec<_>>(), [calls]);
    assert!(graph.records().iter().any(|record| record.evidence_type() == EvidenceType::Sbom));
}

#[test]
fn the_graph_leads_from_an_image_to_its_function_to_the_environment() {
    needs!(Containerd::is_available());
    let runtime = Containerd::start();
    let fleet = fleet_with(&runtime);
    let image = Image::build(&fleet.scratch, "shop:1", &[&base_layer(&fleet.scratch)]);
    add_sbom(&fleet, image.artifact);
    runtime.load(&image);
    fleet.watch(&[beacon("shop:*", "beacon")]);
    runtime.run(&image, None).args(["/bin/caller", "42"]).succeed();
    let binary = Scratch::artifact(&fleet.scratch.path("base/bin/caller")).0;
    audit(fleet, "localhost/shop:1", image.artifact, binary, 42);
}

#[test]
fn the_graph_leads_from_a_host_program_to_its_function_to_the_environment() {
    needs!(has_root());
    let fleet = Fleet::start();
    let program = fleet.scratch.compile("caller", "caller.c", &[]);
    let artifact = Scratch::artifact(&program);
    add_sbom(&fleet, artifact);
    fleet.watch(&[beacon(program.display(), "beacon")]);
    Command::new(&program).arg("7").succeed();
    audit(fleet, &artifact.0.hex()[..12], artifact, artifact.0, 7);
}
