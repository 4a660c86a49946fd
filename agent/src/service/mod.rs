//! The agent as a Windows service.

mod setup;

use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::Duration;

use anyhow::{Context, anyhow};
use execproof_evidence::text::printable;
use execproof_platform::system::{self, event_log};
use tokio::sync::Notify;
use tracing::Level;
use windows_service::service::{
    ServiceControl, ServiceControlAccept, ServiceExitCode, ServiceState, ServiceStatus, ServiceType,
};
use windows_service::service_control_handler::{self, ServiceControlHandlerResult, ServiceStatusHandle};
use windows_service::service_dispatcher;

pub use self::setup::{ensure, install, uninstall};
use crate::fleet;
use crate::logging::{self, Format};

const NAME: &str = "execproof-agent";
const LOG_FILE: &str = "agent.log";
/// The longest that a start or a stop should take.
const PATIENCE: Duration = Duration::from_secs(60);

/// The service manager calls plain functions, so what they need is here.
static SETTINGS: Mutex<Option<(fleet::Options, Level, Format)>> = Mutex::new(None);
static STATUS: OnceLock<ServiceStatusHandle> = OnceLock::new();
static STOP: Notify = Notify::const_new();

/// Runs the agent for the service manager, which must have started this process.
pub fn run(options: fleet::Options, level: Level, format: Format) -> anyhow::Result<()> {
    *SETTINGS.lock().unwrap_or_else(PoisonError::into_inner) = Some((options, level, format));
    service_dispatcher::start(NAME, service_main).map_err(plain).context(
        "only the service manager can use `--service run`; to set the service up, use `--service install`",
    )
}

extern "system" fn service_main(_: u32, _: *mut *mut u16) {
    let settings = SETTINGS.lock().unwrap_or_else(PoisonError::into_inner).take();
    let Some((options, level, format)) = settings else { return };
    let outcome = std::panic::catch_unwind(|| system::with_large_stack(|| serve(options, level, format)));
    match outcome.unwrap_or_else(|_| Err(anyhow!("the agent panicked"))) {
        Ok(()) => {
            tracing::info!("stopped");
            report(ServiceState::Stopped, ServiceExitCode::NO_ERROR);
        }
        Err(error) => {
            let text = printable(&format!("{error:#}")).into_owned();
            tracing::error!("{text}");
            // The failure may be that there is no folder for a log. There is nowhere else to tell of this one's.
            let _ = event_log::report_error(NAME, &text);
            report(ServiceState::Stopped, ServiceExitCode::ServiceSpecific(1));
        }
    }
}

fn serve(options: fleet::Options, level: Level, format: Format) -> anyhow::Result<()> {
    let status = service_control_handler::register(NAME, control).map_err(plain);
    let status = status.context("cannot reach the service manager")?;
    STATUS.get_or_init(|| status);
    report(ServiceState::StartPending, ServiceExitCode::NO_ERROR);
    system::create_private_folder(&options.data_dir)?;
    logging::start_in_file(level, format, &options.data_dir.join(LOG_FILE));
    std::panic::set_hook(Box::new(|panic| tracing::error!("{}", printable(&panic.to_string()))));
    fleet::run_until(options, STOP.notified(), || report(ServiceState::Running, ServiceExitCode::NO_ERROR))
}

/// It captures nothing, because `windows-service` frees a handler at the first stop while calls may still come.
fn control(control: ServiceControl) -> ServiceControlHandlerResult {
    match control {
        ServiceControl::Stop | ServiceControl::Preshutdown => {
            report(ServiceState::StopPending, ServiceExitCode::NO_ERROR);
            STOP.notify_one();
            ServiceControlHandlerResult::NoError
        }
        ServiceControl::Interrogate => ServiceControlHandlerResult::NoError,
        _ => ServiceControlHandlerResult::NotImplemented,
    }
}

fn report(state: ServiceState, exit_code: ServiceExitCode) {
    let is_pending = matches!(state, ServiceState::StartPending | ServiceState::StopPending);
    let status = ServiceStatus {
        service_type: ServiceType::OWN_PROCESS,
        current_state: state,
        // Preshutdown comes while the network is still up, so the last windows can be delivered.
        controls_accepted: match state {
            ServiceState::Running => ServiceControlAccept::STOP | ServiceControlAccept::PRESHUTDOWN,
            _ => ServiceControlAccept::empty(),
        },
        exit_code,
        checkpoint: is_pending.into(),
        wait_hint: if is_pending { PATIENCE } else { Duration::ZERO },
        process_id: None,
    };
    if let Some(Err(error)) = STATUS.get().map(|handle| handle.set_service_status(status)) {
        tracing::warn!(error = %plain(error), "cannot report to the service manager");
    }
}

/// Leaves out the library's "IO error in winapi call".
fn plain(error: windows_service::Error) -> std::io::Error {
    match error {
        windows_service::Error::Winapi(error) => error,
        other => std::io::Error::other(other),
    }
}
