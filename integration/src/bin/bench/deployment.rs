//! One server on either store, and where the CPU time goes while it is under load.

use std::fmt;
use std::time::{Duration, Instant};

use execproof_integration::{Client, Daemon, Fleet, Postgres, Run, Swarm, beacon, config};
use execproof_proto::access::JoinToken;
use execproof_proto::v1::PushConfigRequest;
use execproof_proto::v1::config_service_client::ConfigServiceClient;

use crate::figures::remark;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Store {
    Sqlite,
    Postgres,
}

impl Store {
    pub fn chosen() -> Vec<Self> {
        match std::env::var("EXECPROOF_BENCH_STORE").as_deref() {
            Err(_) => vec![Self::Sqlite, Self::Postgres],
            Ok("sqlite") => vec![Self::Sqlite],
            Ok("postgres") => vec![Self::Postgres],
            Ok(other) => panic!("EXECPROOF_BENCH_STORE is {other:?}; it can be sqlite or postgres"),
        }
    }
}

impl fmt::Display for Store {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(if *self == Self::Sqlite { "SQLite" } else { "PostgreSQL" })
    }
}

/// `EXECPROOF_BENCH_AGENTS`, or else `usual` times `EXECPROOF_BENCH_SCALE`.
pub fn agent_count(usual: usize) -> usize {
    let scale: f64 = std::env::var("EXECPROOF_BENCH_SCALE").map_or(1.0, |scale| scale.parse().unwrap());
    let scaled = (usual as f64 * scale).ceil() as usize;
    std::env::var("EXECPROOF_BENCH_AGENTS").map_or(scaled, |count| count.parse().unwrap()).max(1)
}

/// The server ends before its database does.
pub struct Deployment {
    pub store: Store,
    pub fleet: Fleet,
    pub postgres: Option<Postgres>,
}

impl Deployment {
    /// PostgreSQL has its default settings, but for those in `EXECPROOF_BENCH_POSTGRES`.
    pub fn start(store: Store) -> Self {
        let settings = std::env::var("EXECPROOF_BENCH_POSTGRES").unwrap_or_default();
        let settings: Vec<_> = settings.split_whitespace().collect();
        let postgres = (store == Store::Postgres).then(|| Postgres::start_with(&settings));
        let fleet = match &postgres {
            Some(postgres) => Fleet::with_server_flags(&["--database-url", &postgres.url()]),
            None => Fleet::without_agent(),
        };
        Self { store, fleet, postgres }
    }

    pub fn server(&self) -> &Daemon {
        self.fleet.server.as_ref().unwrap()
    }

    pub fn admin(&self) -> Client {
        Client::connect(&self.fleet.context()).unwrap()
    }

    /// A client with a token of its own, and so with a whole allowance of calls.
    pub fn reader(&self) -> Client {
        let token = self.fleet.cli().args(["token", "create", "--role", "reader", "--json"]).json();
        Client::connect(&token["context"].as_str().unwrap().parse().unwrap()).unwrap()
    }

    pub fn join_token(&self, environment: &str) -> JoinToken {
        self.fleet.token(environment).parse().unwrap()
    }

    /// Agents that are connected, and have reported on whatever config there is.
    pub fn swarm(&self, tokens: impl IntoIterator<Item = JoinToken>) -> Swarm {
        let (swarm, started) = (Swarm::enroll(tokens), Instant::now());
        swarm.connect();
        swarm.wait_until_reported(0, started);
        swarm
    }

    /// Runs `work`, during which no process may restart, and prints what it cost.
    pub fn phase<T>(&self, name: &str, work: impl FnOnce() -> T) -> T {
        let before = self.usage();
        let result = work();
        self.print_usage(name, before);
        result
    }

    pub fn usage(&self) -> Usage {
        Usage {
            at: Instant::now(),
            server: self.server().cpu_time(),
            database: self.postgres.as_ref().map(Postgres::cpu_time),
            generator: execproof_platform::cpu_time(std::process::id()).unwrap(),
        }
    }

    pub fn print_usage(&self, name: &str, before: Usage) {
        let now = self.usage();
        let spent = |now: Duration, before| format!("{:.2}", now.saturating_sub(before).as_secs_f64());
        let database = now.database.zip(before.database).map(|(now, before)| spent(now, before));
        remark(
            &format!("{}, {name}: CPU seconds", self.store),
            &format!(
                "server {}, {}generator {}, in {:.1} s",
                spent(now.server, before.server),
                database.map(|seconds| format!("database {seconds}, ")).unwrap_or_default(),
                spent(now.generator, before.generator),
                (now.at - before.at).as_secs_f64()
            ),
        );
    }
}

#[derive(Clone, Copy)]
pub struct Usage {
    at: Instant,
    /// Set it to zero if the server has been started anew since.
    pub server: Duration,
    database: Option<Duration>,
    generator: Duration,
}

/// Pushes a config of ten functions with these settings, and gives its version.
pub fn push(admin: &Client, environment: &str, settings: &str) -> u64 {
    let functions: Vec<_> = (0..10)
        .map(|index| beacon(format!("shop/service-{}:*", index / 3), &format!("handler_{index}")))
        .collect();
    let request = PushConfigRequest {
        environment: environment.to_owned(),
        document: config(settings, &functions).into(),
        ..PushConfigRequest::default()
    };
    admin.call(async |channel| ConfigServiceClient::new(channel).push_config(request).await).version
}

pub fn megabytes(kibibytes: u64) -> f64 {
    kibibytes as f64 * 1024.0 / 1e6
}
