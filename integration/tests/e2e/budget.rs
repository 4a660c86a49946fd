//! Budget mode takes a costly probe off, puts it back, and says so in what it signs.

use std::process::Command;

use execproof_integration::*;

use crate::observe::observe;

fn in_budget_mode(program: &std::path::Path, symbol: &str) -> String {
    beacon(program.display(), symbol).replace("exact", "budget")
}

fn inexact_reason(agent: &serde_json::Value) -> &str {
    agent["functions"][0]["probes"][0]["inexact_reason"].as_str().unwrap()
}

#[test]
fn a_hot_probe_backs_off_keeps_proving_and_comes_back_while_a_quiet_one_stays_exact() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let program = fleet.scratch.caller("caller", 0);
    fleet.watch(&[in_budget_mode(&program, "beacon"), in_budget_mode(&program, "main")]);
    let status = &fleet.agent_status()["functions"][0]["probes"][0];
    assert!(
        status["cost_ns"].as_u64().unwrap() > 0 && status["place"].as_str().unwrap().contains(" at +"),
        "{status}"
    );

    // With its probe on throughout, this would take days.
    let hot = Daemon::start(Command::new(&program).arg("100000000000"), &fleet.scratch.path("log"));
    fleet.wait_for_agent("to ration the probe", |agent| inexact_reason(agent).contains("budget"));
    let rationed = wait_for("six windows", || {
        let windows = fleet.evidence().of_function("beacon");
        if windows.0.len() >= 6 { Ok(windows) } else { Err(format!("{windows:?}")) }
    });
    drop(hot);
    let (mut armed, mut length) = (0, 0);
    for window in &rationed.0[2..] {
        assert!(window.observation.hit_count > 0 && !window.observation.count_exact, "{window:?}");
        armed += u128::from(window.observation.armed_ms);
        length += window.window_end.since(window.window_start).as_millis();
    }
    assert!(armed * 2 < length, "on for {armed} of {length} ms");

    fleet.wait_for_agent("to leave the probe on", |agent| inexact_reason(agent).is_empty());
    // The next window owns up to the last rest. The one after it has nothing to own up to.
    for calls in ["1", "25"] {
        let before = fleet.evidence().hits();
        Command::new(&program).arg(calls).succeed();
        fleet.wait_for_hits(before + calls.parse::<u64>().unwrap() + 1);
    }
    let evidence = fleet.final_evidence();
    let last = evidence.of_function("beacon").0.pop().unwrap();
    assert_eq!((last.observation.hit_count, last.observation.count_exact), (25, true));
    assert_eq!(u128::from(last.observation.armed_ms), last.window_end.since(last.window_start).as_millis());
    assert_eq!((evidence.gaps(), evidence.of_function("main").count()), (0, (3, true)));
}

#[test]
fn a_bystander_that_pays_for_the_probe_takes_it_off_too() {
    needs!(has_root());
    let scratch = Scratch::new();
    let (program, out) = (scratch.caller("caller", 0), scratch.path("out"));
    let mut command = observe(&out, &["--symbol", "beacon", "--mode", "budget"]);
    let mut observed = Serving::start(command.arg(&program).arg("serve"));
    observed.call(3);
    // With the probe on throughout, this would take minutes.
    Command::new(&program).arg("300000000").succeed();
    observed.end();
    assert_eq!(read_folder(&out).count(), (3, false));
}

#[test]
fn a_change_to_exact_mode_puts_a_rationed_probe_back_for_good() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let program = fleet.scratch.caller("caller", 0);
    fleet.push(&config("BatchWindowSeconds: 1, BudgetPercent: 0.01", &[in_budget_mode(&program, "beacon")]));
    Command::new(&program).arg("300000000").succeed();
    let before = fleet.wait_for_agent("to ration the probe", |agent| !inexact_reason(agent).is_empty());
    assert_eq!(before["functions"][0]["state"], "attached");
    fleet.watch(&[beacon(program.display(), "beacon")]);
    let pushed = std::time::SystemTime::now().into();
    Command::new(&program).arg("1").succeed();
    let before = wait_for("a window that ends after the change", || {
        let evidence = fleet.evidence();
        if evidence.0.iter().any(|window| window.window_end >= pushed) {
            Ok(evidence.hits())
        } else {
            Err(String::new())
        }
    });
    Command::new(&program).arg("50000").succeed();
    // The single call may have come just after that window's end.
    assert!((50_000..=50_001).contains(&(fleet.final_evidence().hits() - before)));
}
