//! `execproof graph show`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;

use execproof_evidence::beacon::Kind;
use execproof_evidence::graph::{EvidenceType, Graph, Node, Record, Run};
use serde_json::json;

use super::words;
use crate::terminal::{Output, counted};

const MAX_LISTED: usize = 20;

/// Say what a graph knows about its artifact
#[derive(Debug, clap::Args)]
#[command(after_help = "\
It checks each id against its content, and no signature: `execproof verify --graph` does that.

Example:
  execproof graph show shop")]
pub struct Arguments {
    /// A folder from `execproof graph export`
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// List every package, run and record
    #[arg(long)]
    all: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, out: &mut Output) -> anyhow::Result<ExitCode> {
    let graph = super::read(&arguments.folder)?;
    let runs = graph.runs()?;
    let nodes = tally(graph.nodes().iter().map(|(_, node)| node.type_name()));
    let evidence = tally(graph.records().iter().map(|record| record.evidence_type().name()));
    if arguments.json {
        let runs = runs.iter().map(|run| {
            let mut json = json!(run);
            json["node"] = json!(graph.node(run.subject));
            json
        });
        out.json(&json!({
            "artifact": graph.artifact(),
            "root": graph.root(),
            "inputs": graph.inputs(),
            "nodes": nodes,
            "edge_count": graph.edges().len(),
            "evidence": evidence,
            "runs": runs.collect::<Vec<_>>(),
        }))?;
        return Ok(ExitCode::SUCCESS);
    }

    out.line(format!("artifact  {}", graph.artifact()))?;
    out.line(format!("root      {}", graph.root()))?;
    out.line(format!(
        "size      {}",
        words::size(graph.nodes().len(), graph.edges().len(), graph.records().len())
    ))?;
    let (reported, seen): (Vec<&Run>, Vec<&Run>) = runs.iter().partition(|run| run.kind == Kind::Reported);
    let silence = "Nothing was seen running while watched. That does not mean that nothing ran.";
    let seen = if seen.is_empty() { vec![silence.to_owned()] } else { run_lines(&graph, &seen) };
    let sections = [
        ("What it holds", contents(&graph, &nodes, arguments.all)),
        ("What ran", seen),
        ("What was reported or imported", run_lines(&graph, &reported)),
        ("Other evidence", other_evidence(&graph, arguments.all)),
    ];
    let limit = if arguments.all { usize::MAX } else { MAX_LISTED };
    for (title, items) in sections.into_iter().filter(|(_, items)| !items.is_empty()) {
        out.line("")?;
        out.line(title)?;
        items.iter().take(limit).try_for_each(|item| out.line(format!("  {item}")))?;
        if items.len() > limit {
            out.line(format!("  and {} more; --all lists them", items.len() - limit))?;
        }
    }
    out.line("")?;
    let folder = arguments.folder.display();
    out.line(format!(
        "No signature was checked. For that: execproof verify --trust ROOT.pem --graph {folder}"
    ))?;
    Ok(ExitCode::SUCCESS)
}

fn contents(graph: &Graph, counts: &BTreeMap<&str, u64>, all: bool) -> Vec<String> {
    let nodes = || graph.nodes().iter().map(|(_, node)| node);
    let ecosystems = tally(nodes().filter_map(|node| match node {
        Node::Package(package) => Some(package.ecosystem().unwrap_or("without a package URL")),
        _ => None,
    }));
    let ecosystems: Vec<String> = ecosystems.iter().map(|(name, count)| format!("{count} {name}")).collect();
    let mut lines = vec![match counts.get("package") {
        Some(&count) => format!("{}: {}", counted(count, "package"), ecosystems.join(", ")),
        None => "No package is known; `execproof evidence add` takes an SBOM.".to_owned(),
    }];
    lines.extend(
        counts
            .get("binary")
            .map(|&count| format!("{count} {}", if count == 1 { "binary" } else { "binaries" })),
    );
    lines.extend(counts.get("function").map(|&count| counted(count, "function")));
    if all {
        let held = nodes().filter(|node| !matches!(node, Node::Artifact(_) | Node::Environment(_)));
        lines.extend(sorted(held.map(words::node)));
    }
    lines
}

fn run_lines(graph: &Graph, runs: &[&Run]) -> Vec<String> {
    sorted(runs.iter().map(|run| {
        let (subject, attestations) =
            (words::node_in(graph, run.subject), counted(run.attestations, "attestation"));
        format!("{subject}: {} ({attestations}, {} to {})", words::run(run), run.first, run.last)
    }))
}

/// An SBOM says the same of hundreds of packages, so records of one type and tool share a line.
fn other_evidence(graph: &Graph, all: bool) -> Vec<String> {
    let mut groups: BTreeMap<_, Vec<&Record>> = BTreeMap::new();
    for record in graph.records() {
        if !matches!(record.evidence_type(), EvidenceType::Beacon | EvidenceType::Execution) {
            groups
                .entry((record.evidence_type(), &record.provenance().generator_id))
                .or_default()
                .push(record);
        }
    }
    let lines = |((kind, tool), records): (_, Vec<&Record>)| {
        if all || records.len() <= 5 {
            let line = |record: &Record| {
                format!("{}: {}", words::node_in(graph, record.subject()), words::record(record))
            };
            return sorted(records.into_iter().map(line));
        }
        let subjects = tally(records.iter().map(|record| record.subject())).len() as u64;
        vec![format!("{} {kind} records from {tool}, about {}", records.len(), counted(subjects, "node"))]
    };
    groups.into_iter().flat_map(lines).collect()
}

fn tally<T: Ord>(items: impl Iterator<Item = T>) -> BTreeMap<T, u64> {
    let mut counts = BTreeMap::new();
    items.for_each(|item| *counts.entry(item).or_default() += 1);
    counts
}

pub(super) fn sorted(lines: impl Iterator<Item = String>) -> Vec<String> {
    let mut lines: Vec<String> = lines.collect();
    lines.sort();
    lines
}
