//! `execproof trace replay`: computes execution evidence again from its trace.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context as _;
use execproof_evidence::dsse::{Envelope, MAX_ENVELOPE_BYTES};
use execproof_evidence::execution::{ExecutionEvidence, Trace};
use execproof_evidence::statement::Statement;
use execproof_evidence::{Digest, canonical, files};
use serde_json::{Value, json};

use crate::EXIT_FAILED;
use crate::terminal::Output;

/// Compute a predicate and its digests again from the trace, and compare them with what was signed
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Exits 0 if they match, 1 if they do not, and 2 if a file cannot be read as what it should be.
It does not check the signature; `execproof verify` does.

Example:
  execproof trace replay evidence/ID.dsse.json")]
pub struct Arguments {
    /// The envelope of execution evidence
    #[arg(value_name = "ENVELOPE")]
    envelope: PathBuf,
    /// The canonical trace [default: X.trace.json beside X.dsse.json]
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Print JSON, with the recomputed predicate
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, out: &mut Output) -> anyhow::Result<ExitCode> {
    let (evidence, signed) = read_predicate(&arguments.envelope)?;
    let path = arguments.trace.clone().or_else(|| super::beside(&arguments.envelope, "trace.json"));
    let path =
        path.context("the envelope's name does not end in .dsse.json, so name its trace with --trace")?;
    let trace = Trace::parse(&files::read(&path, super::MAX_FILE_BYTES)?)
        .with_context(|| format!("cannot use {}", path.display()))?;
    let recomputed = json!(ExecutionEvidence::new(&trace, evidence.inputs())?);
    let mut differing = Vec::new();
    find_differences("", &signed, &recomputed, &mut differing);
    let digests = digests(&signed)?.into_iter().zip(digests(&recomputed)?);
    let digests = digests.filter_map(|((name, signed), (_, recomputed))| Some((name, signed, recomputed?)));

    if arguments.json {
        let digests: serde_json::Map<_, _> = digests
            .map(|(name, signed, recomputed)| {
                (name.to_owned(), json!({"signed": signed, "recomputed": recomputed}))
            })
            .collect();
        out.json(&json!({
            "matches": differing.is_empty(),
            "differing_fields": differing,
            "digests": digests,
            "predicate": recomputed,
        }))?;
    } else {
        out.line(match &differing[..] {
            [] => format!("MATCH     {} gives the signed predicate", path.display()),
            fields => format!("MISMATCH  {} gives another {}", path.display(), fields.join(", ")),
        })?;
        for (name, signed, recomputed) in digests {
            out.line(format!("{name:<23} {recomputed}"))?;
            if signed.as_ref() != Some(&recomputed) {
                out.line(format!("{:<23} {}", "  but signed", signed.as_deref().unwrap_or("none")))?;
            }
        }
    }
    Ok(if differing.is_empty() { ExitCode::SUCCESS } else { ExitCode::from(EXIT_FAILED) })
}

/// The predicate as this release understands it, and as it was signed.
fn read_predicate(path: &Path) -> anyhow::Result<(ExecutionEvidence, Value)> {
    let bytes = files::read(path, MAX_ENVELOPE_BYTES)?;
    let read = || {
        let envelope = Envelope::parse(&bytes)?;
        let statement = Statement::<ExecutionEvidence>::parse(envelope.unverified_payload())?;
        anyhow::Ok((
            statement.predicate,
            canonical::parse(&envelope.unverified_payload().bytes)?["predicate"].take(),
        ))
    };
    read().with_context(|| format!("cannot use {} as execution evidence", path.display()))
}

fn digests(predicate: &Value) -> anyhow::Result<[(&'static str, Option<String>); 4]> {
    let text = |value: &Value| value.as_str().map(str::to_owned);
    Ok([
        ("trace_digest", text(&predicate["trace_digest"])),
        ("inputs_digest", text(&predicate["determinism"]["inputs_digest"])),
        ("expected_output_digest", text(&predicate["determinism"]["expected_output_digest"])),
        ("predicate_digest", Some(Digest::of(&canonical::to_vec(predicate)?).hex())),
    ])
}

fn find_differences(path: &str, signed: &Value, recomputed: &Value, found: &mut Vec<String>) {
    match (signed, recomputed) {
        _ if signed == recomputed => {}
        (Value::Object(one), Value::Object(other)) => {
            for key in one.keys().chain(other.keys().filter(|key| !one.contains_key(*key))) {
                let path = if path.is_empty() { key.clone() } else { format!("{path}.{key}") };
                match one.get(key).zip(other.get(key)) {
                    Some((signed, recomputed)) => find_differences(&path, signed, recomputed, found),
                    None => found.push(path),
                }
            }
        }
        _ => found.push(path.to_owned()),
    }
}
