//! Watch reports: signed word of what stayed silent, and of what could not be watched.

use std::process::Command;

use execproof_evidence::watch::{Reason, Unwatched, WatchReport};
use execproof_integration::*;

use crate::observe::observe;

fn silent(report: &WatchReport) -> Vec<(&str, bool)> {
    report.silent.iter().map(|entry| (entry.function.as_str(), entry.complete)).collect()
}

#[test]
fn observe_reports_the_function_that_was_never_called_and_no_other() {
    needs!(has_root());
    let scratch = Scratch::new();
    let (program, out) = (scratch.caller("caller", 0), scratch.path("out"));
    observe(&out, &["--symbol", "beacon", "--symbol", "never_called"]).arg(&program).arg("3").succeed();
    let [report] = &read_watch_reports(&out)[..] else { panic!("expected one report") };
    assert_eq!(
        (report.artifact_id, silent(report)),
        (Scratch::artifact(&program), vec![("never_called", true)])
    );
    assert_eq!((read_folder(&out).0.len(), read_folder(&out).hits()), (1, 3));

    let all_called = scratch.path("all-called");
    observe(&all_called, &["--symbol", "beacon"]).arg(&program).arg("3").succeed();
    assert_eq!(read_watch_reports(&all_called), []);
}

#[test]
fn a_fleet_reports_silence_in_periods_that_never_overlap_and_doubts_a_late_probe() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let program = fleet.scratch.caller("caller", 0);
    let mut running = Serving::start(Command::new(&program).arg("serve"));
    running.call(1);
    let beacons = ["beacon", "never_called", "absent"].map(|function| beacon(program.display(), function));
    fleet.push(&config("BatchWindowSeconds: 1", &beacons));
    let exported = |fleet: &Fleet| {
        let folder = Scratch::new();
        fleet.cli().args(["evidence", "export", "--out"]).arg(folder.path("out")).succeed();
        let mut reports = read_watch_reports(&folder.path("out"));
        reports.sort_by_key(|report| report.window_end);
        reports
    };
    wait_for("two reports", || Some(()).filter(|()| exported(&fleet).len() >= 2).ok_or_else(String::new));
    assert_eq!(fleet.cli().args(["evidence", "list", "--json"]).json(), serde_json::json!([]));
    running.call(2);
    assert_eq!(fleet.final_evidence().hits(), 2);

    let reports = exported(&fleet);
    assert_eq!(silent(&reports[0]), [("beacon", false), ("never_called", false)], "it ran before the probe");
    assert_eq!(silent(&reports[1]), [("beacon", true), ("never_called", true)]);
    assert_eq!(reports[1].unwatched, [Unwatched::new("absent".into(), Reason::NotFound)]);
    assert!(reports.iter().any(|report| silent(report) == [("never_called", true)]), "{reports:?}");
    let armed: u64 =
        reports.iter().filter_map(|report| report.silent.last()).map(|entry| entry.armed_ms).sum();
    let span = reports.last().unwrap().window_end.since(reports[0].window_start).as_millis() as u64;
    assert!(armed.abs_diff(span) <= 50, "{armed} of {span} ms");

    let listed = fleet.cli().args(["evidence", "list", "--type", "watch"]).succeed();
    assert!(listed.contains("(watch report; 2 silent, 1 not watched)"), "{listed}");
    let bundle = fleet.scratch.path("bundle.tar.gz");
    let export = [
        "bundle",
        "export",
        "--json",
        "--environment",
        ENVIRONMENT,
        "--artifact",
        &reports[0].artifact_id.to_string(),
        "--out",
    ];
    assert_eq!(fleet.cli().args(export).arg(bundle).json()["left_out"]["unverifiable"], 0);
}
