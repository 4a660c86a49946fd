//! What a proof says, and the checks that need nothing else.

use execproof_evidence::dsse::{Payload, Verified};
use execproof_evidence::text::{self, quoted};
use execproof_evidence::{ArtifactId, Digest, Timestamp, canonical};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use super::{Bundle, Code, MANIFEST_FILE, MAX_PROOF_BYTES, ReplayError};
use crate::engine::{Decision, Summary};

pub const PAYLOAD_TYPE: &str = "application/vnd.stellaops.replay-proof.v1+json";

/// That these inputs gave these verdicts.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "ReplayProof")]
pub struct Proof {
    #[schemars(with = "String")]
    pub proof_id: Uuid,
    #[schemars(with = "String")]
    pub run_id: Uuid,
    #[schemars(with = "String")]
    pub subject: ArtifactId,
    pub input_digest: InputDigest,
    pub output_digest: OutputDigest,
    pub execution: Execution,
    pub bundles: BundleReferences,
    #[schemars(with = "String")]
    pub signed_at: Timestamp,
    /// The id of the signing key.
    #[schemars(with = "String")]
    pub signed_by: Digest,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct InputDigest {
    #[schemars(with = "String")]
    pub sboms_digest: Digest,
    #[schemars(with = "String")]
    pub vex_digest: Digest,
    #[schemars(with = "String")]
    pub feeds_digest: Digest,
    #[schemars(with = "String")]
    pub policy_digest: Digest,
    #[schemars(with = "String")]
    pub lattice_digest: Digest,
    #[schemars(with = "String")]
    pub seeds_digest: Digest,
    #[schemars(with = "String")]
    pub root_digest: Digest,
    pub sbom_count: u64,
    pub vex_count: u64,
    pub feed_count: u64,
    /// Runtime evidence and what it was verified with. It is signed beside the root, not under it.
    #[schemars(with = "String")]
    pub evidence_digest: Digest,
    pub evidence_count: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct OutputDigest {
    #[schemars(with = "String")]
    pub verdict_merkle_root: Digest,
    #[schemars(with = "String")]
    pub finding_merkle_root: Digest,
    pub verdict_count: u64,
    pub finding_count: u64,
    #[schemars(with = "std::collections::BTreeMap<String, u64>")]
    pub summary: Summary,
    #[schemars(with = "String")]
    pub decision: Decision,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Execution {
    #[schemars(with = "String")]
    pub started_at: Timestamp,
    #[schemars(with = "String")]
    pub completed_at: Timestamp,
    pub duration_ms: u64,
    pub engine: Engine,
    pub host_id: String,
    pub runtime_version: String,
    pub platform: String,
    pub deterministic_mode: bool,
    pub clock_mode: String,
    pub random_mode: String,
    /// The time that the rules saw.
    #[schemars(with = "String")]
    pub frozen_at: Timestamp,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Engine {
    pub name: String,
    /// The version of the rules, which a new release need not change.
    pub version: String,
    /// The binary's. It is a record, and no replay compares it.
    #[schemars(with = "String")]
    pub source_digest: Digest,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BundleReferences {
    pub manifest_uri: String,
    pub input_bundle_uri: String,
    pub output_bundle_uri: String,
    #[schemars(with = "String")]
    pub manifest_digest: Digest,
    #[schemars(with = "String")]
    pub input_bundle_digest: Digest,
    #[schemars(with = "String")]
    pub output_bundle_digest: Digest,
    pub input_bundle_size: u64,
    pub output_bundle_size: u64,
}

/// The digest and size of a bundle's file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stored {
    pub digest: Digest,
    pub size: u64,
}

/// Hashes digests, spelled with their prefix and joined by `|`.
pub(super) fn joined(digests: impl IntoIterator<Item = Digest>) -> Digest {
    Digest::of(digests.into_iter().map(|digest| digest.to_string()).collect::<Vec<_>>().join("|").as_bytes())
}

pub fn cas_uri(run: Uuid, file: &str) -> String {
    format!("cas://replay/{run}/{file}")
}

impl InputDigest {
    /// The six digests under the root, in its order, and then that of the evidence.
    pub fn named(&self) -> [(&'static str, Digest); 7] {
        [
            ("sboms", self.sboms_digest),
            ("vex", self.vex_digest),
            ("feeds", self.feeds_digest),
            ("policy", self.policy_digest),
            ("lattice", self.lattice_digest),
            ("seeds", self.seeds_digest),
            ("evidence", self.evidence_digest),
        ]
    }

    pub(super) fn root(&self) -> Digest {
        joined(self.named()[..6].iter().map(|(_, digest)| *digest))
    }
}

impl BundleReferences {
    /// The manifest's digest is left for [`super::Manifest::sign`].
    pub fn new(run: Uuid, input: Stored, output: Stored) -> Self {
        Self {
            manifest_uri: cas_uri(run, MANIFEST_FILE),
            input_bundle_uri: cas_uri(run, Bundle::Input.file_name()),
            output_bundle_uri: cas_uri(run, Bundle::Output.file_name()),
            manifest_digest: Digest::of(b""),
            input_bundle_digest: input.digest,
            output_bundle_digest: output.digest,
            input_bundle_size: input.size,
            output_bundle_size: output.size,
        }
    }

    pub fn of(&self, bundle: Bundle) -> Stored {
        match bundle {
            Bundle::Input => Stored { digest: self.input_bundle_digest, size: self.input_bundle_size },
            Bundle::Output => Stored { digest: self.output_bundle_digest, size: self.output_bundle_size },
        }
    }
}

impl Proof {
    /// Quick verification, once the signature holds: the proof agrees with itself and with its key.
    pub fn from_verified(verified: &Verified<Payload>) -> Result<Self, ReplayError> {
        let proof = Self::from_unverified(verified.content())?;
        if proof.signed_by != verified.key_id() {
            return Err(Code::Signature.because(format!(
                "the proof names {} as its signer, but key {} signed it",
                proof.signed_by,
                verified.key_id()
            )));
        }
        Ok(proof)
    }

    /// What a payload claims, which anyone may have written.
    pub fn from_unverified(payload: &Payload) -> Result<Self, ReplayError> {
        if payload.payload_type != PAYLOAD_TYPE {
            let found = quoted(&payload.payload_type);
            return Err(
                Code::InvalidBundle.because(format!("the envelope holds {found}, not a replay proof"))
            );
        }
        let proof: Self = typed("the proof", &json("the proof", &payload.bytes)?)?;
        proof.check()?;
        Ok(proof)
    }

    pub(super) fn check(&self) -> Result<(), ReplayError> {
        let (stated, root) = (self.input_digest.root_digest, self.input_digest.root());
        if stated != root {
            return Err(Code::InputMismatch
                .because(format!("the six input digests give the root {root}, not {stated}")));
        }
        let expected = BundleReferences {
            manifest_digest: self.bundles.manifest_digest,
            ..BundleReferences::new(
                self.run_id,
                self.bundles.of(Bundle::Input),
                self.bundles.of(Bundle::Output),
            )
        };
        if expected != self.bundles {
            return Err(Code::InvalidBundle
                .because(format!("the bundles' URIs are not those of run {}", self.run_id)));
        }
        Ok(())
    }
}

pub(super) fn json(name: &str, bytes: &[u8]) -> Result<Value, ReplayError> {
    let invalid = |cause: &dyn std::fmt::Display| Code::InvalidBundle.because(format!("{name}: {cause}"));
    if bytes.len() > MAX_PROOF_BYTES {
        return Err(invalid(&format_args!("it is larger than {} MiB", MAX_PROOF_BYTES >> 20)));
    }
    canonical::parse(text::decode(bytes).map_err(|error| invalid(&error))?.as_bytes())
        .map_err(|error| invalid(&error))
}

pub(super) fn typed<T: DeserializeOwned>(name: &str, value: &Value) -> Result<T, ReplayError> {
    serde_path_to_error::deserialize(value)
        .map_err(|error| Code::InvalidBundle.because(format!("{name}: {error}")))
}
