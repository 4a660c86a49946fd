//! `replay diff`, `export --finding` and `migrate`, and the proofs of earlier releases.

use std::path::Path;

use execproof_policy::engine::RULES_VERSION;

use super::*;

#[test]
fn diff_says_which_input_changed_and_which_findings_moved() {
    let sandbox = shop();
    let at = format!("--at {}", ago(0));
    for out in ["monday", "again"] {
        evaluate(&sandbox, out, &at);
    }
    sandbox.run("replay diff monday again --key keys").assert_says(0, "same inputs, verdicts and findings");
    fs::remove_file(sandbox.path("feed/c.json")).unwrap();
    sandbox.write("feed/e.json", advisory("GHSA-5", "npm", "left-pad", "2.0.0", &[]));
    evaluate(&sandbox, "tuesday", &format!("--evidence evidence {at}"));

    let diff = printed(&sandbox.run("replay diff monday tuesday --json"));
    let [feeds, evidence] = diff["changedInputs"].as_array().unwrap().as_slice() else { panic!("{diff:#}") };
    assert_eq!([&feeds["input"], &evidence["input"]], ["feeds", "evidence"]);
    let added = Digest::of(&sandbox.read("feed/e.json")).hex();
    assert!(feeds["added"][0].as_str().unwrap().contains(&added) && feeds["removedCount"] == 1, "{feeds:#}");
    assert_eq!(each(&diff, "advisory"), json!(["GO-1", "GO-2", "GHSA-5", "GHSA-3"]));
    assert_eq!(each(&diff, "change"), json!(["changed", "changed", "added", "removed"]));
    assert_eq!([&each(&diff, "a")[0]["runtime"], &each(&diff, "b")[0]["runtime"]], ["not_watched", "ran"]);
    sandbox.run("replay diff monday tuesday").assert_says(0, "feeds: 1 file new, 1 gone");
    sandbox.run("replay diff monday").assert_error("name two runs");
    sandbox.run("replay diff monday tuesday --key other").assert_error("REPLAY_002");
}

#[test]
fn one_finding_is_proved_without_the_others() {
    let sandbox = shop();
    let report = evaluate(&sandbox, "out", "--evidence evidence");
    for id in each(&report, "id").as_array().unwrap() {
        sandbox
            .run(&format!("replay export --bundle out --finding {} --output one.json", id.as_str().unwrap()))
            .assert_says(0, "Wrote");
        assert_eq!(printed(&sandbox.run(&format!("{VERIFY} one.json --json")))["finding"]["id"], *id);
    }
    sandbox.run("replay export --bundle out --finding GO-9 --output one.json").assert_error("has no finding");
    sandbox.run("replay export --bundle out --finding go-1 --output one.json").assert_says(0, "Wrote");
    fs::remove_dir_all(sandbox.path("out")).unwrap();
    sandbox
        .run(&format!("{VERIFY} one.json"))
        .assert_says(0, "GO-1 in pkg:golang/example.com/yaml@v1.2.0: ran, fail");
    sandbox.run("verify --key other --proof one.json").assert_says(1, "REPLAY_002");
    let text = String::from_utf8(sandbox.read("one.json")).unwrap();
    assert!(!text.contains("lodash") && !text.contains("GO-2"));
    sandbox.write("one.json", text.replace("\"ran\"", "\"not_seen\""));
    sandbox.run(&format!("{VERIFY} one.json")).assert_says(1, "REPLAY_004");
}

#[test]
fn migrate_signs_only_what_replays() {
    let sandbox = shop();
    evaluate(&sandbox, "old", "--evidence evidence");
    copy(&sandbox, "old", "false");
    downgrade(&sandbox, "old", |_| {});
    downgrade(&sandbox, "false", |manifest| manifest["outputDigest"]["decision"] = json!("pass"));
    let outcome = sandbox.run(&format!("prove --image {} --bundle old", image()));
    assert!(outcome.code == 8 && outcome.stderr.contains("replay migrate --sign"), "{outcome:#?}");
    sandbox.run("replay migrate old").assert_says(0, "--sign would sign it");
    assert!(!sandbox.path("old/proof.json").exists());

    sandbox
        .run("replay migrate --sign --key keys/private-key.pem false old")
        .assert_says(1, "false: REPLAY_004");
    assert!(!sandbox.path("false/proof.json").exists() && sandbox.path("old/manifest.v0.json").exists());
    sandbox.run(&format!("{VERIFY} old --replay")).assert_says(0, "PASS");
    sandbox.run("replay migrate --sign --key other/private-key.pem old").assert_says(0, "version 1 already");
}

fn committed(version: u32) -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/proofs/rules-{version}"))
}

#[test]
fn a_committed_proof_of_every_version_of_the_rules_still_replays() {
    for folder in (1..=RULES_VERSION).map(committed) {
        assert!(folder.exists(), "run the test write_the_proof_of_the_present_rules, with --ignored");
        let mut verify = Sandbox::new().command("verify --replay --key public-key.pem --proof proof.json");
        Outcome::of(verify.current_dir(folder)).assert_says(0, "gave the same verdicts and findings");
    }
}

#[test]
#[ignore = "run it once for each new version of the rules, and commit what it writes"]
fn write_the_proof_of_the_present_rules() {
    let sandbox = shop();
    let purls = [
        "pkg:pypi/Django@4.2rc1",
        "pkg:maven/org.example/log@2.14.1",
        "pkg:cargo/smallvec@1.6.0",
        "pkg:deb/debian/libssl3@3.0.11-1~deb12u1?distro=debian-12&upstream=openssl",
        "pkg:npm/unversioned",
    ];
    let components = purls.map(|purl| json!({"name": purl, "purl": purl}));
    sandbox.write(
        "more.json",
        json!({"bomFormat": "CycloneDX", "specVersion": "1.6", "components": components}).to_string(),
    );
    sandbox.write("feed/e.json", advisory("PYSEC-5", "PyPI", "django", "4.2", &[]));
    sandbox.write("feed/f.json", advisory("GHSA-6", "Maven", "org.example:log", "2.15.0", &[]));
    sandbox.write("feed/g.json", advisory("RUSTSEC-7", "crates.io", "smallvec", "1.6.1", &[]));
    sandbox.write("feed/h.json", advisory("DSA-8", "Debian:12", "openssl", "3.0.11-1", &[]));
    sandbox.write("feed/bad.json", "{");
    sandbox.write(
        "policy.yaml",
        "Findings:\n  Rules:\n    - {Name: fixable, Require: 'finding.advisory != \"DSA-8\"'}\n",
    );
    write_vex(&sandbox, "a.vex", "us", "not_affected", "2024-03-01T00:00:00Z");
    write_exception(&sandbox, "exception.json", "GHSA-6", purls[1], "2026-02-01T00:00:00Z".parse().unwrap());
    witness(&sandbox, "2026-01-05T09:00:00Z".parse().unwrap());
    let options = "--sbom more.json --vex a.vex --exception exception.json --policy policy.yaml --evidence evidence --at 2026-01-05T10:00:00Z";
    assert_eq!(evaluate(&sandbox, "out", options)["summary"]["total"], 7);
    resign(&sandbox, "out", |proof| proof.execution.host_id = "example".into());
    sandbox.write("out/public-key.pem", sandbox.read("keys/public-key.pem"));
    fs::create_dir_all(committed(RULES_VERSION).parent().unwrap()).unwrap();
    copy(&sandbox, "out", committed(RULES_VERSION).to_str().unwrap());
}
