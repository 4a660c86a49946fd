//! `execproof replay migrate`: from an unsigned version 0 folder to a signed proof.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use execproof_evidence::Digest;
use execproof_evidence::files::{self, Access};
use execproof_evidence::keys::PrivateKey;
use execproof_policy::replay::{self, MANIFEST_FILE, Manifest, PROOF_FILE, ReplayError, legacy};
use serde_json::json;
use uuid::Uuid;

use super::{DEFAULT_TENANT, Run, local, show_progress, threads};
use crate::terminal::{JsonArray, Output};
use crate::{EXIT_ERROR, EXIT_FAILED, key, time};

const KEPT_MANIFEST_FILE: &str = "manifest.v0.json";

/// Replay unsigned version 0 folders, and sign those that come out the same
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Without --sign, nothing is written. The old manifest is kept as manifest.v0.json.

Example:
  execproof replay migrate --sign --key keys/private-key.pem runs/*")]
pub struct Arguments {
    /// Write a version 1 manifest and its proof
    #[arg(long, requires = "key")]
    sign: bool,
    /// The key to sign with: a PEM file or a PKCS#11 URI
    #[arg(long, value_name = "PRIVATE.pem", requires = "sign")]
    key: Option<PathBuf>,
    /// The tenant that the manifests name
    #[arg(long, value_name = "NAME", default_value = DEFAULT_TENANT)]
    tenant: String,
    /// Folders that each hold a manifest and two bundles
    #[arg(value_name = "DIR", required = true)]
    folders: Vec<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, out: &mut Output) -> anyhow::Result<ExitCode> {
    let key = arguments.key.as_deref().map(key::open).transpose()?;
    let (mut array, mut statuses) = (JsonArray::default(), Vec::new());
    for folder in &arguments.folders {
        let (result, reason) = match migrate(folder, &arguments.tenant, key.as_ref()) {
            Ok((result, words)) => (result, words.to_owned()),
            Err(error) => {
                let refuted = error.downcast_ref::<ReplayError>().is_some_and(|error| error.code.refutes());
                statuses.push(if refuted { EXIT_FAILED } else { EXIT_ERROR });
                ("refused", format!("{error:#}"))
            }
        };
        let folder = folder.to_string_lossy();
        if arguments.json {
            array.push(out, &json!({"folder": folder, "result": result, "reason": reason}))
        } else {
            out.line(format!("{result:8}  {folder}: {reason}"))
        }?;
    }
    if arguments.json {
        array.finish(out)?;
    }
    Ok(statuses.into_iter().min().map_or(ExitCode::SUCCESS, ExitCode::from))
}

fn migrate(
    folder: &Path,
    tenant: &str,
    key: Option<&PrivateKey>,
) -> anyhow::Result<(&'static str, &'static str)> {
    let old = local::read(&folder.join(MANIFEST_FILE))?;
    let Some(manifest) = legacy::Manifest::parse(&old)? else {
        Run::in_folder(folder, None)?;
        return Ok(("current", "it is of version 1 already"));
    };
    let signer = key.map_or(Digest::of(b""), |key| key.public_key().id());
    let mut proof = manifest.upgrade(Uuid::new_v4(), time::now(), signer);
    replay::replay(&proof, &folder.to_owned(), threads(), &mut show_progress())?;
    let Some(key) = key else { return Ok(("ready", "it replays; --sign would sign it")) };

    let (manifest, envelope) = Manifest::sign(tenant, &mut proof, key)?;
    // The manifest goes last, so that a folder that was left half done is still of version 0.
    for (name, bytes) in [(KEPT_MANIFEST_FILE, old), (PROOF_FILE, envelope), (MANIFEST_FILE, manifest)] {
        files::replace(&folder.join(name), &bytes, Access::Everyone)?;
    }
    Ok(("signed", "it replays, and now has a proof"))
}
