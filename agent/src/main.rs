//! `execproof-agent`: watches the functions that its server names, and signs what it sees.

#[cfg(windows)]
mod service_flag;

use std::ffi::OsString;
use std::io::Write as _;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory as _, Parser};
use execproof_agent::{fleet, logging};
use execproof_evidence::text::printable;
use execproof_platform::system;

const EXAMPLE: &str = if cfg!(windows) {
    "Example:\n  execproof-agent --service install --join (Get-Content token)"
} else {
    "Example:\n  execproof-agent --data-dir /var/lib/execproof-agent --join \"$(cat token)\""
};

/// Watches the functions that its server names, and signs what it sees.
#[derive(Parser)]
#[command(version, after_help = EXAMPLE)]
struct Arguments {
    /// Where the agent keeps its keys, its config and undelivered evidence
    #[arg(long, value_name = "DIR", env = "EXECPROOF_DATA_DIR")]
    #[cfg_attr(not(target_os = "linux"), arg(default_value_os_t = system::default_data_folder()))]
    data_dir: PathBuf,
    /// A token from `execproof token create`; needed on the first start only [default: wait for one in
    /// the file `join-token` of the data folder]
    #[arg(long, value_name = "TOKEN", env = "EXECPROOF_JOIN_TOKEN", hide_env_values = true)]
    join: Option<String>,
    /// Where the host's / is, for an agent that runs in a container
    #[arg(long, value_name = "DIR", env = "EXECPROOF_HOST_ROOT", default_value = "/")]
    host_root: PathBuf,
    /// Container runtimes' sockets, joined by ':', or empty for none [default: the usual places]
    #[arg(long, value_name = "PATHS", env = "EXECPROOF_RUNTIME_SOCKETS")]
    runtime_sockets: Option<OsString>,
    /// The PKCS#11 URI of the seal key, for environments whose profile is eidas-qsealc
    #[arg(long, value_name = "URI", env = "EXECPROOF_SEAL_KEY", hide_env_values = true)]
    seal_key: Option<String>,
    /// The most undelivered evidence to keep, such as 512KiB or 2GiB; beyond it the oldest is dropped
    #[arg(long, value_name = "SIZE", env = "EXECPROOF_MAX_SPOOL_SIZE", default_value = "256MiB", value_parser = size)]
    max_spool_size: u64,
    /// Serves Prometheus metrics at /metrics, in plain HTTP with no credential [default: off]
    #[arg(long, value_name = "HOST:PORT", env = "EXECPROOF_METRICS_LISTEN")]
    metrics_listen: Option<String>,
    /// error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", env = "EXECPROOF_LOG_LEVEL", default_value = "info")]
    log_level: tracing::Level,
    #[arg(long, value_name = "FORMAT", env = "EXECPROOF_LOG_FORMAT", default_value = "text")]
    log_format: logging::Format,
    /// Manages the Windows service, in place of running in this console
    #[cfg(windows)]
    #[arg(long, value_name = "ACTION")]
    service: Option<service_flag::Action>,
}

fn size(text: &str) -> Result<u64, &'static str> {
    let in_unit =
        |(unit, shift): (&str, u32)| text.strip_suffix(unit)?.parse::<u64>().ok()?.checked_mul(1 << shift);
    let bytes = [("KiB", 10), ("MiB", 20), ("GiB", 30)].into_iter().find_map(in_unit);
    bytes
        .filter(|bytes| (16 << 10..=64 << 30).contains(bytes))
        .ok_or("give a whole number of KiB, MiB or GiB, from 16KiB to 64GiB")
}

fn main() -> ExitCode {
    #[cfg(target_os = "linux")]
    execproof_platform::keep_heap_small();
    if let Some(status) = execproof_manuals::write_if_asked(Arguments::command) {
        return status;
    }
    match system::with_large_stack(run) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "execproof-agent: {}", printable(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

fn run() -> anyhow::Result<()> {
    let Arguments {
        data_dir,
        join,
        host_root,
        runtime_sockets,
        seal_key,
        max_spool_size,
        metrics_listen,
        log_level,
        log_format,
        #[cfg(windows)]
        service,
    } = Arguments::parse();
    let runtime_sockets = runtime_sockets
        .map(|paths| std::env::split_paths(&paths).filter(|path| !path.as_os_str().is_empty()).collect());
    let options = fleet::Options {
        data_dir,
        // An installer or a template passes the setting on whether or not it has a value.
        join: join.filter(|token| !token.is_empty()),
        host_root,
        runtime_sockets,
        seal_key,
        max_spool_bytes: max_spool_size,
        metrics_listen,
    };
    #[cfg(windows)]
    if let Some(action) = service {
        return service_flag::act(action, options, log_level, log_format);
    }
    logging::start(log_level, log_format);
    fleet::run(options)
}
