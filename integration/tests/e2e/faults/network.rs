//! Load balancers that forget connections, and proxies.

use super::relay::Relay;
use super::*;

/// `me:s3cr@t`
const CREDENTIALS: &str = "Basic bWU6czNjckB0";

/// An address where nothing listens, spelt so that it passes for a name and is not taken for loopback.
fn far_away() -> String {
    let std::net::SocketAddr::V4(unused) = own_address() else { unreachable!() };
    format!("{:#x}:{}", unused.ip().to_bits(), unused.port())
}

#[test]
fn an_idle_agent_finds_out_that_its_stream_was_silently_dropped() {
    needs!(has_root());
    let mut fleet = Fleet::without_agent();
    let balancer = Relay::start(&fleet.address, None);
    let mut agent = product("execproof-agent");
    let token = readdressed(&fleet.token(ENVIRONMENT), &fleet, balancer.address);
    agent.arg("--data-dir").arg(fleet.scratch.path("agent")).args(["--join", &token]);
    fleet.start_agent_as(agent);
    fleet.wait_for_agent("to report", |agent| agent["reported"] == true);

    // With nothing to send, the agent has only its pings to go by.
    balancer.forget_connections();
    let program = fleet.scratch.caller("caller", 0);
    let file = fleet
        .scratch
        .write("config.yaml", config("BatchWindowSeconds: 1", &[beacon(program.display(), "beacon")]));
    fleet.cli().args(["config", "push", "--environment", ENVIRONMENT]).arg(file).succeed();
    fleet.wait_for_probes(1);
    call(&program, 3);
    assert_eq!((fleet.wait_for_hits(3).hits(), agents(&fleet).len()), (3, 1));
    assert_eq!(fleet.agent.as_ref().unwrap().log().matches("connected to the server").count(), 2);
}

#[test]
fn an_agent_enrols_and_delivers_through_a_proxy_and_never_logs_the_password() {
    needs!(has_root());
    let mut fleet = Fleet::without_agent();
    let proxy = Relay::start(&fleet.address, Some(CREDENTIALS));
    let far = far_away();
    let token = readdressed(&fleet.token(ENVIRONMENT), &fleet, &far);
    let (folder, log) = (fleet.scratch.path("agent"), fleet.scratch.path("agent.log"));
    let agent = |password: &str| {
        let mut agent = product("execproof-agent");
        agent.env("HTTPS_PROXY", format!("http://me:{password}@{}", proxy.address));
        agent.arg("--data-dir").arg(&folder).args(["--join", &token, "--log-level", "trace"]);
        agent
    };
    let refused = Daemon::start(&mut agent("s3cr0ng"), &log);
    wait_for_log(
        &refused,
        &format!("through the proxy {}: tunnel error: proxy authorization required", proxy.address),
        1,
    );
    drop(refused);

    fleet.start_agent_as(agent("s3cr%40t"));
    call(&watch_each_call(&fleet), 2);
    assert_eq!(fleet.final_evidence().hits(), 2);
    assert!(proxy.requests().iter().all(|line| *line == format!("CONNECT {far} HTTP/1.1")));
    let log = std::fs::read_to_string(log).unwrap();
    assert!(!log.contains("s3cr") && !log.contains("bWU6"), "{log}");
}

#[test]
fn the_cli_takes_the_proxy_too_but_to_loopback_only_if_told() {
    let fleet = Fleet::without_agent();
    let proxy = Relay::start(&fleet.address, Some(CREDENTIALS));
    let near = std::fs::read_to_string(fleet.scratch.path("server/admin.context")).unwrap();
    let far = readdressed(&near, &fleet, far_away());
    for (context, variable, tunnels) in
        [(&near, "HTTPS_PROXY", 0), (&far, "https_proxy", 1), (&near, "EXECPROOF_PROXY", 2)]
    {
        let mut cli = execproof();
        cli.env("EXECPROOF_CONTEXT", context.trim())
            .env(variable, format!("http://me:s3cr%40t@{}", proxy.address));
        cli.args(["agent", "list"]).succeed();
        assert_eq!(proxy.requests().len(), tunnels, "{variable}");
    }
}
