//! The policy file and its rules in CEL.

use execproof_evidence::execution::Family;
use execproof_policy::engine::Decision;
use execproof_policy::gate::{Answer, Check};
use execproof_policy::rules::Policy;

use crate::engine::busy;
use crate::gate::report;
use crate::saved_forms;
use crate::scene::{host, policy};

fn mistakes(text: &str) -> Vec<String> {
    Policy::parse(text.as_bytes()).unwrap_err().iter().map(ToString::to_string).collect()
}

fn check(expression: &str) -> Check {
    let evidence = [host("a").beacon("F", 1, 5), host("b").trace(&[Family::Network], false)];
    let gate = format!("Rules: [{{Name: a, Require: '{expression}'}}]");
    report(&gate, &evidence, Some(&busy().evaluate())).checks.swap_remove(2)
}

#[test]
fn every_example_in_the_docs_is_a_policy_in_any_encoding_and_letter_case() {
    let pages = [
        include_str!("../../../docs/policy.md"),
        include_str!("../../../docs/gates.md"),
        include_str!("../../../docs/evaluation.md"),
    ];
    let examples: Vec<&str> = pages
        .iter()
        .flat_map(|page| page.split("```yaml\n").skip(1))
        .map(|rest| rest.split("```").next().unwrap())
        .collect();
    assert!(examples.len() >= 3);
    for example in examples {
        for form in saved_forms(example) {
            assert_eq!(format!("{:?}", Policy::parse(&form).unwrap()), format!("{:?}", policy(example)));
        }
    }
    let [lower, upper] =
        ["gate: {maxage: 2h, kinds: reported}", "GATE: {MAXAGE: 2H, KINDS: [REPORTED]}"].map(policy);
    assert_eq!(lower.gate.accept, upper.gate.accept);
}

#[test]
fn all_mistakes_are_named_by_line_with_advice() {
    let found = mistakes(
        "Version: 2
Gate:
  MaxAeg: 1h
  MinRate: 0.5
  Kinds: [reportd]
  Beacon: {MinRate: 95}
  Execution: {RequiredFamilies: network, ForbiddenFamilies: network}
Findings:
  FailOn: {Ran: hihg}
  Watch: {MinTime: soon}
  Rules:
    - {Name: a, Require: finding.severty == 'high'}
    - {Name: b, Require: findng.score > 1}
    - {Name: c, Require: 'timestamp(1) > 1'}
    - {Name: d, Require: '1 +'}
    - {Name: d, Require: 'true'}
    - {Name: e}
Exceptions:
  - {Advisory: GO-1, Package: 'pkg:npm/a', Reason: r, Expires: 2026-01-01}
  - {Advisory: GO-1, Package: 'pkg:npm/a@1', Reason: r}",
    );
    let expected = [
        (1, "only version 1"),
        (3, "did you mean \"MaxAge\""),
        (4, "it belongs in Gate.Beacon"),
        (5, "did you mean \"reported\""),
        (6, "from 0 to 1"),
        (7, "both required and forbidden"),
        (9, "is not one of any, low"),
        (10, "expected a duration"),
        (12, "did you mean \"severity\""),
        (13, "did you mean \"finding\""),
        (14, "unknown function \"timestamp\""),
        (15, "not valid CEL at column 4"),
        (16, "an earlier rule"),
        (17, "has no Require"),
        (19, "it has no version"),
        (20, "has no Expires"),
    ];
    assert_eq!(found.len(), expected.len(), "{found:#?}");
    for (mistake, (line, words)) in found.iter().zip(expected) {
        assert!(mistake.starts_with(&format!("line {line}: ")) && mistake.contains(words), "{mistake}");
    }
    assert!(mistakes("# nothing")[0].contains("`Version: 1`"));
}

