//! A Wine of one test's own, with the Windows build of the agent and the CLI on its drive C.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use crate::{Daemon, Run, Scratch, has_tool, skip, wait_for};

const BUILD: &str = "EXECPROOF_WINDOWS_BUILD";
const COMPILER: &str = "x86_64-w64-mingw32-gcc";

pub fn has_wine() -> bool {
    (std::env::var_os(BUILD).is_some()
        || skip(&format!("{BUILD}, the folder that `scripts/cross windows` builds into")))
        && ["wine", "wineserver", COMPILER].into_iter().all(has_tool)
}

/// Dropping it ends every program in it.
#[derive(Debug)]
pub struct Wine {
    server: Option<Daemon>,
    scratch: Scratch,
}

impl Wine {
    /// The folder that holds the Windows programs.
    pub fn build() -> PathBuf {
        std::env::var_os(BUILD).unwrap().into()
    }

    pub fn start() -> Self {
        let wine = Self::without_products();
        for name in ["execproof.exe", "execproof-agent.exe"] {
            wine.scratch
                .copy(Self::build().join(name), &format!("prefix/drive_c/Program Files/execproof/{name}"));
        }
        wine
    }

    pub fn without_products() -> Self {
        let mut wine = Self { server: None, scratch: Scratch::new() };
        // Now and then a first boot fails, and leaves a prefix that is of no use.
        wait_for("Wine to boot", || if wine.boot() { Ok(()) } else { Err("the boot failed".to_owned()) });
        let (library, source) = (
            wine.drive_c("windows/system32/bcryptprimitives.dll"),
            Scratch::source("programs/process_prng.c"),
        );
        if !library.exists() {
            Command::new(COMPILER).args(["-shared", "-o"]).arg(library).arg(source).arg("-lbcrypt").succeed();
        }
        wine
    }

    /// Where a path on drive C is.
    pub fn drive_c(&self, path: &str) -> PathBuf {
        self.scratch.folder("prefix/drive_c").join(path)
    }

    /// One of Wine's own programs, such as `sc`. It starts in `C:\`.
    pub fn program(&self, name: &str) -> Command {
        let mut command = self.tool("wine");
        command.current_dir(self.drive_c("")).arg(name);
        command
    }

    pub fn product(&self, name: &str) -> Command {
        self.program(&format!(r"C:\Program Files\execproof\{name}.exe"))
    }

    fn boot(&mut self) -> bool {
        self.shut_down();
        std::fs::remove_dir_all(self.scratch.folder("prefix")).unwrap();
        // Left to itself the server ends, and its services with it, whenever no other program runs.
        let (mut server, log) = (self.tool("wineserver"), self.scratch.path("wine.log"));
        self.server = Some(Daemon::start(server.args(["--foreground", "--persistent"]), &log));
        let is_listening = || self.tool("wineserver").arg("--kill=0").finish().code == Some(0);
        wait_for("Wine's server", || is_listening().then_some(()).ok_or_else(String::new));
        // The first program boots Wine, and `wineboot` would start a second service manager beside that.
        // What the boot starts lives on, and would hold a pipe open.
        Daemon::start(self.tool("wine").args(["cmd", "/c", "exit"]), &log).wait().success()
            && self
                .program("sc")
                .args(["query", "eventlog"])
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .status()
                .unwrap()
                .success()
    }

    fn shut_down(&mut self) {
        if let Some(mut server) = self.server.take() {
            self.tool("wineserver").arg("--kill").finish();
            server.wait();
        }
    }

    fn tool(&self, name: &str) -> Command {
        let mut command = Command::new(name);
        command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path))).stdin(Stdio::null());
        command.env("WINEPREFIX", self.scratch.folder("prefix")).env("HOME", self.scratch.folder("home"));
        // Without these, a new prefix would download Mono and Gecko, and add to the user's menus.
        command.env("WINEDLLOVERRIDES", "mscoree,mshtml,winemenubuilder.exe=").env("WINEDEBUG", "-all");
        command
    }
}

impl Drop for Wine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = std::fs::read_to_string(self.drive_c("ProgramData/execproof-agent/agent.log"));
            eprintln!("--- the service's log\n{}", log.unwrap_or_default());
        }
        self.shut_down();
    }
}
