//! Commands on Linux and macOS: known by their permissions, and stopped by signals.

use std::ffi::{OsStr, OsString};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use execproof_platform::Launcher;
use rustix::process::{Pid, Signal, getpgrp, kill_process};
use tokio::signal::unix::{SignalKind, signal};

use super::LaunchError;

pub(super) const DEFAULT_SEARCH: &str = "/usr/bin:/bin";
pub(super) const NOT_FOUND: &str = "no such command in PATH";

pub(super) fn runnable(path: PathBuf) -> Option<PathBuf> {
    (path.is_file() && rustix::fs::access(&path, rustix::fs::Access::EXEC_OK).is_ok()).then_some(path)
}

/// Runs `program` under the name that the user typed, passing on the signals that are meant for it.
pub(in crate::observe) async fn run(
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
