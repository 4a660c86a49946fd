//! `ran`, `not_seen` and `not_watched`.

use execproof_evidence::beacon::Kind;
use execproof_evidence::{ArtifactId, Digest};
use execproof_policy::cvss::Rating;
use execproof_policy::engine::Finding;
use execproof_policy::runtime::{Reason, Runtime, Witness, explain};

use crate::scene::{Host, Scene, host, matched, policy};

fn finding(watch: &str, functions: &[&str], evidence: &[Witness]) -> Finding {
    let mut scene = Scene::of([matched("GO-1", Rating::High, functions)]);
    (scene.policy, scene.evidence) =
        (policy(&format!("Findings: {{Watch: {{{watch}}}}}")), evidence.to_vec());
    scene.finding()
}

fn reason(watch: &str, evidence: &[Witness]) -> Option<Reason> {
    let finding = finding(watch, &["F", "G"], evidence);
    let expected =
        if finding.runtime_detail.reason.is_some() { Runtime::NotWatched } else { Runtime::NotSeen };
    assert_eq!(finding.runtime, expected);
    finding.runtime_detail.reason
}

#[test]
fn one_call_of_any_age_outweighs_all_silence_and_is_cited() {
    let call = host("a").minutes_ago(1_000_000).beacon("G", 1, 3);
    let found = finding("", &["F", "G"], &[host("b").watched("F G"), call.clone(), call.clone()]);
    assert_eq!(
        (found.runtime, explain(&found).as_str()),
        (Runtime::Ran, "example.com/lib.G, 6 hits on 1 host")
    );
    assert_eq!(found.runtime_detail.figures.evidence, [call.id().unwrap()]);
    assert_eq!(finding("", &["Hot"], &[host("a").trace(&[], false)]).runtime, Runtime::Ran);
}

#[test]
fn silence_is_measured_by_the_function_that_was_watched_least() {
    let reports = [
        host("a").watched("F G"),
        host("a").minutes_ago(1).watched("F G"),
        host("a").minutes_ago(2).watched("F G:broken"),
        host("b").watched("F G G"),
        host("c").watched("F"),
    ];
    let found = finding("", &["F", "G"], &[&reports[..], &reports].concat());
    let figures = &found.runtime_detail.figures;
    assert_eq!((found.runtime, figures.watched_ms, figures.hosts), (Runtime::NotSeen, 180_000, 2));
    assert_eq!(figures.evidence.len(), 3);
    assert_eq!(reason("MinTime: 3m, MinHosts: 2", &reports), None);
    for watch in ["MinTime: 181s", "MinHosts: 3"] {
        assert_eq!(reason(watch, &reports), Some(Reason::TooLittle), "{watch}");
    }
}

#[test]
fn one_function_that_could_have_run_unseen_spoils_the_silence() {
    for (entries, expected) in [
        ("F", Reason::NoEvidence),
        ("F G:broken", Reason::Incomplete),
        ("F G G:broken", Reason::Incomplete),
        ("F G:partly_inlined", Reason::Inlined),
        ("F G G:inlined", Reason::Inlined),
        ("F G:refused", Reason::Refused),
        ("F G:not_found", Reason::NotFound),
    ] {
        assert_eq!(reason("", &[host("a").watched(entries)]), Some(expected), "{entries}");
    }
    let sampled = Host { kind: Kind::SampledInFunction, ..host("a") };
    assert_eq!(reason("", &[sampled.watched("F G")]), Some(Reason::Incomplete));
    assert_eq!(finding("", &[], &[]).runtime_detail.reason, Some(Reason::NoSymbol));

    let mut scene = Scene::of([matched("GO-1", Rating::High, &["F"])]);
    scene.matches.matches[0].whole_packages.push("example.com/lib/other".into());
    scene.evidence.push(host("a").watched("F"));
    assert_eq!(scene.finding().runtime_detail.reason, Some(Reason::NoSymbol));
}

#[test]
fn a_policy_may_excuse_functions_that_were_not_found_but_not_all_of_them() {
    let allowed = |entries| reason("AllowNotFound: true", &[host("a").watched(entries)]);
    assert_eq!(allowed("F G:not_found"), None);
    assert_eq!(allowed("F:not_found G:not_found"), Some(Reason::NotFound));
    assert_eq!(allowed("F G:inlined"), Some(Reason::Inlined));
}

#[test]
fn only_observed_and_timely_evidence_about_this_artifact_counts() {
    let other = Host { artifact: ArtifactId(Digest::of(b"other")), ..host("a") };
    let [reported, loaded] = [Kind::Reported, Kind::ImageLoaded].map(|kind| Host { kind, ..host("a") });
    let test = Host { environment: "test", ..host("a") };
    for witness in [
        other.beacon("F", 1, 1),
        other.watched("F G"),
        reported.beacon("F", 1, 1),
        loaded.beacon("F", 1, 1),
        test.beacon("F", 1, 1),
        test.watched("F G"),
        host("a").minutes_ago(61).watched("F G"),
        host("a").minutes_ago(-6).watched("F G"),
        host("a").beacon("Format", 1, 1),
    ] {
        assert_eq!(reason("Environments: staging, MaxAge: 1h", &[witness]), Some(Reason::NoEvidence));
    }
    assert_eq!(finding("", &["Hot"], &[reported.trace(&[], false)]).runtime, Runtime::NotWatched);
}

#[test]
fn runs_that_no_agent_signed_are_one_host() {
    let runs = ["observe.1", "observe.2"].map(|producer| Host { agent: None, ..host(producer) }.watched("F"));
    let figures = finding("", &["F"], &runs).runtime_detail.figures;
    assert_eq!((figures.hosts, figures.watched_ms), (1, 120_000));
}
