//! The main path: push a config, run a program, find and verify the evidence.

use std::process::Command;

use execproof_integration::*;
use rustix::process::Signal;

#[test]
fn hits_add_up_to_exactly_the_calls_through_the_fleet() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let cases = [(1, 1), (1, 8), (1000, 1), (1000, 8), (200_000, 1), (200_000, 8)];
    let programs: Vec<_> =
        (0..).zip(cases).map(|(salt, _)| fleet.scratch.caller(&format!("bin/caller{salt}"), salt)).collect();
    let artifacts: Vec<_> = programs.iter().map(|program| Scratch::artifact(program)).collect();
    let pattern = fleet.scratch.path("bin/*");
    fleet.watch(&[beacon(pattern.display(), "beacon"), beacon(pattern.display(), "never_called")]);

    for (program, (calls, threads)) in programs.iter().zip(cases) {
        let finished =
            Command::new(program).args([calls, threads, 3].map(|number| number.to_string())).finish();
        assert_eq!((finished.code, finished.stdout), (Some(3), format!("{calls}\n")));
    }
    fleet.wait_for_hits(cases.iter().map(|(calls, _)| calls).sum());
    let evidence = fleet.final_evidence();
    for ((program, artifact), (calls, _)) in programs.iter().zip(artifacts).zip(cases) {
        assert_eq!(evidence.of_artifact(artifact).count(), (calls, true));
        assert_eq!(Scratch::artifact(program), artifact);
    }
    assert_eq!((evidence.gaps(), evidence.of_function("never_called").0.len()), (0, 0));
}

#[test]
fn a_clean_shutdown_signs_the_open_window_and_the_evidence_verifies_offline() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let program = fleet.scratch.caller("caller", 0);
    fleet.push(&config("BatchWindowSeconds: 3600", &[beacon(program.display(), "beacon")]));
    Command::new(&program).arg("12").succeed();
    assert_eq!(fleet.final_evidence().count(), (12, true));

    let artifact = Scratch::artifact(&program).to_string();
    let found = |filter: [&str; 2]| {
        fleet.cli().args(["evidence", "list", "--json"]).args(filter).json().as_array().unwrap().len()
    };
    let matching = [
        ["--artifact", &artifact],
        ["--environment", ENVIRONMENT],
        ["--function", "beacon"],
        ["--since", "1h"],
    ];
    assert_eq!(matching.map(found), [1; 4]);
    let other = [
        ["--artifact", &"0".repeat(64)],
        ["--environment", "prod"],
        ["--function", "beaco"],
        ["--since", "2999-01-01"],
    ];
    assert_eq!(other.map(found), [0; 4]);

    let out = fleet.scratch.path("export");
    fleet.cli().args(["evidence", "export", "--out"]).arg(&out).succeed();
    fleet.server.take().unwrap().stop();
    assert_eq!(read_folder(&out).hits(), 12);
}

#[test]
fn a_full_batch_is_signed_before_its_window_ends() {
    needs!(has_root());
    let fleet = Fleet::start();
    let program = fleet.scratch.caller("caller", 0);
    fleet.push(&config("BatchWindowSeconds: 3600, MaxBatchSize: 10", &[beacon(program.display(), "beacon")]));
    Command::new(&program).arg("35").succeed();
    let ranges: Vec<_> = fleet
        .wait_for_hits(30)
        .0
        .iter()
        .map(|beacon| (beacon.first_sequence, beacon.last_sequence))
        .collect();
    assert_eq!(ranges, [(1, 10), (11, 20), (21, 30)]);
}

