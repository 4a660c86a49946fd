//! A run's proof and bundles, as a folder holds them.

use std::io;
use std::path::{Path, PathBuf};

use execproof_evidence::dsse::Envelope;
use execproof_evidence::files;
use execproof_policy::replay::{
    Bundles, Code, MANIFEST_FILE, MAX_FINDING_PROOF_BYTES, Manifest, PROOF_FILE, Proof, ReplayError,
};

use crate::verify::keyring::Keyring;

pub struct Run {
    pub proof: Proof,
    pub bundles: Box<dyn Bundles>,
    pub signature: Signature,
}

/// What is known of who signed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Signature {
    /// One of the user's keys.
    Verified,
    /// The key that the holder of this token gave the server.
    Uploaded(String),
    NotChecked,
}

impl Signature {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Verified => "verified",
            Self::Uploaded(_) => "uploaded_key",
            Self::NotChecked => "not_checked",
        }
    }

    pub fn words(&self, proof: &Proof) -> String {
        let key = proof.signed_by;
        match self {
            Self::Verified => format!("It is signed by your key {key}."),
            Self::Uploaded(token) => {
                format!(
                    "It is signed by key {key}, which token \"{token}\" uploaded with it. Pass --key to insist on a key."
                )
            }
            Self::NotChecked => "Its signature was not checked; pass --key for that.".to_owned(),
        }
    }
}

impl Run {
    /// `path` is the folder, or a file in it. With no keys, a manifest is enough.
    pub fn in_folder(path: &Path, keys: Option<&Keyring>) -> Result<Self, ReplayError> {
        let folder = folder_of(path);
        let manifest = read_if_there(&folder.join(MANIFEST_FILE))?;
        let manifest = manifest.ok_or_else(|| {
            Code::InvalidBundle.because(format!(
                "{} has no {MANIFEST_FILE}; name a folder that `execproof evaluate` wrote",
                folder.display()
            ))
        })?;
        let proof = match (read_if_there(&folder.join(PROOF_FILE))?, keys) {
            (Some(envelope), _) => Manifest::of(&open(&parse(&envelope)?, keys)?, &manifest)?.proof,
            (None, None) => Manifest::parse(&manifest)?.proof,
            (None, Some(_)) => {
                return Err(Code::Signature.because(format!(
                    "{} has no {PROOF_FILE}, so nothing in it is signed",
                    folder.display()
                )));
            }
        };
        let signature = if keys.is_some() { Signature::Verified } else { Signature::NotChecked };
        Ok(Self { proof, bundles: Box::new(folder), signature })
    }
}

pub fn folder_of(path: &Path) -> PathBuf {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    if path.is_file() { parent.unwrap_or(Path::new(".")) } else { path }.to_owned()
}

pub fn read(path: &Path) -> Result<Vec<u8>, ReplayError> {
    read_if_there(path)?.ok_or_else(|| {
        Code::ProofNotFound.because(format!("there is no {}; `execproof evaluate` writes it", path.display()))
    })
}

pub fn read_if_there(path: &Path) -> Result<Option<Vec<u8>>, ReplayError> {
    match files::read(path, MAX_FINDING_PROOF_BYTES) {
        Ok(bytes) => Ok(Some(bytes)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) if error.kind() == io::ErrorKind::FileTooLarge => Err(Code::InvalidBundle.because(error)),
        Err(error) => Err(Code::ProofNotFound.because(error)),
    }
}

pub fn parse(envelope: &[u8]) -> Result<Envelope, ReplayError> {
    Envelope::parse(envelope).map_err(|error| Code::InvalidBundle.because(format!("the proof is {error}")))
}

/// Quick verification. With no keys, the signature is left out of it.
pub fn open(envelope: &Envelope, keys: Option<&Keyring>) -> Result<Proof, ReplayError> {
    match keys {
        Some(keys) => {
            Proof::from_verified(&keys.verify(envelope).map_err(|reason| Code::Signature.because(reason))?)
        }
        None => Proof::from_unverified(envelope.unverified_payload()),
    }
}
