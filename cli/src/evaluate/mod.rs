//! `execproof evaluate`: findings and a verdict, with a proof that anyone can replay.

mod report;
pub mod sources;

use std::ffi::OsStr;
use std::fs::File;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context as _;
use execproof_evidence::files::{self, Access};
use execproof_evidence::keys::PrivateKey;
use execproof_evidence::text::shortened;
use execproof_evidence::{ArtifactId, Digest, Timestamp};
use execproof_policy::engine::{Decision, Outcome};
use execproof_policy::export;
use execproof_policy::replay::{
    self, Bundle, BundleReferences, Clock, ENGINE_NAME, Engine, Evaluation, Execution, MANIFEST_FILE,
    Manifest, PROOF_FILE, Proof, Request,
};
use uuid::Uuid;

use crate::replay::{remote, save, show_progress, threads};
use crate::terminal::{self, Output};
use crate::{EXIT_ERROR, EXIT_FAILED, key, time};

/// Find an image's vulnerabilities, say which of them ran, and sign a proof of the verdict
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Exits 0 if the policy lets the image through, 1 if it does not, and 2 if it could not be judged.
With a context, the proof is also stored on that server.

Example:
  digest=$(sha256sum shop | cut -c -64)
  execproof evaluate --image $digest --sbom shop.cdx.json --feed go.zip \\
      --evidence evidence --key keys/private-key.pem --out verdict
  execproof verify --key keys/public-key.pem --proof verdict/proof.json --replay")]
pub struct Arguments {
    /// The image's manifest digest, or the SHA-256 of a program
    #[arg(long, visible_alias = "artifact", value_name = "DIGEST", value_parser = crate::digest::parse_whole)]
    image: ArtifactId,
    #[command(flatten)]
    sources: sources::Arguments,
    /// Advisories in OSV or NVD 2.0 form: files, folders or zips
    #[arg(long = "feed", value_name = "PATH", required = true, num_args = 1..)]
    feeds: Vec<PathBuf>,
    /// Judge as of this time [default: the present, frozen so that another run gives the same bundles]
    #[arg(long, value_name = "TIME", value_parser = time::parse_since)]
    at: Option<Timestamp>,
    /// The key that signs the proof: a PEM file or a PKCS#11 URI
    #[arg(long, value_name = "PRIVATE.pem")]
    key: PathBuf,
    /// The folder for proof.json, manifest.json and the two bundles
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Also write the findings as OpenVEX
    #[arg(long, value_name = "FILE")]
    openvex: Option<PathBuf>,
    /// Also write the findings as SARIF
    #[arg(long, value_name = "FILE")]
    sarif: Option<PathBuf>,
    /// The tenant that the manifest names
    #[arg(long, value_name = "NAME", default_value = crate::replay::DEFAULT_TENANT)]
    tenant: String,
    /// Do not store the proof on the context's server
    #[arg(long)]
    offline: bool,
    /// How many threads to use; it changes no result [default: one more than there are cores]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, context: Option<&OsStr>, out: &mut Output) -> anyhow::Result<ExitCode> {
    let (started_at, folder) = (time::now(), &arguments.out);
    let key = key::open(&arguments.key)?;
    let (sources, anchor) = terminal::busy("Reading the inputs", || arguments.sources.read())?;
    let is_new = !folder.exists();
    files::create_folder(folder, Access::Everyone)?;
    // These have no name, so nothing is left of them however the command ends.
    let unnamed =
        || tempfile::tempfile_in(folder).with_context(|| format!("cannot write in {}", folder.display()));
    let mut bundles = [unnamed()?, unnamed()?];
    let request = Request {
        subject: arguments.image,
        sources,
        feeds: arguments.feeds.clone(),
        clock: arguments.at.map_or(Clock::Now(started_at), Clock::At),
        threads: arguments.threads.unwrap_or_else(threads),
        scratch: unnamed()?,
    };
    let [input, output] = &mut bundles;
    let evaluation = replay::evaluate(request, input, output, &mut show_progress());
    let evaluation = evaluation.inspect_err(|_| drop(is_new.then(|| std::fs::remove_dir(folder))))?;

