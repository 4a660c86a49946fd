//! An operator's commands, on a real server with simulated agents. None of it needs root.

use std::collections::BTreeSet;
use std::time::Instant;

use execproof_evidence::{ArtifactId, Digest};
use execproof_integration::*;
use serde_json::Value;

const AGENTS: usize = 60;

/// `arguments` are split at spaces.
#[track_caller]
fn run(fleet: &Fleet, arguments: &str, code: i32) -> String {
    let finished = fleet.cli().current_dir(fleet.scratch.path("")).args(arguments.split(' ')).finish();
    assert_eq!(finished.code, Some(code), "{arguments}: {finished:?}");
    finished.stdout + &finished.stderr
}

#[track_caller]
fn says(fleet: &Fleet, arguments: &str, code: i32, words: &str) {
    let printed = run(fleet, arguments, code);
    assert!(printed.contains(words), "{arguments}: wanted {words:?} in {printed}");
}

#[track_caller]
fn json(fleet: &Fleet, arguments: &str) -> Value {
    fleet.cli().current_dir(fleet.scratch.path("")).args(arguments.split(' ')).arg("--json").json()
}

fn column(items: &Value, field: &str) -> Vec<Value> {
    items.as_array().unwrap().iter().map(|item| item[field].clone()).collect()
}

fn write_configs(fleet: &Fleet) {
    for name in ["a", "b"] {
        fleet.scratch.write(&format!("{name}.yaml"), config("Enabled: true", &[beacon("/bin/app", name)]));
    }
}

fn agents_on(fleet: &Fleet, version: u64) -> BTreeSet<String> {
    let agents = json(fleet, "agent list");
    let on_it = agents.as_array().unwrap().iter().filter(|agent| agent["config_version"] == version);
    on_it.map(|agent| agent["id"].to_string()).collect()
}

#[test]
fn a_config_goes_to_a_stable_share_then_wider_then_back_or_to_all() {
    let mut fleet = Fleet::without_agent();
    write_configs(&fleet);
    let change =
        |fleet: &Fleet, command| json(fleet, &format!("config {command} --environment staging --wait"));
    change(&fleet, "push a.yaml");
    let (swarm, started) =
        (Swarm::enroll(vec![fleet.token(ENVIRONMENT).parse().unwrap(); AGENTS]), Instant::now());
    swarm.connect();
    swarm.wait_until_reported(1, started);

    let rollout = change(&fleet, "push b.yaml --share 30")["rollout"].take();
    let first = agents_on(&fleet, 2);
    assert!(!first.is_empty() && agents_on(&fleet, 1).len() == AGENTS - first.len());
    assert_eq!([&rollout["reported"], &rollout["functions"][0]["agents"]], [first.len(); 2]);
    assert_eq!(rollout["outside_share"], AGENTS - first.len());
    says(&fleet, "config push --environment staging a.yaml --share 29", 2, "30%");
    says(&fleet, "config promote --environment staging --share 29", 2, "30%");
    says(&fleet, "config promote --environment staging --version 1", 2, "newest");
    assert_eq!(column(&json(&fleet, "config history --environment staging"), "in_force_percent"), [70, 30]);

    // Those that return are sorted as those that stayed were.
    let restarted = Instant::now();
    fleet.start_server();
    swarm.wait_until_reported(1, restarted);
    assert_eq!(agents_on(&fleet, 2), first);

    change(&fleet, "promote --share 70%");
    let wider = agents_on(&fleet, 2);
    assert!(wider.is_superset(&first) && (first.len() + 1..AGENTS).contains(&wider.len()));
    assert_eq!(change(&fleet, "rollback")["restores"], 1);
    assert_eq!(agents_on(&fleet, 3).len(), AGENTS);
    assert_eq!(json(&fleet, "agent list")[0]["functions"][0]["function"], "a");

    change(&fleet, "push b.yaml --share 30");
    assert_eq!(agents_on(&fleet, 4), first);
    assert_eq!(change(&fleet, "promote --version 4")["rollout"]["reported"], AGENTS);
    says(&fleet, "config history --environment staging", 0, "never went beyond 70%");
    // A long list has one line for each agent whose functions all work.
    assert_eq!(run(&fleet, "agent list", 0).lines().count(), 1 + AGENTS);
    says(&fleet, "agent list --host host-7", 0, "attached  b in /bin/app");
}

#[test]
fn versions_are_listed_compared_tried_and_brought_back() {
    let fleet = Fleet::without_agent();
    write_configs(&fleet);
    let says = |command: &str, code, words| {
        says(&fleet, &format!("config {command} --environment prod"), code, words)
    };
    says("push a.yaml --dry-run", 0, "+Signals:");
    says("history", 0, "no config yet");
    says("rollback", 2, "no config yet");
    says("push a.yaml", 0, "version 1");
    says("rollback", 2, "no earlier version");
    says("diff a.yaml", 0, "No line differs");
    let (removed, added) = (
        "\n-    {ArtifactPattern: \"/bin/app\", SymbolName: \"a\"",
        "\n+    {ArtifactPattern: \"/bin/app\", SymbolName: \"b\"",
    );
    says("diff b.yaml", 1, removed);
    says("push b.yaml --dry-run", 0, added);
    fleet.scratch.write("bad.yaml", "Signls: {}");
    says("push bad.yaml --dry-run", 2, "bad.yaml:1: unknown key");
    says("push b.yaml --share 0", 2, "from 1 to 100");

    says("push b.yaml", 0, "version 2");
    says("diff", 1, "--- version 1\n+++ version 2");
    says("rollback --to 9", 2, "no version 9");
    says("rollback", 0, "version 3 to prod, as a copy of version 1");
    says("diff --from 1 --to 3", 0, "No line differs");
    says("show --version 2", 0, "SymbolName: \"b\"");
    let history = json(&fleet, "config history --environment prod");
    assert_eq!(column(&history, "restores"), [Value::Null, Value::Null, 1.into()]);
    assert_eq!(column(&history, "in_force_percent"), [0, 0, 100]);
}

