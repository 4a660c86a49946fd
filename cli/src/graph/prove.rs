//! `execproof graph prove`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context as _, bail};
use execproof_evidence::Digest;
use execproof_evidence::dsse::Envelope;
use execproof_evidence::files::{self, Access};
use execproof_evidence::graph::{EvidenceType, Graph, HEAD_FILE, MAX_PROOF_BYTES, Node, Package, Record};
use execproof_evidence::text::{did_you_mean, near_matches, quoted};
use execproof_policy::purl::Purl;
use execproof_proto::DigestPrefix;
use serde_json::json;

use super::words;
use crate::terminal::{Output, short_digest};

const MAX_SUGGESTED: usize = 5;

/// Prove that one node or record is in a graph, without showing the rest
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Of the rest, a proof tells only the artifact, the signing time, the number of entries, and the node that a
record is about. A function's node does not show that it ran: for that, prove one of its beacon records.

Example:
  execproof graph prove shop pkg:npm/lodash@4.17.21 --out lodash.json
  execproof graph prove shop healthCheck --record beacon --out ran.json
  execproof verify --trust trust-root.pem --graph-proof lodash.json")]
pub struct Arguments {
    /// A folder from `execproof graph export`
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// A package URL, a name, a digest, or the first 8 or more digits of an id
    #[arg(value_name = "WHAT")]
    what: String,
    /// Prove the node's newest record of this type, such as beacon or vex, instead of the node
    #[arg(long, visible_alias = "type", value_name = "TYPE")]
    record: Option<EvidenceType>,
    /// Where to write the proof
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, out: &mut Output) -> anyhow::Result<ExitCode> {
    let graph = super::read(&arguments.folder)?;
    let path = arguments.folder.join(HEAD_FILE);
    let head = Envelope::parse(&files::read(&path, MAX_PROOF_BYTES)?)
        .with_context(|| format!("cannot use {}", path.display()))?;
    let mut id = find(&graph, &arguments.what)?;
    if let Some(kind) = arguments.record {
        let records = graph.records().iter().filter(|one| one.subject() == id && one.evidence_type() == kind);
        let newest = records.max_by_key(|record| record.provenance().generated_at);
        id = newest.with_context(|| format!("{} has no {kind} record", describe(&graph, id)))?.id();
    }
    files::replace(&arguments.out, &graph.prove(id, head)?, Access::Everyone)?;
    if arguments.json {
        out.json(&json!({"file": arguments.out.to_string_lossy(), "id": id, "root": graph.root()}))?;
    } else {
        out.line(format!(
            "Wrote {}, which proves that the graph holds {}.",
            arguments.out.display(),
            describe(&graph, id)
        ))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn find(graph: &Graph, wanted: &str) -> anyhow::Result<Digest> {
    let short = wanted.parse::<DigestPrefix>();
    let begins = |digest: Digest| short.as_ref().is_ok_and(|short| short.begins(digest));
    let normal = wanted.parse::<Purl>().map(String::from);
    let package = Node::package(Some(normal.as_deref().unwrap_or(wanted)), wanted, None).to_string();
    let is_named = |node: &Node| match node {
        Node::Artifact(artifact) => begins(artifact.0),
        Node::Binary(digest) => begins(*digest),
        // The version and the qualifiers may be left out.
        Node::Package(Package::Purl(purl)) => purl
            .strip_prefix(&package)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with(['@', '?', '#'])),
        Node::Package(Package::Named { name, .. }) if name == wanted => true,
        _ => node.to_string() == wanted,
    };
    let nodes = graph.nodes().iter().filter(|(id, node)| begins(*id) || is_named(node)).map(|(id, _)| *id);
    let found: Vec<Digest> =
        nodes.chain(graph.records().iter().map(Record::id).filter(|&id| begins(id))).collect();
    match found.as_slice() {
        [only] => Ok(*only),
        [] => {
            let near = near_matches(wanted, graph.nodes().iter().map(|(_, node)| node.to_string()));
            let advice = if near.is_empty() {
                "; `execproof graph show --all` lists them".to_owned()
            } else {
                did_you_mean(&near)
            };
            bail!("the graph has no node or record {}{advice}", quoted(wanted))
        }
        several => {
            let choice = |&id: &Digest| format!("{} for {}", short_digest(&id.hex()), describe(graph, id));
            let choices: Vec<String> = several.iter().take(MAX_SUGGESTED).map(choice).collect();
            bail!(
                "{} names {} entries; give an id, such as {}",
                quoted(wanted),
                several.len(),
                choices.join(", or ")
            )
        }
    }
}

fn describe(graph: &Graph, id: Digest) -> String {
    match graph.record(id) {
        Some(record) => {
            format!("the {}, about {}", words::record(record), words::node_in(graph, record.subject()))
        }
        None => words::node_in(graph, id),
    }
}
