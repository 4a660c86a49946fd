//! `execproof gate`: whether an artifact's evidence meets a policy.

mod fetch;
mod show;

use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Context as _;
use clap::builder::NonEmptyStringValueParser;
use execproof_evidence::trust::TrustRoot;
use execproof_evidence::{ArtifactId, EnvironmentId, Timestamp, files};
use execproof_policy::gate::{self, Answer, Question, Report};
use execproof_policy::matching::Matches;
use execproof_policy::replay::{Dossier, verify_evidence};
use execproof_policy::rules::GateRules;
use execproof_policy::runtime::Witness;
use execproof_proto::DigestPrefix;

use self::fetch::{Query, Unreachable};
use crate::evaluate::sources;
use crate::replay::threads;
use crate::terminal::{self, Output, StatusLine};
use crate::verify::MAX_TRUST_ROOT_BYTES;
use crate::{EXIT_ERROR, EXIT_FAILED, config, server, time};

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// Pass only if an artifact has run in an environment as the policy asks
#[derive(Debug, clap::Args)]
#[command(
    group = clap::ArgGroup::new("anchor").args(["trust", "evidence_keys"]),
    after_help = "\
With no policy, one observed beacon or trace from the last 24 hours is enough.
Exits 0 if every rule holds, 1 if one does not, and 2 if it could not judge.

Example:
  execproof gate --artifact sha256:9f86d081884c --environment staging \\
      --policy policy.yaml --wait"
)]
pub struct Arguments {
    /// One file or image: a digest or its first 8 digits, or an image's tag, index or config digest
    #[arg(long, visible_alias = "image", value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    artifact: String,
    /// Where it must have run
    #[arg(long, value_name = "NAME")]
    environment: EnvironmentId,
    /// The policy, in YAML
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Ask again until the gate passes
    #[arg(long)]
    wait: bool,
    /// How long to wait
    #[arg(long, value_name = "DURATION", default_value = "10m", requires = "wait", value_parser = time::parse_duration)]
    timeout: Duration,
    /// Verify the evidence with this trust-root.pem [default: the one that the server sends]
    #[arg(long, value_name = "ROOT.pem")]
    trust: Option<PathBuf>,
    /// In place of a server, a folder from `execproof observe` or `execproof evidence export`; may be repeated
    #[arg(long, value_name = "DIR", requires = "anchor")]
    evidence: Vec<PathBuf>,
    /// Verify that folder with this public key, or folder of them; may be repeated
    #[arg(long = "evidence-key", value_name = "PUBLIC.pem", requires = "evidence")]
    evidence_keys: Vec<PathBuf>,
    /// Judge the findings of this SBOM too, as `execproof evaluate` does; may be repeated
    #[arg(long = "sbom", value_name = "FILE", num_args = 1.., requires = "feeds")]
    sboms: Vec<PathBuf>,
    /// Advisories in OSV or NVD 2.0 form: files, folders or zips
    #[arg(long = "feed", value_name = "PATH", num_args = 1.., requires = "sboms")]
    feeds: Vec<PathBuf>,
    /// An OpenVEX document; may be repeated
    #[arg(long, value_name = "FILE", num_args = 1.., requires = "sboms")]
    vex: Vec<PathBuf>,
    /// An exception, as `execproof evidence add` takes it; may be repeated
    #[arg(long = "exception", value_name = "FILE", num_args = 1.., requires = "sboms")]
    exceptions: Vec<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The evidence as it stands at one moment.
#[derive(Debug, Default)]
struct Found {
    /// `None` if the server knows nothing by that name.
    artifact: Option<ArtifactId>,
    evidence: Vec<Witness>,
    /// The id or file of each attestation that does not count, and why.
    rejected: Vec<(String, String)>,
}

struct Gate<'a> {
    arguments: &'a Arguments,
    dossier: Dossier,
    /// Only with an SBOM.
    matches: Option<Matches>,
}

pub fn run(arguments: &Arguments, context: Option<&OsStr>, out: &mut Output) -> anyhow::Result<ExitCode> {
    let gate = Gate::read(arguments)?;
    if !arguments.evidence.is_empty() {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        return runtime.block_on(gate.ask(async |_| read_folders(arguments), out));
    }
    let read_root = |path: &PathBuf| {
        let pem = files::read(path, MAX_TRUST_ROOT_BYTES)?;
        TrustRoot::from_pem(&pem).map(|_| pem).with_context(|| format!("cannot use {}", path.display()))
    };
    let trust_root = arguments.trust.as_ref().map(read_root).transpose()?;
    let max_age = gate.matches.is_none().then(|| longest_age(&gate.dossier.policy().gate));
    server::with(context, async |server| {
        let look = async |now: Timestamp| {
            let (artifact, environment) = (arguments.artifact.as_str(), &arguments.environment);
            let (since, trust_root) = (max_age.map(|age| now.minus(age)), trust_root.as_deref());
            fetch::fetch(server, &Query { artifact, environment, since, trust_root }).await
        };
        gate.ask(look, out).await
    })
}