#[test]
fn where_and_the_filters_find_what_ran_on_which_host() {
    let fleet = Fleet::without_agent();
    let (mut one, two) = (ScriptedAgent::join(&fleet), ScriptedAgent::join(&fleet));
    let (shop, other) = (ArtifactId(Digest::of(b"shop")), ArtifactId(Digest::of(b"other")));
    one.tags = vec!["shop:1".into()];
    one.upload_beacons(shop, "main", 1..=2);
    two.upload_beacons(shop, "main", 1..=1);
    two.upload_beacons(other, "main", 1..=1);

    let count = |filter: &str| json(&fleet, &format!("evidence list {filter}")).as_array().unwrap().len();
    let last_end = json(&fleet, "evidence list")[2]["statement"]["predicate"]["window_end"].take();
    let until = format!("--until {} --host {}", last_end.as_str().unwrap(), two.id);
    let filters = [&format!("--host {}", one.id), "--host scripted", "--host absent", "--until 1h", &until];
    assert_eq!(filters.map(count), [2, 4, 0, 0, 0]);
    assert_eq!(count("--until 2200-01-01"), 4);

    for name in ["shop:1", &shop.to_string(), &shop.0.hex()[..8]] {
        let places = json(&fleet, &format!("where {name}"));
        assert_eq!(column(&places, "environment"), [ENVIRONMENT]);
        assert!(places[0]["last_seen"] == last_end && places[0]["hosts"] == 2, "{places}");
    }
    let hosts = json(&fleet, &format!("where {shop} --hosts"));
    assert_eq!(
        BTreeSet::from_iter(column(&hosts, "agent_id").iter().map(|id| id.as_str().unwrap())),
        [&*one.id, &two.id].into()
    );
    says(&fleet, &format!("where {shop} --environment prod"), 1, "No evidence");
    says(&fleet, &format!("where {other} --hosts"), 0, "scripted");
    run(&fleet, &format!("agent revoke {} --from 1h", two.id), 0);
    says(&fleet, &format!("where {other}"), 1, "No evidence");
}

#[test]
fn following_outlasts_a_restart_and_prints_each_attestation_once() {
    let mut fleet = Fleet::without_agent();
    let (agent, shop) = (ScriptedAgent::join(&fleet), ArtifactId(Digest::of(b"shop")));
    agent.upload_beacons(shop, "main", 1..=3);
    let mut command = fleet.cli();
    command.args(["evidence", "list", "--function", "main", "--follow", "--json"]);
    let follower = Daemon::start(&mut command, &fleet.scratch.path("follow.log"));
    let wait_for_all_up_to = |last: u64| {
        wait_for(&format!("attestation {last}"), || {
            let log = follower.log();
            let items = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
            let seen: Vec<_> = items
                .map(|item| item["statement"]["predicate"]["first_sequence"].as_u64().unwrap())
                .collect();
            assert!(seen.iter().copied().eq(1..=seen.len() as u64), "{seen:?}");
            if seen.len() as u64 == last { Ok(()) } else { Err(format!("{seen:?}")) }
        })
    };
    wait_for_all_up_to(3);
    agent.upload_beacons(shop, "other", 1..=2);
    agent.upload_beacons(shop, "main", 4..=5);
    wait_for_all_up_to(5);

    fleet.server = None;
    wait_for("the follower to notice", || {
        follower.log().contains("waiting for the server").then_some(()).ok_or_else(String::new)
    });
    fleet.start_server();
    agent.upload_beacons(shop, "main", 6..=9);
    wait_for_all_up_to(9);
}

#[test]
fn a_tenant_is_made_and_its_tokens_are_listed_revoked_and_audited() {
    let fleet = Fleet::without_agent();
    fleet.scratch.write("payments.context", fleet.cli().args(["tenant", "create", "payments"]).succeed());
    let own = |command: &str| format!("--context payments.context {command}");
    says(&fleet, &own("tenant list"), 2, "the tenant \"default\"");
    assert_eq!(column(&json(&fleet, "tenant list"), "name"), ["default", "payments"]);

    let token = json(&fleet, &own("token create --role reader --name night\u{1b}[2Jly"));
    let (id, context) = (token["id"].as_str().unwrap(), token["context"].as_str().unwrap());
    let listed = run(&fleet, &own("token list"), 0);
    assert!(listed.contains(id) && listed.contains("night") && !listed.contains('\u{1b}'), "{listed}");
    says(&fleet, &format!("token revoke {id}"), 2, "no token");
    says(&fleet, &own(&format!("token revoke {id}")), 0, "is revoked");
    says(&fleet, &format!("--context {context} agent list"), 2, "revoked");
    assert!(!run(&fleet, &own("token list"), 0).contains(id));
    says(&fleet, &own("token list --all"), 0, "revoked");
    let log = json(&fleet, &own(&format!("audit list --subject {id} --since 1h")));
    assert_eq!(column(&log, "action"), ["token.create", "token.revoke"]);
    says(&fleet, &own("audit list --action tenant"), 0, "127.");

    let again = json(&fleet, "tenant token payments --ttl 1h");
    says(&fleet, &format!("--context {} token list --all", again["context"].as_str().unwrap()), 0, id);
}
