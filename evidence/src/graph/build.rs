//! A graph that is whole, and the builder that refuses any other.

use std::collections::HashMap;

use super::tree::Leaves;
use super::{Edge, EdgeKind, GraphError, Inputs, MAX_ENTRIES, Node, Record, invalid};
use crate::text::quoted;
use crate::{ArtifactId, Digest};

/// All that is known about one artifact. Every edge and record hangs on its nodes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Graph {
    artifact: ArtifactId,
    inputs: Inputs,
    nodes: Vec<(Digest, Node)>,
    edges: Vec<(Digest, Edge)>,
    pub(super) records: Vec<Record>,
    root: Digest,
}

/// What one document or attestation adds to a graph.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Fragment {
    /// Its nodes.
    pub nodes: Vec<Node>,
    /// Its edges.
    pub edges: Vec<Edge>,
    /// Its records.
    pub records: Vec<Record>,
}

/// Gathers a graph in any order. What is added twice counts once.
#[derive(Debug, Clone)]
pub struct Builder {
    artifact: ArtifactId,
    pub(super) nodes: Vec<(Digest, Node)>,
    pub(super) edges: Vec<(Digest, Edge)>,
    pub(super) records: Vec<Record>,
}

impl Builder {
    /// A graph that holds only the node of `artifact`.
    pub fn new(artifact: ArtifactId) -> Self {
        let mut builder = Self { artifact, nodes: Vec::new(), edges: Vec::new(), records: Vec::new() };
        builder.node(Node::Artifact(artifact));
        builder
    }

    /// Adds a node, and gives its id.
    pub fn node(&mut self, node: Node) -> Digest {
        let id = node.id();
        self.nodes.push((id, node));
        id
    }

    /// Adds an edge. Its nodes may come later.
    pub fn edge(&mut self, edge: Edge) {
        self.edges.push((edge.id(), edge));
    }

    /// Adds a record. Its subject may come later.
    pub fn record(&mut self, record: Record) {
        self.records.push(record);
    }

    /// Adds all of a fragment.
    pub fn add(&mut self, Fragment { nodes, edges, records }: Fragment) {
        self.nodes.extend(nodes.into_iter().map(|node| (node.id(), node)));
        edges.into_iter().for_each(|edge| self.edge(edge));
        self.records.extend(records);
    }

    /// Computes the root. It refuses an edge or record whose node is missing, and another artifact's
    /// function or run. Cycles are fine.
    pub fn finish(self, inputs: Inputs) -> Result<Graph, GraphError> {
        let Self { artifact, mut nodes, mut edges, records: mut copies } = self;
        sort_once(&mut nodes);
        sort_once(&mut edges);
        copies.sort_by_cached_key(Record::id);
        let mut records: Vec<Record> = Vec::with_capacity(copies.len());
        for record in copies {
            match records.last_mut().filter(|last| last.id() == record.id()) {
                Some(last) => {
                    last.merge(record).map_err(|error| error.within(format!("record {}", last.id())))?
                }
                None => records.push(record),
            }
        }
        let entries = nodes.len() + edges.len() + records.len();
        if entries > MAX_ENTRIES {
            let cause = format!("it has {entries} nodes, edges and records, and the limit is {MAX_ENTRIES}");
            return Err(invalid("the graph", cause));
        }
        let mut graph = Graph { artifact, inputs, nodes, edges, records, root: artifact.0 };
        graph.check()?;
        graph.root = Leaves::of(&graph).root();
        Ok(graph)
    }
}

impl Graph {
    /// The artifact that it is about.
    pub fn artifact(&self) -> ArtifactId {
        self.artifact
    }

    /// What it was computed from.
    pub fn inputs(&self) -> &Inputs {
        &self.inputs
    }

    /// The Merkle root over its nodes, edges, records and inputs.
    pub fn root(&self) -> Digest {
        self.root
    }

    /// Its nodes, sorted by id.
    pub fn nodes(&self) -> &[(Digest, Node)] {
        &self.nodes
    }

    /// Its edges, sorted by id.
    pub fn edges(&self) -> &[(Digest, Edge)] {
        &self.edges
    }

    /// Its records, sorted by id.
    pub fn records(&self) -> &[Record] {
        &self.records
    }

    /// The node with this id.
    pub fn node(&self, id: Digest) -> Option<&Node> {
        find(&self.nodes, id)
    }

    /// The edge with this id.
    pub fn edge(&self, id: Digest) -> Option<&Edge> {
        find(&self.edges, id)
    }

    /// The record with this id.
    pub fn record(&self, id: Digest) -> Option<&Record> {
        self.records.binary_search_by_key(&id, Record::id).ok().map(|at| &self.records[at])
    }

    fn check(&self) -> Result<(), GraphError> {
        for (id, node) in &self.nodes {
            node.check().map_err(|error| error.within(format!("node {id}")))?;
            if let Node::Function { artifact, name, .. } = node
                && *artifact != self.artifact
            {
                let cause = format!("function {} belongs to another artifact, {artifact}", quoted(name));
                return Err(invalid(format!("node {id}"), cause));
            }
        }
        let nodes: HashMap<&Digest, &Node> = self.nodes.iter().map(|(id, node)| (id, node)).collect();
        for (id, edge) in &self.edges {
            let refuse = |cause: String| invalid(format!("edge {id}"), cause);
            let end = |side: &str, node: &Digest| {
                let missing = || refuse(format!("its \"{side}\", {node}, is not a node of the graph"));
                nodes.get(node).copied().ok_or_else(missing)
            };
            let (from, to) = (end("from", &edge.from)?, end("to", &edge.to)?);
            // A package or binary is shared between images, so a run on it would be credited to them all.
            let is_own = || matches!(from, Node::Function { .. }) || *from == Node::Artifact(self.artifact);
            if matches!(edge.kind, EdgeKind::RanIn(_)) && !(is_own() && matches!(to, Node::Environment(_))) {
                return Err(refuse(
                    "ran_in leads only from this artifact or its functions to an environment".into(),
                ));
            }
        }
        match self.records.iter().find(|record| !nodes.contains_key(&record.subject())) {
            Some(record) => Err(invalid(
                format!("record {}", record.id()),
                format!("its subject, {}, is not a node of the graph", record.subject()),
            )),
            None => Ok(()),
        }
    }
}

fn sort_once<T>(entries: &mut Vec<(Digest, T)>) {
    entries.sort_unstable_by_key(|entry| entry.0);
    entries.dedup_by_key(|entry| entry.0);
}

fn find<T>(entries: &[(Digest, T)], id: Digest) -> Option<&T> {
    entries.binary_search_by(|entry| entry.0.cmp(&id)).ok().map(|at| &entries[at].1)
}
