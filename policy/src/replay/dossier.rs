//! An evaluation that leaves no proof, for a gate that judges again as evidence comes in.

use std::num::NonZeroUsize;

use execproof_evidence::{ArtifactId, Timestamp};

use super::case::Case;
use super::documents::Documents;
use super::evidence::Evidence;
use super::{EvaluationError, Sources};
use crate::engine::Outcome;
use crate::matching::Matches;
use crate::rules::Policy;
use crate::runtime::Witness;
use crate::sbom::Sbom;

/// The SBOMs, VEX, policy and exceptions, read just as [`super::evaluate`] reads them.
#[derive(Debug)]
pub struct Dossier(Case);

impl Dossier {
    pub fn read(sources: Sources) -> Result<Self, EvaluationError> {
        Case::read(&Documents::gather(sources)?, NonZeroUsize::MIN).map(Self)
    }

    pub fn policy(&self) -> &Policy {
        &self.0.policy
    }

    pub fn sboms(&self) -> &[Sbom] {
        &self.0.sboms
    }

    pub fn warnings(&self) -> &[String] {
        &self.0.warnings
    }

    pub fn evaluate(
        &self,
        subject: ArtifactId,
        matches: &Matches,
        evidence: &[Witness],
        now: Timestamp,
    ) -> Outcome {
        self.0.judge_on(evidence, subject, matches, now)
    }
}

/// The name of a file that did not verify, and the reason.
type Rejection = (String, String);

/// The attestations of `sources` that verify, and what became of the rest.
pub fn verify_evidence(
    sources: Sources,
    threads: NonZeroUsize,
) -> Result<(Vec<Witness>, Vec<Rejection>), EvaluationError> {
    let documents = Documents::gather(sources)?;
    let evidence = Evidence::verify(&documents, threads)?;
    let rejected = evidence.rejections(&documents);
    Ok((evidence.witnesses, rejected))
}