#[test]
fn events_that_overflow_the_ring_are_gaps_and_their_hits_still_count() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let program = fleet.scratch.caller("caller", 0);
    fleet.push(&config("EventBurst: 1000000, MaxBatchSize: 1000000", &[beacon(program.display(), "beacon")]));
    let agent = fleet.agent.as_ref().unwrap();
    agent.signal(Signal::STOP);
    assert_eq!(Command::new(&program).arg("50000").succeed(), "50000\n");
    agent.signal(Signal::CONT);

    let evidence = fleet.final_evidence();
    let [beacon] = evidence.0.as_slice() else { panic!("{evidence:?}") };
    assert_eq!((beacon.first_sequence, beacon.last_sequence, evidence.count()), (1, 50_000, (50_000, true)));
    assert!(beacon.sequence_gaps > 20_000, "{beacon:?}");
    assert_eq!(beacon.verification_rate, (50_000 - beacon.sequence_gaps) as f64 / 50_000.0);
}

#[test]
fn each_function_reports_its_state_and_the_reason() {
    needs!(has_root());
    let fleet = Fleet::start();
    let (program, later) = (fleet.scratch.caller("caller", 0), fleet.scratch.path("later"));
    let windows_only =
        "{ArtifactPattern: \"app:*\", AddressRange: 0x1000-0x1100, Source: etw_dynamic}".to_owned();
    let functions = [
        beacon(program.display(), "beacon"),
        beacon(program.display(), "becon"),
        beacon(later.display(), "beacon"),
        windows_only,
    ];
    let printed = fleet.push_command(&config("Enabled: true", &functions)).succeed();
    let listed = fleet.cli().args(["agent", "list"]).succeed();
    for expected in [
        "attached",
        "failed",
        r#"no function "becon"; did you mean "beacon"?"#,
        "waiting",
        "no file on this host matches",
    ] {
        assert!(printed.contains(expected) && listed.contains(expected), "{expected}\n{printed}\n{listed}");
    }
    let states = fleet.agent_status()["functions"]
        .as_array()
        .unwrap()
        .iter()
        .map(|status| status["state"].clone())
        .collect::<Vec<_>>();
    assert_eq!(states, ["attached", "failed", "waiting", "not_applicable"]);

    fleet.scratch.copy(&program, "later");
    fleet.wait_for_agent("to find the new file", |agent| agent["functions"][2]["state"] == "attached");
}

#[test]
fn a_refused_config_leaves_the_old_in_force_and_a_new_one_replaces_it() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let program = fleet.scratch.caller("caller", 0);
    let watched = [beacon(program.display(), "beacon")];
    fleet.watch(&watched);
    let refused = fleet.push_command("Signals:\n  Beacon:\n    BatchWindowSecond: 5\n").finish();
    assert_eq!(refused.code, Some(2));
    assert!(
        refused.stderr.contains("config.yaml:3") && refused.stderr.contains("BatchWindowSeconds"),
        "{}",
        refused.stderr
    );
    Command::new(&program).arg("1").succeed();

    fleet.watch(&[watched[0].clone(), beacon(program.display(), "main")]);
    Command::new(&program).arg("20").succeed();
    fleet.push(&config("Enabled: false", &watched));
    Command::new(&program).arg("300").succeed();
    assert_eq!(fleet.agent_status()["config_version"], 3);

    let evidence = fleet.final_evidence();
    assert_eq!(
        (evidence.of_function("beacon").count(), evidence.of_function("main").count()),
        ((21, true), (1, true))
    );
}

#[test]
fn two_patterns_and_two_copies_of_one_file_count_each_call_once() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let program = fleet.scratch.caller("bin/caller", 0);
    let copy = fleet.scratch.copy(&program, "bin/copy");
    std::fs::hard_link(&program, fleet.scratch.path("bin/hard")).unwrap();
    std::os::unix::fs::symlink("caller", fleet.scratch.path("bin/soft")).unwrap();
    fleet.watch(&[
        beacon(program.display(), "beacon"),
        beacon(fleet.scratch.path("bin/*").display(), "beacon"),
    ]);
    Command::new(&program).arg("3000").succeed();
    Command::new(&copy).arg("4000").succeed();
    let evidence = fleet.final_evidence();
    assert_eq!(evidence.count(), (7000, true));
    assert!(evidence.events() < 2000, "copies share one token bucket");
}
