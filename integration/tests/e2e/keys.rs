//! Signing keys in a real fleet: profiles, new roots and revocations, as far as the auditor.

use std::path::{Path, PathBuf};
use std::process::Command;

use execproof_evidence::keys::Profile;
use execproof_integration::*;
use serde_json::{Value, json};

fn signing(profile: &str, window_seconds: u32, program: &Path) -> String {
    let functions = [beacon(program.display(), "beacon")];
    config(&format!("BatchWindowSeconds: {window_seconds}"), &functions)
        + &format!("  Signing: {{Profile: {profile}}}\n")
}

/// Exports all the evidence, and gives the envelopes in the order of their arrival.
fn export(fleet: &Fleet) -> Vec<PathBuf> {
    let folder = fleet.scratch.path("singles");
    fleet.cli().args(["evidence", "export", "--type", "beacon", "--out"]).arg(&folder).succeed();
    let listed = fleet.cli().args(["evidence", "list", "--json"]).json();
    let file =
        |item: &Value| folder.join(format!("{}.dsse.json", &item["id"].as_str().unwrap()["sha256:".len()..]));
    listed.as_array().unwrap().iter().map(file).collect()
}

fn trust_root(fleet: &Fleet, name: &str) -> PathBuf {
    let pem = fleet.cli().args(["root", "show"]).succeed();
    assert_eq!(pem, std::fs::read_to_string(fleet.scratch.path("server/trust-root.pem")).unwrap());
    fleet.scratch.write(name, pem)
}

fn verdicts(root: &Path, files: &[PathBuf]) -> Vec<Value> {
    let finished = execproof().args(["verify", "--json", "--trust"]).arg(root).args(files).finish();
    serde_json::from_str(&finished.stdout).unwrap()
}

fn bundle_report(fleet: &Fleet, program: &Path, root: &Path) -> Value {
    let (artifact, file) = (Scratch::artifact(program).to_string(), fleet.scratch.path("bundle.tar.gz"));
    fleet
        .cli()
        .args(["bundle", "export", "--environment", ENVIRONMENT, "--artifact", &artifact, "--out"])
        .arg(&file)
        .succeed();
    execproof().args(["verify", "--json", "--trust"]).arg(root).arg("--bundle").arg(file).json()
}

#[test]
fn every_profile_works_from_agent_to_bundle_and_a_switch_loses_no_window() {
    needs!(has_root(), SoftHsm::is_installed());
    let (mut fleet, hsm) = (Fleet::without_agent(), SoftHsm::new());
    let mut agent = fleet.agent_command();
    agent.env("SOFTHSM2_CONF", hsm.conf()).env("EXECPROOF_SEAL_KEY", hsm.uri());
    fleet.start_agent_as(agent);
    let program = fleet.scratch.caller("caller", 0);
    for (runs, profile) in (1..).zip(Profile::ALL) {
        // The calls come before the switch, into a window that stays open across it.
        fleet.push(&signing("ecdsa-p256", 3600, &program));
        Command::new(&program).arg("5").succeed();
        fleet.push(&signing(profile.name(), 3600, &program));
        fleet.push(&signing(profile.name(), 1, &program));
        assert_eq!(fleet.agent_status()["signing_profile"], profile.name());
        fleet.wait_for_hits(5 * runs);
    }
    assert_eq!(fleet.final_evidence().count(), (40, true));

    let ours = std::fs::read_to_string(trust_root(&fleet, "root.pem")).unwrap();
    let root = fleet.scratch.write("both.pem", ours + &std::fs::read_to_string(hsm.ca_file()).unwrap());
    let mut signed: Vec<_> = verdicts(&root, &export(&fleet))
        .iter()
        .map(|verdict| match &verdict["trust"] {
            trust if trust["seal"]["anchored"] == true => json!("eidas-qsealc"),
            trust => trust["key_profile"].clone(),
        })
        .collect();
    signed.dedup();
    assert_eq!(signed, Profile::ALL.iter().map(|profile| profile.name()).collect::<Vec<_>>());
    assert_eq!(bundle_report(&fleet, &program, &root)["attestations"], export(&fleet).len());
}

