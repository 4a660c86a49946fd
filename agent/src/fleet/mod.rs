//! The agent as a member of a fleet: enrolled, configured by its server, and delivering to it.

mod call;
mod cloning;
mod config;
mod delivery;
mod enrollment;
mod identity;
mod inbox;
mod manager;
mod rejected;
mod signals;
mod status;
pub(crate) mod token_file;
mod uplink;

use std::path::PathBuf;
use std::time::Duration;

use actix::Supervisor;
use anyhow::Context;
use execproof_platform::{Audience, Placement, Tracer, system};
use execproof_proto::access::JoinToken;

#[cfg(windows)]
pub(crate) use self::enrollment::is_enrolled;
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
    actix::System::new().block_on(async { serve(options, signals::stop_requested()?, manager::ready).await })
}

/// The same for a service manager. `ready` is called once the agent has all that it needs of its own host.
#[cfg(windows)]
pub(crate) fn run_until(
    options: Options,
    stop: impl Future<Output = ()>,
    ready: impl FnOnce(),
) -> anyhow::Result<()> {
    actix::System::new().block_on(serve(options, stop, ready))
}

async fn serve(options: Options, stop: impl Future<Output = ()>, ready: impl FnOnce()) -> anyhow::Result<()> {
    let mut stop = std::pin::pin!(stop);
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
    system::create_private_folder(&options.data_dir)?;
    let store = Store::open(&options.data_dir, options.max_spool_bytes)
        .with_context(|| format!("cannot use {}", options.data_dir.display()))?;
    let metrics_listener = match &options.metrics_listen {
        Some(address) => Some(metrics::bind(address).await?),
        None => None,
    };
    let is_enrolled = Record::read(&options.data_dir)?.is_some();
    ready();
    let identity = tokio::select! {
        identity = enrollment::establish(&options.data_dir, token) => identity?,
        () = &mut stop => return Ok(()),
    };
    token_file::remove(&options.data_dir);
    let environment = identity.record().environment;
    tracing::info!(agent = identity.id(), %environment, server = identity.server().address, "started");
    manager::status(&format!("enrolled in {environment} at {}", identity.server().address));
    if is_enrolled && store.was_copied() {
        identity.note_copy("its data folder was copied while the agent ran");
    }

    let (alarm, mut failures) = Alarm::new();
    let saved = config::load(&options.data_dir);
    let profile = saved.as_ref().map_or("", |config| &config.signing_profile);
    let keys = CertifiedKeys::new(identity.certifier()?, options.seal_key, profile);
    let signing = keys.status();
    let author = Author {
        name: identity.id(),
        environment: environment.clone(),
        keys: Keys::Certified(Box::new(keys)),
    };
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
    actix::spawn(inbox::attend(options.data_dir.join(inbox::FOLDER), environment, pipeline.clone()));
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
