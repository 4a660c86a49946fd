//! `manifest.json`: what a bundle is about, and what each of its files is.

use serde::{Deserialize, Serialize};

use crate::keys::Profile;
use crate::trust::Attestation;
use crate::{ArtifactId, Digest, EnvironmentId, Timestamp};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Manifest {
    pub format: u64,
    pub bundle_id: String,
    pub produced_at: Timestamp,
    pub producer: String,
    pub signing_profile: SigningProfile,
    pub selection: Selection,
    pub left_out: LeftOut,
    /// Sorted by path.
    pub entries: Vec<Entry>,
}

/// Which evidence a bundle holds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Selection {
    /// What ran.
    pub artifact: ArtifactId,
    /// Where.
    pub environment: EnvironmentId,
    /// Only windows that ended at this time or later.
    pub since: Option<Timestamp>,
    /// Only windows that ended before this time.
    pub until: Option<Timestamp>,
}

pub(super) const NO_WATCH_REPORTS: &str =
    "a bundle holds only evidence that something ran, and no watch report";

impl Selection {
    /// The range is open at `until`, so that bundles of adjoining ranges share no attestation.
    pub fn new(
        artifact: ArtifactId,
        environment: EnvironmentId,
        since: Option<Timestamp>,
        until: Option<Timestamp>,
    ) -> Self {
        Self { artifact, environment, since, until }
    }

    pub(super) fn check(&self, attestation: &Attestation) -> Result<(), String> {
        let end = match attestation {
            Attestation::Beacon(beacon) => beacon.content().predicate.window_end,
            Attestation::Execution(execution) => execution.content().predicate.observation_window.end,
            Attestation::Watch(_) => return Err(NO_WATCH_REPORTS.to_owned()),
        };
        if attestation.artifact() != self.artifact {
            Err(format!("it is about the artifact {}, not the bundle's", attestation.artifact()))
        } else if *attestation.environment() != self.environment {
            Err(format!("it is about the environment \"{}\", not the bundle's", attestation.environment()))
        } else if self.since.is_some_and(|since| end < since) || self.until.is_some_and(|until| end >= until)
        {
            Err(format!("its window ended at {end}, outside the bundle's time range"))
        } else {
            Ok(())
        }
    }
}

/// How many attestations of the selection the server held and would not seal.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LeftOut {
    /// They were signed or received after their agent's revocation took effect.
    pub revoked: u64,
    /// They failed another check, such as the limit on how late evidence may arrive.
    pub unverifiable: u64,
}

/// One file that the seal covers.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Entry {
    /// Its path in the archive.
    pub canonical_path: String,
    /// What it is for.
    pub section: Section,
    /// Its digest.
    pub sha256: Digest,
    /// Its length.
    pub size_bytes: u64,
    /// Its format.
    pub media_type: String,
    /// The version of that format, as an SBOM or VEX document declares it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schema_version: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) counts: Option<Counts>,
}

/// What a chunk holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Counts {
    pub beacons: u32,
    pub executions: u32,
}

impl Counts {
    pub fn pair(self) -> [u32; 2] {
        [self.beacons, self.executions]
    }
}

/// What a file is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Section {
    /// Envelopes, with their traces and times of receipt.
    Attestations,
    /// The predicates of those envelopes, decoded for reading.
    Predicates,
    /// The revocation lists at the time of sealing.
    Revocations,
    /// An attached software bill of materials.
    Sbom,
    /// An attached statement about vulnerabilities.
    Vex,
    /// An attached policy.
    Policy,
}

impl Section {
    /// Its name in the manifest, which for an attachment is also its folder.
    pub fn name(self) -> &'static str {
        match self {
            Self::Attestations => "attestations",
            Self::Predicates => "predicates",
            Self::Revocations => "revocations",
            Self::Sbom => "sbom",
            Self::Vex => "vex",
            Self::Policy => "policy",
        }
    }

    pub(super) fn is_attachment(self) -> bool {
        matches!(self, Self::Sbom | Self::Vex | Self::Policy)
    }
}

/// The algorithm of a bundle's seal. A profile names an algorithm, and claims no certification.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum SigningProfile {
    /// Ed25519.
    #[default]
    SovereignDefault,
    /// ECDSA on P-256.
    Fips,
    /// GOST R 34.10-2012, 256 bits.
    Gost,
    /// ML-DSA-65.
    PqExperimental,
}

impl SigningProfile {
    /// Every profile of this release.
    pub const ALL: &'static [Self] = &[Self::SovereignDefault, Self::Fips, Self::Gost, Self::PqExperimental];

    /// The name that commands and statements use.
    pub fn name(self) -> &'static str {
        match self {
            Self::SovereignDefault => "sovereign-default",
            Self::Fips => "fips",
            Self::Gost => "gost",
            Self::PqExperimental => "pq-experimental",
        }
    }

    /// The kind of key that seals such a bundle.
    pub fn key_profile(self) -> Profile {
        match self {
            Self::SovereignDefault => Profile::Ed25519,
            Self::Fips => Profile::EcdsaP256,
            Self::Gost => Profile::Gost256,
            Self::PqExperimental => Profile::MlDsa65,
        }
    }
}
