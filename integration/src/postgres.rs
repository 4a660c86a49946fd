//! A real PostgreSQL of a test's own, on loopback, as durable as it is by default.

use std::fs::Permissions;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use execproof_evidence::Digest;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustix::process::{Signal, geteuid};

use crate::{Daemon, Run, Scratch, own_address, skip, wait_for};

/// The user, and the database that it owns.
const NAME: &str = "execproof";
const PASSWORD: &str = "only-for-tests";
/// That password, hashed in one round. The usual 4,096 make each connection of a debug build slow.
const VERIFIER: &str = "SCRAM-SHA-256$1:ZXhlY3Byb29mLXRlc3RzIQ==$\
    moXZJ2ieZ/efrLDEhlkB89sgnaAl0YWZjTGlsRB3FRo=:rF4NdOha1zJBwC3ZVHMQzvVph8Bs+tH6qFu2ZX2Fvqo=";
/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;
/// Fields of `/proc/PID/stat`, as proc(5) numbers them.
const PARENT: usize = 4;
const CHILDREN_TICKS: [usize; 2] = [16, 17];

/// The folder of Debian's newest server, or else of the one in `PATH`.
static PROGRAMS: LazyLock<Option<PathBuf>> = LazyLock::new(|| {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let mut versions: Vec<u32> =
        versions.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    versions.sort_unstable();
    let debian =
        versions.iter().rev().map(|version| PathBuf::from(format!("/usr/lib/postgresql/{version}/bin")));
    let search = std::env::var_os("PATH").unwrap_or_default();
    debian
        .chain(std::env::split_paths(&search))
        .find(|folder| ["initdb", "postgres", "psql"].iter().all(|name| folder.join(name).is_file()))
});

/// An empty cluster, kept beside the running program, since a copy takes a tenth of the time of `initdb`.
static TEMPLATE: LazyLock<PathBuf> = LazyLock::new(|| {
    let version = program("postgres").arg("--version").succeed();
    let recipe = format!("{version} {} {}", geteuid().as_raw(), include_str!("postgres.rs"));
    let name = format!("postgres-{:.16}", Digest::of(recipe.as_bytes()).hex());
    let template = std::env::current_exe().unwrap().with_file_name(name);
    if !template.exists() {
        let scratch = Scratch::new();
        let staged = tempfile::tempdir_in(template.parent().unwrap()).unwrap();
        Command::new("cp").arg("-a").arg(make_cluster(&scratch)).arg(staged.path().join("data")).succeed();
        // Another process may have been quicker.
        let renamed = std::fs::rename(staged.path().join("data"), &template);
        assert!(template.exists(), "cannot make {}: {renamed:?}", template.display());
    }
    template
});

/// Whether `EXECPROOF_TEST_STORE` asks for the server's tests to run on PostgreSQL instead of SQLite.
pub fn is_chosen() -> bool {
    match std::env::var("EXECPROOF_TEST_STORE").as_deref() {
        Ok("postgres") => true,
        Ok("sqlite") | Err(_) => false,
        Ok(other) => panic!("EXECPROOF_TEST_STORE is {other}; it must be sqlite or postgres"),
    }
}

pub fn has_postgres() -> bool {
    PROGRAMS.is_some() || skip("PostgreSQL")
}

/// The server ends, and its folder goes, when this is dropped.
#[derive(Debug)]
pub struct Postgres {
    server: Option<Daemon>,
    address: SocketAddr,
    settings: Vec<String>,
    tls: bool,
    scratch: Scratch,
}

impl Postgres {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// Each setting is `name=value`.
    pub fn start_with(settings: &[&str]) -> Self {
        Self::launch(settings, false)
    }

    /// A server that refuses plain connections. Its certificate names its IP address and nothing else.
    pub fn start_tls() -> Self {
        Self::launch(&["ssl=on"], true)
    }

    fn launch(settings: &[&str], tls: bool) -> Self {
        let settings = settings.iter().map(|&setting| setting.to_owned()).collect();
        let mut postgres =
            Self { server: None, address: own_address(), settings, tls, scratch: Scratch::new() };
        let scratch = &postgres.scratch;
        Command::new("cp").arg("-a").arg(&*TEMPLATE).arg(scratch.path("data")).succeed();
        let kind = if tls { "hostssl" } else { "host" };
        scratch.write("data/pg_hba.conf", format!("{kind} all {NAME} 127.0.0.0/8 scram-sha-256\n"));
        if tls {
            postgres.certify();
        }
        give_away(&scratch.folder(""));
        postgres.start_again();
        postgres
    }

