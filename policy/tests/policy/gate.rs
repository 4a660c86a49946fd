//! Gates.

use execproof_evidence::beacon::Kind;
use execproof_evidence::execution::Family;
use execproof_evidence::{ArtifactId, Digest};
use execproof_policy::engine::Outcome;
use execproof_policy::gate::{Answer, Question, Report, judge};
use execproof_policy::runtime::Witness;

use crate::engine::busy;
use crate::scene::{Host, Scene, artifact, host, now, policy};

pub fn report(gate: &str, evidence: &[Witness], evaluation: Option<&Outcome>) -> Report {
    let (rules, environment) = (&policy(&format!("Gate: {{{gate}}}")).gate, &"staging".parse().unwrap());
    judge(&Question { artifact: Some(artifact()), environment, rules, now: now(), evidence, evaluation })
}

fn failing(gate: &str, evidence: &[Witness]) -> Vec<String> {
    let report = report(gate, evidence, None);
    let failing = report.checks.into_iter().filter(|check| check.answer != Answer::Pass);
    let names: Vec<_> = failing.map(|check| check.rule).collect();
    assert_eq!(report.answer == Answer::Pass, names.is_empty());
    names
}

#[test]
fn no_data_fails_every_rule_however_lenient() {
    for gate in ["", "Beacon: {MinRate: 0}", "Execution: {ForbiddenFamilies: network, AllowRationed: true}"] {
        assert!(report(gate, &[], None).checks.iter().all(|check| check.answer == Answer::Fail), "{gate}");
    }
    assert_eq!(failing("Rules: [{Name: a, Require: 'beacons.all(b, false)'}]", &[]), ["MaxAge", "MinHosts"]);
}

#[test]
fn by_default_fresh_observed_evidence_of_either_type_is_enough_and_nothing_else_is() {
    for witness in [host("a").minutes_ago(1440).beacon("F", 1, 1), host("a").minutes_ago(-4).trace(&[], true)]
    {
        let report = report("", std::slice::from_ref(&witness), None);
        assert_eq!((report.answer, &report.checks[0].evidence), (Answer::Pass, &vec![witness.id().unwrap()]));
    }
    let reported = Host { kind: Kind::Reported, agent: None, ..host("a") };
    for (witness, words) in [
        (host("a").minutes_ago(1441).beacon("F", 1, 1), "the newest is 24h old"),
        (host("a").minutes_ago(-6).beacon("F", 1, 1), "dated in the future"),
        (reported.beacon("F", 1, 1), "1 of kind reported"),
        (reported.trace(&[], false), "1 of kind reported"),
        (host("a").watched("F"), "no data"),
        (Host { environment: "test", ..host("a") }.beacon("F", 1, 1), "no data"),
        (Host { artifact: ArtifactId(Digest::of(b"other")), ..host("a") }.beacon("F", 1, 1), "no data"),
    ] {
        let report = report("", &[witness], None);
        assert!(report.may_yet_pass() && report.checks[0].seen.contains(words), "{report:?}");
    }
    assert!(failing("Kinds: reported, Beacon: {}", &[reported.beacon("F", 1, 1)]).is_empty());
}

#[test]
fn a_window_that_was_lost_whole_lowers_the_rate_and_a_repeat_raises_nothing() {
    let first = host("a").minutes_ago(5).beacon("F", 1, 20);
    let evidence = [first.clone(), first, host("a").beacon("F", 24, 50)];
    assert!(failing("Beacon: {MinRate: 0.94, MinCount: 94}", &evidence).is_empty());
    assert_eq!(
        failing("Beacon: {MinRate: 0.941, MinCount: 95}", &evidence),
        ["Beacon.MinCount", "Beacon.MinRate"]
    );
    assert_eq!(report("Beacon: {}", &evidence, None).checks[3].seen, "0.94: 47 events arrived, 3 lost");
}

#[test]
fn each_named_function_must_pass_by_itself_and_a_host_is_an_agent() {
    let restarted = Host { producer: "a.2", ..host("a") };
    let evidence = [host("a").beacon("F", 1, 1), restarted.beacon("F", 1, 1), host("b").beacon("G", 1, 1)];
    assert!(failing("MinHosts: 2, Beacon: {}", &evidence).is_empty());
    assert_eq!(
        failing("MinHosts: 2, Beacon: {Functions: example.com/lib.F}", &evidence),
        ["Beacon.MinHosts"]
    );
    assert_eq!(failing("Beacon: {Functions: [example.com/lib.F, example.com/lib.H]}", &evidence).len(), 4);
    let clients =
        ["x", "y"].map(|name| Host { kind: Kind::Reported, agent: None, ..host(name) }.beacon("F", 1, 1));
    assert_eq!(failing("Kinds: reported, MinHosts: 2", &clients), ["MinHosts"]);
}

#[test]
fn a_family_is_absent_only_from_a_trace_that_saw_every_system_call() {
    let gate = "Execution: {RequiredFamilies: filesystem, ForbiddenFamilies: network}";
    let (files, forbidden) = (&[Family::Filesystem], ["Execution.ForbiddenFamilies"]);
    let [whole, rationed] = [false, true].map(|rationed| host("a").trace(files, rationed));
    assert!(failing(gate, &[whole.clone(), rationed.clone()]).is_empty());
    assert_eq!(failing(gate, &[host("a").trace(&[], false)]), ["Execution.RequiredFamilies"]);
    assert_eq!(failing(gate, std::slice::from_ref(&rationed)), forbidden);
    assert_eq!(
        failing(&format!("MinHosts: 2, {gate}"), &[whole.clone(), host("b").trace(files, true)]),
        forbidden
    );
    assert!(failing("Execution: {ForbiddenFamilies: network, AllowRationed: true}", &[rationed]).is_empty());

    let evidence = [whole, host("b").minutes_ago(-60).trace(&[Family::Network], true)];
    assert_eq!(failing(gate, &evidence), forbidden);
    assert!(!report(gate, &evidence, None).may_yet_pass());
}

#[test]
fn findings_fail_a_gate_and_a_rule_about_them_needs_an_evaluation() {
    let (scene, clean) = (busy(), Scene::of([]).evaluate());
    let failed = report("", &scene.evidence, Some(&scene.evaluate()));
    let last = failed.checks.last().unwrap();
    assert_eq!(
        (failed.answer, last.rule.as_str(), last.evidence.len()),
        (Answer::Fail, "Findings.FailOn.Ran", 2)
    );
    assert!(!failed.may_yet_pass());

    let gate = r#"Rules: [{Name: a, Require: 'findings.all(f, f.runtime != "ran")'}]"#;
    assert_eq!(report(gate, &scene.evidence, Some(&clean)).answer, Answer::Pass);
    assert_eq!(report(gate, &scene.evidence, None).answer, Answer::Error);
}
