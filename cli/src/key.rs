//! `execproof key`, and the signing keys that other commands are given.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::SystemTime;

use anyhow::{Context as _, bail};
use execproof_evidence::files::{self, Access};
use execproof_evidence::keys::{PrivateKey, Profile, seal};
use serde_json::json;

use crate::terminal::Output;

pub const PRIVATE_KEY_FILE: &str = "private-key.pem";
pub const PUBLIC_KEY_FILE: &str = "public-key.pem";
const MAX_KEY_BYTES: usize = 64 << 10;
const EXAMPLE: &str = "Example:\n  execproof key generate --profile ecdsa-p256 --out keys";

/// Manage signing keys
#[derive(Debug, clap::Subcommand)]
#[command(after_help = EXAMPLE)]
pub enum Command {
    /// Make a key pair; an existing key is never overwritten
    #[command(after_help = EXAMPLE)]
    Generate {
        /// The signature algorithm: ecdsa-p256, ecdsa-p384, ed25519, rsa-pss, gost-256, sm2 or ml-dsa-65
        #[arg(long, value_name = "NAME", default_value_t)]
        profile: Profile,
        /// The folder for private-key.pem and public-key.pem
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

pub fn run(
    Command::Generate { profile, out: folder, json }: Command,
    out: &mut Output,
) -> anyhow::Result<ExitCode> {
    let (private, public) = (folder.join(PRIVATE_KEY_FILE), folder.join(PUBLIC_KEY_FILE));
    // Both are checked first, so that a new private key never sits beside an old public one.
    if let Some(existing) = [&private, &public].into_iter().find(|path| path.symlink_metadata().is_ok()) {
        bail!("{} already exists, and a key is never overwritten; choose another --out", existing.display());
    }
    let key = PrivateKey::generate(profile)?;
    files::create_folder(&folder, Access::Everyone)?;
    execproof_platform::system::create_private_file(&private, key.to_pem()?.as_bytes())?;
    files::create(&public, key.public_key().to_pem().as_bytes(), Access::Everyone)?;

    let (id, private, public) = (key.public_key().id(), private.to_string_lossy(), public.to_string_lossy());
    if json {
        out.json(&json!({"profile": profile.name(), "key_id": id, "private_key_file": private, "public_key_file": public}))?;
    } else {
        out.line(format!("Made {profile} key {id}"))?;
        out.line(format!("  keep secret  {private}"))?;
        out.line(format!("  hand out     {public}"))?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Opens what `--key` names: a PEM file, or the PKCS#11 URI of a seal key.
pub fn open(source: &Path) -> anyhow::Result<PrivateKey> {
    let text = source.to_string_lossy();
    if !text.get(..7).is_some_and(|scheme| scheme.eq_ignore_ascii_case("pkcs11:")) {
        return PrivateKey::from_pem(&files::read(source, MAX_KEY_BYTES)?)
            .with_context(|| format!("cannot sign with {text}"));
    }
    let valid_now = PrivateKey::from_pkcs11(&text, None).and_then(|key| {
        let chain = key.seal_chain().unwrap_or_default();
        seal::inspect(chain.as_bytes(), key.public_key(), SystemTime::now().into(), &[])?;
        Ok(key)
    });
    // The URI is not repeated, in case it holds a PIN.
    valid_now.context("cannot sign with the key in the HSM")
}
