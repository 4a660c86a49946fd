//! Commands on Windows: known by their extension, and stopped through the console that they share with us.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use execproof_platform::Launcher;
use tokio::signal::windows::{ctrl_break, ctrl_c};

use super::LaunchError;

pub(super) const DEFAULT_SEARCH: &str = r"C:\Windows\System32";
pub(super) const NOT_FOUND: &str = r"no such command in PATH; for one in this folder, put .\ before its name";
/// Those of `PATHEXT` that need no file association, in its usual order.
const EXTENSIONS: [&str; 4] = ["com", "exe", "bat", "cmd"];

/// The program at `path`, whose extension may be left out.
pub(super) fn runnable(path: PathBuf) -> Option<PathBuf> {
    if path.extension().is_some_and(|given| EXTENSIONS.iter().any(|known| given.eq_ignore_ascii_case(known)))
    {
        return path.is_file().then_some(path);
    }
    EXTENSIONS.iter().map(|extension| path.with_added_extension(extension)).find(|path| path.is_file())
}

pub(in crate::observe) async fn run(
    launcher: &Launcher,
    program: &Path,
    name: &OsStr,
    arguments: &[OsString],
) -> anyhow::Result<ExitStatus> {
    // The console sends these to the command too. While we listen, they do not end us before it.
    let _listening = (ctrl_c()?, ctrl_break()?);
    let mut child = launcher
        .launch(Command::new(std::path::absolute(program)?).args(arguments))
        .map_err(|cause| LaunchError { program: name.into(), cause })?;
    Ok(tokio::task::spawn_blocking(move || child.wait()).await??)
}
