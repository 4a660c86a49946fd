//! An agent that was away for longer than its certificates last.

use execproof_integration::*;

use super::fake_clock::{DAY, FakeClock};
use super::*;

const ELEVEN_YEARS: i64 = 11 * 366 * DAY;

fn tls_certificate(fleet: &Fleet) -> Value {
    let record = std::fs::read(fleet.scratch.path("agent/identity.json")).unwrap();
    serde_json::from_slice::<Value>(&record).unwrap()["certificate"].take()
}

#[test]
fn an_agent_comes_back_after_its_certificates_have_expired_unless_it_was_revoked() {
    needs!(has_root(), FakeClock::is_installed());
    let mut fleet = Fleet::without_agent();
    let clock = FakeClock::new(&fleet.scratch, "clock", 0);
    fleet.variables = clock.variables();
    fleet.start_agent();
    let program = watch_each_call(&fleet);
    call(&program, 1);
    fleet.wait_for_hits(1);
    let (id, first) = (fleet.agent_status()["id"].take(), tls_certificate(&fleet));

    // The agent runs on, so its signing key expires in its hands.
    fleet.server.take().unwrap().stop();
    clock.set(ELEVEN_YEARS);
    call(&program, 2);
    fleet.start_server();
    fleet.wait_for_hits(3).assert_whole_sequences();
    let agent = fleet.wait_for_agent("to connect", |agent| agent["connected"] == true);
    assert_eq!((&agent["id"], &agent["rejected"], agents(&fleet).len()), (&id, &0.into(), 1));
    let renewed = tls_certificate(&fleet);
    assert_ne!(renewed, first);
    fleet.agent.take().unwrap().stop();
    fleet.start_agent();
    assert_eq!(tls_certificate(&fleet), renewed);

    fleet.agent.take().unwrap().stop();
    fleet.cli().args(["agent", "revoke", id.as_str().unwrap()]).succeed();
    clock.set(2 * ELEVEN_YEARS);
    fleet.spawn_agent();
    wait_for_log(fleet.agent.as_ref().unwrap(), "this agent is revoked", 1);
    assert_eq!((tls_certificate(&fleet), agents(&fleet).len()), (renewed, 1));
    [fleet.agent.take(), fleet.server.take()].into_iter().flatten().for_each(Daemon::stop);
}
