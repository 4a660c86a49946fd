//! The one path from a bundle's documents to an outcome.

use std::collections::HashMap;
use std::num::NonZeroUsize;

use execproof_evidence::{ArtifactId, Timestamp};
use serde_json::{Value, json};

use super::EvaluationError;
use super::documents::{Documents, EXCEPTIONS, LATTICE, RULES, SBOMS, VEX};
use super::evidence::Evidence;
use crate::engine::{self, Inputs, Outcome};
use crate::exception::{self, Exception};
use crate::import::{self, Known};
use crate::lattice::Lattice;
use crate::matching::{Matcher, Matches};
use crate::rules::Policy;
use crate::runtime::Witness;
use crate::sbom::Sbom;
use crate::vex::Vex;

const DAY_MILLIS: i64 = 86_400_000;

/// All that the rules are given, but for the advisories and the clock.
#[derive(Debug)]
pub(super) struct Case {
    pub sboms: Vec<Sbom>,
    vex: Vec<Vex>,
    exceptions: Vec<Exception>,
    pub policy: Policy,
    pub lattice: Lattice,
    pub evidence: Evidence,
    /// For the user, who knows the files by these names.
    pub warnings: Vec<String>,
}

impl Case {
    pub fn read(documents: &Documents, threads: NonZeroUsize) -> Result<Self, EvaluationError> {
        let (mut sboms, mut warnings) = (Vec::new(), Vec::new());
        for file in documents.under(SBOMS) {
            let (sbom, name) =
                (Sbom::parse(file.1).map_err(|error| documents.fault(file, error))?, documents.name(file));
            warnings.extend(sbom.warnings.iter().map(|warning| format!("{name}: {warning}")));
            sboms.push(sbom);
        }
        let vex =
            documents.under(VEX).map(|file| Vex::parse(file.1).map_err(|error| documents.fault(file, error)));
        let vex = vex.collect::<Result<_, _>>()?;

        let bundled = documents.policy().map_err(|error| EvaluationError::Refused(error.detail))?;
        let rules = (RULES, bundled.get(RULES).unwrap_or_default());
        let policy = Policy::parse(rules.1).map_err(|mistakes| {
            documents.fault(rules, mistakes.iter().map(ToString::to_string).collect::<Vec<_>>().join("; "))
        })?;
        let exceptions = read_exceptions(documents, &bundled, &sboms, &mut warnings)?;
        let lattice = match documents.json(LATTICE)? {
            Some(given) => read_lattice(given).map_err(|cause| {
                documents.fault((LATTICE, documents.get(LATTICE).unwrap_or_default()), cause)
            })?,
            None => policy.lattice.clone(),
        };
        let evidence = Evidence::verify(documents, threads)?;
        Ok(Self { sboms, vex, exceptions, policy, lattice, evidence, warnings })
    }

    pub fn matcher(&self) -> Matcher {
        Matcher::new(self.sboms.iter().flat_map(|sbom| &sbom.components))
    }

    pub fn judge(&self, subject: ArtifactId, matches: &Matches, now: Timestamp) -> Outcome {
        self.judge_on(&self.evidence.witnesses, subject, matches, now)
    }

    pub fn judge_on(
        &self,
        evidence: &[Witness],
        subject: ArtifactId,
        matches: &Matches,
        now: Timestamp,
    ) -> Outcome {
        engine::evaluate(&Inputs {
            artifact: subject,
            sboms: &self.sboms,
            matches,
            vex: &self.vex,
            exceptions: &self.exceptions,
            policy: &self.policy,
            lattice: &self.lattice,
            now,
            evidence,
        })
    }

    /// The outcome at `now`, under an earlier clock that gives the same one and that another run will
    /// choose too. So bundles repeat, and yet an exception expires and evidence grows stale on time.
    pub fn judge_steadily(&self, subject: ArtifactId, matches: &Matches, now: Timestamp) -> Outcome {
        let mut present = self.judge(subject, matches, now);
        let latest = self.times().filter(|time| *time <= now).max().unwrap_or(Timestamp::from_unix_millis(0));
        let start_of = |unit: i64| Timestamp::from_unix_millis(now.unix_millis() / unit * unit);
        // The later ones serve when evidence has aged, or a custom rule looks at the time.
        let rounded = [DAY_MILLIS, DAY_MILLIS / 24].map(start_of).into_iter().filter(|time| *time > latest);
        for clock in [latest].into_iter().chain(rounded) {
            present.evaluated_at = clock;
            if self.judge(subject, matches, clock) == present {
                return present;
            }
        }
        Outcome { evaluated_at: now, ..present }
    }

    /// Every time that the documents state.
    fn times(&self) -> impl Iterator<Item = Timestamp> {
        let exceptions = self.exceptions.iter().chain(&self.policy.exceptions);
        (self.sboms.iter().filter_map(|sbom| sbom.timestamp))
            .chain(self.vex.iter().flat_map(|vex| &vex.statements).map(|statement| statement.timestamp))
            .chain(exceptions.flat_map(|exception| [exception.created, exception.expires]))
            .chain(self.evidence.witnesses.iter().map(|witness| witness.attestation.signed_at()))
    }
}

/// Reads them as `execproof record add` does, with the SBOMs in place of a store.
fn read_exceptions(
    documents: &Documents,
    bundled: &Documents,
    sboms: &[Sbom],
    warnings: &mut Vec<String>,
) -> Result<Vec<Exception>, EvaluationError> {
    let packages = std::cell::LazyCell::new(|| {
        let purls =
            sboms.iter().flat_map(|sbom| &sbom.components).filter_map(|component| component.purl.as_ref());
        purls.map(import::package_node).map(|node| (node.id(), node)).collect::<HashMap<_, _>>()
    });
    let read = |file: (&str, &[u8])| {
        let mut look_up = |id| Known { node: packages.get(&id).cloned(), ..Known::default() };
        let import = import::read(file.1, &import::Options::default(), &mut look_up);
        let import = import.map_err(|error| documents.fault(file, error))?;
        warnings.extend(import.warnings.iter().map(|warning| format!("{}: {warning}", documents.name(file))));
        let found = import.records.iter().find_map(|(_, record)| Exception::of(record));
        found.ok_or_else(|| documents.fault(file, format!("it is not of the format {}", exception::FORMAT)))
    };
    bundled.under(EXCEPTIONS).map(read).collect()
}

/// A key that is left out has its default.
fn read_lattice(given: Value) -> Result<Lattice, String> {
    let (Value::Object(given), Value::Object(mut whole)) = (given, json!(Lattice::default())) else {
        return Err("expected a JSON object".to_owned());
    };
    whole.extend(given);
    serde_path_to_error::deserialize(Value::Object(whole)).map_err(|error| error.to_string())
}
