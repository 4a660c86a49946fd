//! Running commands, and waiting for what they do.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// Long enough for an emulated machine. Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `condition` gives a value. Its last error explains a timeout.
#[track_caller]
pub fn wait_for<T>(what: &str, mut condition: impl FnMut() -> Result<T, String>) -> T {
    let started = Instant::now();
    loop {
        match condition() {
            Ok(value) => return value,
            Err(last) => {
                assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}; last saw: {last}")
            }
        }
        std::thread::sleep(
            (started.elapsed() / 4).clamp(Duration::from_millis(10), Duration::from_millis(250)),
        );
    }
}

/// A free port on a loopback address that nothing else uses, so it stays free while its server is down.
pub fn own_address() -> SocketAddr {
    let host = [127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255)];
    TcpListener::bind(SocketAddr::from((host, 0))).unwrap().local_addr().unwrap()
}

/// One of our three commands, from the same build as the running test. It looks for no container runtime.
pub fn product(name: &str) -> Command {
    let own = std::env::current_exe().unwrap();
    let found = own.ancestors().skip(1).take(2).map(|folder| folder.join(name)).find(|path| path.is_file());
    let mut command =
        Command::new(found.unwrap_or_else(|| panic!("{name} is not built; run `cargo build --workspace`")));
    // Whoever runs the tests may have a server, a token and a proxy of their own set.
    let is_theirs =
        |name: &str| name.starts_with("EXECPROOF_") || name.to_ascii_uppercase().ends_with("_PROXY");
    for (name, _) in std::env::vars_os().filter(|(name, _)| is_theirs(&name.to_string_lossy())) {
        command.env_remove(name);
    }
    command.env("EXECPROOF_RUNTIME_SOCKETS", "").stdin(Stdio::null());
    command
}

/// The folder that holds those commands.
pub fn products() -> PathBuf {
    Path::new(execproof().get_program()).parent().unwrap().to_owned()
}

pub fn execproof() -> Command {
    product("execproof")
}

#[derive(Debug)]
pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub trait Run {
    fn finish(&mut self) -> Finished;

    /// The standard output of a command that must succeed.
    fn succeed(&mut self) -> String;

    fn json(&mut self) -> serde_json::Value {
        serde_json::from_str(&self.succeed()).unwrap()
    }
}

impl Run for Command {
    fn finish(&mut self) -> Finished {
        let output = self.output().unwrap_or_else(|error| panic!("cannot run {self:?}: {error}"));
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Finished { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    #[track_caller]
    fn succeed(&mut self) -> String {
        let finished = self.finish();
        assert_eq!(finished.code, Some(0), "{self:?} failed: {}{}", finished.stdout, finished.stderr);
        finished.stdout
    }
}

/// A background process that is killed when this is dropped. A failing test prints its log.
#[derive(Debug)]
pub struct Daemon {
    child: Child,
    log: PathBuf,
}

impl Daemon {
    pub fn start(command: &mut Command, log: &Path) -> Self {
        let file = File::options().create(true).append(true).open(log).unwrap();
        let child =
            command.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap();
        Self { child, log: log.to_owned() }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the process to end", || self.child.try_wait().unwrap().ok_or_else(String::new))
    }

    /// Asks it to stop, and checks that it does so cleanly.
    pub fn stop(mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.wait().code(), Some(0));
    }

    /// How many descriptors it has open.
    pub fn descriptors(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap().count()
    }

    /// How many uprobe links it holds.
    pub fn probes(&self) -> usize {
        self.descriptor_details()
            .filter(|details| {
                ["link_type:\tperf", "link_type:\tuprobe_multi"].iter().any(|kind| details.contains(kind))
            })
            .count()
    }

    /// Whether it has a hook on the system calls of the host.
    pub fn hooks_syscalls(&self) -> bool {
        self.descriptor_details().any(|details| details.contains("tp_name:\tsys_enter"))
    }

    /// How many eBPF links of any kind it holds.
    pub fn links(&self) -> usize {
        self.descriptor_details().filter(|details| details.contains("link_id:")).count()
    }

    /// How many entries its eBPF maps of these names have, by `bpftool`.
    pub fn map_entries(&self, names: &[&str]) -> usize {
        let id = |details: String| {
            Some(details.lines().find_map(|line| line.strip_prefix("map_id:"))?.trim().to_owned())
        };
        let ids: std::collections::BTreeSet<String> = self.descriptor_details().filter_map(id).collect();
        let ask =
            |verb: &str, id: &str| Command::new("bpftool").args(["--json", "map", verb, "id", id]).json();
        let named: Vec<_> =
            ids.iter().filter(|id| names.iter().any(|name| ask("show", id)["name"] == *name)).collect();
        assert_eq!(named.len(), names.len());
        named.iter().map(|id| ask("dump", id).as_array().unwrap().len()).sum()
    }

    fn descriptor_details(&self) -> impl Iterator<Item = String> {
        let entries = std::fs::read_dir(format!("/proc/{}/fdinfo", self.id())).unwrap();
        entries.flatten().filter_map(|entry| std::fs::read_to_string(entry.path()).ok())
    }

    /// The CPU time of all its threads, past ones too, by the scheduler's own clock.
    pub fn cpu_time(&self) -> Duration {
        execproof_platform::cpu_time(self.id()).unwrap()
    }

    /// A line of `/proc/PID/status` that is measured in kB, such as `VmRSS`.
    pub fn kilobytes(&self, field: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap();
        line.trim().trim_end_matches(" kB").parse().unwrap()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- {}\n{}", self.log.display(), self.log());
        }
    }
}

/// A workload that stays up and makes calls on request, as `caller serve` does.
#[derive(Debug)]
pub struct Serving {
    child: Child,
    answers: BufReader<ChildStdout>,
    total: u64,
}

impl Serving {
    /// Returns once the workload is answering.
    pub fn start(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut serving = Self { answers: BufReader::new(child.stdout.take().unwrap()), child, total: 0 };
        serving.call(0);
        serving
    }

    /// Makes the calls, and checks that the workload computed what it should.
    pub fn call(&mut self, count: u64) {
        writeln!(self.child.stdin.as_mut().unwrap(), "{count}").unwrap();
        self.total += count;
        let mut answer = String::new();
        self.answers.read_line(&mut answer).unwrap();
        assert_eq!(answer.trim(), self.total.to_string(), "the workload was harmed");
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Ends it, checks that it ends well, and gives the number of calls that it made.
    pub fn end(mut self) -> u64 {
        drop(self.child.stdin.take());
        assert_eq!(self.child.wait().unwrap().code(), Some(0));
        self.total
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        drop(self.child.stdin.take());
        let _ = self.child.wait();
    }
}
