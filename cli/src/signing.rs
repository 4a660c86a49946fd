//! The flags of the commands that sign evidence with no server.

use std::path::PathBuf;

use execproof_evidence::EnvironmentId;
use execproof_evidence::keys::{PrivateKey, Profile};

#[derive(Debug, clap::Args)]
pub struct Signing {
    /// The environment that the evidence names
    #[arg(long, value_name = "NAME", default_value = "local")]
    pub environment: EnvironmentId,
    /// The key to sign with: a PEM file or a PKCS#11 URI [default: a new one, used for this run only]
    #[arg(long, value_name = "PRIVATE.pem")]
    key: Option<PathBuf>,
    /// The folder for the attestations and public-key.pem
    #[arg(long, value_name = "DIR")]
    pub out: PathBuf,
}

impl Signing {
    pub fn key(&self) -> anyhow::Result<PrivateKey> {
        match &self.key {
            Some(source) => crate::key::open(source),
            None => Ok(PrivateKey::generate(Profile::default())?),
        }
    }
}
