//! What the agent tells Prometheus.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::*;

/// Where an agent serves its metrics.
pub struct Metrics(SocketAddr);

impl Metrics {
    /// Starts the fleet's agent without waiting for it.
    pub fn spawn_agent(fleet: &mut Fleet, flags: &[&str]) -> Self {
        fleet.agent = None;
        let (address, mut agent) = (own_address(), fleet.agent_command());
        agent.args(["--metrics-listen", &address.to_string()]).args(flags);
        fleet.agent = Some(Daemon::start(&mut agent, &fleet.scratch.path("agent.log")));
        let metrics = Self(address);
        metrics.wait("backlog", |_| true);
        metrics
    }

    fn ask(&self, request: &str) -> std::io::Result<String> {
        let (mut stream, mut answer) = (TcpStream::connect(self.0)?, String::new());
        write!(stream, "{request} HTTP/1.1\r\nHost: agent\r\n\r\n")?;
        stream.read_to_string(&mut answer).map(|_| answer)
    }

    #[track_caller]
    pub fn wait(&self, name: &str, condition: impl Fn(u64) -> bool) -> u64 {
        wait_for(name, || {
            let page = self.ask("GET /metrics").map_err(|error| error.to_string())?;
            let prefix = format!("execproof_agent_{name} ");
            let value = page.lines().find_map(|line| line.strip_prefix(&prefix)?.parse().ok());
            value.filter(|&value| condition(value)).ok_or(page)
        })
    }

    pub fn get(&self, name: &str) -> u64 {
        self.wait(name, |_| true)
    }
}

#[test]
fn metrics_follow_the_agent_through_an_outage() {
    needs!(has_root());
    let mut fleet = Fleet::without_agent();
    let metrics = Metrics::spawn_agent(&mut fleet, &[]);
    metrics.wait("connected", |connected| connected == 1);
    let program = watch_each_call(&fleet);
    // A client that says nothing holds up no other.
    let _silent = TcpStream::connect(metrics.0).unwrap();
    call(&program, 2);
    metrics.wait("attestations_delivered_total", |count| count == 2);
    fleet.server = None;
    call(&program, 3);
    metrics.wait("backlog", |count| count == 3);
    metrics.wait("connected", |connected| connected == 0);
    for (name, value) in [
        ("hits_total", 5),
        ("attestations_signed_total", 5),
        ("attestations_dropped_total", 0),
        ("connections_total", 1),
        ("config_version", 1),
        ("functions{state=\"attached\"}", 1),
        ("probes", 1),
        ("disk_writable", 1),
        ("spool_limit_bytes", 256 << 20),
    ] {
        assert_eq!(metrics.get(name), value, "{name}");
    }
    let page = metrics.ask("GET /metrics").unwrap();
    assert!(
        page.contains("content-type: application/openmetrics-text") && page.ends_with("# EOF\n"),
        "{page}"
    );
    for other in ["GET /", "POST /metrics"] {
        assert!(metrics.ask(other).unwrap().starts_with("HTTP/1.1 404"));
    }

    let mut second = product("execproof-agent");
    second
        .arg("--data-dir")
        .arg(fleet.scratch.path("second"))
        .args(["--metrics-listen", &metrics.0.to_string()]);
    assert!(second.finish().stderr.contains("cannot serve metrics on"));
}
