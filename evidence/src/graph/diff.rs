//! What one graph has that another lacks.

use super::{Fragment, Graph};
use crate::Digest;

/// The way from one graph to another. An entry is its content, so a change is one removed and one added.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Diff {
    /// What only the newer has.
    pub added: Fragment,
    /// What only the older has.
    pub removed: Fragment,
    /// The short name of each input that differs, with its older and its newer digest.
    pub inputs: Vec<(&'static str, Digest, Digest)>,
}

impl Graph {
    /// How `newer` differs from this graph. They may be of different artifacts.
    pub fn diff(&self, newer: &Self) -> Diff {
        let inputs = self.inputs().named().into_iter().zip(newer.inputs().named());
        Diff {
            added: newer.without(self),
            removed: self.without(newer),
            inputs: inputs
                .map(|((name, old), (_, new))| (name, old, new))
                .filter(|(_, old, new)| old != new)
                .collect(),
        }
    }

    fn without(&self, other: &Self) -> Fragment {
        let nodes = self.nodes().iter().filter(|(id, _)| other.node(*id).is_none());
        let edges = self.edges().iter().filter(|(id, _)| other.edge(*id).is_none());
        Fragment {
            nodes: nodes.map(|(_, node)| node.clone()).collect(),
            edges: edges.map(|(_, edge)| *edge).collect(),
            records: self
                .records()
                .iter()
                .filter(|record| other.record(record.id()).is_none())
                .cloned()
                .collect(),
        }
    }
}
