//! `graph.json`.

use std::collections::HashMap;
use std::fmt;
use std::marker::PhantomData;

use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use super::id::write_sorted;
use super::{
    Builder, GRAPH_FILE, Graph, GraphError, Inputs, MAX_ENTRIES, MAX_GRAPH_BYTES, Node, check_format, edge,
    from_versioned_json, invalid, node, record,
};
use crate::{ArtifactId, Digest};

const FORMAT: &str = "execproof/graph/v1";

/// An unknown field is refused, since no signature would cover it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a graph")]
struct File {
    format: String,
    artifact: ArtifactId,
    inputs: Inputs,
    nodes: Bounded<node::Wire<'static>>,
    edges: Bounded<edge::Wire>,
    evidence: Bounded<record::Wire<'static>>,
}

impl Graph {
    /// `graph.json`, with one entry a line. The payloads that it only names are [`Self::external_payloads`].
    pub fn to_json(&self) -> Result<Vec<u8>, GraphError> {
        let mut json =
            format!("{{\"format\":\"{FORMAT}\",\n\"artifact\":\"{}\",\n\"inputs\":", self.artifact())
                .into_bytes();
        write_sorted(self.inputs(), &mut json);
        write_list("nodes", self.nodes().iter().map(|(id, node)| node.wire(Some(*id))), &mut json);
        write_list("edges", self.edges().iter().map(|(id, edge)| edge.wire(Some(*id))), &mut json);
        write_list("evidence", self.records().iter(), &mut json);
        json.extend_from_slice(b"}\n");
        check_size(&json).map(|()| json)
    }

    /// Reads `graph.json`, hashing every entry again. It does not ask who signed it.
    pub fn from_json(json: &[u8]) -> Result<Self, GraphError> {
        check_size(json)?;
        let file: File = from_versioned_json(GRAPH_FILE, json, FORMAT)?;
        check_format(file.format, FORMAT)?;
        let mut builder = Builder::new(file.artifact);
        builder.nodes = file.nodes.read("nodes", node::Wire::read, |(id, _)| *id)?;
        builder.edges = file.edges.read("edges", edge::Wire::read, |(id, _)| *id)?;
        builder.records = file.evidence.read("evidence", record::Wire::read, record::Record::id)?;
        if !builder.nodes.iter().any(|(_, node)| *node == Node::Artifact(file.artifact)) {
            return Err(invalid(
                GRAPH_FILE,
                format!("its artifact, {}, is not among its nodes", file.artifact),
            ));
        }
        builder.finish(file.inputs).map_err(|error| error.within(GRAPH_FILE))
    }
}

fn check_size(json: &[u8]) -> Result<(), GraphError> {
    if json.len() > MAX_GRAPH_BYTES {
        return Err(invalid(GRAPH_FILE, format!("it is larger than {} MiB", MAX_GRAPH_BYTES >> 20)));
    }
    Ok(())
}

fn write_list(name: &str, entries: impl Iterator<Item = impl Serialize>, json: &mut Vec<u8>) {
    json.extend_from_slice(format!(",\n\"{name}\":[").as_bytes());
    for (index, entry) in entries.enumerate() {
        json.extend_from_slice(if index == 0 { b"\n" } else { b",\n" });
        write_sorted(&entry, json);
    }
    json.extend_from_slice(b"\n]");
}

/// A list that stops at [`MAX_ENTRIES`], before a file of tiny entries can fill memory.
struct Bounded<T>(Vec<T>);

impl<T> Bounded<T> {
    fn read<U>(
        self,
        list: &str,
        read: fn(T) -> Result<U, GraphError>,
        id_of: fn(&U) -> Digest,
    ) -> Result<Vec<U>, GraphError> {
        let place = |index: usize| format!("{GRAPH_FILE}: {list}[{index}]");
        let entries = self.0.into_iter().enumerate();
        let entries: Vec<U> = entries
            .map(|(index, wire)| read(wire).map_err(|error| error.within(place(index))))
            .collect::<Result<_, _>>()?;
        // A list as we write it is sorted, which rules out a repeat.
        if !entries.is_sorted_by(|one, next| id_of(one) < id_of(next)) {
            let mut seen = HashMap::new();
            for (index, id) in entries.iter().map(id_of).enumerate() {
                if let Some(first) = seen.insert(id, index) {
                    return Err(invalid(
                        place(index),
                        format!("duplicate id {id}, which {list}[{first}] has too"),
                    ));
                }
            }
        }
        Ok(entries)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Bounded<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(BoundedVisitor(PhantomData))
    }
}

struct BoundedVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for BoundedVisitor<T> {
    type Value = Bounded<T>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Bounded<T>, A::Error> {
        let mut list = Vec::new();
        while let Some(item) = items.next_element()? {
            if list.len() == MAX_ENTRIES {
                return Err(de::Error::custom(format!("more than {MAX_ENTRIES} entries")));
            }
            list.push(item);
        }
        Ok(Bounded(list))
    }
}
