//! `execproof verify`: checks envelopes with no server.

mod bundle;
mod claim;
mod graph;
pub mod keyring;
mod proof;
mod rooted;
pub mod summary;

use std::ffi::OsStr;
use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context as _, ensure};
use execproof_evidence::dsse::{Envelope, MAX_ENVELOPE_BYTES, Payload};
use execproof_evidence::graph::Anchor as GraphAnchor;
use execproof_evidence::text::quoted;
use execproof_evidence::{Digest, files};
use execproof_policy::words;
use serde_json::{Value, json};

use crate::terminal::{self, JsonArray, Output, StatusLine, short_digest};
use crate::{EXIT_ERROR, EXIT_FAILED};
use claim::Claim;
use keyring::Keyring;
use rooted::{Rooted, Standing};

pub const MAX_TRUST_ROOT_BYTES: usize = 16 << 20;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

/// Check DSSE envelopes, a bundle, an evidence graph or a replay proof, offline
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Exits 0 if every file passes, 1 if any fails, and otherwise 2 if a file or key cannot be read.
If X.trace.json lies beside execution evidence in X.dsse.json, the predicate must follow from it.
With --trust, X.receipt.json and X.rekor.json are checked too.
A pass is worth as much as your trust in the key, so get keys from a source that you trust.

