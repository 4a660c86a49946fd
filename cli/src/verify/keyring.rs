//! The keys that the user chose to trust.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, ensure};
use execproof_evidence::dsse::{Envelope, EnvelopeError, Payload, Verified};
use execproof_evidence::keys::PublicKey;
use execproof_evidence::{Digest, files};

use crate::key::PRIVATE_KEY_FILE;

const MAX_KEY_FILE_BYTES: usize = 1 << 20;

#[derive(Debug)]
pub struct Keyring(BTreeMap<Digest, PublicKey>);

impl Keyring {
    /// Any unusable key is an error: leaving it out would fail files that it might have passed.
    pub fn load(paths: &[PathBuf]) -> anyhow::Result<Self> {
        let mut keys = BTreeMap::new();
        for path in paths {
            for file in if path.is_dir() { key_files(path)? } else { vec![path.clone()] } {
                let key = PublicKey::from_pem(&files::read(&file, MAX_KEY_FILE_BYTES)?)
                    .with_context(|| format!("cannot use {} as a public key", file.display()))?;
                keys.insert(key.id(), key);
            }
        }
        Ok(Self(keys))
    }

    pub fn if_any(paths: &[PathBuf]) -> anyhow::Result<Option<Self>> {
        (!paths.is_empty()).then(|| Self::load(paths)).transpose()
    }

    pub fn keys(&self) -> Vec<PublicKey> {
        self.0.values().cloned().collect()
    }

    /// Tries the keys that the envelope names first, which in a large fleet saves trying the rest.
    pub fn verify(&self, envelope: &Envelope) -> Result<Verified<Payload>, String> {
        let named = envelope.key_hints().filter_map(|hint| self.0.get(&hint));
        let mut reason = None;
        for key in named.chain(self.0.values()) {
            match envelope.clone().verify(key) {
                Ok(verified) => return Ok(verified),
                Err(error) if self.0.len() == 1 || matches!(error, EnvelopeError::Tampered(_)) => {
                    reason = Some(error)
                }
                Err(_) => {}
            }
        }
        Err(reason.map(|error| error.to_string()).unwrap_or_else(|| {
            format!(
                "no signature verifies with any of the {} keys: another key signed this, or it was changed",
                self.0.len()
            )
        }))
    }
}

fn key_files(folder: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut files: Vec<PathBuf> = entries.with_context(|| format!("cannot read {}", folder.display()))?;
    files.retain(|file| {
        file.extension().is_some_and(|extension| extension == "pem") && !file.ends_with(PRIVATE_KEY_FILE)
    });
    files.sort();
    ensure!(
        !files.is_empty(),
        "{} holds no public key; --key takes a PEM file or a folder of *.pem files",
        folder.display()
    );
    Ok(files)
}
