//! A first evaluation, which writes the two bundles.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;

use execproof_evidence::text::printable;
use execproof_evidence::{ArtifactId, Digest, Timestamp, canonical};
use serde_json::json;

use super::case::Case;
use super::documents::Documents;
use super::feeds::{MANIFEST_PATH, Spool};
use super::outputs::Outputs;
use super::{EvaluationError, EvidenceReport, InputDigest, OutputDigest, Progress, Sources, Stored, archive};
use crate::engine::Outcome;
use crate::matching::{BadAdvisory, Matches};

#[derive(Debug, Clone, Copy)]
pub enum Clock {
    /// Exactly this time.
    At(Timestamp),
    /// An earlier time that gives the same outcome as this one, and that another run would choose too.
    Now(Timestamp),
}

#[derive(Debug)]
pub struct Request {
    pub subject: ArtifactId,
    pub sources: Sources,
    /// Files, folders and zips.
    pub feeds: Vec<PathBuf>,
    pub clock: Clock,
    pub threads: NonZeroUsize,
    /// An empty file, which will hold the feeds for a while.
    pub scratch: File,
}

/// Where this names a file, it is by the user's name for it. Nothing in the bundles is.
#[derive(Debug)]
pub struct Evaluation {
    pub outcome: Outcome,
    pub matches: Matches,
    pub evidence: EvidenceReport,
    /// About the documents, apart from the outcome's own.
    pub warnings: Vec<String>,
    pub input_digest: InputDigest,
    pub output_digest: OutputDigest,
    pub input_bundle: Stored,
    pub output_bundle: Stored,
}

/// `input` and `output` are empty files, open for reading too.
pub fn evaluate(
    Request { subject, sources, feeds, clock, threads, scratch }: Request,
    input: &mut File,
    output: &mut File,
    progress: &mut dyn FnMut(Progress),
) -> Result<Evaluation, EvaluationError> {
    let mut documents = Documents::gather(sources)?;
    let case = Case::read(&documents, threads)?;
    let matcher = case.matcher();
    let mut spool = Spool::fill(scratch, &feeds, &matcher, threads, progress)?;
    let matches = matcher.finish();
    let bad = spool.with_origins(&matches.bad);
    if matches.counts.advisories == 0 {
        let first = bad.first().map(|first| format!("{first}; ")).unwrap_or_default();
        return Err(EvaluationError::Refused(format!("{first}the feeds hold no advisory that can be read")));
    }
    let outcome = match clock {
        Clock::At(time) => case.judge(subject, &matches, time),
        Clock::Now(now) => case.judge_steadily(subject, &matches, now),
    };
    documents.settle(&case.lattice, outcome.evaluated_at)?;

    let feed_manifest = serde_json::to_vec(&spool.manifest).map_err(EvaluationError::refused)?;
    let input_digest = documents.digest(&spool.manifest, Digest::of(&feed_manifest));
    let input_bundle = write(input, threads, |tar| {
        documents.append_to(tar)?;
        archive::append(tar, MANIFEST_PATH, &feed_manifest)?;
        spool.append_to(tar, progress)
    })?;

    let (outputs, output_digest) = Outputs::of(&outcome)?;
    let trace = json!({
        "subject": subject,
        "rulesVersion": outcome.rules_version,
        "frozenAt": outcome.evaluated_at,
        "inputDigest": input_digest,
        "outputDigest": output_digest,
        "counts": matches.counts,
        "uncovered": matches.uncovered,
    });
    let trace = canonical::to_vec(&trace).map_err(EvaluationError::refused)?;
    let log = log(&case, &matches, &outcome);
    let output_bundle = write(output, threads, |tar| outputs.append_to(tar, log.as_bytes(), &trace))?;

    let skipped = matches.skipped.iter().map(|file| BadAdvisory {
        file: file.clone(),
        place: None,
        cause: "skipped, since it holds no advisory".to_owned(),
    });
    // The spool adds the files that it could not read, which have been reported already.
    let skipped = spool.with_origins(&skipped.collect::<Vec<_>>());
    let skipped = skipped.iter().filter(|one| bad.binary_search(one).is_err()).map(ToString::to_string);
    let warnings = case.warnings.iter().cloned().chain(skipped).collect();

    Ok(Evaluation {
        outcome,
        matches: Matches { bad, ..matches },
        evidence: case.evidence.report(&documents, subject),
        warnings,
        input_digest,
        output_digest,
        input_bundle,
        output_bundle,
    })
}

fn write(
    file: &mut File,
    threads: NonZeroUsize,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<Stored> {
    archive::compress(file, threads, fill)?;
    let size = file.stream_position()?;
    file.rewind()?;
    Ok(Stored { digest: Digest::of_reader(file)?, size })
}

/// What was passed over, for an auditor. It has no time of day and no name from the user's disk.
fn log(case: &Case, matches: &Matches, outcome: &Outcome) -> String {
    let rejected =
        case.evidence.rejected.iter().map(|(path, reason)| format!("rejected evidence: {path}: {reason}"));
    (matches.bad.iter().map(|bad| format!("bad advisory: {bad}")))
        .chain(rejected)
        .chain(outcome.warnings.iter().map(|warning| format!("warning: {warning}")))
        .chain([format!("decision: {}", outcome.decision.name())])
        .map(|line| format!("{}\n", printable(&line)))
        .collect()
}
