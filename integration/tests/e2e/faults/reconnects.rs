//! A fleet that loses its server all at once. `scripts/bench` does the same with 10,000 agents.

use std::time::Duration;

use super::relay::Relay;
use super::*;

const AGENTS: usize = 6;

#[test]
fn agents_that_lose_the_server_together_come_back_apart_and_ever_more_slowly() {
    needs!(has_root());
    let mut fleet = Fleet::without_agent();
    let start = |number| {
        let balancer = Relay::start(&fleet.address, None);
        let mut agent = product("execproof-agent");
        let token = readdressed(&fleet.token(ENVIRONMENT), &fleet, balancer.address);
        agent.arg("--data-dir").arg(fleet.scratch.path(&format!("agent-{number}"))).args(["--join", &token]);
        (Daemon::start(&mut agent, &fleet.scratch.path(&format!("agent-{number}.log"))), balancer)
    };
    let running: Vec<_> = (0..AGENTS).map(start).collect();
    running.iter().for_each(|(agent, _)| wait_for_log(agent, "connected to the server", 1));
    let earlier: Vec<_> = running.iter().map(|(_, balancer)| balancer.arrivals().len()).collect();

    // A clean stop, which ends every stream in the same instant and with no error.
    fleet.server.take().unwrap().stop();
    let tries = wait_for("three tries of each agent", || {
        let tries: Vec<_> = running
            .iter()
            .zip(&earlier)
            .map(|((_, balancer), &skip)| balancer.arrivals().split_off(skip))
            .collect();
        if tries.iter().all(|own| own.len() >= 3) { Ok(tries) } else { Err(String::new()) }
    });
    // A busy machine can only widen these spans, and chance makes either so narrow less than once in a million runs.
    let firsts = || tries.iter().map(|own| own[0]);
    assert!(firsts().max().unwrap() - firsts().min().unwrap() > Duration::from_millis(40), "{tries:?}");
    assert!(tries.iter().map(|own| own[2] - own[0]).sum::<Duration>() > Duration::from_secs(4), "{tries:?}");

    fleet.start_server();
    running.iter().for_each(|(agent, _)| wait_for_log(agent, "connected to the server", 2));
    assert_eq!(agents(&fleet).len(), AGENTS);
}
