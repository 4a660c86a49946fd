//! Installing and removing the service.

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail, ensure};
use execproof_evidence::files::{self, Access};
use execproof_platform::system::{self, event_log};
use execproof_proto::access::JoinToken;
use windows_service::service::{
    Service, ServiceAccess, ServiceAction, ServiceActionType, ServiceErrorControl, ServiceFailureActions,
    ServiceFailureResetPeriod, ServiceInfo, ServiceStartType, ServiceState, ServiceType,
};
use windows_service::service_manager::{ServiceManager, ServiceManagerAccess};

use super::{LOG_FILE, NAME, PATIENCE, plain};
use crate::fleet::{self, token_file};
use crate::logging;

/// A server that is out of reach for longer is no reason to fail: the service goes on trying.
const ENROLMENT_PATIENCE: Duration = Duration::from_secs(15);
const ERROR_SERVICE_DATABASE_LOCKED: i32 = 1055;
const ERROR_SERVICE_DOES_NOT_EXIST: i32 = 1060;

/// Sets this program up as a service that runs with `arguments`, starts it, and says how that went.
/// If it does not start, no service is left behind.
pub fn install(options: &fleet::Options, arguments: Vec<OsString>) -> anyhow::Result<String> {
    ensure!(
        !options.seal_key.as_ref().is_some_and(|uri| uri.to_ascii_lowercase().contains("pin-value")),
        "every user can read a service's command line; give the seal key's PIN with pin-source"
    );
    let manager = manager(ServiceManagerAccess::CREATE_SERVICE)?;
    ensure!(
        open(&manager)?.is_none(),
        "the service is already installed; to change it, first use `--service uninstall`, which keeps its data"
    );
    let (folder, token) = prepare(options)?;

    let description = ServiceInfo {
        name: NAME.into(),
        display_name: "execproof agent".into(),
        service_type: ServiceType::OWN_PROCESS,
        start_type: ServiceStartType::AutoStart,
        error_control: ServiceErrorControl::Normal,
        executable_path: std::env::current_exe()?,
        launch_arguments: arguments,
        dependencies: Vec::new(),
        // LocalSystem.
        account_name: None,
        account_password: None,
    };
    let service = manager.create_service(&description, ServiceAccess::ALL_ACCESS).map_err(plain);
    let service = service.context("cannot create the service")?;
    if let Err(error) = start(&service, &folder, token) {
        // The first error is the one that explains.
        let _ = remove(&service);
        token_file::remove(&folder);
        return Err(error);
    }
    // Only now, so that a first start that fails is not tried again.
    let caveat = restart_after_failures(&service)
        .err()
        .map(|error| format!(" It may not restart after a failure: {error}."));
    Ok(standing(&folder)? + &caveat.unwrap_or_default())
}

/// Restarts the service as it is set up, or installs it if there is none.
pub fn ensure(options: &fleet::Options, arguments: Vec<OsString>) -> anyhow::Result<String> {
    let Some(service) = open(&manager(ServiceManagerAccess::CONNECT)?)? else {
        return install(options, arguments);
    };
    let (folder, token) = prepare(options)?;
    stop(&service)?;
    start(&service, &folder, token)?;
    standing(&folder)
}

fn prepare(options: &fleet::Options) -> anyhow::Result<(PathBuf, Option<JoinToken>)> {
    let folder = std::path::absolute(&options.data_dir)?;
    let token = options.join.as_deref().map(str::parse).transpose().context("cannot use the join token")?;
    system::create_private_folder(&folder)?;
    // The service would only warn of a token that is for another server.
    fleet::is_enrolled(&folder, token.as_ref())?;
    Ok((folder, token))
}

fn standing(folder: &Path) -> anyhow::Result<String> {
    let file = token_file::path(folder);
    let waiting = if fleet::is_enrolled(folder, None)? {
        String::new()
    } else if file.exists() && !token_file::refusal_path(folder).exists() {
        ", and is still trying to reach its server".to_owned()
    } else {
        format!(", and waits for a join token in {}", file.display())
    };
    Ok(format!("The service {NAME} is running{waiting}. Its log is {}.", folder.join(LOG_FILE).display()))
}

/// Stops the service, which signs its open windows, and removes it.
pub fn uninstall() -> anyhow::Result<String> {
    let Some(service) = open(&manager(ServiceManagerAccess::CONNECT)?)? else {
        return Ok(format!("The service {NAME} is not installed."));
    };
    remove(&service)?;
    Ok(format!("Removed the service {NAME}. Its data folder is kept."))
}

