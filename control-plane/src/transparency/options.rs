//! The `--rekor-*` flags.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, ensure};
use execproof_evidence::transparency::LogKeys;
use execproof_evidence::transparency::rekor::Version;
use execproof_evidence::{files, text};

use super::client::Client;
use super::http::{LogUrl, Transport};

const MAX_FILE_BYTES: usize = 4 << 20;

/// Which transparency log to publish to, if any.
#[derive(Debug, Default, clap::Args)]
pub struct RekorOptions {
    /// Publish to the Rekor log at this address [default: publish nothing]
    #[arg(long, env = "EXECPROOF_REKOR_URL", value_name = "URL", requires = "rekor_key")]
    rekor_url: Option<LogUrl>,
    /// The API that the log speaks [default: v1]
    #[arg(
        long,
        env = "EXECPROOF_REKOR_API",
        value_name = "VERSION",
        requires = "rekor_url",
        ignore_case = true
    )]
    rekor_api: Option<Api>,
    /// The log's public key in PEM, or a Sigstore trusted_root.json
    #[arg(long, env = "EXECPROOF_REKOR_KEY", value_name = "FILE", requires = "rekor_url")]
    rekor_key: Option<PathBuf>,
    /// The CA certificates of a private log, in PEM [default: the system's]
    #[arg(long, env = "EXECPROOF_REKOR_CA", value_name = "FILE", requires = "rekor_url")]
    rekor_ca: Option<PathBuf>,
    /// Also publish every attestation, including those already stored
    #[arg(long, env = "EXECPROOF_REKOR_ATTESTATIONS", requires = "rekor_url")]
    pub(super) rekor_attestations: bool,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Api {
    V1,
    V2,
}

impl RekorOptions {
    pub(super) fn client(&self) -> anyhow::Result<Option<Client>> {
        let (Some(url), Some(key)) = (&self.rekor_url, &self.rekor_key) else { return Ok(None) };
        let keys = read_keys(key).with_context(|| format!("cannot use --rekor-key {}", key.display()))?;
        let authorities = self.rekor_ca.as_deref().map(|path| files::read(path, MAX_FILE_BYTES));
        let authorities = authorities.transpose().context("cannot use --rekor-ca")?;
        let version = match self.rekor_api {
            None | Some(Api::V1) => Version::V1,
            Some(Api::V2) => Version::V2,
        };
        Ok(Some(Client::new(Transport::new(url.clone(), authorities.as_deref())?, version, keys)))
    }
}

fn read_keys(path: &Path) -> anyhow::Result<LogKeys> {
    let file = files::read(path, MAX_FILE_BYTES)?;
    let is_json = text::decode(&file)?.trim_start().starts_with('{');
    let keys = if is_json { LogKeys::from_trusted_root(&file) } else { LogKeys::from_pem(&file) }?;
    ensure!(!keys.is_empty(), "it holds no ECDSA P-256 or Ed25519 public key");
    Ok(keys)
}
