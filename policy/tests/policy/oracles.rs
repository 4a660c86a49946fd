//! Version order and CVSS scores, against the tools that define them.

use std::cmp::Ordering;
use std::io::{Seek, Write};
use std::process::Command;

use execproof_policy::cvss::Severity;
use execproof_policy::version::Scheme;
use fastrand::Rng;

const PAIRS: usize = 5000;
const NUMBERS: &[&str] = &["0", "0", "1", "1", "2", "9", "10", "20240101"];
const ODD_NUMBERS: &[&str] = &["0", "1", "1", "2", "10", "00", "01", "007", "123456789012345678901234567890"];

/// Without the tool a test is skipped in plain sight, except in CI.
fn has(what: &str, probe: &str) -> bool {
    let found = Command::new("sh").args(["-c", probe]).output().is_ok_and(|output| output.status.success());
    if !found {
        let test = std::thread::current().name().unwrap_or("a test").to_owned();
        assert!(std::env::var("CI").as_deref() != Ok("true"), "{test} needs {what}, and CI may not skip it");
        // Unlike `eprintln!`, this gets past the test runner's capture.
        std::io::stderr().write_all(format!("SKIPPED {test}: needs {what}\n").as_bytes()).unwrap();
    }
    found
}

/// The command's line of output for each line of input.
fn ask(command: &mut Command, lines: &[String]) -> Vec<String> {
    let mut input = tempfile::tempfile().unwrap();
    input.write_all((lines.join("\n") + "\n").as_bytes()).unwrap();
    input.rewind().unwrap();
    let output = command.stdin(input).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let answers: Vec<String> =
        String::from_utf8(output.stdout).unwrap().split_whitespace().map(str::to_owned).collect();
    assert_eq!(answers.len(), lines.len());
    answers
}

/// A version takes one choice from each slot. Its partner differs in a few slots, since two unrelated
/// versions are told apart by their first number.
fn agrees(scheme: Scheme, count: usize, slots: &[&[&str]], oracle: &mut Command) {
    let mut random = Rng::with_seed(8);
    let pair = |_| {
        let left: Vec<&str> = slots.iter().map(|slot| *random.choice(*slot).unwrap()).collect();
        let mut right = left.clone();
        for _ in 0..random.usize(1..=4) {
            let at = random.usize(..slots.len());
            right[at] = random.choice(slots[at]).unwrap();
        }
        format!("{} {}", left.concat(), right.concat())
    };
    let pairs: Vec<String> = (0..count).map(pair).collect();
    let answers = ask(oracle, &pairs);
    for (pair, answer) in pairs.iter().zip(&answers) {
        let (left, right) = pair.split_once(' ').unwrap();
        let ours =
            scheme.parse(left).zip(scheme.parse(right)).and_then(|(left, right)| left.partial_cmp(&right));
        assert_eq!(ours, answer.parse::<i32>().ok().map(|sign| sign.cmp(&0)), "{pair}");
    }
    for sign in ["-1", "0", "1"] {
        assert!(
            answers.iter().filter(|answer| *answer == sign).count() > count / 50,
            "few pairs gave {sign}"
        );
    }
}

#[test]
fn debian_order_is_that_of_dpkg() {
    let joints = &[".", ".", "+", "~", "~~", "a", "Z", "+dfsg", "~rc", ".~", "+b", "z."];
    let revisions = &["", "", "-0", "-1", "-01", "-1~", "-1+deb12u", "-0ubuntu0.", "-1-1", "-a", "-~"];
    let slots: [&[&str]; 9] = [
        &["", "", "", "0:", "1:", "01:", "10:"],
        ODD_NUMBERS,
        joints,
        ODD_NUMBERS,
        &["", "", ".", ".0", "~", "+", "a", "~a"],
        &["", "", "0", "1", "10"],
        revisions,
        &["", "", "0", "1", "10"],
        &["", "", "~bpo1", "+b1", ".1"],
    ];
    let script = r#"while read -r a b; do
        dpkg --compare-versions "$a" lt "$b"; below=$?
        if [ $below = 0 ]; then echo -1; elif [ $below != 1 ]; then echo refused
        elif dpkg --compare-versions "$a" eq "$b"; then echo 0; else echo 1; fi
    done"#;
    if has("dpkg", "dpkg --version") {
        agrees(Scheme::Debian, 3000, &slots, Command::new("sh").args(["-c", script]));
    }
}

