//! The manifest: the proof in plain JSON, with its tenant.

use execproof_evidence::dsse::{Envelope, EnvelopeError};
use execproof_evidence::keys::PrivateKey;
use execproof_evidence::{Digest, canonical};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::proof::{json, typed};
use super::{Code, MANIFEST_FILE, PAYLOAD_TYPE, Proof, ReplayError};

const MANIFEST_TYPE: &str = "https://stellaops.io/ReplayManifest/v1";

/// `manifest.json`. The proof signs its digest.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    #[serde(rename = "_type")]
    kind: String,
    pub tenant: String,
    #[serde(flatten)]
    pub proof: Proof,
}

impl Manifest {
    /// Gives the manifest's file and the envelope, after filling in the manifest's digest.
    pub fn sign(
        tenant: &str,
        proof: &mut Proof,
        key: &PrivateKey,
    ) -> Result<(Vec<u8>, Vec<u8>), EnvelopeError> {
        let manifest = |proof: &Proof| {
            serde_json::json!(Self {
                kind: MANIFEST_TYPE.to_owned(),
                tenant: tenant.to_owned(),
                proof: proof.clone()
            })
        };
        proof.bundles.manifest_digest = digest_of(manifest(proof))?;
        let envelope = Envelope::sign(PAYLOAD_TYPE, &canonical::to_vec(proof)?, key)?;
        Ok((canonical::to_vec(&manifest(proof))?, envelope.into_bytes()))
    }

    /// Reads a manifest that agrees with itself. Only [`Self::of`] ties it to a signature.
    pub fn parse(bytes: &[u8]) -> Result<Self, ReplayError> {
        let value = json(MANIFEST_FILE, bytes)?;
        match value["_type"].as_str() {
            Some(MANIFEST_TYPE) => {}
            Some(super::legacy::MANIFEST_TYPE) => {
                return Err(Code::InvalidBundle
                    .because("the manifest is of version 0; `execproof replay migrate --sign` upgrades it"));
            }
            _ => {
                return Err(
                    Code::InvalidBundle.because(format!("{MANIFEST_FILE} is not of type {MANIFEST_TYPE}"))
                );
            }
        }
        let manifest: Self = typed(MANIFEST_FILE, &value)?;
        if digest_of(value).ok() != Some(manifest.proof.bundles.manifest_digest) {
            return Err(Code::BundleMismatch.because(format!(
                "{MANIFEST_FILE} does not have the digest that it states: it was changed"
            )));
        }
        manifest.proof.check()?;
        Ok(manifest)
    }

    /// Reads the manifest of `proof`, and refuses any other.
    pub fn of(proof: &Proof, bytes: &[u8]) -> Result<Self, ReplayError> {
        Some(Self::parse(bytes)?).filter(|manifest| manifest.proof == *proof).ok_or_else(|| {
            Code::BundleMismatch.because(format!("{MANIFEST_FILE} is not the one that the proof names"))
        })
    }
}

/// Nothing can hold its own hash, so that field is left out.
fn digest_of(mut manifest: Value) -> Result<Digest, canonical::JsonError> {
    manifest["bundles"].as_object_mut().map(|bundles| bundles.remove("manifestDigest"));
    Ok(Digest::of(&canonical::to_vec(&manifest)?))
}
