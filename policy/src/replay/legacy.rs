//! Version 0: the same two bundles, with a manifest that nobody signed.

use execproof_evidence::{ArtifactId, Digest, Timestamp};
use serde::Deserialize;
use uuid::Uuid;

use super::proof::{json, typed};
use super::{
    BundleReferences, Code, Execution, InputDigest, MANIFEST_FILE, OutputDigest, Proof, ReplayError, Stored,
};

pub(super) const MANIFEST_TYPE: &str = "https://stellaops.io/ReplayManifest/v0";

/// Version 1 without the proof's id, the tenant, the signer, the URIs and the manifest's own digest.
#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Manifest {
    run_id: Uuid,
    subject: ArtifactId,
    input_digest: InputDigest,
    output_digest: OutputDigest,
    execution: Execution,
    bundles: Bundles,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Bundles {
    input_bundle_digest: Digest,
    output_bundle_digest: Digest,
    input_bundle_size: u64,
    output_bundle_size: u64,
}

impl Manifest {
    /// `None` for a manifest of any other type.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, ReplayError> {
        let value = json(MANIFEST_FILE, bytes)?;
        if !value.is_object() {
            return Err(Code::InvalidBundle.because(format!("{MANIFEST_FILE} is not a JSON object")));
        }
        (value["_type"] == MANIFEST_TYPE).then(|| typed(MANIFEST_FILE, &value)).transpose()
    }

    /// What it claims, as a proof. Nobody should sign that before it has been replayed.
    pub fn upgrade(self, proof_id: Uuid, signed_at: Timestamp, signed_by: Digest) -> Proof {
        let Self { run_id, subject, input_digest, output_digest, execution, bundles } = self;
        let input = Stored { digest: bundles.input_bundle_digest, size: bundles.input_bundle_size };
        let output = Stored { digest: bundles.output_bundle_digest, size: bundles.output_bundle_size };
        let bundles = BundleReferences::new(run_id, input, output);
        Proof {
            proof_id,
            run_id,
            subject,
            input_digest,
            output_digest,
            execution,
            bundles,
            signed_at,
            signed_by,
        }
    }
}
