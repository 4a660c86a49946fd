//! Finding and running the observed command as a shell would.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use execproof_platform::Launcher;
use rustix::process::{Pid, Signal, getpgrp, kill_process};
use tokio::signal::unix::{SignalKind, signal};

/// The command could not be started.
#[derive(Debug, thiserror::Error)]
#[error("cannot run {}: {cause}", program.display())]
pub struct LaunchError {
    program: PathBuf,
    cause: io::Error,
}

impl LaunchError {
    pub fn is_not_found(&self) -> bool {
        self.cause.kind() == io::ErrorKind::NotFound
    }
}

/// The file that `name` runs, looked up in `PATH` unless it holds a slash.
pub(super) fn locate(name: &OsStr) -> Result<PathBuf, LaunchError> {
    let failed = |cause| LaunchError { program: name.into(), cause };
    if name.as_encoded_bytes().contains(&b'/') {
        return std::fs::metadata(name).map(|_| name.into()).map_err(failed);
    }
    let runnable =
        |path: &PathBuf| path.is_file() && rustix::fs::access(path, rustix::fs::Access::EXEC_OK).is_ok();
    let search = std::env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
    let found =
        std::env::split_paths(&search).map(|folder| Path::new(".").join(folder).join(name)).find(runnable);
    found.ok_or_else(|| failed(io::Error::new(io::ErrorKind::NotFound, "no such command in PATH")))
}

/// Runs `program` under the name that the user typed, passing on the signals that are meant for it.
pub(super) async fn run(
    launcher: &Launcher,
    program: &Path,
    name: &OsStr,
    arguments: &[OsString],
) -> anyhow::Result<ExitStatus> {
    let mut child = launcher
        .launch(Command::new(program).arg0(name).args(arguments))
        .map_err(|cause| LaunchError { program: name.into(), cause })?;
    // Handlers come after the start, so that the command inherits what we inherited, as under `nohup`.
    let mut ended = signal(SignalKind::child())?;
    let (mut terminate, mut hangup) = (signal(SignalKind::terminate())?, signal(SignalKind::hangup())?);
    let (mut interrupt, mut quit) = (signal(SignalKind::interrupt())?, signal(SignalKind::quit())?);
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        let forward = tokio::select! {
            _ = ended.recv() => None,
            _ = terminate.recv() => Some(Signal::TERM),
            _ = hangup.recv() => Some(Signal::HUP),
            _ = interrupt.recv() => Some(Signal::INT).filter(|_| !in_foreground()),
            _ = quit.recv() => Some(Signal::QUIT).filter(|_| !in_foreground()),
        };
        if let Some(signal) = forward {
            // The child has not been waited for, so its id is still its own. It may refuse the signal.
            let _ = kill_process(Pid::from_child(&child), signal);
        }
    }
}

/// A terminal sends Ctrl-C to its whole foreground group, so the command already has it.
fn in_foreground() -> bool {
    std::fs::File::open("/dev/tty")
        .is_ok_and(|terminal| rustix::termios::tcgetpgrp(&terminal) == Ok(getpgrp()))
}