#[test]
fn rpm_order_is_that_of_rpm() {
    let joints = &[".", ".", "_", "+", "~", "^", "..", "a", "B", "~rc", "^git", ".a."];
    let ends = &["", "", "~", "^", ".", "a", ".0", "~~", "^1", "~1"];
    let slots: [&[&str]; 9] = [
        &["", "", "", "0:", "1:", "10:"],
        ODD_NUMBERS,
        joints,
        ODD_NUMBERS,
        ends,
        &["-"],
        ODD_NUMBERS,
        &["", ".el8", ".el8_4", ".el10", ".fc40", ".module+el8.1.0+123+ab"],
        ends,
    ];
    let script = r#"%{lua: for line in io.lines() do
        local a, b = line:match("(%S+) (%S+)") io.stdout:write(rpm.vercmp(a, b) .. " ") end}"#;
    // Before 4.16, `rpm.vercmp` knew nothing of epochs.
    if has("rpm 4.16", "rpm --eval '%{lua: rpm.ver(\"1\")}'") {
        agrees(Scheme::Rpm, PAIRS, &slots, Command::new("rpm").args(["--eval", script]));
    }
}

#[test]
fn pypi_order_is_that_of_packaging() {
    let slots: [&[&str]; 8] = [
        &["", "", "", "v", "0!", "1!"],
        NUMBERS,
        &["", ".0", ".1", ".01", ".10"],
        &["", ".0", ".0.0", ".1", ".0.0.0.1", ".300"],
        &["", "", "a", "a1", "A2", "-alpha.1", "b0", "_beta2", "rc1", "c1", ".pre1", "preview10", "x1"],
        &["", "", ".post", ".post0", "post1", "-1", "-r2", "_rev10"],
        &["", "", ".dev", ".dev0", "dev1", "-DEV10"],
        &["", "", "", "+1", "+01", "+a", "+A.1", "+a-b", "+1.a", "+10", "+"],
    ];
    let script = "import sys
from packaging.version import Version, InvalidVersion
for line in sys.stdin:
    try:
        a, b = map(Version, line.split())
        print((a > b) - (a < b))
    except InvalidVersion:
        print('refused')";
    if has("PyPI's packaging", "python3 -c 'import packaging'") {
        agrees(Scheme::Pep440, PAIRS, &slots, Command::new("python3").args(["-c", script]));
    }
}

#[test]
fn maven_order_is_that_of_maven() {
    const JAR: &str = "/usr/share/java/maven3-artifact.jar";
    let joints = &[".", ".", "-", "-", "", ".."];
    let parts = &[
        "",
        "0",
        "0",
        "1",
        "2",
        "10",
        "01",
        "a",
        "b",
        "m",
        "alpha",
        "Beta",
        "RC",
        "cr",
        "SNAPSHOT",
        "ga",
        "Final",
        "RELEASE",
        "sp",
        "jre",
        "x_y",
        "12345678901234567890",
    ];
    let slots: [&[&str]; 9] =
        [NUMBERS, joints, parts, joints, parts, joints, parts, &["", "", "-", "."], parts];
    let source = "import org.apache.maven.artifact.versioning.ComparableVersion;
        class Order { public static void main(String[] none) {
            for (var in = new java.util.Scanner(System.in); in.hasNext();)
                System.out.println(Integer.signum(
                    new ComparableVersion(in.next()).compareTo(new ComparableVersion(in.next()))));
        } }";
    if has("Maven's library and a JDK", &format!("test -f {JAR} && command -v javac")) {
        let file = tempfile::Builder::new().suffix(".java").tempfile().unwrap();
        std::fs::write(&file, source).unwrap();
        agrees(Scheme::Maven, PAIRS, &slots, Command::new("java").args(["-cp", JAR]).arg(file.path()));
    }
}

#[test]
fn cvss_scores_are_those_of_the_cvss_package() {
    let v2 = "AV:LAN AC:HML Au:MSN C:NPC I:NPC A:NPC";
    let v3 = "AV:NALP AC:LH PR:NLH UI:NR S:UC C:HLN I:HLN A:HLN";
    let v4 = "AV:NALP AC:LH AT:NP PR:NLH UI:NPA VC:HLN VI:HLN VA:HLN SC:HLN SI:HLN SA:HLN";
    let every = |(prefix, metrics): (&str, &str)| {
        metrics.split(' ').fold(vec![prefix.to_owned()], |starts, metric| {
            let (name, values) = metric.split_once(':').unwrap();
            let longer = |start| values.chars().map(move |value| format!("{start}/{name}:{value}"));
            starts.iter().flat_map(longer).map(|vector| vector.trim_start_matches('/').to_owned()).collect()
        })
    };
    let mut vectors = [("", v2), ("CVSS:3.0", v3), ("CVSS:3.1", v3)].map(every).concat();
    vectors.extend(every(("CVSS:4.0", v4)).into_iter().step_by(17));
    let script = "import sys, cvss
for vector in sys.stdin.read().split():
    scored = {'CVSS:3': cvss.CVSS3, 'CVSS:4': cvss.CVSS4}.get(vector[:6], cvss.CVSS2)(vector)
    print(f'{float(scored.base_score):.1f},{scored.severities()[0].lower()}')";
    if has("PyPI's cvss", "python3 -c 'import cvss'") {
        let answers = ask(Command::new("python3").args(["-c", script]), &vectors);
        let differs = |(vector, answer): (&String, String)| {
            let ours = Severity::of_vector(vector).unwrap();
            let ours = format!("{:.1},{}", ours.score().unwrap(), ours.rating);
            (ours != answer).then(|| format!("{vector}: {ours} is not {answer}"))
        };
        let different: Vec<String> = vectors.iter().zip(answers).filter_map(differs).collect();
        assert!(
            different.is_empty(),
            "{} differ, such as {:#?}",
            different.len(),
            &different[..different.len().min(9)]
        );
    }
}

