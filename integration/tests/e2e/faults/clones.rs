//! Data folders that are copied with their machine. All of them run on this one, so each sees every call.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;

use rustix::process::Signal;

use super::*;

fn copy_folder(fleet: &Fleet, from: &str, to: &str) {
    Command::new("cp").arg("-a").args([fleet.scratch.path(from), fleet.scratch.path(to)]).succeed();
}

/// Copies the folder of the running agent as it is at one moment.
fn snapshot(fleet: &Fleet, to: &str) {
    fleet.agent.as_ref().unwrap().signal(Signal::STOP);
    copy_folder(fleet, "agent", to);
    fleet.agent.as_ref().unwrap().signal(Signal::CONT);
}

/// Makes a copy believe that it is where it was, as one does that was cloned with its disk and memory.
fn disguise(fleet: &Fleet, name: &str) {
    let [original, copy] = ["agent", name].map(|folder| fleet.scratch.path(folder).join("tally"));
    let [old, new] = [&original, &copy].map(|file| format!("/{}\"", file.metadata().unwrap().ino()));
    let json = String::from_utf8(std::fs::read(&copy).unwrap()[..508].to_vec()).unwrap();
    assert!(json.contains(&old), "{json}");
    let json = format!("{:508}", json.trim().replace(&old, &new));
    std::fs::write(copy, [json.as_bytes(), &crc32fast::hash(json.as_bytes()).to_be_bytes()].concat())
        .unwrap();
}

fn start(fleet: &Fleet, name: &str) -> Daemon {
    let mut agent = product("execproof-agent");
    Daemon::start(
        agent.arg("--data-dir").arg(fleet.scratch.path(name)),
        &fleet.scratch.path(&format!("{name}.log")),
    )
}

fn id_in(fleet: &Fleet, name: &str) -> String {
    let record = std::fs::read(fleet.scratch.path(name).join("identity.json")).unwrap();
    serde_json::from_slice::<Value>(&record).unwrap()["agent_id"].as_str().unwrap().to_owned()
}

/// Waits until there are just this many agents, all at work and with keys of their own.
#[track_caller]
fn wait_for_agents(fleet: &Fleet, count: usize) -> Vec<Value> {
    let all = wait_for("the agents", || {
        let all = agents(fleet);
        let works =
            |agent: &Value| agent["connected"] == true && agent["functions"][0]["state"] == "attached";
        if all.len() == count && all.iter().all(works) { Ok(all) } else { Err(format!("{all:?}")) }
    });
    assert_eq!(all.iter().map(|agent| agent["identity_key"].as_str()).collect::<BTreeSet<_>>().len(), count);
    assert!(all.iter().all(|agent| agent["rejected"] == 0 && agent["dropped"] == 0), "{all:?}");
    all
}

fn hits_by_agent(evidence: &Attestations) -> BTreeMap<String, u64> {
    evidence.assert_whole_sequences();
    let mut hits = BTreeMap::new();
    for observation in evidence.0.iter().map(|beacon| &beacon.observation) {
        *hits.entry(observation.producer.split('.').next().unwrap().to_owned()).or_default() +=
            observation.hit_count;
    }
    hits
}

