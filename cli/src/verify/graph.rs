//! `execproof verify --graph` and `--graph-proof`.

use std::path::Path;
use std::process::ExitCode;
use std::str::FromStr;

use anyhow::{Context as _, bail};
use execproof_evidence::graph::{
    self, Anchor, GraphError, Included, Inputs, MAX_PROOF_BYTES, Node, VerifiedGraph,
};
use execproof_evidence::{Digest, files};
use serde_json::{Value, json};

use crate::EXIT_FAILED;
use crate::graph::words;
use crate::terminal::{self, Output, counted, short_digest};

/// A digest that the user requires a graph to have.
#[derive(Debug, Clone)]
pub struct Expectation {
    name: &'static str,
    digest: Digest,
}

impl FromStr for Expectation {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let names = Inputs::default().named().map(|(name, _)| name).into_iter().chain(["artifact", "root"]);
        let (written, digest) = text.split_once('=').context("write NAME=DIGEST, such as policy=sha256:…")?;
        let written = written.to_ascii_lowercase();
        match names.clone().find(|&name| name == written.trim_end_matches("digest")) {
            Some(name) => Ok(Self { name, digest: digest.parse()? }),
            None => bail!("the name must be one of {}", names.collect::<Vec<_>>().join(", ")),
        }
    }
}

struct Pass {
    headline: String,
    lines: Vec<String>,
    json: Value,
    warnings: Vec<String>,
    /// What an [`Expectation`] can name.
    digests: Vec<(&'static str, Digest)>,
}

pub fn folder(
    path: &Path,
    anchor: Anchor,
    expected: &[Expectation],
    json: bool,
    out: &mut Output,
) -> anyhow::Result<ExitCode> {
    let verified = terminal::busy("Verifying the graph", || graph::verify(path, anchor));
    report(path, verified.map(|verified| of_graph(verified, anchor)), expected, json, out)
}

pub fn proof(
    path: &Path,
    anchor: Anchor,
    expected: &[Expectation],
    json: bool,
    out: &mut Output,
) -> anyhow::Result<ExitCode> {
    if let Some(input) = expected.iter().find(|one| !["artifact", "root"].contains(&one.name)) {
        bail!("a proof does not show the {} digest; expect its artifact or its root", input.name);
    }
    let included = files::read(path, MAX_PROOF_BYTES)
        .map_err(GraphError::from)
        .and_then(|bytes| graph::verify_proof(&bytes, anchor));
    report(path, included.and_then(|included| of_proof(included, anchor)), expected, json, out)
}

fn of_graph(verified: VerifiedGraph, anchor: Anchor) -> Pass {
    let VerifiedGraph { graph, computed_at, key_id, attestations_checked, log_index, warnings, .. } =
        verified;
    let (nodes, edges, records) = (graph.nodes().len(), graph.edges().len(), graph.records().len());
    let mut lines = vec![
        format!("artifact  {}", graph.artifact()),
        format!("root      {}", graph.root()),
        format!("hashed    {}", words::size(nodes, edges, records)),
        format!(
            "verified  {} of execproof's, by their own signatures",
            counted(attestations_checked as u64, "attestation")
        ),
    ];
    lines.extend(
        log_index
            .map(|index| format!("It is entry {index} of a transparency log that your trust root names.")),
    );
    lines.push("Imported documents are shown to be unchanged, not to be true.".to_owned());
    let own = [("artifact", graph.artifact().0), ("root", graph.root())];
    Pass {
        headline: format!("is unchanged since {} signed it at {computed_at}", signer(anchor, key_id)),
        lines,
        json: json!({
            "artifact": graph.artifact(),
            "root": graph.root(),
            "computed_at": computed_at,
            "key_id": key_id,
            "inputs": graph.inputs(),
            "node_count": nodes,
            "edge_count": edges,
            "evidence_count": records,
            "attestations_checked": attestations_checked,
            "log_index": log_index,
        }),
        warnings,
        digests: graph.inputs().named().into_iter().chain(own).collect(),
    }
}

fn of_proof(included: Included, anchor: Anchor) -> Result<Pass, GraphError> {
    let Included { node, record, artifact, root, computed_at, key_id, warnings, .. } = included;
    let mut lines = vec![format!("artifact  {artifact}"), format!("root      {root}")];
    if let Some(record) = &record {
        lines.extend([
            format!("holds     {}", words::record(record)),
            format!("about     {}", words::node(&node)),
        ]);
        let run = if record.payload().is_some() { record.run()? } else { None };
        lines.extend(run.map(|run| format!("says      {}, {} to {}", words::run(&run), run.first, run.last)));
    } else {
        lines.push(format!("holds     {}", words::node(&node)));
        if matches!(node, Node::Function { .. } | Node::Environment(_)) {
            lines.push("A node alone does not show that anything ran.".to_owned());
        }
    }
    Ok(Pass {
        headline: format!("quotes a graph that {} signed at {computed_at}", signer(anchor, key_id)),
        lines,
        json: json!({"artifact": artifact, "root": root, "computed_at": computed_at, "key_id": key_id, "node": node, "record": record}),
        warnings,
        digests: vec![("artifact", artifact.0), ("root", root)],
    })
}

fn signer(anchor: Anchor, key_id: Digest) -> String {
    match anchor {
        Anchor::Root(..) => "a server under your trust root".to_owned(),
        _ => format!("key {}", short_digest(&key_id.hex())),
    }
}

fn report(
    path: &Path,
    outcome: Result<Pass, GraphError>,
    expected: &[Expectation],
    json: bool,
    out: &mut Output,
) -> anyhow::Result<ExitCode> {
    let name = path.display();
    let reason = match outcome {
        Ok(pass) => match expected.iter().find_map(|one| one.unmet(&pass.digests)) {
            Some(reason) => reason,
            None => return print_pass(path, pass, expected, json, out).map(|()| ExitCode::SUCCESS),
        },
        Err(error @ GraphError::Invalid { .. }) => error.to_string(),
        Err(error) => {
            if json {
                out.json(&json!({"verdict": "error", "reason": error.to_string()}))?;
            }
            bail!("cannot judge {name}: {error}")
        }
    };
    if json {
        out.json(&json!({"verdict": "fail", "reason": reason}))
    } else {
        out.line(format!("FAIL  {name}: {reason}"))
    }?;
    Ok(ExitCode::from(EXIT_FAILED))
}

fn print_pass(
    path: &Path,
    mut pass: Pass,
    expected: &[Expectation],
    json: bool,
    out: &mut Output,
) -> anyhow::Result<()> {
    pass.warnings.iter().for_each(|warning| terminal::note(format!("warning: {warning}")));
    if json {
        (pass.json["verdict"], pass.json["warnings"]) = (json!("pass"), json!(pass.warnings));
        return out.json(&pass.json);
    }
    out.line(format!("PASS  {} {}.", path.display(), pass.headline))?;
    let met = expected.iter().map(|one| format!("The {} digest is the one that you expected.", one.name));
    pass.lines.into_iter().chain(met).try_for_each(|line| out.line(format!("      {line}")))
}

impl Expectation {
    fn unmet(&self, digests: &[(&str, Digest)]) -> Option<String> {
        let Self { name, digest } = self;
        let (_, found) = digests.iter().find(|(other, found)| other == name && found != digest)?;
        Some(format!("its {name} digest is {found}, and you expected {digest}"))
    }
}
