//! `execproof replay export` and `upload`: proofs between a server and files.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context as _, ensure};
use execproof_evidence::files::{self, Access, Partial};
use execproof_policy::replay::{self, Bundle, Bundles, Code, FindingProof, MANIFEST_FILE, PROOF_FILE};
use serde_json::json;
use uuid::Uuid;

use super::{Run, local, remote};
use crate::server;
use crate::terminal::Output;
use crate::verify::keyring::Keyring;

/// Write a run's proof, or the proof of one of its findings, to a file
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  execproof replay export --run-id 660e8400-e29b-41d4-a716-446655440001 \\
      --output audit/proof.json --with-bundles
  execproof replay export --bundle verdict --finding GO-2024-2611 \\
      --output finding.json
  execproof verify --key keys/public-key.pem --proof finding.json")]
pub struct Arguments {
    /// A run on the server
    #[arg(long, value_name = "ID", required_unless_present = "bundle")]
    run_id: Option<Uuid>,
    /// A folder that `execproof evaluate` wrote
    #[arg(long, value_name = "DIR", conflicts_with_all = ["run_id", "with_bundles"], requires = "finding")]
    bundle: Option<PathBuf>,
    /// Prove only this finding, and show no other: its id, or its advisory's
    #[arg(long, value_name = "ID", conflicts_with = "with_bundles")]
    finding: Option<String>,
    /// Write the manifest and both bundles beside it, for a replay with no server
    #[arg(long)]
    with_bundles: bool,
    /// Where to write the proof
    #[arg(long, visible_alias = "out", value_name = "FILE")]
    output: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Store a proof that was made offline; the server replays it first
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  execproof replay upload --key keys/public-key.pem verdict")]
pub struct Upload {
    /// The public key that signed it
    #[arg(long, value_name = "PUBLIC.pem")]
    key: PathBuf,
    /// A folder that `execproof evaluate` wrote
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, context: Option<&OsStr>, out: &mut Output) -> anyhow::Result<ExitCode> {
    let Arguments { run_id, bundle, finding, with_bundles, output, json } = arguments;
    ensure!(
        !output.is_dir(),
        "{} is a folder; --output takes a file's name, such as {PROOF_FILE}",
        output.display()
    );
    let (proof, envelope, manifest, bundles): (_, _, _, Option<Box<dyn Bundles>>) = match bundle {
        Some(path) => {
            let Run { proof, bundles, .. } = Run::in_folder(path, None)?;
            (proof, local::read(&local::folder_of(path).join(PROOF_FILE))?, Vec::new(), Some(bundles))
        }
        None => server::with(context, async |server| {
            let remote::Record { proof, signed, .. } =
                remote::get_run(server, run_id.unwrap_or_default(), None).await?;
            let mut bundles = None;
            if *with_bundles || finding.is_some() {
                bundles = Some(Box::new(remote::download(server, &proof, remote::scratch()?).await?) as _);
            }
            Ok((proof, signed.envelope, signed.manifest, bundles))
        })?,
    };
    let folder = output.parent().unwrap_or(Path::new(""));
    let bytes = match (bundles, finding) {
        (Some(bundles), Some(wanted)) => {
            format!("{:#}\n", json!(FindingProof::new(&envelope, &proof, &*bundles, wanted)?)).into_bytes()
        }
        (Some(bundles), None) => {
            Bundle::BOTH
                .into_iter()
                .try_for_each(|bundle| replay::check_bundle(&proof, &*bundles, bundle))?;
            files::create_folder(folder, Access::Everyone)?;
            for bundle in Bundle::BOTH {
                save(&*bundles, bundle, folder)?;
            }
            files::replace(&folder.join(MANIFEST_FILE), &manifest, Access::Everyone)?;
            envelope
        }
        (None, _) => envelope,
    };
    files::create_folder(folder, Access::Everyone)?;
    files::replace(output, &bytes, Access::Everyone)?;

    let (file, key) = (output.to_string_lossy(), proof.signed_by);
    if *json {
        out.json(&json!({"file": file, "run_id": proof.run_id, "key_id": key}))?;
    } else {
        out.line(format!("Wrote {file}. To check it, with the public key {key}:"))?;
        out.line(format!(
            "  execproof verify --key PUBLIC.pem --proof {file}{}",
            if *with_bundles { " --replay" } else { "" }
        ))?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Puts a bundle in `folder`, whole or not at all.
pub fn save(bundles: &dyn Bundles, bundle: Bundle, folder: &Path) -> anyhow::Result<()> {
    let path = folder.join(bundle.file_name());
    let mut partial = Partial::new(&path, Access::Everyone)?;
    let copied = bundles.open(bundle).and_then(|mut source| io::copy(&mut source, partial.file()));
    copied.with_context(|| format!("cannot write {}", path.display()))?;
    Ok(partial.replace()?)
}

pub fn upload(
    Upload { key, folder, json }: &Upload,
    context: Option<&OsStr>,
    out: &mut Output,
) -> anyhow::Result<ExitCode> {
    let (keys, folder) = (Keyring::load(std::slice::from_ref(key))?, local::folder_of(folder));
    let (envelope, manifest) =
        (local::read(&folder.join(PROOF_FILE))?, local::read(&folder.join(MANIFEST_FILE))?);
    let verified =
        keys.verify(&local::parse(&envelope)?).map_err(|reason| Code::Signature.because(reason))?;
    let proof = replay::Proof::from_verified(&verified)?;
    let [input, output] = Bundle::BOTH.map(|bundle| {
        replay::check_bundle(&proof, &folder, bundle)?;
        anyhow::Ok(File::open(folder.join(bundle.file_name()))?)
    });
    let created = remote::upload(context, envelope, manifest, verified.key(), [input?, output?])?;
    let uri = &proof.bundles.manifest_uri;
    match (json, created) {
        (true, _) => out.json(&json!({"run_id": proof.run_id, "uri": uri, "created": created})),
        (false, true) => out.line(format!("The server replayed it, and keeps it as {uri}.")),
        (false, false) => out.line(format!("The server has it already, as {uri}.")),
    }?;
    Ok(ExitCode::SUCCESS)
}
