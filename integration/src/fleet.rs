//! A real server and a real agent on loopback, driven through the real CLI.

use std::ffi::OsString;
use std::fmt::Display;
use std::net::TcpStream;
use std::process::Command;

use execproof_evidence::execution::{ExecutionEvidence, Trace};
use execproof_proto::access::Context;
use serde_json::Value;

use crate::{Attestations, Daemon, Run, Scratch, own_address, product, read_executions, wait_for};

pub const ENVIRONMENT: &str = "staging";

/// One entry of `Functions`, in exact mode.
pub fn beacon(pattern: impl Display, symbol: &str) -> String {
    format!("{{ArtifactPattern: \"{pattern}\", SymbolName: \"{symbol}\", Mode: exact}}")
}

/// A config with these `Signals.Beacon` settings, in flow style, and these functions. It takes no traces.
pub fn config(settings: &str, functions: &[String]) -> String {
    format!(
        "Signals:\n  Beacon: {{{settings}, Functions: [\n    {}]}}\n  ExecutionEvidence: {{Enabled: false}}\n",
        functions.join(",\n    ")
    )
}

/// A config that takes traces of what `pattern` matches, with these further settings in flow style.
pub fn capture_config(pattern: impl Display, settings: &str) -> String {
    format!("Signals:\n  ExecutionEvidence: {{Artifacts: [\"{pattern}\"], {settings}}}\n")
}

/// A join token that its server never made.
pub fn with_wrong_secret(token: &str) -> String {
    format!("{}/{}", token.rsplit_once('/').unwrap().0, "0".repeat(64))
}

/// Fields drop in order, so the processes end before their folder goes.
#[derive(Debug)]
pub struct Fleet {
    pub agent: Option<Daemon>,
    pub server: Option<Daemon>,
    /// For `EXECPROOF_RUNTIME_SOCKETS`.
    pub runtime_sockets: OsString,
    pub server_flags: Vec<String>,
    /// For the server, the agent and the CLI.
    pub variables: Vec<(&'static str, String)>,
    pub address: String,
    pub scratch: Scratch,
}

impl Fleet {
    /// A server with one connected agent.
    pub fn start() -> Self {
        let mut fleet = Self::without_agent();
        fleet.start_agent();
        fleet
    }

    pub fn without_agent() -> Self {
        Self::with_server_flags(&[])
    }

    /// A server with no agent.
    pub fn with_server_flags(flags: &[&str]) -> Self {
        let mut fleet = Self {
            agent: None,
            server: None,
            runtime_sockets: OsString::new(),
            server_flags: flags.iter().map(|&flag| flag.to_owned()).collect(),
            variables: Vec::new(),
            address: own_address().to_string(),
            scratch: Scratch::new(),
        };
        fleet.start_server();
        fleet
    }

    /// Starts the server without waiting for it.
    pub fn spawn_server(&mut self) {
        self.server = None;
        let mut server = self.command("execproof-server");
        server
            .arg("--data-dir")
            .arg(self.scratch.path("server"))
            .args(["--listen", &self.address])
            .args(&self.server_flags);
        self.server = Some(Daemon::start(&mut server, &self.scratch.path("server.log")));
    }

    pub fn start_server(&mut self) {
        self.spawn_server();
        wait_for("the server", || {
            TcpStream::connect(&self.address).map_err(|error| error.to_string())?;
            let listed = self.cli().args(["agent", "list"]).finish();
            if listed.code == Some(0) { Ok(()) } else { Err(listed.stderr) }
        });
    }

    pub fn token(&self, environment: &str) -> String {
        self.cli().args(["token", "create", "--environment", environment]).succeed().trim().to_owned()
    }

    /// The agent's command line, with a token if it has yet to enrol.
    pub fn agent_command(&self) -> Command {
        let mut agent = self.command("execproof-agent");
        agent
            .env("EXECPROOF_RUNTIME_SOCKETS", &self.runtime_sockets)
            .arg("--data-dir")
            .arg(self.scratch.path("agent"));
        if !self.scratch.path("agent").join("identity.json").exists() {
            agent.args(["--join", &self.token(ENVIRONMENT)]);
        }
        agent
    }

    /// Starts the agent without waiting for it.
    pub fn spawn_agent(&mut self) {
        self.agent = None;
        self.agent = Some(Daemon::start(&mut self.agent_command(), &self.scratch.path("agent.log")));
    }

    /// Returns once the agent is connected and has reported on its config.
    pub fn start_agent(&mut self) {
        self.start_agent_as(self.agent_command());
    }

