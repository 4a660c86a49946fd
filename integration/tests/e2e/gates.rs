//! `execproof gate`, against a real server.

use std::process::Command;

use execproof_evidence::{ArtifactId, Digest};
use execproof_integration::*;
use serde_json::Value;

fn artifact() -> ArtifactId {
    ArtifactId(Digest::of(b"shop"))
}

fn gate(fleet: &Fleet, artifact: &str, policy: &str) -> Command {
    let mut gate = fleet.cli();
    gate.args(["gate", "--artifact", artifact, "--environment", ENVIRONMENT]);
    if !policy.is_empty() {
        gate.arg("--policy").arg(fleet.scratch.write("policy.yaml", policy));
    }
    gate
}

/// The exit status, and the report.
fn ask(gate: &mut Command) -> (i32, Value) {
    let Finished { code, stdout, stderr } = gate.arg("--json").finish();
    (code.unwrap(), serde_json::from_str(&stdout).unwrap_or_else(|_| panic!("{stdout}{stderr}")))
}

#[test]
fn a_gate_fails_on_no_data_then_passes_on_verified_evidence_until_its_agent_is_revoked() {
    let (fleet, digest) = (Fleet::without_agent(), artifact().to_string());
    for name in [&digest, "shop:1"] {
        let (code, report) = ask(&mut gate(&fleet, name, ""));
        assert_eq!((code, &report["rules"][0]["seen"]), (1, &"no data".into()), "{name}");
    }
    let mut agents = [(); 2].map(|()| ScriptedAgent::join(&fleet));
    agents[0].tags.push("shop:1".to_owned());
    agents[0].upload_beacons(artifact(), "checkout", 1..=3);
    agents[0].upload_beacons(artifact(), "checkout", 5..=5);
    agents[1].upload_trace(artifact());

    let (code, report) = ask(&mut gate(&fleet, "shop:1", "Gate: {MinHosts: 2}"));
    assert_eq!((code, &report["artifact"]), (0, &digest.as_str().into()));
    let stored = fleet.cli().args(["evidence", "list", "--json"]).json();
    let cited = report["rules"][0]["evidence"].as_array().unwrap();
    assert!(cited.len() == 5 && stored.as_array().unwrap().iter().all(|one| cited.contains(&one["id"])));

    let strict =
        gate(&fleet, &digest, "Gate: {Beacon: {}, Execution: {ForbiddenFamilies: network}}").finish();
    let failed: Vec<&str> = strict.stdout.lines().filter(|line| line.starts_with("FAIL ")).collect();
    assert!(strict.code == Some(1) && failed.len() == 1, "{}", strict.stdout);
    assert!(failed[0].contains("Beacon.MinRate") && failed[0].ends_with("0.8: 4 events arrived, 1 lost"));
    let broken = "Gate: {Rules: [{Name: fifth, Require: 'beacons[4].hits > 0'}]}";
    assert_eq!(ask(&mut gate(&fleet, &digest, broken)).0, 2);

    let other = Fleet::without_agent();
    let (code, report) =
        ask(gate(&fleet, &digest, "").arg("--trust").arg(other.scratch.path("server/trust-root.pem")));
    assert_eq!((code, report["rejected"].as_array().unwrap().len()), (1, 5));

    let pinned = fleet.scratch.copy(fleet.scratch.path("server/trust-root.pem"), "pinned.pem");
    fleet.cli().args(["agent", "revoke", &agents[0].id, "--from", "1h"]).succeed();
    let (code, report) =
        ask(gate(&fleet, &digest, "Gate: {Beacon: {MinRate: 0}}").arg("--trust").arg(&pinned));
    assert_eq!((code, report["rejected"].as_array().unwrap().len()), (1, 4));

    // The same holds for an export, where the trace alone still counts.
    let folder = fleet.scratch.path("export");
    fleet.cli().args(["evidence", "export", "--out"]).arg(&folder).succeed();
    let (code, report) =
        ask(gate(&fleet, &digest, "").arg("--evidence").arg(&folder).arg("--trust").arg(&pinned));
    assert_eq!((code, report["rules"][0]["evidence"].as_array().unwrap().len()), (0, 1));

    agents[1].tags.push("shop:1".to_owned());
    agents[1].upload_trace(ArtifactId(Digest::of(b"newer shop")));
    let moved = gate(&fleet, "shop:1", "").finish();
    assert!(moved.code == Some(2) && moved.stderr.contains("several artifacts"), "{}", moved.stderr);
}

#[test]
fn a_waiting_gate_outlasts_a_restart_and_passes_when_evidence_comes() {
    let (mut fleet, digest) = (Fleet::without_agent(), artifact().to_string());
    assert_eq!(ask(gate(&fleet, &digest, "").args(["--wait", "--timeout", "1s"])).0, 1);
    let mut waiting = Daemon::start(gate(&fleet, &digest, "").arg("--wait"), &fleet.scratch.path("gate.log"));
    let says =
        |words: &str| wait_for(words, || waiting.log().contains(words).then_some(()).ok_or(waiting.log()));
    says("MaxAge wants");
    fleet.server.take().unwrap().stop();
    says("did not answer");
    fleet.start_server();
    ScriptedAgent::join(&fleet).upload_beacons(artifact(), "checkout", 1..=1);
    assert_eq!(waiting.wait().code(), Some(0));
}

#[test]
fn a_gate_judges_findings_by_the_servers_evidence_and_does_not_wait_once_one_ran() {
    let (fleet, sample) = (Fleet::without_agent(), Scratch::source("../docs/samples/shop"));
    let judge = |policy: &str| {
        let mut gate = gate(&fleet, &artifact().to_string(), policy);
        gate.arg("--sbom").arg(sample.join("sbom.cdx.json")).arg("--feed").arg(sample.join("advisories"));
        gate
    };
    let (agent, lenient) = (ScriptedAgent::join(&fleet), "Findings: {FailOn: {NotWatched: never}}");
    agent.upload_trace(artifact());
    assert_eq!((ask(&mut judge("")).0, ask(&mut judge(lenient)).0), (1, 0));
    agent.upload_beacons(artifact(), "example.com/markup.Render", 1..=1);
    let (code, report) = ask(judge(lenient).args(["--wait", "--timeout", "52w"]));
    assert_eq!((code, &report["rules"][3]["rule"]), (1, &"Findings.FailOn.Ran".into()));

    let unapplied = gate(&fleet, &artifact().to_string(), lenient).finish();
    assert!(unapplied.code == Some(0) && unapplied.stderr.contains("not applied"));
    let mistaken = gate(&fleet, "shop", "Gate:\n  MaxAeg: 1h").finish();
    assert!(mistaken.code == Some(2) && mistaken.stderr.contains("policy.yaml: line 2: unknown key"));
}
