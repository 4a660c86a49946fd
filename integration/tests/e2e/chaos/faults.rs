//! What can go wrong, and how it is put right.

use std::path::PathBuf;
use std::process::Command;

use execproof_integration::*;
use rustix::process::Signal;

const AGENTS: usize = 4;
/// The first agents are cut off like the others but never killed, so they must count every call.
pub const SURVIVORS: usize = 2;

/// Each number is that of an agent or of a replica.
#[derive(Debug, Clone, Copy)]
pub enum Fault {
    KillAgent(usize),
    KillReplica(usize),
    StopReplica(usize),
    CrashDatabase,
    StopDatabase,
    KillHaproxy,
    Cut(Link, Cut),
}

#[derive(Debug, Clone, Copy)]
pub enum Link {
    AgentToHaproxy(usize),
    ReplicaToDatabase(usize),
}

#[derive(Debug, Clone, Copy)]
pub enum Cut {
    Reset,
    /// What was sent meanwhile arrives late.
    Silence,
    /// What was sent meanwhile is lost, so a request may have taken effect with its answer gone.
    SilenceThenReset,
}

/// The faults of each round. They are dealt from a deck, so that even a short run has every kind, and
/// every other round has two at once.
pub fn schedule(random: &mut fastrand::Rng, rounds: u64) -> Vec<Vec<Fault>> {
    let mut deck = Vec::new();
    let mut draw = || {
        if deck.is_empty() {
            deck.extend([
                Fault::KillAgent(random.usize(SURVIVORS..AGENTS)),
                Fault::KillAgent(random.usize(SURVIVORS..AGENTS)),
                Fault::KillReplica(0),
                Fault::KillReplica(1),
                Fault::StopReplica(random.usize(..2)),
                Fault::CrashDatabase,
                Fault::CrashDatabase,
                Fault::StopDatabase,
                Fault::KillHaproxy,
            ]);
            for cut in [Cut::Reset, Cut::Silence, Cut::SilenceThenReset] {
                deck.push(Fault::Cut(Link::AgentToHaproxy(random.usize(..AGENTS)), cut));
                deck.push(Fault::Cut(Link::ReplicaToDatabase(random.usize(..2)), cut));
            }
            random.shuffle(&mut deck);
        }
        deck.pop().unwrap()
    };
    (0..rounds).map(|round| (0..=round % 2).map(|_| draw()).collect()).collect()
}

pub struct Agent {
    process: Option<Daemon>,
    link: Relay,
    pub folder: PathBuf,
    command: Command,
}

impl Agent {
    fn spawn(&mut self) {
        self.process = None;
        self.process = Some(Daemon::start(&mut self.command, &self.folder.with_extension("log")));
    }

    pub fn id(&self) -> String {
        let identity = std::fs::read(self.folder.join("identity.json")).unwrap();
        serde_json::from_slice::<serde_json::Value>(&identity).unwrap()["agent_id"]
            .as_str()
            .unwrap()
            .to_owned()
    }
}

pub struct World {
    pub agents: Vec<Agent>,
    pub cluster: Cluster,
    database_is_up: bool,
}

impl World {
    pub fn start() -> Self {
        let cluster = Cluster::start();
        let agent = |index: usize| {
            let (link, folder) =
                (Relay::to(cluster.address), cluster.scratch.path(&format!("agent-{index}")));
            let token = cluster.replicas[index % 2].join_token(link.address(), &["--uses", "1"]);
            let mut command = product("execproof-agent");
            command.arg("--data-dir").arg(&folder).args(["--join", &token.reveal()]);
            let mut agent = Agent { process: None, link, folder, command };
            agent.spawn();
            agent
        };
        Self { agents: (0..AGENTS).map(agent).collect(), cluster, database_is_up: true }
    }

    pub fn inflict(&mut self, fault: Fault) {
        self.assert_nothing_ended();
        match fault {
            Fault::KillAgent(index) => self.agents[index].process = None,
            Fault::KillReplica(index) => self.cluster.replicas[index].process = None,
            Fault::StopReplica(index) => {
                let replica = &mut self.cluster.replicas[index];
                if replica.has_listened() {
                    replica.process.take().unwrap().stop();
                }
            }
            Fault::CrashDatabase => self.cluster.postgres.crash(),
            Fault::StopDatabase => self.cluster.postgres.stop(),
            Fault::KillHaproxy => self.cluster.haproxy = None,
            Fault::Cut(link, Cut::Reset) => self.relay(link).reset(),
            Fault::Cut(link, _) => self.relay(link).go_silent(),
        }
        self.database_is_up &= !matches!(fault, Fault::CrashDatabase | Fault::StopDatabase);
    }

    pub fn heal(&mut self, fault: Fault) {
        match fault {
            Fault::KillAgent(index) => self.agents[index].spawn(),
            Fault::KillReplica(index) | Fault::StopReplica(index) => self.cluster.replicas[index].spawn(),
            Fault::CrashDatabase | Fault::StopDatabase => {
                if !std::mem::replace(&mut self.database_is_up, true) {
                    self.cluster.postgres.start_again();
                }
            }
            Fault::KillHaproxy => self.cluster.start_haproxy(),
            Fault::Cut(link, cut) => {
                if let Cut::SilenceThenReset = cut {
                    self.relay(link).reset();
                }
                self.relay(link).heal();
            }
        }
    }

    fn relay(&self, link: Link) -> &Relay {
        match link {
            Link::AgentToHaproxy(index) => &self.agents[index].link,
            Link::ReplicaToDatabase(index) => &self.cluster.replicas[index].database_link,
        }
    }

    /// Only a replica that found no database at its start may end by itself.
    fn assert_nothing_ended(&mut self) {
        for process in self.agents.iter_mut().filter_map(|agent| agent.process.as_mut()) {
            assert!(process.is_running(), "an agent ended");
        }
        for replica in &mut self.cluster.replicas {
            assert!(replica.is_running() || !replica.has_listened(), "a replica ended");
        }
    }

    /// Starts such a replica again, as a service manager would.
    pub fn supervise(&mut self) {
        self.assert_nothing_ended();
        for replica in &mut self.cluster.replicas {
            if !replica.is_running() {
                replica.spawn();
            }
        }
    }

    pub fn settle(&mut self) {
        wait_for("both replicas to start", || {
            self.supervise();
            self.cluster.replicas.iter().all(Replica::has_listened).then_some(()).ok_or_else(String::new)
        });
        self.cluster.replicas.iter_mut().for_each(Replica::wait_until_ready);
    }

    /// They sign what is still open, and deliver it.
    pub fn stop_agents(&mut self) {
        let processes = self.agents.iter_mut().map(|agent| agent.process.as_mut().unwrap());
        for process in processes {
            process.signal(Signal::TERM);
            assert_eq!(process.wait().code(), Some(0));
        }
    }
}