    pub fn start_agent_as(&mut self, mut command: Command) {
        self.agent = None;
        self.wait_for_agent("to be gone", |agent| agent["connected"] != true);
        self.agent = Some(Daemon::start(&mut command, &self.scratch.path("agent.log")));
        wait_for("the agent to connect", || {
            assert!(self.agent.as_mut().unwrap().is_running(), "the agent ended");
            let agent = self.agent_status();
            if agent["connected"] == true { Ok(()) } else { Err(agent.to_string()) }
        });
    }

    fn command(&self, name: &str) -> Command {
        let mut command = product(name);
        command.envs(self.variables.iter().cloned());
        command
    }

    pub fn cli(&self) -> Command {
        let mut cli = self.command("execproof");
        cli.env("EXECPROOF_CONTEXT", self.scratch.path("server").join("admin.context"));
        cli
    }

    pub fn context(&self) -> Context {
        std::fs::read_to_string(self.scratch.path("server/admin.context")).unwrap().parse().unwrap()
    }

    pub fn push_command(&self, config: &str) -> Command {
        let mut push = self.cli();
        push.args(["config", "push", "--environment", ENVIRONMENT, "--wait", "--timeout", "120s"]);
        push.arg(self.scratch.write("config.yaml", config));
        push
    }

    /// Pushes a config, waits for the agent, and gives the status of each function.
    pub fn push(&self, config: &str) -> Vec<Value> {
        self.push_command(config).succeed();
        self.agent_status()["functions"].as_array().unwrap().clone()
    }

    /// Watches these functions in windows of a second, and checks that each is attached.
    #[track_caller]
    pub fn watch(&self, functions: &[String]) {
        for status in self.push(&config("BatchWindowSeconds: 1", functions)) {
            assert_eq!(status["state"], "attached", "{status}");
        }
    }

    /// The first agent as `agent list --json` shows it.
    pub fn agent_status(&self) -> Value {
        self.cli().args(["agent", "list", "--json"]).json()[0].clone()
    }

    #[track_caller]
    pub fn wait_for_agent(&self, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
        wait_for(&format!("the agent {what}"), || {
            let agent = self.agent_status();
            if condition(&agent) { Ok(agent) } else { Err(agent.to_string()) }
        })
    }

    /// Waits until the agent reports this many probes over all functions.
    #[track_caller]
    pub fn wait_for_probes(&self, count: u64) -> Value {
        self.wait_for_agent(&format!("to have {count} probes"), |agent| {
            agent["functions"]
                .as_array()
                .unwrap()
                .iter()
                .map(|status| status["probe_count"].as_u64().unwrap())
                .sum::<u64>()
                == count
        })
    }

    /// All that the server holds, verified.
    pub fn evidence(&self) -> Attestations {
        self.list(&[])
    }

    /// What a query for this digest or tag finds.
    pub fn evidence_of(&self, artifact: &str) -> Attestations {
        self.list(&["--artifact", artifact])
    }

    fn list(&self, filters: &[&str]) -> Attestations {
        let mut list = self.cli();
        Attestations::from_listing(
            &list.args(["evidence", "list", "--json", "--type", "beacon"]).args(filters).json(),
        )
    }

    /// All the execution evidence that the server holds, verified, with its traces.
    pub fn executions(&self) -> Vec<(ExecutionEvidence, Trace)> {
        let folder = Scratch::new();
        self.cli()
            .args(["evidence", "export", "--type", "execution", "--out"])
            .arg(folder.path("out"))
            .succeed();
        read_executions(&folder.path("out"))
    }

    #[track_caller]
    pub fn wait_for_execution(&self) -> (ExecutionEvidence, Trace) {
        wait_for("execution evidence", || self.executions().pop().ok_or_else(String::new))
    }

    /// Waits until the server holds at least this many hits in all.
    #[track_caller]
    pub fn wait_for_hits(&self, hits: u64) -> Attestations {
        wait_for(&format!("{hits} hits"), || {
            let evidence = self.evidence();
            if evidence.hits() >= hits { Ok(evidence) } else { Err(format!("{} hits", evidence.hits())) }
        })
    }

    /// Stops the agent cleanly, so that nothing more can come, and gives all the evidence.
    pub fn final_evidence(&mut self) -> Attestations {
        self.agent.take().unwrap().stop();
        let evidence = self.evidence();
        evidence.assert_whole_sequences();
        evidence
    }
}
