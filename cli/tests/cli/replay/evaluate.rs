//! What `evaluate` finds, and that it finds it in the same bytes every time.

use std::process::Command;
use std::sync::Arc;

use execproof_evidence::keys::Profile;
use execproof_evidence::trust::issue::Certifier;
use execproof_evidence::trust::{Receipt, Role};

use super::*;
use crate::sandbox::has_tool;

#[test]
fn a_verdict_is_explained_and_replays_in_an_empty_folder() {
    let sandbox = shop();
    let outcome =
        sandbox.run(&format!("{} --evidence evidence --openvex v.json --sarif s.json", evaluation("out")));
    for words in [
        "FAIL  sha256:",
        "3 findings (3 high)",
        "Verified 2 of 2 attestations with evidence/public-key.pem, found beside",
    ] {
        outcome.assert_says(1, words);
    }
    let [vex, sarif] =
        ["v.json", "s.json"].map(|name| serde_json::from_slice::<Value>(&sandbox.read(name)).unwrap());
    assert!(vex["statements"][2].is_object() && sarif["runs"][0]["results"][2].is_object());
    let report = evaluate(&sandbox, "out", "--evidence evidence");
    assert_eq!(each(&report, "runtime"), json!(["ran", "not_seen", "not_watched"]));
    assert_eq!(each(&report, "package")[2], "pkg:npm/lodash@4.17.20");
    assert_eq!(sandbox.path("out").read_dir().unwrap().count(), 4);

    let auditor = Sandbox::new();
    for name in [
        "out/proof.json",
        "out/manifest.json",
        "out/inputbundle.tar.zst",
        "out/outputbundle.tar.zst",
        "keys/public-key.pem",
    ] {
        auditor.write(name.split_once('/').unwrap().1, sandbox.read(name));
    }
    auditor.run("verify --key public-key.pem --proof proof.json").assert_says(0, "were not read");
    auditor
        .run("verify --key public-key.pem --proof proof.json --replay")
        .assert_says(0, "gave the same verdicts");
    auditor.run(&format!("prove --image {} --bundle .", image())).assert_says(0, "decision=fail");
    assert_eq!(auditor.path("").read_dir().unwrap().count(), 5);
    sandbox.run(&format!("{} --policy lenient.yaml", evaluation("out"))).assert_says(0, "WARN  sha256:");
}

