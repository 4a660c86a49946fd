//! The pipeline around one command, with a folder in place of a server.

mod command;
pub(crate) mod folder;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::sync::Arc;

use actix::Supervisor;
use anyhow::{Context, bail};
use execproof_evidence::EnvironmentId;
use execproof_evidence::beacon::BeaconAttestation;
use execproof_evidence::beacon::batch::Settings;
use execproof_evidence::beacon::function::Function;
use execproof_evidence::execution::ExecutionEvidence;
use execproof_evidence::keys::PrivateKey;
use execproof_platform::{Audience, Beacon, Mode, Placement, Plan, Selector, State, Tracer};

pub use self::command::LaunchError;
use self::folder::{Collect, FolderActor};
use crate::pipeline::{Alarm, Author, Keys, Limits, Pipeline};
use crate::store::Store;

#[derive(Debug)]
pub struct Options {
    pub program: OsString,
    pub arguments: Vec<OsString>,
    /// The file that holds the functions, if that is not the program.
    pub binary: Option<PathBuf>,
    pub functions: Vec<Function>,
    /// Whether to take a trace for execution evidence too.
    pub trace: bool,
    pub mode: Mode,
    pub placement: Placement,
    pub environment: EnvironmentId,
    pub key: PrivateKey,
    pub out: PathBuf,
}

#[derive(Debug)]
pub struct Outcome {
    pub status: ExitStatus,
    pub written: Written,
}

/// What was signed and written.
#[derive(Debug, Default)]
pub struct Written {
    pub beacons: Vec<BeaconAttestation>,
    pub executions: Vec<ExecutionEvidence>,
    pub watch_reports: usize,
}

/// Runs the command to its end. It is not started unless every function can be watched.
pub fn run(options: Options) -> anyhow::Result<Outcome> {
    actix::System::new().block_on(observe(options))
}

async fn observe(options: Options) -> anyhow::Result<Outcome> {
    let program = command::locate(&options.program)?;
    let binary = options.binary.as_ref().unwrap_or(&program);
    std::fs::metadata(binary).with_context(|| format!("cannot read {}", binary.display()))?;
    let selector = Selector::File(std::path::absolute(binary)?);
    let tracing_options = execproof_platform::Options {
        audience: Audience::Launched,
        host_root: "/".into(),
        runtime_sockets: Some(Vec::new()),
        placement: options.placement,
    };
    let tracer = Tracer::start(&tracing_options)?;
    let launcher = tracer.launcher();

    let store = Store::temporary();
    let (alarm, mut failures) = Alarm::new();
    let folder = FolderActor::new(options.out.clone(), store.clone(), alarm.clone());
    let folder = Supervisor::start(|_| folder);
    let key = Arc::new(options.key);
    let author = Author {
        name: "observe".to_owned(),
        environment: options.environment,
        keys: Keys::Given(key.clone()),
    };
    let pipeline =
        Pipeline::start(tracer, tracing_options, store, author, folder.clone().recipient(), alarm).await?;

    let beacon = |function| Beacon { selector: selector.clone(), function, source: None, mode: options.mode };
    let beacons = options.functions.into_iter().map(beacon).collect();
    // Of the command and the named file, each that runs as a program gets a trace.
    let captured = if options.trace {
        vec![selector, Selector::File(std::path::absolute(&program)?)]
    } else {
        Vec::new()
    };
    pipeline
        .apply(
            Plan { version: 1, beacons, captured, ..Plan::default() },
            Settings::default(),
            Limits::default(),
        )
        .await?;
    tokio::select! {
        attached = all_attached(&pipeline, options.binary.is_some()) => attached?,
        Some(failure) = failures.recv() => return Err(failure),
    }
    folder::prepare(&options.out, key.public_key())?;

    // Whatever befalls the evidence, the command runs to its end.
    let status = command::run(&launcher, &program, &options.program, &options.arguments).await?;
    if let Ok(failure) = failures.try_recv() {
        return Err(
            failure.context(format!("the command ended with {status}, but its evidence is incomplete"))
        );
    }
    pipeline.finish().await?;
    Ok(Outcome { status, written: folder.send(Collect).await?? })
}

async fn all_attached(pipeline: &Pipeline, binary_was_named: bool) -> anyhow::Result<()> {
    let status = pipeline.status().wait_for(Option::is_some).await.context("the tracer has stopped")?.clone();
    if let Some(failure) = status.as_ref().and_then(|status| status.capture_failure.as_ref()) {
        bail!("{failure}");
    }
    let unattached =
        status.into_iter().flat_map(|status| status.beacons).filter(|beacon| beacon.state != State::Attached);
    let mut reasons: Vec<String> = unattached.map(|beacon| beacon.reason).collect();
    reasons.dedup();
    let elsewhere = |reason: &String| {
        !reason.ends_with('?') && (reason.contains("no function") || reason.contains("not a program"))
    };
    match reasons.as_slice() {
        [] => Ok(()),
        _ if !binary_was_named && reasons.iter().any(elsewhere) => {
            bail!(
                "{}; if the function is in a library or an interpreter, name that file with --binary",
                reasons.join("; ")
            )
        }
        _ => bail!("{}", reasons.join("; ")),
    }
}
