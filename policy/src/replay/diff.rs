//! Two runs side by side: which inputs changed, and which findings moved.

use std::collections::{BTreeMap, BTreeSet};

use execproof_evidence::Digest;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::feeds::FeedManifest;
use super::verify::{check_bundle, open, read_inputs, read_outputs};
use super::{Bundle, Bundles, Code, Proof, ReplayError};

const MAX_LISTED_FILES: usize = 100;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "ReplayDiffResult")]
pub struct Diff {
    pub run_id_a: String,
    pub run_id_b: String,
    /// The same inputs, and the same verdicts and findings.
    pub identical: bool,
    pub decision_a: String,
    pub decision_b: String,
    pub changed_inputs: Vec<InputChange>,
    pub findings: Vec<FindingChange>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct InputChange {
    /// `subject`, `rules`, `sboms`, `vex`, `feeds`, `policy`, `lattice`, `seeds` or `evidence`.
    pub input: String,
    /// A digest, but a version for `rules` and the frozen clock for `seeds`.
    pub a: String,
    pub b: String,
    /// Paths in the input bundle of files that only B has, or has with other content. The first 100.
    pub added: Vec<String>,
    pub added_count: u64,
    /// The same for A.
    pub removed: Vec<String>,
    pub removed_count: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct FindingChange {
    pub id: String,
    pub advisory: String,
    pub package: String,
    /// `added`, `removed` or `changed`.
    pub change: String,
    /// The names of the fields that changed.
    pub fields: Vec<String>,
    /// Its decision, runtime, severity and suppression in A. Null if it is not there.
    pub a: Option<BTreeMap<String, Value>>,
    pub b: Option<BTreeMap<String, Value>>,
}

/// What is kept of a run. Findings stay JSON, so runs of any version of the rules compare.
struct Side {
    files: BTreeSet<(String, Digest)>,
    feeds: FeedManifest,
    findings: BTreeMap<Digest, Vec<u8>>,
}

impl Side {
    fn read(proof: &Proof, bundles: &dyn Bundles) -> Result<Self, ReplayError> {
        Bundle::BOTH.into_iter().try_for_each(|bundle| check_bundle(proof, bundles, bundle))?;
        let (documents, feeds) = read_inputs(proof, &mut open(bundles, Bundle::Input)?)?;
        let policy = documents.policy()?;
        let inner = policy.under("").map(|(path, bytes)| (format!("policy/bundle.tar/{path}"), bytes));
        let outer = documents.under("").filter(|(path, _)| !path.starts_with("policy/"));
        let files = outer.map(|(path, bytes)| (path.to_owned(), bytes)).chain(inner);
        let files = files.map(|(path, bytes)| (path, Digest::of(bytes))).collect();
        drop(documents);
        Ok(Self { files, feeds, findings: read_outputs(proof, bundles)?.findings.items })
    }

    /// The first of the files of `input` that `other` lacks, and how many there are.
    fn beyond(&self, other: &Self, input: &str) -> (Vec<String>, u64) {
        let folder = format!("{}/", if input == "lattice" { "config" } else { input });
        let files = self
            .files
            .difference(&other.files)
            .map(|(path, _)| path)
            .filter(|path| path.starts_with(&folder));
        let feeds = (input == "feeds").then(|| self.feeds.beyond(&other.feeds));
        let mut paths = files.cloned().chain(feeds.into_iter().flatten());
        let listed: Vec<String> = paths.by_ref().take(MAX_LISTED_FILES).collect();
        let count = (listed.len() + paths.count()) as u64;
        (listed, count)
    }
}

/// The caller has checked the signatures, as far as it can.
pub fn diff(a: (&Proof, &dyn Bundles), b: (&Proof, &dyn Bundles)) -> Result<Diff, ReplayError> {
    let (left, right, a, b) = (Side::read(a.0, a.1)?, Side::read(b.0, b.1)?, a.0, b.0);
    let stated = |proof: &Proof| {
        let digests = proof.input_digest.named().map(|(name, digest)| match name {
            "seeds" => (name, proof.execution.frozen_at.to_string()),
            _ => (name, digest.to_string()),
        });
        [("subject", proof.subject.to_string()), ("rules", proof.execution.engine.version.clone())]
            .into_iter()
            .chain(digests)
    };
    let changed = stated(a).zip(stated(b)).filter(|(a, b)| a != b).map(|((input, a), (_, b))| {
        let ((added, added_count), (removed, removed_count)) =
            (right.beyond(&left, input), left.beyond(&right, input));
        InputChange { input: input.to_owned(), a, b, added, added_count, removed, removed_count }
    });
    let changed_inputs: Vec<_> = changed.collect();

    let ids: BTreeSet<_> = left.findings.keys().chain(right.findings.keys()).collect();
    let pairs = ids.into_iter().map(|id| (id, left.findings.get(id), right.findings.get(id)));
    let moved = pairs.filter(|(_, a, b)| a != b).map(|(id, a, b)| moved(*id, a, b));
    let mut findings = moved.collect::<Result<Vec<_>, _>>()?;
    findings.sort_by(|one, other| (&one.package, &one.advisory).cmp(&(&other.package, &other.advisory)));
    Ok(Diff {
        run_id_a: a.run_id.to_string(),
        run_id_b: b.run_id.to_string(),
        identical: changed_inputs.is_empty() && a.output_digest == b.output_digest,
        decision_a: a.output_digest.decision.name().to_owned(),
        decision_b: b.output_digest.decision.name().to_owned(),
        changed_inputs,
        findings,
    })
}

fn moved(id: Digest, a: Option<&Vec<u8>>, b: Option<&Vec<u8>>) -> Result<FindingChange, ReplayError> {
    let parse = |bytes: Option<&Vec<u8>>| {
        let finding = bytes.map(|bytes| serde_json::from_slice::<BTreeMap<String, Value>>(bytes)).transpose();
        finding.map_err(|error| Code::InvalidBundle.because(format!("finding {id}: {error}")))
    };
    let (a, b) = (parse(a)?, parse(b)?);
    let text = |name| {
        b.iter().chain(&a).find_map(|finding| finding.get(name)?.as_str()).unwrap_or_default().to_owned()
    };
    let (change, fields) = match (&a, &b) {
        (Some(a), Some(b)) => {
            let names: BTreeSet<_> =
                a.keys().chain(b.keys()).filter(|name| a.get(*name) != b.get(*name)).collect();
            ("changed", names.into_iter().cloned().collect())
        }
        (Some(_), None) => ("removed", Vec::new()),
        (None, _) => ("added", Vec::new()),
    };
    let brief = |mut finding: BTreeMap<String, Value>| {
        finding.retain(|name, _| ["decision", "runtime", "severity", "suppressed"].contains(&name.as_str()));
        finding
    };
    let (advisory, package) = (text("advisory"), text("package"));
    Ok(FindingChange {
        id: id.to_string(),
        advisory,
        package,
        change: change.to_owned(),
        fields,
        a: a.map(brief),
        b: b.map(brief),
    })
}