#[test]
fn bundles_are_the_same_whatever_the_order_names_packing_locale_zone_and_threads() {
    let sandbox = shop();
    // Enough for several jobs and several frames.
    let mut random = fastrand::Rng::with_seed(2);
    fs::create_dir(sandbox.path("bulk")).unwrap();
    for number in 0..300 {
        let record = advisory(
            &format!("BULK-{number}"),
            "npm",
            if number < 5 { "lodash" } else { "other" },
            "9.0.0",
            &[],
        );
        sandbox.write(&format!("bulk/{}.json", random.u64(..)), record + &" ".repeat(random.usize(..60_000)));
    }
    sandbox.write("feed/bad.json", "{\"id\": ");
    sandbox.write("two.json", r#"{"bomFormat": "CycloneDX", "specVersion": "1.5", "components": [{"name": "ü", "purl": "pkg:npm/u@1.0.0"}]}"#);
    write_vex(&sandbox, "a.vex", "vendor", "affected", "2024-02-01T00:00:00Z");
    write_vex(&sandbox, "b.vex", "us", "not_affected", "2024-03-01T00:00:00+09:00");
    let first = evaluate(
        &sandbox,
        "first",
        "--sbom two.json --feed bulk --vex a.vex --vex b.vex --evidence evidence --threads 1",
    );
    assert!(
        first["bad_advisories"][0]["file"] == "feed/bad.json" && first["counts"]["advisories"] == 304,
        "{first:#}"
    );

    copy(&sandbox, "evidence", "seen");
    for (from, to) in [
        ("seen/ran.dsse.json", "seen/z.dsse.json"),
        ("feed/a.json", "bulk/İ.json"),
        ("feed/bad.json", "bulk/0.json"),
        ("sbom.json", "Z.json"),
        ("a.vex", "z.vex"),
    ] {
        fs::rename(sandbox.path(from), sandbox.path(to)).unwrap();
    }
    let is_zipped = has_tool("python3");
    if is_zipped {
        assert!(
            Command::new("python3")
                .current_dir(sandbox.path(""))
                .args(["-m", "zipfile", "-c", "bulk.zip", "bulk"])
                .status()
                .unwrap()
                .success()
        );
    }
    let mut again = sandbox.command(&format!(
        "evaluate --json --threads 7 --image {} --sbom two.json Z.json --vex b.vex z.vex --feed {} feed/d.json feed --evidence seen --key other/private-key.pem --out again",
        image().0.hex().to_uppercase(),
        if is_zipped { "bulk.zip" } else { "bulk" },
    ));
    let again = printed(&Outcome::of(again.envs([("TZ", "Pacific/Kiritimati"), ("LC_ALL", "tr_TR.UTF-8")])));
    for part in ["inputDigest", "outputDigest"] {
        assert_eq!(first["proof"][part], again["proof"][part]);
    }
    for bundle in [INPUT, OUTPUT] {
        assert!(
            sandbox.read(&format!("first/{bundle}")) == sandbox.read(&format!("again/{bundle}")),
            "{bundle}"
        );
    }
    assert_ne!(first["run_id"], again["run_id"]);
    sandbox.run(&format!("{VERIFY} first --replay")).assert_says(0, "gave the same verdicts");
}

#[test]
fn the_default_clock_repeats_and_still_lets_exceptions_expire_and_silence_grow_stale() {
    let sandbox = shop();
    let (package, expiry) = ("pkg:npm/lodash@4.17.20", ago(60));
    let clock = |report: &Value| report["proof"]["execution"]["frozenAt"].clone();
    write_exception(&sandbox, "live.json", "GHSA-3", package, ago(0).plus(Duration::from_hours(24)));
    write_exception(&sandbox, "old.json", "GHSA-3", package, expiry);
    let live = evaluate(&sandbox, "live", "--exception live.json");
    assert!(
        each(&live, "suppressed")[2] == "exception" && clock(&live) == "2024-01-01T00:00:00.000Z",
        "{live:#}"
    );
    let expired = evaluate(&sandbox, "out", "--exception old.json");
    assert!(each(&expired, "suppressed")[2].is_null() && clock(&expired) == json!(expiry), "{expired:#}");
    let earlier = evaluate(&sandbox, "earlier", "--exception old.json --at 2024-06-01");
    assert_eq!(each(&earlier, "suppressed")[2], "exception");
    sandbox.run(&format!("{VERIFY} earlier --replay")).assert_says(0, "1 suppressed");

    witness(&sandbox, ago(40 * 24 * 60));
    let stale = evaluate(&sandbox, "out", "--evidence evidence");
    assert_eq!(each(&stale, "runtime")[1], "not_watched");
    assert!(clock(&stale).as_str().unwrap().ends_with("T00:00:00.000Z"), "{stale:#}");
}

#[test]
fn a_lattice_file_takes_the_place_of_the_policys() {
    let sandbox = shop();
    write_vex(&sandbox, "a.vex", "vendor", "affected", "2024-02-01T00:00:00Z");
    write_vex(&sandbox, "b.vex", "us", "not_affected", "2024-03-01T00:00:00Z");
    sandbox.write("lattice.json", "\u{feff}{\"authors\": [\"vendor\"]}\r\n");
    let [latest, ranked] = ["", " --lattice lattice.json"]
        .map(|more| evaluate(&sandbox, "out", &format!("--vex a.vex b.vex{more}")));
    assert_eq!([&each(&latest, "vex")[2]["author"], &each(&ranked, "vex")[2]["author"]], ["us", "vendor"]);
    sandbox.run(&format!("{VERIFY} out --replay")).assert_says(0, "PASS");
}

#[test]
fn evidence_that_does_not_verify_is_named_does_not_count_and_is_outside_the_root() {
    let sandbox = shop();
    let at = format!("--at {}", ago(0));
    let honest = evaluate(&sandbox, "honest", &format!("--evidence evidence {at}"));
    let forged =
        beacon(image(), "example.com/yaml.Emit", ago(9)).sign(&private_key(&sandbox, "other")).unwrap();
    let foreign = beacon(ArtifactId(Digest::of(b"another")), "example.com/yaml.Emit", ago(9));
    sandbox.write("evidence/forged.dsse.json", forged.into_bytes());
    sandbox.write(
        "evidence/foreign.dsse.json",
        foreign.sign(&private_key(&sandbox, "evidence")).unwrap().into_bytes(),
    );
    let report = evaluate(&sandbox, "out", &format!("--evidence evidence {at}"));
    assert_eq!(report["findings"], honest["findings"]);
    assert_eq!(
        report["evidence"]["rejected"],
        json!([{"file": "evidence/forged.dsse.json", "reason": "none of the keys signed it"}])
    );
    assert_eq!(report["evidence"]["about_other_artifacts"], 1);
    let [with, without] = [&report, &honest].map(|report| &report["proof"]["inputDigest"]);
    assert!(
        with["rootDigest"] == without["rootDigest"] && with["evidenceDigest"] != without["evidenceDigest"]
    );
    sandbox.run(&format!("{VERIFY} out --replay")).assert_says(0, "PASS");

    let chosen = evaluate(&sandbox, "out", "--evidence evidence --evidence-key other/public-key.pem");
    assert_eq!(each(&chosen, "runtime"), json!(["not_watched", "ran", "not_watched"]));
    assert_eq!(chosen["evidence"]["verified_with"]["kind"], "given_keys");
    fs::remove_file(sandbox.path("evidence/public-key.pem")).unwrap();
    sandbox
        .run(&format!("{} --evidence evidence", evaluation("out")))
        .assert_error("pass --trust or --evidence-key");
}

#[test]
fn under_a_trust_root_a_revoked_agent_counts_only_with_a_receipt() {
    let sandbox = shop();
    let fresh = || Arc::new(PrivateKey::generate(Profile::EcdsaP256).unwrap());
    let (root_key, start, signed) = (fresh(), ago(60), ago(30));
    let root =
        Certifier::new(root_key.clone(), &Certifier::root_certificate(&root_key, start).unwrap()).unwrap();
    let [agent, server] =
        [Role::Agent { id: "agent".into(), environment: "prod".parse().unwrap() }, Role::Server].map(
            |role| {
                let key = fresh();
                let certificate = root.delegate(&role, key.public_key(), start).unwrap();
                Certifier::new(key, &certificate).unwrap().certify(fresh(), signed).unwrap()
            },
        );
    let envelope = beacon(image(), "example.com/yaml.Parse", signed).sign_certified(&agent).unwrap();
    let receipt =
        Receipt::sign(Digest::of(&envelope.unverified_payload().bytes), signed, None, &server, signed)
            .unwrap();
    sandbox.write("evidence/ran.dsse.json", envelope.into_bytes());
    let runtime = || each(&evaluate(&sandbox, "out", "--evidence evidence --trust root.pem"), "runtime");

    sandbox.write("root.pem", root.certificate_pem());
    assert_eq!(runtime(), json!(["ran", "not_watched", "not_watched"]));
    sandbox.write(
        "root.pem",
        root.certificate_pem() + &root.revocation_list(&[("agent".into(), ago(10))], ago(10)).unwrap(),
    );
    assert_eq!(runtime()[0], "not_watched");
    sandbox.write("evidence/any.receipt.json", receipt.into_bytes());
    assert_eq!(runtime()[0], "ran");
    sandbox.run(&format!("{VERIFY} out --replay")).assert_says(0, "PASS");
}

#[test]
fn a_broken_input_is_named_with_its_place_and_nothing_is_written() {
    let sandbox = shop();
    sandbox.write("cut.json", "{\"bomFormat\": \"CycloneDX\",\n\"specVersion\": ");
    sandbox.write("cut-feed.json", "{\"id\": \"GO-9\",\n\"affected\": ");
    sandbox.write("policy.yaml", "Version: 1\nFindngs: {}\n");
    sandbox.write("lattice.json", r#"{"conflicts": "loudest"}"#);
    fs::create_dir(sandbox.path("empty")).unwrap();
    for (options, words) in [
        ("--sbom cut.json", "cut.json: line 2"),
        ("--vex sbom.json", "sbom.json: the file is an SBOM"),
        ("--policy policy.yaml", "policy.yaml: line 2"),
        ("--lattice lattice.json", "lattice.json: conflicts: unknown variant"),
        ("--exception feed/a.json", "feed/a.json: "),
        ("--feed absent", "absent: "),
        ("--feed empty", "empty: it holds no"),
        ("--evidence absent", "cannot read the folder absent"),
        ("--evidence evidence --trust keys/private-key.pem", "it holds a private key"),
    ] {
        sandbox.run(&format!("{} {options}", evaluation("out"))).assert_error(words);
        assert!(!sandbox.path("out").exists(), "{options}");
    }
    sandbox
        .run(&evaluation("out").replace("--feed feed", "--feed cut-feed.json"))
        .assert_error("cut-feed.json: line 2");
}

#[cfg(unix)]
#[test]
fn a_feed_file_that_cannot_be_opened_is_still_a_doubt_in_the_replay() {
    let sandbox = shop();
    std::os::unix::fs::symlink("nowhere", sandbox.path("feed/gone.json")).unwrap();
    let report = evaluate(&sandbox, "out", "");
    assert!(
        report["bad_advisories"][0]["file"] == "feed/gone.json" && report["bad_advisories"][1].is_null(),
        "{report:#}"
    );
    assert_eq!(report["verdicts"][0]["objections"][0]["rule"], "Unjudged");
    assert!(
        unpack(&sandbox.read("out/outputbundle.tar.zst"))
            .iter()
            .all(|(_, bytes)| !String::from_utf8_lossy(bytes).contains("gone"))
    );
    sandbox.run(&format!("{VERIFY} out --replay")).assert_says(0, "PASS");
}

#[test]
fn another_program_recomputes_every_digest_from_the_documented_recipes() {
    if !(has_tool("python3") && has_tool("zstd")) {
        return;
    }
    let sandbox = shop();
    write_vex(&sandbox, "a.vex", "vendor", "affected", "2024-02-01T00:00:00Z");
    write_vex(&sandbox, "b.vex", "us", "not_affected", "2024-03-01T00:00:00Z");
    evaluate(&sandbox, "out", "--evidence evidence --vex a.vex b.vex --policy lenient.yaml");
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/recompute_replay_proof.py");
    Outcome::of(Command::new("python3").arg(script).arg(sandbox.path("out")))
        .assert_says(0, "13 digests agree");
}