impl<'a> Gate<'a> {
    fn read(arguments: &'a Arguments) -> anyhow::Result<Self> {
        let files = sources::Arguments {
            sboms: arguments.sboms.clone(),
            vex: arguments.vex.clone(),
            policy: arguments.policy.clone(),
            exceptions: arguments.exceptions.clone(),
            ..sources::Arguments::default()
        };
        let dossier = Dossier::read(files.read()?.0)?;
        dossier.warnings().iter().for_each(|warning| terminal::note(format!("warning: {warning}")));
        if arguments.sboms.is_empty() && dossier.policy().about_findings {
            terminal::note(
                "The policy's Findings, Vex and Exceptions are not applied, since there is no --sbom.",
            );
        }
        let find = || config::suggest::feeds::find(dossier.sboms(), &arguments.feeds);
        let matches = (!arguments.sboms.is_empty()).then(find).transpose()?;
        Ok(Self { arguments, dossier, matches })
    }

    async fn ask(
        &self,
        look: impl AsyncFn(Timestamp) -> anyhow::Result<Found>,
        out: &mut Output,
    ) -> anyhow::Result<ExitCode> {
        let deadline =
            Instant::now() + if self.arguments.wait { self.arguments.timeout } else { Duration::ZERO };
        let (mut pause, mut told) = (FIRST_PAUSE, String::new());
        loop {
            let found = look(time::now()).await;
            let left = deadline.saturating_duration_since(Instant::now());
            let obstacle = match found {
                Ok(found) => {
                    let now = time::now();
                    let (report, warnings) = self.judge(&found, now);
                    if left.is_zero() || !report.may_yet_pass() {
                        warnings.iter().for_each(|warning| terminal::note(format!("warning: {warning}")));
                        return self.conclude(&found, &report, now, out);
                    }
                    show::obstacle(&report)
                }
                Err(error) if error.is::<Unreachable>() && !left.is_zero() => Unreachable.to_string(),
                Err(error) => return Err(error),
            };
            if obstacle != told {
                terminal::note(format!("Waiting, for up to {}: {obstacle}.", time::rough(left)));
                told = obstacle;
            }
            tokio::time::sleep(pause.min(left)).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    fn judge(&self, found: &Found, now: Timestamp) -> (Report, Vec<String>) {
        let evaluation = (self.matches.as_ref().zip(found.artifact))
            .map(|(matches, artifact)| self.dossier.evaluate(artifact, matches, &found.evidence, now));
        let report = gate::judge(&Question {
            artifact: found.artifact,
            environment: &self.arguments.environment,
            rules: &self.dossier.policy().gate,
            now,
            evidence: &found.evidence,
            evaluation: evaluation.as_ref(),
        });
        (report, evaluation.map(|outcome| outcome.warnings).unwrap_or_default())
    }

    fn conclude(
        &self,
        found: &Found,
        report: &Report,
        now: Timestamp,
        out: &mut Output,
    ) -> anyhow::Result<ExitCode> {
        if self.arguments.json {
            out.json(&show::to_json(self.arguments, found, report, now))?;
        } else {
            show::print(self.arguments, found, report, out)?;
        }
        Ok(match report.answer {
            Answer::Pass => ExitCode::SUCCESS,
            Answer::Fail => ExitCode::from(EXIT_FAILED),
            Answer::Error => ExitCode::from(EXIT_ERROR),
        })
    }
}

fn read_folders(arguments: &Arguments) -> anyhow::Result<Found> {
    let wanted: DigestPrefix = (arguments.artifact.parse().ok()).context(
        "with --evidence, --artifact must be a digest or its first 8 digits; only a server knows tags",
    )?;
    let files = sources::Arguments {
        evidence: arguments.evidence.clone(),
        trust: arguments.trust.clone(),
        evidence_keys: arguments.evidence_keys.clone(),
        ..sources::Arguments::default()
    };
    let _progress = StatusLine::new("Verifying the evidence");
    let (evidence, rejected) = verify_evidence(files.read()?.0, threads())?;
    let artifact = match wanted.whole() {
        Some(digest) => ArtifactId(digest),
        None => crate::digest::pick(wanted, evidence.iter().map(|witness| witness.attestation.artifact()))?.with_context(|| {
            format!("no evidence that verifies is about an artifact that begins with {wanted}; give the whole digest")
        })?,
    };
    Ok(Found { artifact: Some(artifact), evidence, rejected })
}

fn longest_age(rules: &GateRules) -> Duration {
    let sections =
        [rules.beacon.as_ref().map(|one| &one.accept), rules.execution.as_ref().map(|one| &one.accept)];
    sections.into_iter().flatten().map(|accept| accept.max_age).fold(rules.accept.max_age, Duration::max)
}
