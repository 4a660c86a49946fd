//! Nothing signed is lost, repeated or renumbered when a process dies.

use std::collections::HashSet;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use execproof_integration::*;

fn ids(fleet: &Fleet) -> Vec<String> {
    let listed = fleet.cli().args(["evidence", "list", "--json"]).json();
    listed.as_array().unwrap().iter().map(|item| item["id"].to_string()).collect()
}

/// Tells a thread to end, even when the test fails.
pub struct Ending<'a>(pub &'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn kills_at_random_moments_lose_nothing_and_repeat_nothing() {
    needs!(has_root());
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(setting("EXECPROOF_SEED", 9));
    let mut fleet = Fleet::start();
    let program = fleet.scratch.caller("caller", 0);
    fleet.push(&config(
        "BatchWindowSeconds: 1, MaxBatchSize: 7, EventsPerSecond: 1000",
        &[beacon(program.display(), "beacon")],
    ));

    let mut workload = Serving::start(Command::new(&program).arg("serve"));
    let done = AtomicBool::new(false);
    let mut acknowledged = HashSet::new();
    std::thread::scope(|scope| {
        let _ending = Ending(&done);
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                workload.call(1);
                std::thread::sleep(Duration::from_millis(4));
            }
        });
        for round in 0..setting("EXECPROOF_KILLS", 60) {
            // Some kills land during a start, and others while evidence flows.
            let longest = if random.bool() { 150 } else { 1500 };
            std::thread::sleep(Duration::from_millis(random.u64(..longest)));
            assert!(
                fleet.agent.as_mut().unwrap().is_running() && fleet.server.as_mut().unwrap().is_running()
            );
            match round % 10 {
                9 => {
                    fleet.start_server();
                    acknowledged.extend(ids(&fleet));
                }
                _ if random.bool() => fleet.spawn_agent(),
                _ => fleet.spawn_server(),
            }
        }
    });
    let calls = workload.end();

    // A last window, after all the others: with it there, a hole before it would show in the sequence.
    fleet.start_server();
    fleet.start_agent();
    fleet.watch(&[beacon(program.display(), "beacon")]);
    Command::new(&program).arg("1").succeed();
    fleet.wait_for_agent("to deliver everything", |agent| agent["backlog"] == 0);
    let evidence = fleet.final_evidence();

    let stored = ids(&fleet);
    let distinct: HashSet<_> = stored.iter().cloned().collect();
    assert_eq!(distinct.len(), stored.len());
    assert!(distinct.is_superset(&acknowledged));
    assert_eq!(fleet.agent_status()["rejected"], 0);
    assert_eq!(evidence.0.iter().map(|beacon| &beacon.observation.producer).collect::<HashSet<_>>().len(), 1);
    assert!(
        stored.len() > 50 && evidence.hits() <= calls + 1,
        "{} attestations, {} of {calls} calls",
        stored.len(),
        evidence.hits()
    );
    assert!(!evidence.count().1, "calls were missed while the agent was dead, and the evidence must say so");
}

#[test]
fn with_the_server_down_the_agent_signs_restarts_and_delivers_later() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let program = fleet.scratch.caller("caller", 0);
    fleet.watch(&[beacon(program.display(), "beacon")]);
    fleet.server = None;
    Command::new(&program).arg("5").succeed();
    fleet.agent.take().unwrap().stop();

    let attached = |fleet: &Fleet| fleet.agent.as_ref().unwrap().log().matches("attached").count();
    fleet.spawn_agent();
    let before = attached(&fleet);
    wait_for("the saved config to apply", || {
        if attached(&fleet) > before { Ok(()) } else { Err(String::new()) }
    });
    Command::new(&program).arg("60").succeed();

    fleet.start_server();
    let counts: Vec<_> = fleet
        .wait_for_hits(65)
        .0
        .iter()
        .map(|beacon| (beacon.observation.hit_count, beacon.observation.count_exact))
        .collect();
    assert_eq!(counts, [(5, true), (60, false)], "calls may have been missed during the restart");
}

#[test]
fn a_window_that_was_open_at_a_kill_is_signed_as_a_lower_bound() {
    needs!(has_root());
    let mut fleet = Fleet::without_agent();
    let mut agent = fleet.agent_command();
    agent.args(["--log-level", "debug"]);
    fleet.start_agent_as(agent);
    let program = fleet.scratch.caller("caller", 0);
    fleet.push(&config("BatchWindowSeconds: 3600", &[beacon(program.display(), "beacon")]));
    Command::new(&program).arg("9").succeed();
    let log = || fleet.agent.as_ref().unwrap().log();
    wait_for("a checkpoint", || if log().contains("saved open windows") { Ok(()) } else { Err(log()) });
    fleet.start_agent();
    assert_eq!(fleet.wait_for_hits(9).count(), (9, false));
}

#[test]
fn an_agent_that_lost_its_database_starts_new_sequences() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let program = fleet.scratch.caller("caller", 0);
    for _ in 0..2 {
        fleet.watch(&[beacon(program.display(), "beacon")]);
        Command::new(&program).arg("3").succeed();
        fleet.agent.take().unwrap().stop();
        std::fs::remove_dir_all(fleet.scratch.path("agent/state")).unwrap();
        fleet.start_agent();
    }
    assert_eq!(fleet.final_evidence().hits(), 6);
}