fn start(service: &Service, folder: &Path, token: Option<JoinToken>) -> anyhow::Result<()> {
    let refusal = token_file::refusal_path(folder);
    if let Some(token) = &token {
        token_file::remove(folder);
        files::replace(&token_file::path(folder), token.reveal().as_bytes(), Access::Owner)?;
    }
    event_log::register(NAME).context("cannot register with the event log")?;
    service
        .set_description("Watches the functions that its server names, and signs what it sees.")
        .map_err(plain)?;
    service.set_preshutdown_timeout(PATIENCE).map_err(plain)?;

    let log = folder.join(LOG_FILE);
    let earlier_line = logging::last_line(&log);
    ask_to_start(service).context("cannot start the service")?;
    let started = wait(service, PATIENCE, |state| state != ServiceState::StartPending)?;
    ensure!(
        started != ServiceState::StartPending,
        "the service did not start in time; see {}",
        log.display()
    );
    let is_settled =
        |state| state != ServiceState::Running || !token_file::path(folder).exists() || refusal.exists();
    if wait(service, ENROLMENT_PATIENCE, is_settled)? != ServiceState::Running {
        let line = logging::last_line(&log).filter(|line| Some(line) != earlier_line.as_ref());
        bail!(
            "the service ended at once: {}",
            line.as_deref().unwrap_or("the Application event log says why")
        );
    }
    if let (Some(_), Ok(reason)) = (token, std::fs::read_to_string(refusal)) {
        bail!("{}", reason.trim_end());
    }
    Ok(())
}

/// The last action repeats.
fn restart_after_failures(service: &Service) -> io::Result<()> {
    let restart = |seconds| ServiceAction {
        action_type: ServiceActionType::Restart,
        delay: Duration::from_secs(seconds),
    };
    let recovery = ServiceFailureActions {
        reset_period: ServiceFailureResetPeriod::After(Duration::from_secs(3600)),
        reboot_msg: None,
        command: None,
        actions: Some(vec![restart(5), restart(60)]),
    };
    let recovers = service
        .update_failure_actions(recovery)
        .and_then(|()| service.set_failure_actions_on_non_crash_failures(true));
    recovers.map_err(plain)
}

/// The service manager starts one service at a time, and may refuse others meanwhile.
fn ask_to_start(service: &Service) -> io::Result<()> {
    let began = Instant::now();
    loop {
        match service.start::<&OsStr>(&[]).map_err(plain) {
            Err(error)
                if error.raw_os_error() == Some(ERROR_SERVICE_DATABASE_LOCKED)
                    && began.elapsed() < PATIENCE =>
            {
                std::thread::sleep(Duration::from_secs(1));
            }
            outcome => return outcome,
        }
    }
}

fn stop(service: &Service) -> anyhow::Result<()> {
    // A service that is starting takes no orders.
    if wait(service, PATIENCE, |state| state != ServiceState::StartPending)? == ServiceState::Running {
        service.stop().map_err(plain).context("cannot stop the service")?;
    }
    let state = wait(service, PATIENCE, |state| state == ServiceState::Stopped)?;
    ensure!(state == ServiceState::Stopped, "the service has not stopped after {} s", PATIENCE.as_secs());
    Ok(())
}

fn remove(service: &Service) -> anyhow::Result<()> {
    stop(service)?;
    service.delete().map_err(plain).context("cannot remove the service")?;
    // A source that stays registered does no harm.
    let _ = event_log::unregister(NAME);
    Ok(())
}

/// The first state that `is_awaited`, or the last that was seen.
fn wait(
    service: &Service,
    patience: Duration,
    is_awaited: impl Fn(ServiceState) -> bool,
) -> anyhow::Result<ServiceState> {
    let began = Instant::now();
    loop {
        let state =
            service.query_status().map_err(plain).context("cannot ask how the service is")?.current_state;
        if is_awaited(state) || began.elapsed() > patience {
            return Ok(state);
        }
        std::thread::sleep(Duration::from_millis(100));
    }
}

fn manager(access: ServiceManagerAccess) -> anyhow::Result<ServiceManager> {
    ServiceManager::local_computer(None::<&str>, access | ServiceManagerAccess::CONNECT)
        .map_err(|error| refused(plain(error)))
}

fn open(manager: &ServiceManager) -> anyhow::Result<Option<Service>> {
    match manager.open_service(NAME, ServiceAccess::ALL_ACCESS).map_err(plain) {
        Err(error) if error.raw_os_error() == Some(ERROR_SERVICE_DOES_NOT_EXIST) => Ok(None),
        opened => opened.map(Some).map_err(refused),
    }
}

fn refused(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::PermissionDenied => {
            anyhow!("only an administrator can manage services; use an elevated prompt")
        }
        _ => anyhow!("cannot reach the service manager: {error}"),
    }
}
