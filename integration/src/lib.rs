//! What the end-to-end tests and the benchmarks stand on: real servers, agents and workloads, each
//! in a folder of its own. Only programs that were built or copied there are ever probed.
//!
//! A helper that cannot do its job panics, since that is how a test fails.

#![allow(clippy::unwrap_used)]

mod authority;
mod browser;
mod client;
mod cluster;
mod enrolled;
mod evidence;
mod fleet;
pub mod hosts;
mod hsm;
mod images;
mod machine;
mod manual;
mod needs;
mod nginx;
pub mod postgres;
mod process;
mod recording;
mod relay;
mod runtimes;
mod scratch;
mod scripted_agent;
mod swarm;
mod wine;

pub use authority::{Certificate, CertificateRequest};
pub use browser::{Browser, has_browser};
pub use client::Client;
pub use cluster::{Cluster, Replica, has_haproxy};
pub use enrolled::Enrolled;
pub use evidence::{Attestations, read_executions, read_folder, read_watch_reports, verify_beacon};
pub use fleet::{ENVIRONMENT, Fleet, beacon, capture_config, config, with_wrong_secret};
pub use hsm::SoftHsm;
pub use images::{Image, copy_with_libraries};
pub use machine::Machine;
pub use manual::Page;
pub use needs::{has_root, has_tool, skip};
pub use nginx::{nginx_config, start_nginx};
pub use postgres::{Postgres, has_postgres};
pub use process::{Daemon, Finished, Run, Serving, execproof, own_address, product, products, wait_for};
pub use recording::Recording;
pub use relay::Relay;
pub use runtimes::{Containerd, Podman, Runtime};
pub use scratch::Scratch;
pub use scripted_agent::ScriptedAgent;
pub use swarm::Swarm;
pub use wine::{Wine, has_wine};
