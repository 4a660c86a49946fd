//! A proof of one finding, which shows none of the others and needs no bundle.

use execproof_evidence::dsse::Envelope;
use execproof_evidence::merkle::{inclusion_proof, verify_inclusion};
use execproof_evidence::text::{self, quoted};
use execproof_evidence::{Digest, canonical};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::outputs::FINDING;
use super::proof::{json, typed};
use super::verify::{check_bundle, read_outputs};
use super::{Bundle, Bundles, Code, PROOF_FILE, Proof, ReplayError};

const FORMAT: &str = "execproof/findingProof/v1";

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FindingProof {
    format: String,
    /// The run's envelope.
    proof: Value,
    finding: Value,
    /// The leaf's place, counted from 0.
    index: u64,
    path: Vec<Digest>,
}

impl FindingProof {
    /// `wanted` is a finding's id, or an advisory's id or alias that only one finding has.
    pub fn new(
        envelope: &[u8],
        proof: &Proof,
        bundles: &dyn Bundles,
        wanted: &str,
    ) -> Result<Self, ReplayError> {
        check_bundle(proof, bundles, Bundle::Output)?;
        let findings = read_outputs(proof, bundles)?.findings;
        let mut found = Vec::new();
        for (index, (id, bytes)) in (0..).zip(&findings.items) {
            let finding = canonical::parse(bytes).map_err(|error| Code::InvalidBundle.because(error))?;
            let names = finding["aliases"].as_array().into_iter().flatten().chain([&finding["advisory"]]);
            let is_named = names.filter_map(Value::as_str).any(|name| name.eq_ignore_ascii_case(wanted));
            if is_named || wanted.parse() == Ok(*id) {
                found.push((index, *id, finding));
            }
        }
        let (index, finding) = match found.as_mut_slice() {
            [(index, _, finding)] => (*index, finding.take()),
            [] => {
                return Err(Code::ProofNotFound.because(format!("the run has no finding {}", quoted(wanted))));
            }
            several => {
                let each: Vec<_> = several
                    .iter()
                    .map(|(_, id, finding)| format!("{id} is {}", finding["package"]))
                    .collect();
                let (wanted, each) = (quoted(wanted), each.join(", "));
                return Err(Code::ProofNotFound
                    .because(format!("{wanted} names several findings, so give an id: {each}")));
            }
        };
        let path =
            inclusion_proof(&findings.hashes(), index).map_err(|error| Code::InvalidBundle.because(error))?;
        Ok(Self { format: FORMAT.to_owned(), proof: json(PROOF_FILE, envelope)?, finding, index, path })
    }

    /// `None` for a file that does not claim to be one.
    pub fn parse(bytes: &[u8]) -> Option<Result<Self, ReplayError>> {
        let value = canonical::parse(text::decode(bytes).ok()?.as_bytes()).ok()?;
        (value["format"] == FORMAT).then(|| typed("the finding's proof", &value))
    }

    /// Its signature has not been checked.
    pub fn envelope(&self) -> Result<Envelope, ReplayError> {
        Envelope::parse(self.proof.to_string().as_bytes()).map_err(|error| Code::InvalidBundle.because(error))
    }

    /// Gives the finding, if it is one of those that `proof` signs.
    pub fn verify(&self, proof: &Proof) -> Result<&Value, ReplayError> {
        let leaf = FINDING
            .leaf(&canonical::to_vec(&self.finding).map_err(|error| Code::InvalidBundle.because(error))?);
        let signed = &proof.output_digest;
        verify_inclusion(leaf, self.index, signed.finding_count, &self.path, signed.finding_merkle_root)
            .map_err(|error| {
                Code::OutputMismatch.because(format!("the finding is not one of the run's: {error}"))
            })?;
        Ok(&self.finding)
    }
}
