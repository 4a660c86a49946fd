//! `execproof prove`: replays a past verdict about an image. Its exit codes are its own.

use std::ffi::OsStr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::anyhow;
use execproof_evidence::{ArtifactId, Digest, Timestamp};
use execproof_policy::replay::{self, Code, Proof, ReplayError};
use execproof_proto::DigestPrefix;
use execproof_proto::timestamp_to_wire;
use execproof_proto::v1::GetProofRequest;
use serde_json::json;
use uuid::Uuid;

use crate::replay::{Run, remote, show_progress, tally, threads};
use crate::terminal::{self, Output, Table};
use crate::verify::keyring::Keyring;
use crate::{server, time};

/// Replay a past verdict about an image, and check that it comes out the same
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Without --bundle, the server's last proof for the image is replayed here.
Exit codes: 0 the verdict is the same (be it a pass or a failure), 1 invalid option, 2 no such snapshot,
3 bundle not found, 4 replay failed, 5 another verdict, 6 server unavailable, 7 no such path,
8 invalid bundle, 99 unexpected error, 130 cancelled.

Example:
  execproof prove --image sha256:9f86d081884c --bundle verdict \\
      --key keys/public-key.pem
  execproof prove --image sha256:9f86d081884c --at 2026-01-05T10:00:00Z \\
      --output full")]
pub struct Arguments {
    /// The image's digest, or its first 8 digits
    #[arg(short, long, visible_alias = "artifact", value_name = "DIGEST")]
    image: DigestPrefix,
    /// The last proof that was signed at this time or earlier
    #[arg(short, long, value_name = "TIME", value_parser = time::parse_since)]
    at: Option<Timestamp>,
    /// A run's id, or the root digest of its inputs
    #[arg(short, long, visible_alias = "run-id", value_name = "ID")]
    snapshot: Option<String>,
    /// A folder that `execproof evaluate` wrote; no server is needed
    #[arg(short, long, value_name = "DIR")]
    bundle: Option<PathBuf>,
    /// A public key that must have signed the proof, or a folder of them; may be repeated
    #[arg(long = "key", value_name = "PUBLIC.pem")]
    keys: Vec<PathBuf>,
    /// What to print
    #[arg(
        short,
        long,
        visible_alias = "format",
        value_name = "FORMAT",
        default_value = "compact",
        ignore_case = true
    )]
    output: Format,
    /// The same as --output json
    #[arg(long, conflicts_with = "output")]
    json: bool,
    /// Tell of each step, on standard error
    #[arg(short, long)]
    verbose: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Compact,
    Json,
    Full,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    InvalidInput = 1,
    SnapshotNotFound = 2,
    BundleNotFound = 3,
    ReplayFailed = 4,
    VerdictMismatch = 5,
    ServiceUnavailable = 6,
    FileNotFound = 7,
    InvalidBundle = 8,
    SystemError = 99,
    Cancelled = 130,
}

struct Failure(Exit, anyhow::Error);

impl Exit {
    /// An error with a code has the exit code that goes with that. Any other has this one.
    fn otherwise(self, error: impl Into<anyhow::Error>) -> Failure {
        let error = error.into();
        let exit = match error.downcast_ref::<ReplayError>().map(|error| error.code) {
            None => self,
            Some(Code::ProofNotFound) => Self::SnapshotNotFound,
            Some(Code::BundleNotFound) => Self::BundleNotFound,
            Some(Code::EngineMismatch | Code::ExecutionFailed) => Self::ReplayFailed,
            Some(Code::OutputMismatch) => Self::VerdictMismatch,
            Some(Code::Forbidden) => Self::ServiceUnavailable,
            Some(Code::Signature | Code::InputMismatch | Code::BundleMismatch | Code::InvalidBundle) => {
                Self::InvalidBundle
            }
        };
        Failure(exit, error)
    }
}

pub fn run(arguments: &Arguments, context: Option<&OsStr>, out: &mut Output) -> ExitCode {
    let format = if arguments.json { Format::Json } else { arguments.output };
    let attempt = catch_unwind(AssertUnwindSafe(|| prove(arguments, format, context, out)));
    let Err(Failure(exit, error)) =
        attempt.unwrap_or_else(|_| Err(Failure(Exit::SystemError, anyhow!("it crashed"))))
    else {
        return ExitCode::SUCCESS;
    };
    terminal::note(format!("execproof: {error:#}"));
    if format == Format::Json {
        let code = error.downcast_ref::<ReplayError>().map(|error| error.code.to_string());
        // The exit code already tells of a failure.
        let _ = out.json(&json!({"status": format!("{exit:?}"), "exit_code": exit as u8, "code": code, "reason": format!("{error:#}")}));
    }
    ExitCode::from(exit as u8)
}

