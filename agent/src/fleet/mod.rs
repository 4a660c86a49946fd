//! The agent as a member of a fleet: enrolled, configured by its server, and delivering to it.

mod call;
mod cloning;
mod config;
mod delivery;
mod enrollment;
mod identity;
mod rejected;
mod status;
mod uplink;

use std::path::PathBuf;
use std::time::Duration;

use actix::Supervisor;
use anyhow::Context;
use execproof_evidence::files::{self, Access};
use execproof_platform::{Audience, Placement, Tracer};
use execproof_proto::access::JoinToken;
use tokio::signal::unix::{SignalKind, signal};

use self::identity::Record;
use self::uplink::{Begin, Drain, UplinkActor};
use crate::metrics::{self, Standing};
use crate::pipeline::{Alarm, Author, CertifiedKeys, Keys, Pipeline};
use crate::store::Store;

/// How long a shutdown waits for the server. What is not delivered by then stays in the spool.
const DRAIN_PATIENCE: Duration = Duration::from_secs(5);

pub struct Options {
    pub data_dir: PathBuf,
    pub join: Option<String>,
    pub host_root: PathBuf,
    pub runtime_sockets: Option<Vec<PathBuf>>,
    /// A PKCS#11 URI.
    pub seal_key: Option<String>,
    pub max_spool_bytes: u64,
    pub metrics_listen: Option<String>,
}

impl std::fmt::Debug for Options {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Options").field("data_dir", &self.data_dir).finish_non_exhaustive()
    }
}

/// Runs the agent until it is told to stop, or can no longer trace or sign.
pub fn run(options: Options) -> anyhow::Result<()> {
    actix::System::new().block_on(serve(options))
}

async fn serve(options: Options) -> anyhow::Result<()> {
    let mut stop = std::pin::pin!(stop_requested()?);
    // With a handler, a limit on the size of files fails a write as a full disk does, and does not end the agent.
    let _ = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
    let token: Option<JoinToken> =
        options.join.as_deref().map(str::parse).transpose().context("cannot use the join token")?;
    anyhow::ensure!(
        options.host_root.is_dir(),
        "the host root {} is not a folder",
        options.host_root.display()
    );
    // Before enrolling, so that a host that cannot trace does not use up a token.
    let tracing_options = execproof_platform::Options {
        audience: Audience::Host,
        host_root: options.host_root,
        runtime_sockets: options.runtime_sockets,
        placement: Placement::Cheapest,
    };
    let tracer = Tracer::start(&tracing_options)?;
    files::create_folder(&options.data_dir, Access::Owner)?;
    let store = Store::open(&options.data_dir, options.max_spool_bytes)
        .with_context(|| format!("cannot use {}", options.data_dir.display()))?;
    let metrics_listener = match &options.metrics_listen {
        Some(address) => Some(metrics::bind(address).await?),
        None => None,
    };
    let is_enrolled = Record::read(&options.data_dir)?.is_some();
    let identity = tokio::select! {
        identity = enrollment::establish(&options.data_dir, token) => identity?,
        () = &mut stop => return Ok(()),
    };
    let environment = identity.record().environment;
    tracing::info!(agent = identity.id(), %environment, server = identity.server().address, "started");
    if is_enrolled && store.was_copied() {
        identity.note_copy("its data folder was copied while the agent ran");
    }

    let (alarm, mut failures) = Alarm::new();
    let saved = config::load(&options.data_dir);
    let profile = saved.as_ref().map_or("", |config| &config.signing_profile);
    let keys = CertifiedKeys::new(identity.certifier()?, options.seal_key, profile);
    let signing = keys.status();
    let author = Author { name: identity.id(), environment, keys: Keys::Certified(Box::new(keys)) };
    let uplink = UplinkActor::new(identity, signing, store.clone(), alarm.clone());
    let uplink = Supervisor::start(|_| uplink);
    let pipeline =
        Pipeline::start(tracer, tracing_options, store.clone(), author, uplink.clone().recipient(), alarm)
            .await?;
    if let Some(listener) = metrics_listener {
        let standing = Standing {
            health: store.watch_health(),
            status: pipeline.status(),
            spool_limit: options.max_spool_bytes,
        };
        actix::spawn(metrics::serve(listener, standing));
    }
    if let Some(saved) = &saved {
        config::apply(saved, true, &pipeline).await?;
    }
    uplink.send(Begin { pipeline: pipeline.clone(), config: saved }).await?;

    tokio::select! {
        Some(failure) = failures.recv() => return Err(failure),
        () = stop => tracing::info!("stopping"),
    }
    pipeline.finish().await?;
    let _ = tokio::time::timeout(DRAIN_PATIENCE, uplink.send(Drain)).await;
    store.close();
    if store.health().backlog > 0 {
        tracing::warn!(
            attestations = store.health().backlog,
            "keeping undelivered evidence for the next start"
        );
    }
    Ok(())
}

/// Listens from the moment of the call, so that an early signal is not fatal.
fn stop_requested() -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