    fn certify(&self) {
        let mut ca = CertificateParams::default();
        ca.distinguished_name.push(DnType::CommonName, "Test database CA");
        ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let ca = CertifiedIssuer::self_signed(ca, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let leaf =
            CertificateParams::new([self.address.ip().to_string()]).unwrap().signed_by(&key, &ca).unwrap();
        std::fs::write(self.ca_file(), ca.pem()).unwrap();
        give_away(&self.scratch.write("data/server.crt", leaf.pem()));
        let key_file = self.scratch.write("data/server.key", key.serialize_pem());
        std::fs::set_permissions(&key_file, Permissions::from_mode(0o600)).unwrap();
        give_away(&key_file);
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn ca_file(&self) -> PathBuf {
        assert!(self.tls, "this server was started without TLS");
        self.scratch.path("ca.pem")
    }

    /// Its user owns the database, and is no superuser.
    pub fn url(&self) -> String {
        self.url_at(self.address)
    }

    /// The URL by way of a relay. With TLS, that must listen on the server's own IP address.
    pub fn url_at(&self, address: impl std::fmt::Display) -> String {
        let mode = if self.tls {
            format!("verify-full&sslrootcert={}", self.ca_file().display())
        } else {
            "disable".to_owned()
        };
        format!("postgres://{NAME}:{PASSWORD}@{address}/{NAME}?sslmode={mode}")
    }

    /// `psql`, logged in as the user of [`Self::url`].
    pub fn psql_command(&self) -> Command {
        let mut psql = program("psql");
        psql.args(["--no-psqlrc", "--quiet", "--no-align", "--tuples-only", "--set=ON_ERROR_STOP=1"]);
        psql.arg("--dbname").arg(self.url());
        psql
    }

    /// The rows, one a line with `|` between columns, and no newline after the last.
    #[track_caller]
    pub fn psql(&self, sql: &str) -> String {
        self.psql_command().args(["--command", sql]).succeed().trim_end_matches('\n').to_owned()
    }

    /// The first is the parent of the others.
    fn processes(&self) -> Vec<u32> {
        let id = self.server.as_ref().expect("PostgreSQL is not running").id();
        let all = std::fs::read_dir("/proc").unwrap().flatten();
        let all = all.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        [id].into_iter().chain(all.filter(|&other| stat(other, PARENT) == Some(id.into()))).collect()
    }

    /// The CPU time of all its processes since it last started, past ones too.
    pub fn cpu_time(&self) -> Duration {
        let processes = self.processes();
        let ticks: u64 = CHILDREN_TICKS.iter().filter_map(|&field| stat(processes[0], field)).sum();
        let past = Duration::from_secs_f64(ticks as f64 / rustix::param::clock_ticks_per_second() as f64);
        past + processes.into_iter().filter_map(|id| execproof_platform::cpu_time(id).ok()).sum::<Duration>()
    }

    /// The memory of all its processes, with each shared page counted once.
    pub fn pss_kilobytes(&self) -> u64 {
        let pss = |id| -> Option<u64> {
            let totals = std::fs::read_to_string(format!("/proc/{id}/smaps_rollup")).ok()?;
            totals.lines().find_map(|line| line.strip_prefix("Pss:"))?.split_whitespace().next()?.parse().ok()
        };
        self.processes().into_iter().filter_map(pss).sum()
    }

    /// Ends every process at once, with no checkpoint. What was only in its memory is lost.
    pub fn crash(&mut self) {
        self.end(Signal::QUIT);
    }

    /// Rolls back what is open, and shuts down cleanly.
    pub fn stop(&mut self) {
        self.end(Signal::INT);
    }

    fn end(&mut self, signal: Signal) {
        if let Some(mut server) = self.server.take()
            && server.is_running()
        {
            server.signal(signal);
            server.wait();
        }
    }

    /// Returns once it has recovered and takes connections, at the same address.
    pub fn start_again(&mut self) {
        assert!(self.server.is_none(), "PostgreSQL is running already");
        let mut command = unprivileged("postgres");
        command.arg("-D").arg(self.scratch.path("data"));
        command.args([
            "-h",
            &self.address.ip().to_string(),
            "-p",
            &self.address.port().to_string(),
            "-k",
            "",
        ]);
        command.args(self.settings.iter().flat_map(|setting| ["-c", setting]));
        let server = self.server.insert(Daemon::start(&mut command, &self.scratch.path("postgres.log")));
        // This is what `pg_ctl --wait` reads.
        wait_for("PostgreSQL", || {
            assert!(server.is_running(), "PostgreSQL ended");
            let state = std::fs::read_to_string(self.scratch.path("data/postmaster.pid")).unwrap_or_default();
            let ours = state.lines().next() == Some(&server.id().to_string());
            if ours && state.lines().any(|line| line.trim() == "ready") { Ok(()) } else { Err(state) }
        });
    }
}

impl Drop for Postgres {
    /// `SIGKILL` would leave its children and its shared memory behind.
    fn drop(&mut self) {
        self.crash();
    }
}

fn stat(process: u32, field: usize) -> Option<u64> {
    let line = std::fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
    line.rsplit_once(')')?.1.split_whitespace().nth(field - 3)?.parse().ok()
}

fn make_cluster(scratch: &Scratch) -> PathBuf {
    let data = scratch.path("data");
    give_away(&scratch.folder(""));
    // Databases in the field seldom sort by bytes, as SQLite does, so this one does not either.
    let options = "--no-sync --auth=reject --username=postgres --encoding=UTF8 --locale=C \
                   --locale-provider=icu --icu-locale=en-US";
    unprivileged("initdb").args(options.split_whitespace()).arg(&data).succeed();
    let script = scratch.write(
        "setup.sql",
        format!(
            "CREATE ROLE {NAME} LOGIN PASSWORD '{VERIFIER}'\n\
             ALTER DATABASE postgres RENAME TO {NAME}\n\
             ALTER DATABASE {NAME} OWNER TO {NAME}\n"
        ),
    );
    let mut setup = unprivileged("postgres");
    setup.args(["--single", "-F", "-c", "exit_on_error=on", "-D"]).arg(&data).arg("template1");
    setup.stdin(std::fs::File::open(script).unwrap()).succeed();
    data
}

/// It sees none of the `PG…` variables of whoever runs the tests.
fn program(name: &str) -> Command {
    let mut command = Command::new(PROGRAMS.as_ref().expect("PostgreSQL is not installed").join(name));
    command.env_clear().current_dir("/");
    command
}

fn unprivileged(name: &str) -> Command {
    let mut command = program(name);
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}

fn give_away(path: &Path) {
    if geteuid().is_root() {
        std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}
