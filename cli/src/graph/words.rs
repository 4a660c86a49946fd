//! A graph's entries, for a reader who does not know the format.

use execproof_evidence::Digest;
use execproof_evidence::beacon::Kind;
use execproof_evidence::graph::{Edge, EdgeKind, Graph, Node, Record, Run};

use crate::terminal::{counted, short_digest};

pub fn node(node: &Node) -> String {
    match node {
        Node::Artifact(_) | Node::Binary(_) => {
            format!("{} {}", node.type_name(), short_digest(&node.to_string()))
        }
        Node::Function { artifact, binary: Some(binary), name } if *binary != artifact.0 => {
            format!("function {name} of binary {}", short_digest(&binary.hex()))
        }
        _ => format!("{} {node}", node.type_name()),
    }
}

pub fn node_in(graph: &Graph, id: Digest) -> String {
    graph.node(id).map_or_else(|| id.to_string(), node)
}

pub fn edge(graph: &Graph, edge: &Edge) -> String {
    let verb = match edge.kind {
        EdgeKind::DependsOn => "depends on",
        EdgeKind::RanIn(Kind::FunctionEntry) => "was called in",
        EdgeKind::RanIn(Kind::SampledInFunction) => "was found running in",
        EdgeKind::RanIn(Kind::InterposedCall | Kind::ProviderEvent) => "ran, by its own word, in",
        EdgeKind::RanIn(Kind::ImageLoaded) => "was loaded in",
        EdgeKind::RanIn(_) => "was reported, not seen, in",
        other => other.name(),
    };
    format!("{} {verb} {}", node_in(graph, edge.from), node_in(graph, edge.to))
}

/// The record without its subject.
pub fn record(record: &Record) -> String {
    let (id, source) = (short_digest(&record.id().hex()), record.provenance());
    let (tool, version) = (&source.generator_id, &source.generator_version);
    format!("{} record {id} from {tool} {version}, dated {}", record.evidence_type(), source.generated_at)
}

/// A weaker kind of evidence gets weaker words.
pub fn run(run: &Run) -> String {
    let times =
        format!("{}{}", if run.count_exact { "" } else { "at least " }, counted(run.hit_count, "time"));
    let claim = match run.kind {
        Kind::FunctionEntry => format!("called {times}"),
        Kind::SampledInFunction => format!("found running in {}", counted(run.hit_count, "CPU sample")),
        Kind::InterposedCall => format!("called {times} by the program's own count, which it could forge,"),
        Kind::ProviderEvent => format!("announced by the program itself {times}"),
        Kind::ImageLoaded => format!("loaded {times}, which shows no call,"),
        _ => format!("reported or imported {times}, which execproof did not see,"),
    };
    format!("{claim} in {}", run.environment)
}

/// "3 nodes, 2 edges and 1 record".
pub fn size(nodes: usize, edges: usize, records: usize) -> String {
    format!(
        "{}, {} and {}",
        counted(nodes as u64, "node"),
        counted(edges as u64, "edge"),
        counted(records as u64, "record")
    )
}
