//! `execproof trace import`: signed evidence from a recorded Windows trace.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use execproof_agent::import::{Imported, Rules};
use execproof_evidence::ArtifactId;
use execproof_evidence::beacon::function::{AddressRange, Function};
use execproof_evidence::text::quoted;
use execproof_platform::etw::{IMAGE_LOAD, Recording};
use execproof_platform::{Beacon, Mode, Plan, Selector, State};
use serde_json::json;

use crate::signing::Signing;
use crate::terminal::{Output, StatusLine, Table, counted, note, short_digest};

/// Sign what a recorded Windows trace shows, marked as imported
#[derive(Debug, clap::Args)]
#[command(
    after_help = "With no function named, it signs that each program was loaded. Each with enough CPU samples gets execution evidence.

Example:
  execproof trace import run.etl --binary shop.exe --symbol checkout --out proof"
)]
pub struct Arguments {
    /// A recording from wpr, xperf, PerfView or logman
    #[arg(value_name = "FILE.etl")]
    file: PathBuf,
    /// A copy of a program or library in the recording, to hash and to find functions in; may be repeated
    #[arg(long, value_name = "FILE")]
    binary: Vec<PathBuf>,
    /// The file name of one that you have no copy of; may be repeated [default: every program]
    #[arg(long, value_name = "NAME")]
    program: Vec<String>,
    /// A function, or etw:PROVIDER/EVENT for an event that the program writes; may be repeated
    #[arg(long, visible_alias = "function", value_name = "NAME", value_parser = Function::symbol)]
    symbol: Vec<Function>,
    /// The functions that start in this range of addresses; may be repeated
    #[arg(long, value_name = "RANGE")]
    address_range: Vec<AddressRange>,
    #[command(flatten)]
    signing: Signing,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, out: &mut Output) -> anyhow::Result<ExitCode> {
    let key = arguments.signing.key()?;
    let mut functions: BTreeSet<Function> = arguments.symbol.iter().cloned().collect();
    functions.extend(arguments.address_range.iter().copied().map(Function::Range));
    if functions.is_empty() {
        functions.insert(Function::symbol(IMAGE_LOAD)?);
    }
    let mut names = BTreeSet::from_iter(arguments.program.iter().cloned());
    for copy in &arguments.binary {
        copy.metadata().with_context(|| format!("cannot read {}", copy.display()))?;
        names.extend(copy.file_name().map(|name| name.to_string_lossy().into_owned()));
    }

    let place = || arguments.file.display().to_string();
    let progress = StatusLine::new(&format!("Reading {}", place()));
    let recording =
        Recording::read(&arguments.file, &plan(&[String::new()].into(), &functions)).with_context(place)?;
    let plan = plan(&if names.is_empty() { recording.programs() } else { names.clone() }, &functions);
    ensure!(
        !plan.captured.is_empty(),
        "{}: it shows no program; record the kernel's process and image events too",
        place()
    );
    let imported =
        Rules::new(plan.clone(), arguments.binary.clone()).apply(&recording, &arguments.signing.environment);
    let imported = imported.with_context(place)?;
    check(&plan, &imported, arguments)?;
    imported.write(key, &arguments.signing.out)?;
    drop(progress);
    report(&recording, &imported, arguments, out)?;
    Ok(ExitCode::SUCCESS)
}

fn plan(names: &BTreeSet<String>, functions: &BTreeSet<Function>) -> Plan {
    let captured = Vec::from_iter(names.iter().map(|name| Selector::File(name.into())));
    let beacons = functions.iter().flat_map(|function| {
        let beacon = |selector: &Selector| Beacon {
            selector: selector.clone(),
            function: function.clone(),
            source: None,
            mode: Mode::Exact,
        };
        captured.iter().map(beacon)
    });
    Plan { version: 1, beacons: beacons.collect(), captured, ..Plan::default() }
}

/// Nothing is signed unless every file and function that was named could be looked for.
fn check(plan: &Plan, imported: &Imported, arguments: &Arguments) -> anyhow::Result<()> {
    let statuses = || plan.beacons.iter().zip(&imported.status.beacons);
    let are_named = !arguments.binary.is_empty() || !arguments.program.is_empty();
    if let Some((beacon, _)) = statuses().find(|(_, status)| are_named && status.state == State::Waiting) {
        bail!("no process in the recording loaded a file called {}", quoted(&beacon.selector.to_string()));
    }
    for name in arguments.binary.iter().filter_map(|copy| copy.file_name()) {
        let ending = format!("\\{}", name.to_string_lossy().to_lowercase());
        let is_used =
            imported.files.values().any(|file| file.is_hashed && file.path.to_lowercase().ends_with(&ending));
        ensure!(
            is_used,
            "{} is not the build that was recorded, or is no Windows program or library",
            name.display()
        );
    }
    for (beacon, status) in statuses().filter(|(_, status)| status.state == State::Failed) {
        if !statuses()
            .any(|(other, status)| other.function == beacon.function && status.state == State::Attached)
        {
            let advice =
                if arguments.binary.is_empty() { "; name a copy of its file with --binary" } else { "" };
            bail!("cannot look for {}: {}{advice}", quoted(&beacon.function.to_string()), status.reason);
        }
    }
    Ok(())
}

fn report(
    recording: &Recording,
    imported: &Imported,
    arguments: &Arguments,
    out: &mut Output,
) -> anyhow::Result<()> {
    let Imported { beacons, traces, files, .. } = imported;
    let sums = |artifact: ArtifactId| {
        let hits = beacons
            .iter()
            .filter(|beacon| beacon.artifact_id == artifact)
            .map(|beacon| beacon.observation.hit_count);
        let samples = traces
            .iter()
            .filter(|(trace, _)| trace.artifact_id == artifact)
            .map(|(trace, _)| trace.hit_count());
        (hits.sum::<u64>(), samples.sum::<u64>())
    };
    let mut files = Vec::from_iter(files.iter().map(|(&artifact, file)| (artifact, file, sums(artifact))));
    files.sort_by_key(|(_, file, _)| file.path.to_lowercase());
    let (totals, attestations) = (recording.totals, (beacons.len() + traces.len()) as u64);
    if arguments.json {
        let artifacts = files.iter().map(|(artifact, file, (hits, samples))| {
            json!({"artifact": artifact, "path": file.path, "file_hashed": file.is_hashed, "hits": hits, "samples": samples})
        });
        let mut all = serde_json::to_value(totals)?;
        (all["recording_digest"], all["attestations"], all["artifacts"]) =
            (json!(recording.digest), json!(attestations), artifacts.collect());
        return out.json(&all);
    }
    let mut table = Table::new(["ARTIFACT", "ID FROM", "HITS", "SAMPLES", "PATH"]);
    for (artifact, file, (hits, samples)) in files {
        let origin = if file.is_hashed { "file" } else { "recording" }.to_owned();
        table.row([
            short_digest(&artifact.to_string()),
            origin,
            hits.to_string(),
            samples.to_string(),
            file.path.clone(),
        ]);
    }
    table.print(out)?;
    note(format!(
        "execproof: read {} in {}, with {}; {} lost",
        counted(totals.events, "event"),
        counted(totals.buffers, "buffer"),
        counted(totals.samples, "CPU sample"),
        totals.lost_events
    ));
    note(format!(
        "execproof: wrote {} to {}, marked as imported",
        counted(attestations, "attestation"),
        arguments.signing.out.display()
    ));
    Ok(())
}
