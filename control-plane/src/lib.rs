//! The execproof control plane. These items are internal to execproof; the stable interfaces are
//! the command, its data folder, the gRPC services and the REST routes.
//!
//! A call comes in through `listener`, has its credential checked by `access`, and is answered by
//! `grpc`, `rest` or `console` from the `store`. `config`, `intake`, `fleet`, `records`, `graph` and `replay` hold
//! the rules that do not depend on the wire, and `sweeper` does what falls due with no call.
//! `replica` keeps it in step with other servers on the same database. `transparency` publishes to a Rekor log.
//! `retention` deletes what is too old, and `maintenance` has the commands that copy a database.

mod access;
mod address;
mod config;
mod console;
mod data_folder;
mod fairness;
#[cfg(test)]
#[path = "../tests/server/fake_log/mod.rs"]
mod fake_log;
mod fleet;
mod graph;
mod grpc;
mod ids;
mod intake;
mod limits;
mod listener;
mod maintenance;
mod metrics;
mod pki;
mod records;
mod replay;
mod replica;
mod rest;
mod retention;
mod shutdown;
mod store;
mod sweeper;
mod transparency;
mod trust;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Context as _;
use execproof_evidence::{Digest, Timestamp};
use execproof_proto::access::Server;
use sd_notify::NotifyState;

use data_folder::DataFolder;
use ids::TenantId;
pub use maintenance::Maintenance;
use pki::Authority;
use replica::Replica;
use shutdown::Shutdown;
use store::ReplicaId;
use transparency::Publisher;
use trust::Trust;

/// Where a server keeps its data, and where it is reached.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// The folder for the database, admin.context and trust-root.pem; made if it is missing
    #[arg(long, env = "EXECPROOF_DATA_DIR", value_name = "DIR")]
    pub data_dir: PathBuf,
    /// Where to listen; port 0 picks a free one
    #[arg(long, env = "EXECPROOF_LISTEN", value_name = "HOST:PORT", value_parser = address::parse_listen)]
    pub listen: String,
    /// The address to put in join tokens and admin.context [default: the listen address, with this
    /// machine's name in place of a wildcard]
    #[arg(long, env = "EXECPROOF_ADVERTISE", value_name = "HOST:PORT", value_parser = address::parse_advertise)]
    pub advertise: Option<String>,
    /// Keep everything in PostgreSQL, which any number of servers can share [default: SQLite in the data folder]
    #[arg(long, env = "EXECPROOF_DATABASE_URL", value_name = "URL", hide_env_values = true)]
    pub database_url: Option<String>,
    /// Also serve /healthz, /readyz and /metrics there, in plain HTTP and to anyone
    #[arg(long, env = "EXECPROOF_METRICS_LISTEN", value_name = "HOST:PORT", value_parser = address::parse_listen)]
    pub metrics_listen: Option<String>,
    /// Delete attestations once they are this old, such as 90d; at least 36d [default: keep them all]
    #[arg(long, env = "EXECPROOF_RETAIN", value_name = "AGE", value_parser = retention::parse)]
    pub retain: Option<Duration>,
    #[command(flatten)]
    pub blobs: store::BlobOptions,
    #[command(flatten)]
    pub rekor: transparency::RekorOptions,
}

/// Serves until SIGTERM or SIGINT.
pub async fn run(options: Options) -> anyhow::Result<()> {
    let shutdown = Shutdown::on_signals().context("cannot listen for signals")?;
    let bucket = options.blobs.bucket()?;
    let folder = DataFolder::lock(&options.data_dir).await?;
    let mut store = folder.open_store(options.database_url.as_deref()).await?;
    store.keep_blobs_in(bucket).await?;
    let store = Arc::new(store);
    let record = store.authority_or(TenantId::DEFAULT, Authority::generate(now())?, now()).await?;
    let authority = Arc::new(Authority::load(record).context("the CA in the database is damaged")?);
    let publisher = Publisher::new(&options.rekor, store.clone())?;

    let socket = listener::bind(&options.listen).await?;
    let plain_socket = match &options.metrics_listen {
        Some(address) => Some(listener::bind(address).await.context("--metrics-listen")?),
        None => None,
    };
    let bound = socket.local_addr()?;
    let host_name = address::host_name();
    let advertised =
        options.advertise.unwrap_or_else(|| address::advertised(&options.listen, bound, &host_name));
    let names = address::certificate_names(&advertised, bound, &host_name);
    let tls = pki::tls::server_config(authority.clone(), names).context("cannot set up TLS")?;
    let server = Server { address: advertised.clone(), ca_pin: authority.pin() };

    let id = Digest::of(format!("{host_name} {bound} {}", folder.trust_root_file().display()).as_bytes());
    let trust = Trust::load(store.clone(), publisher.clone(), folder.trust_root_file());
    let replica = Replica::join(ReplicaId(format!("{:.16}", id.hex())), store.clone(), trust).await?;
    let in_step = tokio::spawn(replica.clone().run());
    // Last, because scripts take this file as the sign that calls will be answered.
    folder.write_admin_context(&store, &server).await?;
    if let Some(publisher) = &publisher {
        tokio::spawn(publisher.clone().run());
    }
    let throttle = Arc::<access::Throttle>::default();
    let grpc = grpc::Router::new(
        store.clone(),
        throttle.clone(),
        authority.clone(),
        replica.clone(),
        server,
        publisher,
        shutdown.clone(),
    )
    .await?;
    let router = listener::Router {
        console: Arc::new(console::Console::new(store.clone(), throttle.clone(), &authority, grpc.clone())),
        grpc,
        rest: Arc::new(rest::Router::new(store.clone(), throttle, shutdown.clone())),
    };
    if let Some(socket) = plain_socket {
        tracing::info!(address = %socket.local_addr()?, "serving metrics");
        tokio::spawn(router.rest.clone().serve_plain(socket));
    }
    if let Some(age) = options.retain {
        tokio::spawn(retention::run(store.clone(), age));
    }
    tokio::spawn(sweeper::run(store, shutdown.clone()));
    tracing::info!(address = %bound, %advertised, version = %env!("CARGO_PKG_VERSION"), "listening");
    let status = format!("listening on {bound}, as {advertised}");
    if let Err(error) = sd_notify::notify(&[NotifyState::Ready, NotifyState::Status(&status)]) {
        tracing::warn!(%error, "cannot notify systemd");
    }

    listener::serve(socket, tls, router, shutdown).await;
    in_step.abort();
    replica.leave().await;
    tracing::info!("stopped");
    Ok(())
}

fn now() -> Timestamp {
    SystemTime::now().into()
}