#[test]
fn rules_see_every_documented_value() {
    for expression in [
        r#"environment == "staging" && artifact.startsWith("sha256:") && hosts + 1 == 3"#,
        r#"beacons.exists_one(b, b.symbol.matches("\\.F$") && b.hits == 10 && b.events == 5 && b.gaps == 0)"#,
        "beacons.all(b, b.rate >= 1 && b.rate > 0.5 && b.windows == 1 && b.hosts == 1 && b.age_seconds == 0)",
        r#"traces.exists(t, "network" in t.families && !t.rationed && t.kind == "sampled_in_function")"#,
        "traces[0].samples == 9 && size(traces[0].hot_symbols) == 1 && has(traces[0].duration_ms)",
        r#"findings.filter(f, f.runtime == "ran").map(f, f.advisory) == ["GO-2"]"#,
        r#"{"c": 1, "a": 1, "b": 1, "d": 1}.map(k, k) == ["a", "b", "c", "d"]"#,
    ] {
        assert_eq!(check(expression).seen, "true", "{expression}");
    }
    assert_eq!(check("hosts > 2").answer, Answer::Fail);
}

#[test]
fn a_rule_that_cannot_be_evaluated_never_passes() {
    let loops = (0..7).fold("true".to_owned(), |body, _| format!("[0,1,2,3,4,5,6,7,8,9,0,1].all(x, {body})"));
    let doubling = |step: &str| format!("size([artifact]{}) > 0", format!(".map(x, {step})").repeat(16));
    for (expression, words) in [
        ("hosts", "neither true nor false"),
        ("1 / (hosts - 2) == 0", "does not fit"),
        ("beacons[0].families == []", "no field \"families\""),
        (r#"artifact.matches("(")"#, "does not fit"),
        (&format!("{loops} || true"), "steps"),
        (&doubling("x + x + x + x"), "steps"),
        (&doubling("[x, x, x, x]"), "steps"),
    ] {
        let check = check(expression);
        assert!(check.answer == Answer::Error && check.seen.contains(words), "{check:?}");
    }

    let mut scene = busy();
    scene.policy =
        policy("Findings: {FailOn: {Ran: never}, Rules: [{Name: low, Require: finding.score < 7}]}");
    for finding in scene.evaluate().findings.iter().filter(|finding| finding.suppressed.is_none()) {
        let expected = if finding.score.is_some() { Decision::Warn } else { Decision::Fail };
        assert_eq!(finding.decision, expected, "{finding:?}");
    }
}

#[test]
fn an_expression_that_is_too_long_or_too_deep_is_refused_and_the_deepest_allowed_runs() {
    for expression in [
        "1".repeat(2049),
        format!("{}1{}", "(".repeat(1000), ")".repeat(1000)),
        "[".repeat(2048),
        format!("{}1", "1+".repeat(1000)),
        format!("hosts{}", ".hits".repeat(400)),
        format!("hosts{}", "[0]".repeat(600)),
    ] {
        assert_eq!(mistakes(&format!("Gate: {{Rules: [{{Name: a, Require: '{expression}'}}]}}")).len(), 1);
    }
    assert_eq!(check(&format!("{}hosts == 48", "hosts + ".repeat(23))).seen, "true");
    assert_eq!(check(&format!("size([hosts]{}) == 1", ".map(x, x)".repeat(20))).seen, "true");
}

#[test]
fn no_jumble_of_tokens_makes_a_rule_panic() {
    let tokens = [
        "hosts",
        "beacons",
        ".hits",
        ".all(x,",
        ".map(x,",
        "x",
        "(",
        ")",
        "[",
        "]",
        "{",
        "}",
        ":",
        "?",
        ",",
        "-",
        "!",
        "/",
        "%",
        "==",
        "&&",
        " in ",
        "size(",
        "has(",
        "int(",
        "9223372036854775807",
        "0",
        "1u",
        "\"é\"",
        "null",
        ".",
    ];
    let (mut random, mut ran) = (fastrand::Rng::with_seed(8), 0);
    for _ in 0..1500 {
        let expression: String =
            (0..random.usize(1..6)).map(|_| tokens[random.usize(..tokens.len())]).collect();
        if Policy::parse(format!("Gate: {{Rules: [{{Name: a, Require: '{expression}'}}]}}").as_bytes())
            .is_ok()
        {
            ran += usize::from(check(&expression).rule == "Rules.a");
        }
    }
    assert!(ran > 50, "{ran}");
}
