//! Real agents, two replicas, haproxy and PostgreSQL, through kills, restarts and partitions that a seed chooses.
//!
//! An agent forgets what was acknowledged, so an acknowledged attestation that the server lost is a hole
//! in a sequence. The seed fixes the faults, their order and their pauses, but not what each one interrupts.

mod faults;
mod users;

use std::collections::{HashMap, HashSet};
use std::io::Write;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use execproof_evidence::beacon::Kind;
use execproof_integration::*;
use execproof_proto::timestamp_to_wire;
use execproof_proto::v1::evidence_service_client::EvidenceServiceClient;
use execproof_proto::v1::{Evidence, ListEvidenceRequest};

use crate::crashes::Ending;
use faults::{Fault, SURVIVORS, World};

/// Enough for every kind of fault to come once alone, and for several pairs.
const ROUNDS: u64 = 14;
const POSTERS: [&str; 2] = ["one", "other"];

#[test]
fn through_kills_restarts_and_partitions_all_that_was_acknowledged_is_there_once() {
    needs!(has_root(), has_postgres(), has_haproxy());
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (seed, rounds) = (setting("EXECPROOF_SEED", 9), setting("EXECPROOF_ROUNDS", ROUNDS));
    // Past the test runner's capture, so that a run that hangs has told it too.
    writeln!(std::io::stderr(), "faults: EXECPROOF_SEED={seed} EXECPROOF_ROUNDS={rounds}").unwrap();

    let mut world = World::start();
    let (context, program) = (world.cluster.context(), world.cluster.scratch.caller("caller", 0));
    push_and_wait(&world, &users::config_file(&program, 0));
    let mut workload = Serving::start(Command::new(&program).arg("serve"));
    let (done, posts) = (AtomicBool::new(false), AtomicU64::new(0));
    let mut seen = HashSet::new();
    let (posted, pushed) = std::thread::scope(|scope| {
        let ending = Ending(&done);
        let (context, done, posts) = (&context, &done, &posts);
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                workload.call(1);
                std::thread::sleep(Duration::from_millis(20));
            }
        });
        let posters = POSTERS.map(|name| scope.spawn(move || users::post_events(context, name, posts, done)));
        let pusher = scope.spawn(|| users::push_configs(context, &program, done));

        let (mut random, started) = (fastrand::Rng::with_seed(seed), Instant::now());
        for (round, mut faults) in (1..).zip(faults::schedule(&mut random, rounds)) {
            println!("{:5.1} s, round {round}: {faults:?}", started.elapsed().as_secs_f64());
            let mut pause = |longest| std::thread::sleep(Duration::from_millis(random.u64(..longest)));
            for &fault in &faults {
                pause(300);
                world.inflict(fault);
            }
            pause(1000);
            faults.rotate_left(round % 2);
            faults.into_iter().for_each(|fault: Fault| world.heal(fault));
            // A fault in a system that is still down would interrupt nothing.
            seen.extend(wait_for_traffic(&mut world, posts));
            assert!(!pusher.is_finished() && !posters.iter().any(|poster| poster.is_finished()));
        }
        drop(ending);
        (posters.map(|poster| poster.join().unwrap()), pusher.join().unwrap())
    });
    let calls = workload.end();

    // A last window from each agent, after all others: with it there, a hole before it shows.
    world.settle();
    let last_version = push_and_wait(&world, &users::config_file(&program, 0));
    let last_calls = calls + 1;
    Command::new(&program).arg(last_calls.to_string()).succeed();
    let admin = world.cluster.replicas[1].client();
    wait_for("every agent's last calls, and every posted window", || {
        let hosts = by_host(admin.evidence());
        let hits: Vec<_> =
            hosts.iter().filter(|(id, _)| !id.is_empty()).map(|(_, signed)| signed.hits()).collect();
        let rate = admin.get(&users::rate_path())?.1;
        let all_came = hits.iter().filter(|&&hits| hits >= last_calls).count() >= world.agents.len();
        if all_came && rate["pending_events"] == 0 { Ok(()) } else { Err(format!("{hits:?} {rate}")) }
    });
    world.stop_agents();

    let stored: Vec<Evidence> = admin.evidence().collect();
    let ids: HashSet<_> = stored.iter().map(|evidence| evidence.id.clone()).collect();
    assert_eq!(ids.len(), stored.len(), "an attestation is there twice");
    assert!(ids.is_superset(&seen), "an attestation that was once listed is gone");
    assert!(
        world.cluster.replicas[0].client().evidence().eq(stored.iter().cloned()),
        "the replicas disagree"
    );

    let mut hosts = by_host(stored);
    hosts.values().for_each(Attestations::assert_whole_sequences);
    let reported = hosts.remove("").unwrap();
    assert!(reported.0.iter().all(|beacon| beacon.observation.kind == Kind::Reported));
    for (name, count) in POSTERS.into_iter().zip(posted) {
        let own = reported.of_function(name);
        assert_eq!((own.events(), own.gaps()), (count, 0), "the events that {name} posted");
    }

    assert_eq!(hosts.len(), world.agents.len(), "an agent took a new identity");
    for (index, agent) in world.agents.iter().enumerate() {
        let signed = &hosts[&agent.id()];
        assert!(!agent.folder.join("rejected").exists(), "agent {index} had evidence rejected");
        let producers: HashSet<_> = signed.0.iter().map(|beacon| &beacon.observation.producer).collect();
        assert_eq!(producers.len(), 1, "agent {index} lost its state");
        if index < SURVIVORS {
            assert_eq!(signed.count(), (calls + last_calls, true), "agent {index} was never killed");
        } else {
            // It missed calls while it was dead, and must not claim otherwise.
            let (hits, exact) = signed.count();
            assert!(
                hits <= calls + last_calls && (!exact || hits == calls + last_calls),
                "agent {index}: {hits}"
            );
        }
    }

    assert!(pushed.last().is_some_and(|(version, _)| *version < last_version));
    assert!(
        pushed.is_sorted_by(|earlier, later| earlier.0 < later.0),
        "a config version was given out twice"
    );
    for (version, file) in &pushed {
        assert_eq!(&users::stored_config(&admin, *version), file);
    }
    println!("{} attestations, {} calls, {posted:?} events, {} configs", ids.len(), calls, pushed.len());
}