    let mut proof = proof_of(&evaluation, started_at, &key)?;
    let (manifest, envelope) = Manifest::sign(&arguments.tenant, &mut proof, &key)?;
    write_exports(arguments, &evaluation.outcome, started_at, proof.signed_by)?;
    Bundle::BOTH.into_iter().try_for_each(|bundle| save(&bundles, bundle, folder))?;
    files::replace(&folder.join(MANIFEST_FILE), &manifest, Access::Everyone)?;
    files::replace(&folder.join(PROOF_FILE), &envelope, Access::Everyone)?;

    let context = context.filter(|context| !context.is_empty() && !arguments.offline);
    let upload = context.map(|_| remote::upload(context, envelope, manifest, key.public_key(), bundles));
    let stored = upload.as_ref().is_some_and(Result::is_ok);
    report::print(
        &report::Report { evaluation: &evaluation, proof: &proof, anchor, folder, stored },
        arguments.json,
        out,
    )?;
    let is_unstored = upload.and_then(Result::err).inspect(|error| {
        let folder = folder.display();
        terminal::note(format!("execproof: {error:#}"));
        terminal::note(format!(
            "The proof is in {folder}. To store it: execproof replay upload --key PUBLIC.pem {folder}"
        ));
    });
    Ok(match (evaluation.outcome.decision, is_unstored) {
        (Decision::Fail, _) => ExitCode::from(EXIT_FAILED),
        (_, Some(_)) => ExitCode::from(EXIT_ERROR),
        (_, None) => ExitCode::SUCCESS,
    })
}

fn proof_of(evaluation: &Evaluation, started_at: Timestamp, key: &PrivateKey) -> anyhow::Result<Proof> {
    let binary = std::env::current_exe().and_then(File::open).and_then(Digest::of_reader);
    let (run_id, now) = (Uuid::new_v4(), time::now());
    let execution = Execution {
        started_at,
        completed_at: now,
        duration_ms: now.since(started_at).as_millis() as u64,
        engine: Engine {
            name: ENGINE_NAME.to_owned(),
            version: evaluation.outcome.rules_version.to_string(),
            source_digest: binary
                .context("cannot read this program's own file, whose digest the proof records")?,
        },
        host_id: shortened(&execproof_platform::system::host_name(), 256).into_owned(),
        runtime_version: concat!("execproof ", env!("CARGO_PKG_VERSION")).to_owned(),
        platform: format!("{}-{}", std::env::consts::OS, std::env::consts::ARCH),
        deterministic_mode: true,
        clock_mode: "frozen".to_owned(),
        random_mode: "seeded".to_owned(),
        frozen_at: evaluation.outcome.evaluated_at,
    };
    Ok(Proof {
        proof_id: Uuid::new_v4(),
        run_id,
        subject: evaluation.outcome.artifact,
        input_digest: evaluation.input_digest.clone(),
        output_digest: evaluation.output_digest.clone(),
        execution,
        bundles: BundleReferences::new(run_id, evaluation.input_bundle, evaluation.output_bundle),
        signed_at: now,
        signed_by: key.public_key().id(),
    })
}

fn write_exports(
    arguments: &Arguments,
    outcome: &Outcome,
    now: Timestamp,
    signer: Digest,
) -> anyhow::Result<()> {
    if arguments.openvex.is_none() && arguments.sarif.is_none() {
        return Ok(());
    }
    // Readers of VEX let the later statement stand, so these bear the time that was judged, not the frozen one.
    let outcome = Outcome { evaluated_at: arguments.at.unwrap_or(now), ..outcome.clone() };
    let write = |path, json: serde_json::Value| {
        files::replace(path, format!("{json:#}\n").as_bytes(), Access::Everyone)
    };
    if let Some(path) = &arguments.openvex {
        match export::openvex(&outcome, &format!("execproof, key {signer}")) {
            Some(document) => write(path, document)?,
            None => {
                // An earlier run's file must not pass for this one's.
                let removed = std::fs::remove_file(path).map_or("was not written", |()| "was removed");
                terminal::note(format!(
                    "OpenVEX needs a statement and there is no finding, so {} {removed}.",
                    path.display()
                ));
            }
        }
    }
    if let Some(path) = &arguments.sarif {
        write(path, export::sarif(&outcome, &arguments.sources.sboms[0].to_string_lossy()))?;
    }
    Ok(())
}
