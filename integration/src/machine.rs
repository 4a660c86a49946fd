//! A freshly bootstrapped Debian, booted under `systemd-nspawn` with no network but its own loopback.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::process::Signal;

use crate::{Daemon, Run, Scratch, has_root, has_tool, wait_for};

const NAME: &str = "tutorial";

#[derive(Debug)]
pub struct Machine {
    nspawn: Option<Daemon>,
    /// Where systemd may make its own, in each hierarchy that it uses.
    cgroups: Vec<PathBuf>,
    scratch: Scratch,
}

impl Machine {
    pub fn is_available() -> bool {
        has_root() && ["debootstrap", "systemd-nspawn", "nsenter"].into_iter().all(has_tool)
    }

    /// `offered` are packages that apt will be able to install there. Downloads are kept in `cache`.
    pub fn bootstrap(cache: &Path, offered: &[&str]) -> Self {
        let hierarchies = ["", "systemd", "unified"].map(|name| Path::new("/sys/fs/cgroup").join(name));
        let own = format!("execproof-{:x}", fastrand::u32(..));
        let cgroups = hierarchies.iter().filter(|top| top.join("cgroup.procs").exists());
        let cgroups = cgroups.map(|top| top.join(&own)).collect();
        let machine = Self { nspawn: None, cgroups, scratch: Scratch::new() };
        let root = machine.scratch.folder("root");
        std::fs::create_dir_all(cache).unwrap();
        // Its mounts are in a namespace of their own, so that none outlasts a failure.
        let mut bootstrap = Command::new("unshare");
        bootstrap.args(["--mount", "debootstrap", "--variant=minbase", "--include=systemd,procps"]);
        bootstrap.arg(format!("--cache-dir={}", cache.display())).arg("bookworm").arg(&root).succeed();
        let mut download = Command::new("chroot");
        download.arg(&root).args(["apt-get", "install", "-qy", "--download-only"]).args(offered).succeed();
        machine.scratch.write("root/etc/hostname", NAME);
        machine.scratch.write("root/etc/hosts", format!("127.0.0.1 localhost\n127.0.1.1 {NAME}\n"));
        machine.scratch.write("root/etc/apt/apt.conf.d/offline", "Acquire::Retries 0;\n");
        machine.scratch.write("root/etc/resolv.conf", "nameserver 127.0.0.1\n");
        machine
    }

    /// Where a path of the machine is, from outside.
    pub fn path(&self, path: &str) -> PathBuf {
        self.scratch.folder("root").join(path.trim_start_matches('/'))
    }

    /// Boots it, after shutting it down if it runs.
    pub fn boot(&mut self) {
        self.shut_down();
        let script = r#"for cgroup in $CGROUPS; do mkdir -p $cgroup && echo $$ >$cgroup/cgroup.procs; done; exec "$@""#;
        let cgroups = Vec::from_iter(self.cgroups.iter().map(|path| path.to_str().unwrap())).join(" ");
        let mut nspawn = Command::new("sh");
        nspawn.env("CGROUPS", cgroups).args(["-ec", script, "sh", "systemd-nspawn", "--boot", "--directory"]);
        nspawn.arg(self.path("")).arg(format!("--machine=execproof-{:x}", fastrand::u32(..)));
        nspawn.args(["--register=no", "--keep-unit", "--private-network", "--link-journal=no"]);
        nspawn.args(["--capability=CAP_LEASE", "--system-call-filter=bpf perf_event_open"]);
        self.nspawn = Some(Daemon::start(&mut nspawn, &self.scratch.path("console.log")));
        wait_for("systemd", || {
            assert!(self.nspawn.as_mut().unwrap().is_running(), "the machine ended");
            self.init().ok_or_else(String::new)?;
            let state = self.shell("systemctl is-system-running").finish().stdout;
            if ["running\n", "degraded\n"].contains(&state.as_str()) { Ok(()) } else { Err(state) }
        });
    }

    /// A bash in `/root` that stops at the first failure.
    pub fn shell(&self, script: &str) -> Command {
        let mut shell = Command::new("timeout");
        shell.args(["600", "nsenter", "--mount", "--uts", "--ipc", "--net", "--pid", "--target"]);
        shell.arg(self.init().unwrap()).args(["bash", "-ec", &format!("cd; {script}")]);
        shell.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").env("HOME", "/root");
        shell.env("LANG", "C.UTF-8").stdin(Stdio::null());
        shell
    }

    /// The id of its systemd, as this host counts.
    fn init(&self) -> Option<String> {
        let id = self.nspawn.as_ref()?.id();
        let children =
            Command::new("pgrep").args(["--parent", &id.to_string(), "--exact", "systemd"]).finish();
        children.stdout.lines().next().map(str::to_owned)
    }

    fn shut_down(&mut self) {
        if let Some(mut nspawn) = self.nspawn.take() {
            // It passes this on as an order to halt.
            if nspawn.is_running() {
                nspawn.signal(Signal::TERM);
            }
            nspawn.wait();
        }
        for cgroup in &self.cgroups {
            Command::new("find").arg(cgroup).args(["-type", "d", "-delete"]).finish();
        }
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() && self.init().is_some() {
            eprintln!("--- the journal\n{}", self.shell("journalctl --no-pager -n 80").finish().stdout);
        }
        self.shut_down();
    }
}
