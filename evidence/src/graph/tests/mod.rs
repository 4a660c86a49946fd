//! Random graphs, and one with real attestations in a folder.

mod ids;
mod proofs;
mod roots;
mod tampering;

use fastrand::Rng;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;
use crate::beacon::Kind;
use crate::bundle::SigningProfile;
use crate::bundle::tests::fixture::{World, minute, selection, window};
use crate::dsse::Envelope;
use crate::transparency::LogKeys;
use crate::trust::TrustRoot;
use crate::trust::issue::CertifiedKey;
use crate::{ArtifactId, Digest};

fn artifact() -> ArtifactId {
    selection().artifact
}

fn build(parts: &Fragment, inputs: Inputs) -> Result<Graph, GraphError> {
    let mut builder = Builder::new(artifact());
    builder.add(parts.clone());
    builder.finish(inputs)
}

fn package(name: &str) -> Node {
    Node::package(Some(&format!("pkg:npm/{name}@1.0.0")), name, None)
}

fn note(subject: &Node, evidence_type: EvidenceType, payload: &Value) -> Record {
    let provenance = Provenance::new("scanner", "1.2", minute(1));
    Record::new(subject.id(), evidence_type, payload.to_string().as_bytes(), "test/v1", provenance).unwrap()
}

/// Every character that JSON writers disagree about.
fn awkward_text(random: &mut Rng) -> String {
    let character = |random: &mut Rng| match random.u8(..3) {
        0 => random.char('\0'..='\u{A0}'),
        1 => random.choice(['"', '\\', '/', '\u{2028}', '\u{FEFF}', '\u{FFFF}', '😂']).unwrap(),
        _ => random.char(..),
    };
    (0..random.usize(4..12)).map(|_| character(random)).collect()
}

fn random_node(random: &mut Rng) -> Node {
    let (text, digest) = (awkward_text(random), Digest::of(&random.u64(..).to_le_bytes()));
    match random.u8(..6) {
        0 => Node::Binary(digest),
        1 => Node::Artifact(ArtifactId(digest)),
        2 => Node::package(None, &text, random.bool().then_some(&text)),
        3 => package(&digest.hex()),
        4 => Node::Function { artifact: artifact(), binary: random.bool().then_some(digest), name: text },
        _ => Node::Environment(digest.hex().parse().unwrap()),
    }
}

/// It has cycles and loops, and no run.
fn random_parts(random: &mut Rng) -> Fragment {
    let nodes: Vec<Node> = (0..random.usize(2..20)).map(|_| random_node(random)).collect();
    let mut parts = Fragment::default();
    for index in 0..random.usize(1..40) {
        let [from, to] = [(); 2].map(|()| random.choice(&nodes).unwrap());
        let kind = if random.bool() { EdgeKind::Contains } else { EdgeKind::DependsOn };
        parts.edges.push(Edge::new(from.id(), kind, to.id()));
        if index % 4 == 0 {
            parts.records.push(note(
                from,
                EvidenceType::Scan,
                &json!({awkward_text(random): [random.f64()]}),
            ));
        }
    }
    parts.edges.sort();
    parts.edges.dedup();
    Fragment { nodes, ..parts }
}

/// A fleet, and what its server would put in a graph.
struct Sample {
    world: World,
    key: CertifiedKey,
    parts: Fragment,
    folder: TempDir,
}

impl Sample {
    fn new() -> Self {
        let world = World::new();
        let (key, trust) =
            (world.server_key(SigningProfile::Fips), TrustRoot::from_pem(world.pem.as_bytes()).unwrap());
        let (left, right) = (package("left"), package("right"));
        let mut signed = note(&left, EvidenceType::Exception, &json!({"until": "May"}));
        signed.sign(&crate::keys::PrivateKey::generate(crate::keys::Profile::Ed25519).unwrap()).unwrap();
        let mut parts = Fragment {
            edges: vec![
                Edge::new(Node::Artifact(artifact()).id(), EdgeKind::Contains, left.id()),
                Edge::new(left.id(), EdgeKind::DependsOn, right.id()),
                Edge::new(right.id(), EdgeKind::DependsOn, left.id()),
            ],
            records: vec![signed, note(&right, EvidenceType::Sbom, &json!("x".repeat(MAX_INLINE_BYTES)))],
            nodes: vec![left, right],
        };
        let reported = window(&key, "client.ci".into(), Kind::Reported, 1);
        for upload in [world.beacon(0, 1), world.beacon(0, 2), world.execution(), reported] {
            let attested = trust.verify(Envelope::parse(&upload.envelope).unwrap(), None).unwrap();
            let Fragment { nodes, edges, records } =
                Fragment::attested(&attested.attestation, upload.received_at).unwrap();
            parts.nodes.extend(nodes);
            parts.edges.extend(edges);
            parts.records.extend(records);
        }
        let sample = Self { world, key, parts, folder: TempDir::new().unwrap() };
        sample.write(&sample.parts);
        sample
    }

    fn write(&self, parts: &Fragment) -> Graph {
        let graph = build(parts, Inputs::default()).unwrap();
        graph.write(self.folder.path(), graph.sign_certified(&self.key, minute(60)).unwrap(), None).unwrap();
        graph
    }

    fn file(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.folder.path().join(name)).unwrap()
    }

    fn replace(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.folder.path().join(name), bytes).unwrap();
    }

    fn trusting<T>(&self, check: impl FnOnce(Anchor) -> T) -> T {
        let pem = self.world.pem.as_bytes();
        check(Anchor::Root(&TrustRoot::from_pem(pem).unwrap(), &LogKeys::from_pem(pem).unwrap()))
    }

    fn verify(&self) -> Result<VerifiedGraph, GraphError> {
        self.trusting(|anchor| verify(self.folder.path(), anchor))
    }
}

#[track_caller]
fn assert_invalid<T>(outcome: Result<T, GraphError>, words: &str) {
    let error = outcome.err();
    let fits =
        matches!(&error, Some(error @ GraphError::Invalid { .. }) if error.to_string().contains(words));
    assert!(fits, "wanted {words:?}, got {error:?}");
}