/// Each version is above the one before it, or equal where `=` joins them.
#[track_caller]
fn assert_ascending(scheme: Scheme, versions: &str) {
    let ranked =
        versions.split(' ').enumerate().flat_map(|(rank, same)| same.split('=').map(move |one| (rank, one)));
    let ranked: Vec<(usize, &str)> = ranked.collect();
    for (rank, left) in &ranked {
        for (other_rank, right) in &ranked {
            let order: Option<Ordering> =
                scheme.parse(left).expect(left).partial_cmp(&scheme.parse(right).expect(right));
            assert_eq!(order, Some(rank.cmp(other_rank)), "{left} and {right}");
        }
    }
}

#[test]
fn orders_that_have_no_tool_here_follow_their_documents() {
    assert_ascending(
        Scheme::Semver,
        "1.0.0-0 1.0.0-alpha 1.0.0-alpha.1 1.0.0-alpha.beta 1.0.0-beta.2 1.0.0-beta.11 1.0.0=v1.0=1.0.0+b7 1.10.0",
    );
    assert_ascending(
        Scheme::Go,
        "v0.0.0-20220412211240-33da011f77ad 0.0.0-20220906165146-f3363e06e74c v0.1.0 \
         v0.1.1-0.20221104162952-702349b0e862 v0.1.1 1.21.0-0 go1.21beta1 1.21rc2=1.21.0-rc.2 1.21rc10 \
         go1.21=1.21.0=1.21.0-X:nodwarf5 1.21.10 v17.03.0-ce v20.10.7+incompatible=20.10.7",
    );
    assert_ascending(
        Scheme::Alpine,
        "1.0_alpha 1.0_beta2 1.0_pre1 1.0_rc1-r9 1.0_rc10 1.0 1.0-r0 1.0-r2 1.0-r10 1.0_git2024 1.0_p1 1.0a \
         1.0q-r0 1.0.0 1.02 1.1 1.10",
    );
    assert_ascending(
        Scheme::Loose,
        "1.0a1 1.0-beta 1.0rc1=1.0.0-RC.1 1=1.0=v1.0.0=1.0.Final 1.1.1 1.1.1k 1.1.1z 1.1.1za 7.4 7.4p1 7.4.1 116.0.5845.187",
    );
}

#[test]
fn what_is_no_single_version_has_no_order() {
    use Scheme::{Alpine, Debian, Go, Loose, Maven, Pep440, Rpm, Semver};
    let long = "1-".repeat(200) + "1";
    for scheme in [Semver, Go, Pep440, Maven, Debian, Alpine, Rpm, Loose] {
        for text in ["", "(devel)", ">= 1.2", "[1.0,2.0)", "${revision}", "1.*", &long] {
            assert!(scheme.parse(text).is_none(), "{scheme:?} took {text}");
        }
    }
}

#[test]
fn only_base_metrics_are_scored_and_all_are_needed() {
    let score = |vector: &str| {
        Severity::of_vector(vector).map(|one| one.tenths.unwrap()).map_err(|why| why.to_string())
    };
    assert_eq!(score("cvss:3.1/av:n/ac:l/pr:n/ui:n/s:u/c:h/i:h/a:h/E:U/RL:O"), Ok(98));
    assert_eq!(score("CVSS:4.0/AV:N/AC:L/AT:N/PR:N/UI:N/VC:H/VI:H/VA:H/SC:N/SI:N/SA:N/E:U"), Ok(93));
    assert_eq!(score("(AV:N/AC:L/Au:N/C:P/I:P/A:P)"), Ok(75));
    assert!(score("CVSS:3.1/AV:N/AC:L/PR:N/UI:N/S:U/C:H/I:H").unwrap_err().contains("exactly one A"));
    assert!(score("CVSS:3.1/AV:Q/AC:L/PR:N/UI:N/S:U/C:H/I:H/A:H").is_err());
    assert!(score("CVSS:5.0/AV:N").unwrap_err().contains("its version"));
}
