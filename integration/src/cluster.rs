//! Two replicas on one PostgreSQL, with haproxy in front if a test wants it.

use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;

use execproof_proto::access::{Context, JoinToken};

use crate::{
    Client, Daemon, ENVIRONMENT, Postgres, Relay, Run, Scratch, execproof, has_tool, own_address, product,
    wait_for,
};

/// Where Debian puts it, which is not in an ordinary user's `PATH`.
const HAPROXY: &str = "/usr/sbin/haproxy";

pub fn has_haproxy() -> bool {
    Path::new(HAPROXY).exists() || has_tool("haproxy")
}

/// Fields drop in order, so each process ends before what it stands on.
#[derive(Debug)]
pub struct Cluster {
    pub haproxy: Option<Daemon>,
    pub replicas: [Replica; 2],
    pub postgres: Postgres,
    /// haproxy's, which both replicas advertise.
    pub address: SocketAddr,
    pub scratch: Scratch,
}

#[derive(Debug)]
pub struct Replica {
    pub process: Option<Daemon>,
    pub address: SocketAddr,
    /// Its only way to the database.
    pub database_link: Relay,
    pub folder: PathBuf,
    command: Command,
    /// Where the present process began to write in the log.
    log_start: usize,
}

impl Cluster {
    /// Starts both replicas at the same moment, on an empty database.
    pub fn without_haproxy() -> Self {
        let (postgres, advertised, scratch) = (Postgres::start(), own_address(), Scratch::new());
        let replicas = ["first", "second"].map(|name| {
            let (address, database_link, folder) =
                (own_address(), Relay::to(postgres.address()), scratch.path(name));
            let mut command = product("execproof-server");
            command.arg("--data-dir").arg(&folder);
            command.args(["--listen", &address.to_string(), "--advertise", &advertised.to_string()]);
            command.args(["--database-url", &postgres.url_at(database_link.address())]);
            Replica { process: None, address, database_link, folder, command, log_start: 0 }
        });
        let mut cluster = Self { haproxy: None, replicas, postgres, address: advertised, scratch };
        cluster.replicas.iter_mut().for_each(Replica::spawn);
        cluster.replicas.iter_mut().for_each(Replica::wait_until_ready);
        cluster
    }

    pub fn start() -> Self {
        let mut cluster = Self::without_haproxy();
        cluster.start_haproxy();
        cluster
    }

    /// Kills it first, if it runs.
    pub fn start_haproxy(&mut self) {
        self.haproxy = None;
        let [first, second] = self.replicas.each_ref().map(|replica| replica.address);
        let settings = format!(
            "defaults
                mode tcp
                timeout connect 5s
                timeout check 10s
                timeout client 90s
                timeout server 90s
                option redispatch
            listen execproof
                bind {}
                balance roundrobin
                option httpchk GET /readyz
                default-server check check-ssl verify required ca-file {} inter 1s downinter 250ms rise 1
                server first {first}
                server second {second}\n",
            self.address,
            self.replicas[0].folder.join("trust-root.pem").display(),
        );
        let mut command = Command::new(if Path::new(HAPROXY).exists() { HAPROXY } else { "haproxy" });
        command.args(["-db", "-n", "1000", "-f"]).arg(self.scratch.write("haproxy.cfg", settings));
        let haproxy = self.haproxy.insert(Daemon::start(&mut command, &self.scratch.path("haproxy.log")));
        wait_for("haproxy", || {
            assert!(haproxy.is_running(), "haproxy ended");
            TcpStream::connect(self.address).map_err(|error| error.to_string())
        });
    }

    /// The operator's access through haproxy.
    pub fn context(&self) -> Context {
        self.replicas[0].admin_context()
    }

    pub fn cli(&self) -> Command {
        cli(&self.context())
    }
}

impl Replica {
    /// Kills it if it runs, and starts it without waiting.
    pub fn spawn(&mut self) {
        self.process = None;
        let log = self.folder.with_extension("log");
        self.log_start = log.metadata().map_or(0, |file| file.len() as usize);
        self.process = Some(Daemon::start(&mut self.command, &log));
    }

    pub fn is_running(&mut self) -> bool {
        self.process.as_mut().is_some_and(Daemon::is_running)
    }

    /// Whether the last process got through its start.
    pub fn has_listened(&self) -> bool {
        self.process.as_ref().is_some_and(|process| process.log()[self.log_start..].contains("listening"))
    }

    pub fn wait_until_ready(&mut self) {
        wait_for("a replica", || {
            assert!(self.is_running(), "the replica ended");
            self.has_listened().then_some(()).ok_or("it does not listen yet")?;
            let (status, body) = Client::connect(&self.context())?.get("/readyz")?;
            if status == 200 { Ok(()) } else { Err(body.to_string()) }
        });
    }

    fn admin_context(&self) -> Context {
        std::fs::read_to_string(self.folder.join("admin.context")).unwrap().parse().unwrap()
    }

    /// The operator's access to this replica alone.
    pub fn context(&self) -> Context {
        let mut context = self.admin_context();
        context.server.address = self.address.to_string();
        context
    }

    pub fn cli(&self) -> Command {
        cli(&self.context())
    }

    pub fn client(&self) -> Client {
        Client::connect(&self.context()).unwrap()
    }

    /// A token that this replica makes, with these further flags. Its agents dial `address`.
    pub fn join_token(&self, address: SocketAddr, flags: &[&str]) -> JoinToken {
        let line = self.cli().args(["token", "create", "--environment", ENVIRONMENT]).args(flags).succeed();
        let mut token: JoinToken = line.parse().unwrap();
        token.server.address = address.to_string();
        token
    }
}

fn cli(context: &Context) -> Command {
    let mut cli = execproof();
    cli.env("EXECPROOF_CONTEXT", context.reveal());
    cli
}
