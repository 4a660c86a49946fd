//! Full verification: the bundles are the signed ones, and running the rules again gives the signed result.

use std::io::Read;
use std::num::NonZeroUsize;

use execproof_evidence::text::quoted;
use execproof_evidence::{Digest, Timestamp};
use serde::Serialize;
use serde_json::json;

use super::archive::Reader;
use super::case::Case;
use super::documents::{CLOCK, Documents};
use super::feeds::{self, FeedManifest};
use super::outputs::Outputs;
use super::{Bundle, Bundles, Code, ENGINE_NAME, Engine, Progress, Proof, ReplayError};
use crate::engine::{Outcome, RULES_VERSION};

/// Gives the outcome that the proof signs. The caller has checked the signature.
pub fn replay(
    proof: &Proof,
    bundles: &dyn Bundles,
    threads: NonZeroUsize,
    progress: &mut dyn FnMut(Progress),
) -> Result<Outcome, ReplayError> {
    check_bundle(proof, bundles, Bundle::Input)?;
    check_bundle(proof, bundles, Bundle::Output)?;
    let Engine { name, version, .. } = &proof.execution.engine;
    if name != ENGINE_NAME || *version != RULES_VERSION.to_string() {
        return Err(Code::EngineMismatch.because(format!(
            "the proof needs version {} of {}, and this release has version {RULES_VERSION} of {ENGINE_NAME}; use a release that has it",
            quoted(version),
            quoted(name)
        )));
    }

    let mut reader = open(bundles, Bundle::Input)?;
    let (documents, feed_manifest) = read_inputs(proof, &mut reader)?;
    if let Some(path) = documents.odd_constant() {
        return Err(Code::EngineMismatch
            .because(format!("{path} is not that of version {RULES_VERSION} of the rules")));
    }
    let failed = |error| Code::ExecutionFailed.because(error);
    let clock = documents.json(CLOCK).map_err(failed)?.unwrap_or_default();
    let clock = clock["frozenAt"].as_str().and_then(|time| time.parse::<Timestamp>().ok());
    if clock != Some(proof.execution.frozen_at) {
        return Err(Code::InputMismatch.because(format!("{CLOCK} does not hold the proof's frozenAt")));
    }
    let case = Case::read(&documents, threads).map_err(failed)?;
    drop(documents);
    let matcher = case.matcher();
    feeds::replay(&mut reader, &feed_manifest, &matcher, threads, progress)?;
    let outcome = case.judge(proof.subject, &matcher.finish(), proof.execution.frozen_at);

    let (_, replayed) = Outputs::of(&outcome).map_err(failed)?;
    compare(Code::OutputMismatch, "the replay gives", &replayed, &proof.output_digest)?;
    read_outputs(proof, bundles)?;
    Ok(outcome)
}

/// Checks a bundle's size and digest, before anything decodes it.
pub fn check_bundle(proof: &Proof, bundles: &dyn Bundles, bundle: Bundle) -> Result<(), ReplayError> {
    let signed = proof.bundles.of(bundle);
    let mut source =
        bundles.open(bundle).map_err(|error| missing(bundle, error))?.take(signed.size.saturating_add(1));
    let digest = Digest::of_reader(&mut source).map_err(|error| missing(bundle, error))?;
    if digest != signed.digest || source.limit() != 1 {
        return Err(Code::BundleMismatch.because(format!(
            "{} is not the file of {} bytes with the digest {} that the proof names",
            bundle.file_name(),
            signed.size,
            signed.digest
        )));
    }
    Ok(())
}

/// Those of the output bundle, which must have the signed root.
pub fn findings(proof: &Proof, bundles: &dyn Bundles) -> Result<Vec<crate::engine::Finding>, ReplayError> {
    let read =
        |json: Vec<u8>| serde_json::from_slice(&json).map_err(|error| Code::InvalidBundle.because(error));
    read_outputs(proof, bundles)?.findings.items.into_values().map(read).collect()
}

pub(super) fn open(bundles: &dyn Bundles, bundle: Bundle) -> Result<Reader<'_>, ReplayError> {
    Reader::compressed(bundle.file_name(), bundles.open(bundle).map_err(|error| missing(bundle, error))?)
}

/// Reads all but the feeds' documents, which the feed manifest stands for.
pub(super) fn read_inputs(
    proof: &Proof,
    reader: &mut Reader<'_>,
) -> Result<(Documents, FeedManifest), ReplayError> {
    let (documents, feed_manifest, feeds_digest) = Documents::read(reader)?;
    let found = documents.digest(&feed_manifest, feeds_digest);
    compare(Code::InputMismatch, "the input bundle has", &found, &proof.input_digest)?;
    Ok((documents, feed_manifest))
}

pub(super) fn read_outputs(proof: &Proof, bundles: &dyn Bundles) -> Result<Outputs, ReplayError> {
    Outputs::read(open(bundles, Bundle::Output)?, &proof.output_digest)
}

fn missing(bundle: Bundle, error: std::io::Error) -> ReplayError {
    Code::BundleNotFound.because(format!("cannot read {}: {error}", bundle.file_name()))
}

/// Names a field that differs. The root differs whenever a part does, so it says the least.
fn compare<T: Serialize>(code: Code, lead: &str, found: &T, signed: &T) -> Result<(), ReplayError> {
    let (found, signed) = (json!(found), json!(signed));
    let differing = signed.as_object().into_iter().flatten().filter(|(name, value)| found[name] != **value);
    differing.min_by_key(|(name, _)| *name == "rootDigest").map_or(Ok(()), |(name, value)| {
        Err(code.because(format!("{lead} the {name} {}, and the proof says {value}", found[name])))
    })
}
