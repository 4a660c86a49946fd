//! `execproof graph diff`.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use execproof_evidence::graph::{Fragment, Graph, Record};
use execproof_proto::DigestPrefix;
use execproof_proto::v1::ExportGraphRequest;
use execproof_proto::v1::export_graph_request::Version;
use serde_json::{Map, Value, json};

use super::show::sorted;
use super::{download, words};
use crate::server;
use crate::terminal::Output;

const MAX_LISTED: usize = 20;

/// Say what was added and removed between two graphs
#[derive(Debug, clap::Args)]
#[command(after_help = "\
They may be two exports of one artifact, or of two. It exits 0 whether or not they differ, and checks no signature.

Example:
  execproof graph diff shop-1.4 shop-1.5
  execproof graph diff 5be1d0c47a92 e07f31aa6c18")]
pub struct Arguments {
    /// The older graph's folder, or its root as `execproof graph list` shows it
    #[arg(value_name = "OLD")]
    old: PathBuf,
    /// The newer graph's folder or root
    #[arg(value_name = "NEW")]
    new: PathBuf,
    /// List every change, not 20 of each kind
    #[arg(long)]
    all: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, context: Option<&OsStr>, out: &mut Output) -> anyhow::Result<ExitCode> {
    let (old, new) = (find(&arguments.old, context)?, find(&arguments.new, context)?);
    let (diff, same) = (old.diff(&new), old.root() == new.root());
    if arguments.json {
        let side = |graph: &Graph| json!({"artifact": graph.artifact(), "root": graph.root()});
        let entries =
            |part: &Fragment| json!({"nodes": part.nodes, "edges": part.edges, "evidence": part.records});
        let inputs =
            diff.inputs.iter().map(|&(name, old, new)| (name.to_owned(), json!({"old": old, "new": new})));
        out.json(&json!({
            "same": same,
            "old": side(&old),
            "new": side(&new),
            "added": entries(&diff.added),
            "removed": entries(&diff.removed),
            "inputs": inputs.collect::<Map<String, Value>>(),
        }))?;
        return Ok(ExitCode::SUCCESS);
    }
    if same {
        out.line(format!("They are the same graph, with the root {}.", old.root()))?;
        return Ok(ExitCode::SUCCESS);
    }

    let size = |part: &Fragment| words::size(part.nodes.len(), part.edges.len(), part.records.len());
    out.line(format!("Removed {}. Added {}.", size(&diff.removed), size(&diff.added)))?;
    for (name, old, new) in &diff.inputs {
        out.line(format!("The {name} digest went from {old} to {new}."))?;
    }
    let limit = if arguments.all { usize::MAX } else { MAX_LISTED };
    let changes = lines(&diff.removed, &old).into_iter().zip(lines(&diff.added, &new));
    for (title, (removed, added)) in ["Nodes", "Edges", "Records"].into_iter().zip(changes) {
        if !(removed.is_empty() && added.is_empty()) {
            out.line("")?;
            out.line(title)?;
        }
        for (sign, lines) in [('-', removed), ('+', added)] {
            lines.iter().take(limit).try_for_each(|line| out.line(format!("{sign} {line}")))?;
            if lines.len() > limit {
                out.line(format!("{sign} and {} more; --all lists them", lines.len() - limit))?;
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// A name that could be either is the folder, if that exists.
fn find(name: &Path, context: Option<&OsStr>) -> anyhow::Result<Graph> {
    let root = name.to_string_lossy().to_ascii_lowercase();
    if name.exists() || root.parse::<DigestPrefix>().is_err() {
        return super::read(name);
    }
    let request = ExportGraphRequest { version: Some(Version::Root(root)), ..Default::default() };
    server::with(context, async |server| Ok(download::fetch(server, request).await?.graph))
}

fn lines(part: &Fragment, graph: &Graph) -> [Vec<String>; 3] {
    let record =
        |record: &Record| format!("{}: {}", words::node_in(graph, record.subject()), words::record(record));
    [
        sorted(part.nodes.iter().map(words::node)),
        sorted(part.edges.iter().map(|edge| words::edge(graph, edge))),
        sorted(part.records.iter().map(record)),
    ]
}
