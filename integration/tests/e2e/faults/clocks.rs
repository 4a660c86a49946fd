//! Clocks that disagree, and step.

use execproof_evidence::Timestamp;
use execproof_integration::*;

use super::fake_clock::{DAY, FakeClock, MINUTE};
use super::*;

/// A fleet whose server and agent each have a clock of their own.
fn apart(server_ahead: i64, agent_ahead: i64) -> (Fleet, FakeClock, FakeClock) {
    let mut fleet = Fleet::without_agent();
    let server = FakeClock::new(&fleet.scratch, "server-clock", server_ahead);
    let agent = FakeClock::new(&fleet.scratch, "agent-clock", agent_ahead);
    fleet.variables = server.variables();
    fleet.start_server();
    let mut command = fleet.agent_command();
    command.envs(agent.variables()).args(["--log-level", "debug"]);
    fleet.start_agent_as(command);
    (fleet, server, agent)
}

fn assert_an_auditor_accepts_all(mut fleet: Fleet) {
    let folder = fleet.scratch.path("exported");
    fleet.cli().args(["evidence", "export", "--out"]).arg(&folder).succeed();
    fleet.server.take().unwrap().stop();
    let files = folder.read_dir().unwrap().map(|file| file.unwrap().path());
    let envelopes = files.filter(|path| path.to_string_lossy().ends_with(".dsse.json"));
    execproof()
        .args(["verify", "--trust"])
        .arg(fleet.scratch.path("server/trust-root.pem"))
        .args(envelopes)
        .succeed();
}

#[test]
fn clocks_that_are_minutes_apart_and_step_back_cost_nothing() {
    needs!(has_root(), FakeClock::is_installed());
    let (mut fleet, server, agent) = apart(10 * MINUTE, -10 * MINUTE);
    let program = fleet.scratch.caller("caller", 0);
    fleet.watch(&[beacon(program.display(), "beacon")]);
    let steps = [(10, -10), (10, 30), (-20, 30), (-20, -40)];
    for (round, (server_minutes, agent_minutes)) in (1..).zip(steps) {
        call(&program, 2);
        server.set(server_minutes * MINUTE);
        agent.set(agent_minutes * MINUTE);
        call(&program, 3);
        fleet.wait_for_hits(5 * round);
    }
    assert_eq!(fleet.agent_status()["rejected"], 0);
    let evidence = fleet.final_evidence();
    assert_eq!(evidence.count(), (20, true));
    let now = Timestamp::from(std::time::SystemTime::now());
    let minutes_ahead =
        evidence.0.iter().map(|beacon| (beacon.window_start.unix_millis() - now.unix_millis()) / 60_000);
    assert!(
        minutes_ahead.clone().any(|minutes| minutes > 20) && minutes_ahead.min() < Some(-5),
        "the clock never moved"
    );
    assert_an_auditor_accepts_all(fleet);
}

#[test]
fn a_window_outlives_a_step_back_that_is_longer_than_a_key_lasts() {
    needs!(has_root(), FakeClock::is_installed());
    let (mut fleet, _server, agent) = apart(0, DAY);
    let program = fleet.scratch.caller("caller", 0);
    let windows_of =
        |seconds| config(&format!("BatchWindowSeconds: {seconds}"), &[beacon(program.display(), "beacon")]);
    fleet.push(&windows_of(3600));
    call(&program, 7);
    wait_for_log(fleet.agent.as_ref().unwrap(), "saved open windows", 1);
    agent.set(0);
    fleet.push(&windows_of(1));
    fleet.wait_for_hits(7);
    assert_eq!(fleet.final_evidence().count(), (7, true));
    assert_an_auditor_accepts_all(fleet);
}