/// Gives the version, once every agent is connected and has its probe on.
fn push_and_wait(world: &World, file: &str) -> u64 {
    let mut push = world.cluster.replicas[0].cli();
    push.args(["config", "push", "--environment", ENVIRONMENT])
        .arg(world.cluster.scratch.write("config.yaml", file));
    let version = push.arg("--json").json()["version"].as_u64().unwrap();
    wait_for("every agent to take the config", || {
        let agents = world.cluster.replicas[1].cli().args(["agent", "list", "--json"]).json();
        let ready = agents.as_array().unwrap().iter().filter(|agent| {
            agent["config_version"] == version
                && agent["functions"][0]["state"] == "attached"
                && agent["backlog"] == 0
        });
        if ready.count() == world.agents.len() { Ok(version) } else { Err(agents.to_string()) }
    })
}

/// Waits until a post is acknowledged and an agent delivers. Gives the ids that it saw on the way.
fn wait_for_traffic(world: &mut World, posts: &AtomicU64) -> Vec<String> {
    let (healed, posts_before) = (SystemTime::now(), posts.load(Ordering::Relaxed));
    let since = Some(timestamp_to_wire((healed - Duration::from_secs(1)).into()));
    wait_for("traffic to flow again", || {
        world.supervise();
        let request = ListEvidenceRequest { since, page_size: 1000, ..Default::default() };
        let page = Client::connect(&world.cluster.context())?
            .try_call(async |channel| EvidenceServiceClient::new(channel).list_evidence(request).await)
            .map_err(|status| status.to_string())?;
        let is_fresh = |evidence: &Evidence| {
            !evidence.agent_id.is_empty()
                && SystemTime::try_from(evidence.received_at.unwrap()).unwrap() >= healed
        };
        match (page.evidence.iter().any(is_fresh), posts.load(Ordering::Relaxed) > posts_before) {
            (true, true) => Ok(page.evidence.into_iter().map(|evidence| evidence.id).collect()),
            flowing => Err(format!("agents and posters: {flowing:?}")),
        }
    })
}

/// Verified attestations by their agent's id, which is empty for what was posted.
fn by_host(stored: impl IntoIterator<Item = Evidence>) -> HashMap<String, Attestations> {
    let mut hosts = HashMap::<_, Attestations>::new();
    for evidence in stored {
        let beacon = verify_beacon(&evidence.envelope, evidence.public_key.as_bytes());
        hosts.entry(evidence.agent_id).or_default().0.push(beacon);
    }
    hosts
}
