//! Findings, verdicts and exceptions.

use execproof_evidence::{Digest, canonical};
use execproof_policy::cvss::Rating;
use execproof_policy::engine::{Decision, Outcome, RULES_VERSION, Summary, Suppression};
use execproof_policy::matching::{Reason, Uncovered, Unjudged};
use serde_json::json;

use crate::scene::{PACKAGE, Scene, host, matched, policy, vex};

/// Every runtime verdict, and every way to be suppressed or in doubt.
pub fn busy() -> Scene {
    let mut scene = Scene::of([
        matched("GO-1", Rating::Critical, &["F"]),
        matched("GO-2", Rating::Low, &["G", "H"]),
        matched("GO-3", Rating::Unknown, &["H"]),
        matched("GO-4", Rating::Medium, &[]),
        matched("GO-5", Rating::None, &["I"]),
        matched("GO-6", Rating::High, &["H"]),
    ]);
    let (one, other) = (&mut scene.matches.matches[3], "pkg:npm/%40a/b@1.0.0");
    (one.package, one.summary) = (other.parse().unwrap(), Some("[click](https://example.com) {0}".into()));
    (one.severity.tenths, one.fixed) = (Some(53), None);
    let detail = "it has no version".to_owned();
    scene.matches.unjudged.push(Unjudged {
        package: "pkg:npm/c".into(),
        advisory: None,
        reason: Reason::NoVersion,
        detail,
    });
    scene.evidence =
        vec![host("a").beacon("G", 1, 2), host("b").beacon("G", 1, 1), host("a").watched("F H I:inlined")];
    scene.vex = vec![
        vex("a", 1, "affected", json!({})),
        vex("b", 2, "not_affected", json!({"impact_statement": "one"})),
        vex("c", 2, "not_affected", json!({"impact_statement": "two"})),
    ];
    scene.policy = policy(&format!(
        "Exceptions: [{{Advisory: GO-6, Package: '{PACKAGE}', Expires: 2026-04-01, Reason: soon}}]"
    ));
    scene
}

#[test]
fn the_defaults_fail_what_ran_and_ask_less_of_what_was_watched() {
    for (function, least) in [("Ran", Rating::None), ("Silent", Rating::Critical), ("Other", Rating::High)] {
        for rating in
            [Rating::None, Rating::Low, Rating::Medium, Rating::High, Rating::Critical, Rating::Unknown]
        {
            let mut scene = Scene::of([matched("GO-1", rating, &[function])]);
            scene.evidence = vec![host("a").beacon("Ran", 1, 1), host("a").watched("Silent")];
            let fails = least <= if rating == Rating::Unknown { Rating::High } else { rating };
            assert_eq!(
                scene.evaluate().decision,
                if fails { Decision::Fail } else { Decision::Warn },
                "{function} {rating:?}"
            );
            scene.policy = policy("Findings: {FailOn: {Ran: never, NotSeen: never, NotWatched: never}}");
            assert_eq!(scene.evaluate().decision, Decision::Warn);
        }
    }
}

#[test]
fn the_summary_adds_up_and_each_package_has_a_verdict() {
    let outcome = busy().evaluate();
    let summary =
        Summary { critical: 0, high: 1, medium: 1, low: 1, informational: 1, suppressed: 2, total: 6 };
    assert_eq!(outcome.summary, summary);
    let verdicts: Vec<_> = outcome.verdicts.iter().map(|one| (one.decision, one.findings.len())).collect();
    assert_eq!(
        verdicts,
        [(Decision::Fail, 1), (Decision::Fail, 5), (Decision::Warn, 1), (Decision::Warn, 0)]
    );
    assert_eq!(serde_json::from_value::<Outcome>(json!(outcome)).unwrap(), outcome);
}

#[test]
fn what_could_not_be_judged_is_never_a_plain_pass() {
    assert_eq!(Scene::of([]).evaluate().decision, Decision::Pass);
    let doubts: [fn(&mut Scene); 4] = [
        |scene| scene.matches.counts.packages = 0,
        |scene| scene.matches.counts.bad = 1,
        |scene| scene.matches.uncovered.push(Uncovered { ecosystem: "npm".into(), packages: 2 }),
        |scene| scene.matches.unjudged = busy().matches.unjudged,
    ];
    for doubt in doubts {
        let mut scene = Scene::of([]);
        doubt(&mut scene);
        assert_eq!(scene.evaluate().decision, Decision::Warn);
        scene.policy = policy("Findings: {Unjudged: fail}");
        assert_eq!(scene.evaluate().decision, Decision::Fail);
    }
}

#[test]
fn an_exception_holds_for_one_version_until_it_expires() {
    let mut scene = Scene::of([matched("GO-1", Rating::High, &[])]);
    let id = scene.finding().package_id.to_string();
    for (advisory, package, expires, holds, expired) in [
        ("GO-1", PACKAGE, "2026-03-02", true, Some(false)),
        ("cve-go-1", &id, "2026-03-01T00:00:01Z", true, Some(false)),
        ("GO-1", PACKAGE, "2026-03-01", false, Some(true)),
        ("GO-2", PACKAGE, "2026-03-02", false, None),
        ("GO-1", "pkg:golang/example.com/lib@v1.0.1", "2026-03-02", false, None),
    ] {
        let entry = format!("Advisory: {advisory}, Package: '{package}', Expires: '{expires}', Reason: soon");
        scene.exceptions = policy(&format!("Exceptions: [{{{entry}}}]")).exceptions;
        let finding = scene.finding();
        assert_eq!(finding.suppressed, holds.then_some(Suppression::Exception), "{entry}");
        assert_eq!(finding.decision, if holds { Decision::Pass } else { Decision::Fail });
        assert_eq!(finding.exception.map(|exception| exception.expired), expired);
    }
}

#[test]
fn no_order_or_repeat_of_the_inputs_changes_the_outcome() {
    let expected = busy().evaluate();
    for seed in 0..50 {
        let (mut scene, mut random) = (busy(), fastrand::Rng::with_seed(seed));
        scene.vex.push(scene.vex[random.usize(..3)].clone());
        scene.evidence.push(scene.evidence[random.usize(..3)].clone());
        random.shuffle(&mut scene.vex);
        random.shuffle(&mut scene.evidence);
        random.shuffle(&mut scene.matches.matches);
        assert_eq!(scene.evaluate(), expected, "seed {seed}");
    }
}

/// Proofs that are out in the world hold these bytes. If this fails, raise `RULES_VERSION`.
#[test]
fn version_1_of_the_rules_still_gives_the_same_bytes() {
    let outcome = busy().evaluate();
    let digest = Digest::of(&canonical::to_vec(&(outcome.findings, outcome.verdicts)).unwrap());
    assert_eq!(
        (RULES_VERSION, digest.hex().as_str()),
        (1, "e3fb7850cfb9ede0c0d36be09f1f888beb62c01bf90074faee319a4ca7b09360")
    );
}