Example:
  execproof verify --key evidence/public-key.pem evidence/*.dsse.json
  execproof verify --trust trust-root.pem evidence/*.dsse.json
  execproof verify --trust trust-root.pem --bundle shop.tar.gz
  execproof verify --trust trust-root.pem --graph shop
  execproof verify --key keys/public-key.pem --proof verdict/proof.json --replay")]
pub struct Arguments {
    /// A public key, or a folder of *.pem keys; repeat it to accept any of several
    #[arg(long = "key", value_name = "PUBLIC.pem", required_unless_present_any = ["trust", "bundle", "proof"])]
    keys: Vec<PathBuf>,
    /// The server's trust-root.pem
    #[arg(long, value_name = "ROOT.pem", conflicts_with = "keys")]
    trust: Option<PathBuf>,
    /// A bundle from `execproof bundle export`; the report, verify.json, is written beside it.
    /// Or a replay proof on the context's server, as cas://replay/RUN-ID/manifest.json
    #[arg(long, value_name = "FILE", group = "replayable", conflicts_with = "files")]
    bundle: Option<PathBuf>,
    /// Write the bundle's report here instead
    #[arg(long, value_name = "FILE", requires = "bundle", conflicts_with = "files")]
    report: Option<PathBuf>,
    /// A folder from `execproof graph export`
    #[arg(long, value_name = "DIR", group = "graphs", conflicts_with_all = ["bundle", "report", "files"])]
    graph: Option<PathBuf>,
    /// A proof from `execproof graph prove`
    #[arg(long, value_name = "FILE", group = "graphs", conflicts_with_all = ["bundle", "report", "files"])]
    graph_proof: Option<PathBuf>,
    /// Fail unless the graph has this policy, feeds, toolchain, params, artifact or root digest; may be repeated
    #[arg(long, value_name = "NAME=DIGEST", requires = "graphs", conflicts_with_all = ["bundle", "files"])]
    expect: Vec<graph::Expectation>,
    /// A proof from `execproof evaluate` or `execproof replay export`
    #[arg(long, value_name = "FILE", group = "replayable", conflicts_with_all = ["trust", "report", "graphs", "expect", "files"])]
    proof: Option<PathBuf>,
    /// Also check the proof's bundles, and run the rules again
    #[arg(long, requires = "replayable", conflicts_with_all = ["trust", "graphs", "files"])]
    replay: bool,
    /// The envelopes
    #[arg(value_name = "FILE", required_unless_present_any = ["bundle", "graphs", "proof"])]
    files: Vec<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

enum Verdict {
    Pass(Box<Signed>),
    Fail(String),
    Unreadable(String),
}

impl Verdict {
    fn fail(cause: impl Display) -> Self {
        Self::Fail(cause.to_string())
    }

    fn fail_in(file: &Path, cause: impl Display) -> Self {
        Self::Fail(format!("{}: {cause}", file.display()))
    }
}

/// What the user trusts.
enum Anchor {
    Keys(Keyring),
    Root(Rooted),
}

impl Anchor {
    fn lend<T>(&self, check: impl FnOnce(GraphAnchor) -> T) -> T {
        match self {
            Self::Keys(keyring) => check(GraphAnchor::Keys(&keyring.keys())),
            Self::Root(rooted) => check(GraphAnchor::Root(&rooted.root, &rooted.log_keys)),
        }
    }
}

struct Signed {
    standing: Option<Standing>,
    id: Digest,
    key_id: Digest,
    payload_type: String,
    predicate_type: Option<String>,
    claim: Claim,
}

pub fn run(arguments: &Arguments, context: Option<&OsStr>, out: &mut Output) -> anyhow::Result<ExitCode> {
    if let Some(file) = &arguments.proof {
        let result = proof::file(file, Keyring::if_any(&arguments.keys)?.as_ref(), arguments.replay, context);
        return proof::report(&file.to_string_lossy(), result, arguments.json, out);
    }
    if let Some(file) = &arguments.bundle {
        if let Some(uri) = file.to_str().filter(|uri| uri.starts_with(proof::CAS_SCHEME)) {
            let is_plain = arguments.trust.is_none() && arguments.report.is_none();
            ensure!(is_plain, "a replay proof is checked with --key, not with --trust or --report");
            let result =
                proof::stored(uri, Keyring::if_any(&arguments.keys)?.as_ref(), arguments.replay, context);
            return proof::report(uri, result, arguments.json, out);
        }
        let trust =
            arguments.trust.as_ref().context("an evidence bundle is checked with --trust ROOT.pem")?;
        return bundle::run(file, trust, arguments.report.as_deref(), arguments.json, out);
    }
    let anchor = match &arguments.trust {
        Some(path) => Anchor::Root(Rooted::load(path)?),
        None => Anchor::Keys(Keyring::load(&arguments.keys)?),
    };
    if let Some(folder) = &arguments.graph {
        return anchor.lend(|anchor| graph::folder(folder, anchor, &arguments.expect, arguments.json, out));
    }
    if let Some(file) = &arguments.graph_proof {
        return anchor.lend(|anchor| graph::proof(file, anchor, &arguments.expect, arguments.json, out));
    }
    let mut array = JsonArray::default();
    let (mut failed, mut unreadable) = (0, 0);
    let paths = crate::wildcards::expand(&arguments.files);
    let (total, mut progress) = (paths.len(), StatusLine::new("Verifying"));
    for (done, path) in paths.iter().enumerate() {
        progress.set(&format!("Verifying: {done} of {total} files"));
        let verdict =
            judge(path, &anchor).map_or_else(|verdict| verdict, |signed| Verdict::Pass(Box::new(signed)));
        match &verdict {
            Verdict::Pass(_) => {}
            Verdict::Fail(_) => failed += 1,
            Verdict::Unreadable(reason) => {
                unreadable += 1;
                terminal::note(format!("execproof: {reason}"));
            }
        }
        let file = path.to_string_lossy();
        if arguments.json {
            array.push(out, &to_json(&file, &verdict))
        } else {
            print(&file, &verdict, out)
        }?;
    }
    drop(progress);
    if arguments.json {
        array.finish(out)?;
    } else if total > 1 {
        out.line(format!("{} of {total} files passed.", total - failed - unreadable))?;
    }
    // One failure settles the whole, whatever the unread files would have shown.
    Ok(match (failed, unreadable) {
        (0, 0) => ExitCode::SUCCESS,
        (0, _) => ExitCode::from(EXIT_ERROR),
        _ => ExitCode::from(EXIT_FAILED),
    })
}

fn judge(path: &Path, anchor: &Anchor) -> Result<Signed, Verdict> {
    if path.is_dir() {
        return Err(Verdict::Unreadable(format!(
            "cannot read {0}: it is a folder; give {0}/*.dsse.json, or --graph or --proof for what holds one",
            path.display()
        )));
    }
    let bytes =
        files::read(path, MAX_ENVELOPE_BYTES).map_err(|error| Verdict::Unreadable(error.to_string()))?;
    // Damage can hit the JSON as well as the signature, so what does not parse is a failure too.
    let advice = if bytes.starts_with(GZIP_MAGIC) { "; a bundle is checked with --bundle" } else { "" };
    let envelope = Envelope::parse(&bytes).map_err(|error| Verdict::Fail(format!("{error}{advice}")))?;
    let (verified, standing) = match anchor {
        Anchor::Keys(keyring) => (keyring.verify(&envelope).map_err(Verdict::Fail)?, None),
        Anchor::Root(root) => {
            root.verify(&envelope, path).map(|(verified, standing)| (verified, Some(standing)))?
        }
    };
    let payload: &Payload = verified.content();
    let json: Value = serde_json::from_slice(&payload.bytes).unwrap_or_default();
    Ok(Signed {
        standing,
        id: verified.payload_digest(),
        key_id: verified.key_id(),
        payload_type: payload.payload_type.clone(),
        predicate_type: json["predicateType"].as_str().map(str::to_owned),
        claim: Claim::read(payload, &json, path)?,
    })
}

/// The file with this extension that goes with an envelope, if there is one.
fn read_beside(
    envelope: &Path,
    extension: &str,
    limit: usize,
) -> Result<Option<(PathBuf, Vec<u8>)>, Verdict> {
    let Some(path) = crate::trace::beside(envelope, extension) else { return Ok(None) };
    match files::read(&path, limit) {
        Ok(bytes) => Ok(Some((path, bytes))),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(Verdict::Unreadable(error.to_string())),
    }
}

fn print(file: &str, verdict: &Verdict, out: &mut Output) -> anyhow::Result<()> {
    let signed = match verdict {
        Verdict::Pass(signed) => signed,
        Verdict::Fail(reason) => return out.line(format!("FAIL  {file}: {reason}")),
        Verdict::Unreadable(_) => return Ok(()),
    };
    let signer = signed
        .standing
        .as_ref()
        .map_or_else(|| format!("key {}", short_digest(&signed.key_id.hex())), Standing::signer);
    out.line(format!("PASS  {file}: signed by {signer}"))?;
    let lines = match &signed.claim {
        Claim::Beacon(statement) => words::beacon(&statement.predicate),
        Claim::Execution { statement, trace_checked } => {
            words::execution(&statement.predicate, *trace_checked)
        }
        Claim::Watch(statement) => words::watch(&statement.predicate),
        Claim::Foreign => {
            let kind = quoted(signed.predicate_type.as_ref().unwrap_or(&signed.payload_type));
            vec![format!(
                "The content, of type {kind}, is not an execproof attestation; only its signature was checked."
            )]
        }
    };
    lines
        .into_iter()
        .chain(signed.standing.iter().flat_map(Standing::lines))
        .try_for_each(|line| out.line(format!("      {line}")))
}

fn to_json(file: &str, verdict: &Verdict) -> Value {
    match verdict {
        Verdict::Pass(signed) => json!({
            "file": file,
            "verdict": "pass",
            "id": signed.id,
            "key_id": signed.key_id,
            "payload_type": signed.payload_type,
            "predicate_type": signed.predicate_type,
            "statement": match &signed.claim {
                Claim::Beacon(statement) => json!(statement),
                Claim::Execution { statement, .. } => json!(statement),
                Claim::Watch(statement) => json!(statement),
                Claim::Foreign => Value::Null,
            },
            "trust": signed.standing.as_ref().map(Standing::to_json),
            "trace_checked": matches!(signed.claim, Claim::Execution { trace_checked: true, .. }),
        }),
        Verdict::Fail(reason) => json!({"file": file, "verdict": "fail", "reason": reason}),
        Verdict::Unreadable(reason) => json!({"file": file, "verdict": "error", "reason": reason}),
    }
}