#[test]
fn copies_of_a_stopped_agent_deliver_its_spool_once_and_become_agents_of_their_own() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let (program, parent) = (watch_each_call(&fleet), id_in(&fleet, "agent"));
    fleet.server = None;
    call(&program, 4);
    fleet.agent.take().unwrap().stop();
    let names = ["agent", "second", "third"];
    names[1..].iter().for_each(|name| copy_folder(&fleet, "agent", name));

    // Each signs before any can learn of the others.
    let running = names.map(|name| start(&fleet, name));
    for (daemon, times) in running.iter().zip([2, 1, 1]) {
        wait_for_log(daemon, "attached", times);
    }
    call(&program, 2);
    fleet.start_server();
    fleet.wait_for_hits(4 + 3 * 2);
    let all = wait_for_agents(&fleet, 3);
    assert!(all[1..].iter().all(|agent| agent["cloned_from"] == parent.as_str()), "{all:?}");
    let before = hits_by_agent(&fleet.evidence());
    call(&program, 1);
    let after = hits_by_agent(&fleet.wait_for_hits(13));
    assert_eq!(after.values().sum::<u64>(), 13);
    for id in names.map(|name| id_in(&fleet, name)) {
        assert_eq!(after[&id], before.get(&id).unwrap_or(&0) + 1);
    }

    // Neither a kill nor a clean restart makes yet another.
    let [first, second, third] = running;
    first.stop();
    drop((second, third));
    let running = names.map(|name| start(&fleet, name));
    running
        .iter()
        .zip([3, 2, 2])
        .for_each(|(daemon, times)| wait_for_log(daemon, "connected to the server", times));
    wait_for_agents(&fleet, 3);
}

#[test]
fn a_copy_of_a_running_agent_leaves_it_its_identity_and_its_open_window() {
    needs!(has_root());
    let mut fleet = Fleet::without_agent();
    let mut agent = fleet.agent_command();
    agent.args(["--log-level", "debug"]);
    fleet.start_agent_as(agent);
    let (program, parent) = (fleet.scratch.caller("caller", 0), id_in(&fleet, "agent"));
    fleet.push(&config("BatchWindowSeconds: 3600", &[beacon(program.display(), "beacon")]));
    call(&program, 9);
    wait_for_log(fleet.agent.as_ref().unwrap(), "saved open windows", 1);
    snapshot(&fleet, "copy");
    let copy = start(&fleet, "copy");
    wait_for_agents(&fleet, 2);
    call(&program, 1);
    copy.stop();
    assert_eq!(hits_by_agent(&fleet.final_evidence()), [(parent, 10), (id_in(&fleet, "copy"), 1)].into());
}

#[test]
fn a_clone_that_differs_in_nothing_is_found_out_and_loses_no_evidence() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let program = watch_each_call(&fleet);
    snapshot(&fleet, "twin");
    disguise(&fleet, "twin");
    let twin = start(&fleet, "twin");
    wait_for_log(&twin, "connected to the server", 1);
    wait_for_log(&twin, "attached", 1);

    // Both give these calls the same numbers, and the twin delivers first.
    fleet.agent.as_ref().unwrap().signal(Signal::STOP);
    call(&program, 3);
    fleet.wait_for_hits(3);
    fleet.agent.as_ref().unwrap().signal(Signal::CONT);
    wait_for_log(fleet.agent.as_ref().unwrap(), "has used its sequence numbers", 1);
    wait_for_agents(&fleet, 2);
    assert_ne!(id_in(&fleet, "agent"), id_in(&fleet, "twin"));
    twin.stop();
    assert_eq!(fleet.final_evidence().hits(), 6);
}

#[test]
fn revoking_an_agent_revokes_its_clones_and_admits_no_more() {
    needs!(has_root());
    let fleet = Fleet::start();
    watch_each_call(&fleet);
    snapshot(&fleet, "early");
    snapshot(&fleet, "late");
    let early = start(&fleet, "early");
    wait_for_agents(&fleet, 2);
    let revoked = fleet.cli().args(["agent", "revoke", "--json", &id_in(&fleet, "agent")]).json();
    assert_eq!(revoked["clones"], Value::from([id_in(&fleet, "early")]));

    let late = start(&fleet, "late");
    for daemon in [&early, &late] {
        wait_for_log(daemon, "this agent is revoked", 1);
        wait_for("its probe to go", || if daemon.probes() == 0 { Ok(()) } else { Err(String::new()) });
    }
    let times: Vec<_> = agents(&fleet).iter().map(|agent| agent["revoked_from"].clone()).collect();
    assert_eq!(times, [revoked["revoked_from"].clone(), revoked["revoked_from"].clone()]);
}