#[test]
fn a_host_that_cannot_seal_says_so_and_signs_with_the_default() {
    needs!(has_root());
    let fleet = Fleet::start();
    let program = fleet.scratch.caller("caller", 0);
    let said = fleet.push_command(&signing("eidas-qsealc", 1, &program)).succeed();
    assert!(said.contains("1 agent cannot sign with this profile") && said.contains("--seal-key"), "{said}");
    assert!(fleet.cli().args(["agent", "list"]).succeed().contains("signs with ecdsa-p256 instead"));
    Command::new(&program).arg("3").succeed();
    fleet.wait_for_hits(3);
    let trust = verdicts(&trust_root(&fleet, "root.pem"), &export(&fleet)).remove(0)["trust"].take();
    assert_eq!((&trust["key_profile"], &trust["seal"]), (&json!("ecdsa-p256"), &Value::Null));
    fleet.push(&signing("sm2", 1, &program));
    assert_eq!(fleet.agent_status()["signing_problem"], "");
}

#[test]
fn evidence_outlives_a_new_root_and_an_outage_but_not_a_revocation() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let program = fleet.scratch.caller("caller", 0);
    let call = |fleet: &Fleet, total| {
        Command::new(&program).arg("1").succeed();
        fleet.wait_for_hits(total);
    };
    fleet.push(&signing("ed25519", 1, &program));
    call(&fleet, 1);
    let first_root = trust_root(&fleet, "first.pem");
    fleet.cli().args(["root", "rotate"]).succeed();
    let logged = |fleet: &Fleet, words: &str, times| {
        let log = || fleet.agent.as_ref().unwrap().log();
        wait_for(words, || if log().matches(words).count() >= times { Ok(()) } else { Err(log()) });
    };
    logged(&fleet, "new root", 1);

    // With no server in reach, a restarted agent still has its profile and its certificate.
    fleet.server.take().unwrap().stop();
    fleet.agent.take().unwrap().stop();
    fleet.spawn_agent();
    logged(&fleet, "attached", 2);
    Command::new(&program).arg("1").succeed();
    fleet.start_server();
    fleet.wait_for_hits(2);

    let (files, second_root) = (export(&fleet), trust_root(&fleet, "second.pem"));
    let outcomes = |root: &Path, files: &[PathBuf]| -> Vec<String> {
        let outcome = |verdict: &Value| {
            verdict["reason"].as_str().or(verdict["trust"]["key_profile"].as_str()).unwrap().to_owned()
        };
        verdicts(root, files).iter().map(outcome).collect()
    };
    assert_eq!(outcomes(&second_root, &files), ["ed25519"; 2]);
    let stale = outcomes(&first_root, &files[1..]);
    assert!(stale[0].contains("if the root was rotated"), "{stale:?}");

    let received = verdicts(&second_root, &files).remove(1)["trust"]["received_at"].take();
    let id = fleet.agent_status()["id"].take();
    let revoke = ["agent", "revoke", id.as_str().unwrap(), "--json", "--from", received.as_str().unwrap()];
    assert!(fleet.cli().args(revoke).json()["marked"].as_u64().unwrap() >= 1);
    wait_for("the probe to go", || {
        Some(()).filter(|()| fleet.agent.as_ref().unwrap().probes() == 0).ok_or_else(String::new)
    });
    assert!(fleet.cli().args(["agent", "list"]).succeed().contains("revoked from"));

    // Either the new trust root or a new receipt is enough to tell of it.
    let third_root = trust_root(&fleet, "third.pem");
    for outcomes in [outcomes(&third_root, &files), outcomes(&second_root, &export(&fleet))] {
        assert!(outcomes[0] == "ed25519" && outcomes[1].contains("is revoked from"), "{outcomes:?}");
    }
    let bare = fleet.scratch.copy(&files[0], "bare.dsse.json");
    assert!(outcomes(&third_root, &[bare])[0].contains("no receipt"));
    let report = bundle_report(&fleet, &program, &second_root);
    assert_eq!((&report["attestations"], &report["left_out"]["revoked"]), (&json!(1), &json!(1)));
}