fn prove(
    arguments: &Arguments,
    format: Format,
    context: Option<&OsStr>,
    out: &mut Output,
) -> Result<(), Failure> {
    // What was downloaded is in files with no name, so there is nothing to clean up.
    for &signal in signal_hook::consts::TERM_SIGNALS {
        signal_hook::flag::register_conditional_shutdown(
            signal,
            Exit::Cancelled as i32,
            Arc::new(true.into()),
        )
        .map_err(|error| Exit::SystemError.otherwise(error))?;
    }
    let step = |text: String| arguments.verbose.then(|| terminal::note(text));
    let keys = Keyring::if_any(&arguments.keys).map_err(|error| Exit::InvalidInput.otherwise(error))?;
    let Run { proof, bundles, signature } = find(arguments, keys.as_ref(), context)?;
    step(format!("Found run {}, signed at {}. {}", proof.run_id, proof.signed_at, signature.words(&proof)));
    step(format!("Replaying inputs {} as of {}.", proof.input_digest.root_digest, proof.execution.frozen_at));
    let outcome = replay::replay(&proof, &*bundles, threads(), &mut show_progress());
    let outcome = outcome.map_err(|error| Exit::ReplayFailed.otherwise(error))?;
    step(format!(
        "The replay gave the verdicts' root {}, as signed.",
        proof.output_digest.verdict_merkle_root
    ));

    let printed = match format {
        Format::Json => out.json(&json!({
            "status": "Success",
            "exit_code": 0,
            "image": proof.subject,
            "run_id": proof.run_id,
            "decision": outcome.decision,
            "signature": signature.name(),
            "proof": proof,
            "findings": outcome.findings,
        })),
        Format::Compact => out.line(format!(
            "Replayed {} run={} decision={} verdicts={} findings={} signature={}",
            proof.subject,
            proof.run_id,
            outcome.decision.name(),
            proof.output_digest.verdict_merkle_root,
            proof.output_digest.finding_count,
            signature.name()
        )),
        Format::Full => fields(&proof).print(out).and_then(|()| {
            out.line("")?;
            out.line(format!(
                "The replay gives the same verdict, {}: {}.",
                outcome.decision.name(),
                tally(&outcome.summary)
            ))?;
            out.line(signature.words(&proof))
        }),
    };
    printed.map_err(|error| Exit::SystemError.otherwise(error))
}

fn find(arguments: &Arguments, keys: Option<&Keyring>, context: Option<&OsStr>) -> Result<Run, Failure> {
    let Arguments { image, at, snapshot, bundle, .. } = arguments;
    if snapshot.as_deref() == Some("") {
        return Err(Failure(Exit::InvalidInput, anyhow!("--snapshot is empty")));
    }
    let Some(path) = bundle else {
        let image = complete(image, || {
            if context.is_none_or(OsStr::is_empty) {
                return Ok(Vec::new());
            }
            server::with(context, remote::subjects).map_err(|error| Exit::ServiceUnavailable.otherwise(error))
        })?;
        let request = GetProofRequest {
            snapshot: snapshot.clone().unwrap_or_default(),
            subject: image.to_string(),
            at: at.map(timestamp_to_wire),
        };
        let scratch = remote::scratch().map_err(|error| Exit::SystemError.otherwise(error))?;
        let fetch = async |server: &server::Server| {
            remote::get(server, request, keys).await?.run(server, scratch).await
        };
        let run = server::with(context, fetch).map_err(|error| Exit::ServiceUnavailable.otherwise(error))?;
        return fits(arguments, image, run);
    };
    if !path.exists() {
        return Err(Failure(
            Exit::FileNotFound,
            anyhow!(
                "there is no {}; --bundle takes a folder that `execproof evaluate` wrote",
                path.display()
            ),
        ));
    }
    let run = Run::in_folder(path, keys).map_err(|error| Exit::InvalidBundle.otherwise(error))?;
    fits(arguments, complete(image, || Ok(vec![run.proof.subject]))?, run)
}

/// A part of a digest that names no one image is an invalid digest.
fn complete(
    image: &DigestPrefix,
    subjects: impl FnOnce() -> Result<Vec<ArtifactId>, Failure>,
) -> Result<ArtifactId, Failure> {
    if let Some(digest) = image.whole() {
        return Ok(ArtifactId(digest));
    }
    let unknown = || {
        anyhow!(
            "no proof in --bundle or on a --context's server is about an image that begins with {image}; give the whole digest"
        )
    };
    crate::digest::pick(*image, subjects()?)
        .and_then(|found| found.ok_or_else(unknown))
        .map_err(|error| Exit::InvalidInput.otherwise(error))
}

fn fits(Arguments { at, snapshot, .. }: &Arguments, image: ArtifactId, run: Run) -> Result<Run, Failure> {
    let Proof { subject, signed_at, run_id, input_digest, .. } = &run.proof;
    let is_named = |id: &String| {
        id.parse::<Uuid>() == Ok(*run_id) || id.parse::<Digest>() == Ok(input_digest.root_digest)
    };
    let misfit = match () {
        () if *subject != image => format!("run {run_id} is about {subject}, not {image}"),
        () if at.is_some_and(|at| at < *signed_at) => {
            format!("run {run_id} was signed at {signed_at}, after --at")
        }
        () if !snapshot.iter().all(is_named) => format!("run {run_id} is not the one that --snapshot names"),
        () => return Ok(run),
    };
    Err(Exit::SnapshotNotFound.otherwise(Code::ProofNotFound.because(misfit)))
}

/// Every field of the proof, under its path.
fn fields(proof: &Proof) -> Table<2> {
    fn add(table: &mut Table<2>, path: &str, value: &serde_json::Value) {
        match value.as_object() {
            Some(object) => {
                object.iter().for_each(|(name, inner)| add(table, &format!("{path}.{name}"), inner))
            }
            None => table
                .row([path[1..].to_owned(), value.as_str().map_or_else(|| value.to_string(), str::to_owned)]),
        }
    }
    let mut table = Table::new(["FIELD", "VALUE"]);
    add(&mut table, "", &json!(proof));
    table
}
