//! Two replicas on one database act as one server, and a write that is cut short loses nothing.

use std::collections::HashSet;
use std::sync::Barrier;
use std::time::{Instant, SystemTime};

use execproof_evidence::dsse::Envelope;
use execproof_evidence::trust::TrustRoot;
use execproof_evidence::{Digest, Timestamp};
use execproof_integration::hosts::{BEACONS, Host, WINDOW};
use execproof_integration::*;
use execproof_proto::v1::agent_service_client::AgentServiceClient;
use execproof_proto::v1::{UploadAttestationsRequest, UploadOutcome, UploadResult, WatchConfigRequest};
use serde_json::{Value, json};
use tokio::runtime::Runtime;
use tonic::Code;

/// How many callers race, half of them on each replica.
const RACERS: usize = 8;

/// Connected agents, on the first replica and the second in turn.
fn swarm_on_both(cluster: &Cluster, count: usize) -> Swarm {
    let tokens =
        cluster.replicas.each_ref().map(|replica| cluster.replicas[0].join_token(replica.address, &[]));
    connected(Swarm::enroll(tokens.into_iter().cycle().take(count)))
}

fn swarm_of_one(replica: &Replica) -> Swarm {
    connected(Swarm::enroll([replica.join_token(replica.address, &[])]))
}

fn connected(swarm: Swarm) -> Swarm {
    let started = Instant::now();
    swarm.connect();
    swarm.wait_until_reported(0, started);
    swarm
}

fn hosts(swarm: &Swarm) -> Vec<Host> {
    Host::all(swarm, Timestamp::from(SystemTime::now()).minus(WINDOW * 10))
}

/// For each host, an upload of this window.
fn window(hosts: &mut [Host], number: u32) -> Vec<Vec<UploadAttestationsRequest>> {
    hosts::sign(hosts, |host| {
        let beacons = host.beacons(number..number + 1);
        vec![host.upload(beacons)]
    })
}

fn outcomes(results: &[UploadResult]) -> Vec<UploadOutcome> {
    results.iter().map(UploadResult::outcome).collect()
}

#[track_caller]
fn assert_stored_once(replica: &Replica, results: &[UploadResult]) {
    let mut stored: Vec<_> = replica.client().evidence().map(|evidence| evidence.id).collect();
    let mut acknowledged: Vec<_> = results.iter().map(|result| result.id.clone()).collect();
    stored.sort();
    acknowledged.sort();
    assert_eq!(stored, acknowledged);
}

fn push(replica: &Replica, settings: &str, flags: &[&str]) -> Value {
    let scratch = Scratch::new();
    let file = scratch.write("config.yaml", format!("Signals: {{Beacon: {{{settings}}}}}"));
    replica
        .cli()
        .args(["config", "push", "--json", "--environment", ENVIRONMENT])
        .args(flags)
        .arg(file)
        .json()
}

fn connected_count(replica: &Replica) -> usize {
    let agents = replica.cli().args(["agent", "list", "--json"]).json();
    agents.as_array().unwrap().iter().filter(|agent| agent["connected"] == true).count()
}

#[track_caller]
fn wait_for_connected(replica: &Replica, count: usize) {
    wait_for(&format!("{count} connected agents"), || match connected_count(replica) {
        now if now == count => Ok(()),
        now => Err(now.to_string()),
    });
}

/// A connection for each racer. They share one token, and so are one producer unless they name their own.
fn racers(cluster: &Cluster) -> Vec<Client> {
    let connect = |racer: usize| {
        let mut context = cluster.context();
        context.server.address = cluster.replicas[racer % 2].address.to_string();
        Client::connect(&context).unwrap()
    };
    (0..RACERS).map(connect).collect()
}

/// Has every racer, with its number, call its replica at the same moment.
fn race<R: Sync, T: Send>(clients: &[R], call: impl Fn(usize, &R) -> T + Sync) -> Vec<T> {
    let (start, call) = (&Barrier::new(clients.len()), &call);
    std::thread::scope(|scope| {
        let run = |(racer, client)| {
            scope.spawn(move || {
                start.wait();
                call(racer, client)
            })
        };
        let racers: Vec<_> = clients.iter().enumerate().map(run).collect();
        racers.into_iter().map(|racer| racer.join().unwrap()).collect()
    })
}

/// Stops every transaction that stores an attestation, until it is released or the database restarts.
struct Hold(Daemon);

impl Hold {
    const BEFORE_COMMIT: &str = "NOT DEFERRABLE";
    const IN_COMMIT: &str = "INITIALLY DEFERRED";

    fn new(cluster: &Cluster, when: &str) -> Self {
        cluster.postgres.psql(&format!(
            "CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql
                 AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(77); RETURN NULL; END';
             CREATE CONSTRAINT TRIGGER hold AFTER INSERT ON attestations {when} FOR EACH ROW EXECUTE FUNCTION hold()"
        ));
        let mut holder = cluster.postgres.psql_command();
        holder.args(["--command", "SELECT pg_advisory_lock(77), pg_sleep(120)"]);
        let hold = Self(Daemon::start(&mut holder, &cluster.scratch.path("holder.log")));
        wait_for_row(&cluster.postgres, &Self::lock("granted"));
        hold
    }

    fn lock(state: &str) -> String {
        format!(
            "SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND (classid, objid) = (0, 77) AND {state}"
        )
    }

    fn wait_for_writer(postgres: &Postgres) {
        wait_for_row(postgres, &Self::lock("NOT granted"));
    }

    fn release(mut self, postgres: &Postgres) {
        postgres.psql(&format!("SELECT pg_terminate_backend(({}))", Self::lock("granted")));
        self.0.wait();
    }
}

#[track_caller]
fn wait_for_row(postgres: &Postgres, query: &str) {
    wait_for(query, || (!postgres.psql(query).is_empty()).then_some(()).ok_or_else(String::new));
}

#[test]
fn a_write_that_the_database_crashes_in_is_not_acknowledged_and_is_stored_when_sent_again() {
    needs!(has_postgres());
    let mut cluster = Cluster::without_haproxy();
    let swarm = swarm_of_one(&cluster.replicas[0]);
    let mut hosts = hosts(&swarm);
    let (earlier, _) = swarm.deliver(window(&mut hosts, 0));

    let _hold = Hold::new(&cluster, Hold::IN_COMMIT);
    swarm.spool(window(&mut hosts, 1));
    Hold::wait_for_writer(&cluster.postgres);
    cluster.postgres.crash();
    cluster.postgres.start_again();

    let later = swarm.wait_for_results();
    assert_eq!(outcomes(&later), [UploadOutcome::Stored; BEACONS]);
    cluster.replicas.iter_mut().for_each(Replica::wait_until_ready);
    assert_stored_once(&cluster.replicas[1], &[earlier, later].concat());
}

#[test]
fn a_commit_whose_answer_is_lost_in_a_crash_is_a_duplicate_when_sent_again() {
    needs!(has_postgres());
    let mut cluster = Cluster::without_haproxy();
    let swarm = swarm_of_one(&cluster.replicas[0]);
    let hold = Hold::new(&cluster, Hold::IN_COMMIT);
    swarm.spool(window(&mut hosts(&swarm), 0));
    Hold::wait_for_writer(&cluster.postgres);
    cluster.replicas[0].database_link.go_silent();
    hold.release(&cluster.postgres);
    wait_for_row(&cluster.postgres, "SELECT 1 FROM attestations");
    cluster.postgres.crash();
    cluster.replicas[0].database_link.reset();
    cluster.replicas[0].database_link.heal();
    cluster.postgres.start_again();

    let results = swarm.wait_for_results();
    assert_eq!(outcomes(&results), [UploadOutcome::Duplicate; BEACONS]);
    cluster.replicas.iter_mut().for_each(Replica::wait_until_ready);
    assert_stored_once(&cluster.replicas[1], &results);
}

#[test]
fn a_replica_that_is_cut_off_in_a_write_does_not_block_the_other_for_good() {
    needs!(has_postgres());
    let cluster = Cluster::without_haproxy();
    let [cut_off, other] = cluster.replicas.each_ref().map(swarm_of_one);
    let hold = Hold::new(&cluster, Hold::BEFORE_COMMIT);
    cut_off.spool(window(&mut hosts(&cut_off), 0));
    Hold::wait_for_writer(&cluster.postgres);
    cluster.replicas[0].database_link.go_silent();
    hold.release(&cluster.postgres);

    // The database now waits for that replica's next statement, with all of its locks held.
    let (first, _) = other.deliver(window(&mut hosts(&other), 0));
    assert_stored_once(&cluster.replicas[1], &first);

    cluster.replicas[0].database_link.heal();
    let second = cut_off.wait_for_results();
    assert_eq!(outcomes(&second), [UploadOutcome::Stored; BEACONS]);
    assert_stored_once(&cluster.replicas[1], &[first, second].concat());
}

#[test]
fn replicas_that_start_at_once_on_an_empty_database_share_one_ca() {
    needs!(has_postgres());
    let cluster = Cluster::without_haproxy();
    let [first, second] = &cluster.replicas;
    let roots = [first, second]
        .map(|replica| std::fs::read_to_string(replica.folder.join("trust-root.pem")).unwrap());
    assert_eq!(roots[0], roots[1]);
    assert_eq!(roots[0].matches("BEGIN CERTIFICATE").count(), 1);

    // Each one's admin.context, with its pin and its secret, opens both.
    for (owner, other) in [(first, second), (second, first)] {
        let mut context = owner.context();
        context.server.address = other.address.to_string();
        execproof().args(["agent", "list", "--context", &context.reveal()]).succeed();
    }
    let runtime = Runtime::new().unwrap();
    let mut agent = runtime.block_on(Enrolled::join(&second.join_token(first.address, &[]), "host")).unwrap();
    agent.server.address = second.address.to_string();
    let mut server = AgentServiceClient::new(runtime.block_on(agent.connect()).unwrap());
    runtime.block_on(server.watch_config(WatchConfigRequest::default())).unwrap();
}

#[test]
fn a_push_to_one_replica_reaches_the_agents_of_both_and_each_sees_them_all() {
    needs!(has_postgres());
    let mut cluster = Cluster::without_haproxy();
    let swarm = swarm_on_both(&cluster, 6);
    for (version, replica) in (1..).zip(&cluster.replicas) {
        wait_for_connected(replica, 6);
        let started = Instant::now();
        let answer = push(replica, &format!("MaxBatchSize: {version}"), &["--wait", "--timeout", "120s"]);
        assert_eq!(
            [&answer["version"], &answer["rollout"]["connected"], &answer["rollout"]["reported"]],
            [version, 6, 6],
            "{answer}"
        );
        swarm.wait_until_held(version, started);
    }
    assert_eq!(swarm.breaks(), 0, "the config must come on the streams that are open");

    // A replica that dies cannot say that its agents are gone.
    cluster.replicas[1].process = None;
    wait_for_connected(&cluster.replicas[0], 3);
}

#[test]
fn a_push_that_a_replica_missed_while_cut_off_reaches_its_agents_afterwards() {
    needs!(has_postgres());
    let cluster = Cluster::without_haproxy();
    let (swarm, started) = (swarm_on_both(&cluster, 2), Instant::now());
    cluster.replicas[1].database_link.reset();
    push(&cluster.replicas[0], "MaxBatchSize: 5", &[]);
    cluster.replicas[1].database_link.heal();
    swarm.wait_until_reported(1, started);
}

#[test]
fn a_join_token_for_one_use_admits_one_agent_in_a_race_across_replicas() {
    needs!(has_postgres());
    let (cluster, runtime) = (Cluster::without_haproxy(), Runtime::new().unwrap());
    let addresses = cluster.replicas.each_ref().map(|replica| replica.address);
    for round in 1..=3 {
        let token = cluster.replicas[round % 2].join_token(cluster.address, &["--uses", "1"]);
        let joined = race(&[(); RACERS], |racer, ()| {
            let mut token = token.clone();
            token.server.address = addresses[racer % 2].to_string();
            runtime.block_on(Enrolled::join(&token, "racer"))
        });
        let refusals: Vec<_> = joined.into_iter().filter_map(Result::err).collect();
        assert_eq!(refusals.len(), RACERS - 1);
        assert!(refusals.iter().all(|refusal| refusal.message().contains("used")), "{refusals:?}");
        let agents = cluster.replicas[0].cli().args(["agent", "list", "--json"]).json();
        assert_eq!(agents.as_array().unwrap().len(), round);
    }
}

fn events(producer: &str, events: impl IntoIterator<Item = (usize, String)>) -> Value {
    let events: Vec<_> =
        events.into_iter().map(|(sequence, nonce)| json!({"sequence": sequence, "nonce": nonce})).collect();
    json!({
        "artifact_id": Digest::of(b"posted"), "environment_id": ENVIRONMENT, "producer": producer,
        "beacon_source": "ebpf_uprobe", "beacon_function": "main", "events": events,
    })
}

/// How many events were accepted, duplicates and rejected, over all these posts.
fn fates(answers: &[(u16, Value)]) -> [usize; 3] {
    assert!(answers.iter().all(|(status, _)| *status == 202), "{answers:?}");
    ["accepted", "duplicate", "rejected"]
        .map(|fate| answers.iter().map(|(_, answer)| answer[fate].as_u64().unwrap() as usize).sum())
}

#[test]
fn a_nonce_counts_once_in_a_race_across_replicas() {
    needs!(has_postgres());
    let cluster = Cluster::without_haproxy();
    let clients = racers(&cluster);
    for round in 1..=10 {
        // The producers differ, so nothing but the nonce makes these the same event.
        let post = |racer| events(&format!("racer-{racer}"), [(round, format!("nonce-{round}"))]);
        let answers = race(&clients, |racer, client| client.post("/signals/beacons", &post(racer)).unwrap());
        assert_eq!(fates(&answers), [1, RACERS - 1, 0]);
    }
}

#[test]
fn events_that_race_across_replicas_fill_one_window_which_is_signed_once() {
    needs!(has_postgres());
    let cluster = Cluster::without_haproxy();
    push(&cluster.replicas[0], &format!("BatchWindowSeconds: 3600, MaxBatchSize: {RACERS}"), &[]);
    let post = |sequence| events("shared", [(sequence, format!("nonce-{sequence}"))]);
    let clients = racers(&cluster);
    for round in 0..10 {
        let answers = race(&clients, |racer, client| {
            client.post("/signals/beacons", &post(round * RACERS + racer + 1)).unwrap()
        });
        assert_eq!(fates(&answers), [RACERS, 0, 0]);
    }
    // This one is closed by the clock, which both replicas watch.
    push(&cluster.replicas[1], "BatchWindowSeconds: 1", &[]);
    let client = &clients[0];
    assert_eq!(fates(&[client.post("/signals/beacons", &post(10 * RACERS + 1)).unwrap()]), [1, 0, 0]);

    let signed = wait_for("the last window", || {
        let verify = |stored: execproof_proto::v1::Evidence| {
            verify_beacon(&stored.envelope, stored.public_key.as_bytes())
        };
        let signed = Attestations(client.evidence().map(verify).collect());
        if signed.0.len() > 10 { Ok(signed) } else { Err(signed.0.len().to_string()) }
    });
    signed.assert_whole_sequences();
    let counts: Vec<_> = signed.0.iter().map(|beacon| beacon.beacon_count as usize).collect();
    assert_eq!(counts, [&[RACERS; 10][..], &[1]].concat());
}

#[test]
fn execution_evidence_is_rate_limited_in_a_race_across_replicas() {
    needs!(has_postgres());
    let cluster = Cluster::without_haproxy();
    let swarm = swarm_on_both(&cluster, RACERS);
    let mut hosts = hosts(&swarm);
    let clients = racers(&cluster);
    for image in (0..5).map(hosts::service) {
        let traces = hosts::sign(&mut hosts, |host| {
            let trace = host.execution(&image, 1);
            vec![host.upload(vec![trace])]
        });
        let (results, _) = swarm.deliver(traces);
        let count = |outcome| results.iter().filter(|result| result.outcome() == outcome).count();
        assert_eq!([count(UploadOutcome::Stored), count(UploadOutcome::RateLimited)], [1, RACERS - 1]);
        assert!(results.iter().all(|result| result.id == results[0].id));

        let answers = race(&clients, |racer, client| {
            let trace = json!({
                "artifact_id": hosts::artifact(&image), "environment_id": ENVIRONMENT, "trace_source": "ebpf",
                "start": "2026-02-19T12:00:00Z", "end": "2026-02-19T12:00:10Z",
                "events": [{"symbol_id": "main", "hit_count": 100 + racer}],
            });
            client.post("/signals/execution-evidence", &trace).unwrap().1
        });
        let count = |outcome| answers.iter().filter(|answer| answer["outcome"] == outcome).count();
        assert_eq!([count("stored"), count("rate_limited")], [1, RACERS - 1], "{answers:?}");
    }
    assert_eq!(cluster.replicas[1].client().evidence().count(), 10);
}

#[test]
fn a_new_root_and_a_revocation_on_one_replica_take_effect_on_the_other() {
    needs!(has_postgres());
    let (cluster, runtime) = (Cluster::without_haproxy(), Runtime::new().unwrap());
    let [operated, other] = &cluster.replicas;
    let agent = runtime.block_on(Enrolled::join(&other.join_token(other.address, &[]), "host")).unwrap();
    let mut server = AgentServiceClient::new(runtime.block_on(agent.connect()).unwrap());
    let mut updates =
        runtime.block_on(server.watch_config(WatchConfigRequest::default())).unwrap().into_inner();
    let mut next = || {
        let patience = std::time::Duration::from_secs(120);
        runtime.block_on(async { tokio::time::timeout(patience, updates.message()).await }).unwrap()
    };
    let wait_for_same_root = || {
        let root = operated.cli().args(["root", "show"]).succeed();
        wait_for("the other's trust root", || {
            let theirs = [
                other.cli().args(["root", "show"]).succeed(),
                std::fs::read_to_string(other.folder.join("trust-root.pem")).unwrap(),
            ];
            if theirs.iter().all(|theirs| *theirs == root) { Ok(()) } else { Err(theirs.concat()) }
        });
        root
    };
    let first_certificate = next().unwrap().unwrap().identity_certificate;
    let first_root = TrustRoot::from_pem(wait_for_same_root().as_bytes()).unwrap();

    operated.cli().args(["root", "rotate"]).succeed();
    // Even before the other has heard of the new root, it must not reject what is signed under it.
    let newcomer = swarm_of_one(other);
    let uploads = window(&mut hosts(&newcomer), 0);
    assert!(
        first_root.verify(Envelope::parse(&uploads[0][0].attestations[0].envelope).unwrap(), None).is_err()
    );
    assert_eq!(outcomes(&newcomer.deliver(uploads).0), [UploadOutcome::Stored; BEACONS]);
    while next().unwrap().unwrap().identity_certificate == first_certificate {}
    assert_eq!(wait_for_same_root().matches("BEGIN CERTIFICATE").count(), 2);

    operated.cli().args(["agent", "revoke", &agent.id]).succeed();
    let ended = std::iter::repeat_with(next).find_map(|update| update.map(Option::unwrap).err()).unwrap();
    assert_eq!(ended.code(), Code::PermissionDenied);
    let refusal =
        runtime.block_on(server.upload_attestations(UploadAttestationsRequest::default())).unwrap_err();
    assert_eq!(refusal.code(), Code::PermissionDenied);
    assert!(wait_for_same_root().contains("BEGIN X509 CRL"));
}

#[test]
fn hundreds_of_agents_all_return_after_both_replicas_restart() {
    needs!(has_postgres(), has_haproxy());
    const AGENTS: usize = 200;
    let mut cluster = Cluster::start();
    let swarm = connected(Swarm::enroll(vec![cluster.replicas[0].join_token(cluster.address, &[]); AGENTS]));
    let ids: HashSet<_> = swarm.agents().map(|agent| &agent.id).collect();
    assert_eq!(ids.len(), AGENTS);

    cluster.replicas[0].process.take().unwrap().stop();
    cluster.replicas[1].process = None;
    let started = Instant::now();
    cluster.replicas.iter_mut().for_each(Replica::spawn);
    cluster.replicas.iter_mut().for_each(Replica::wait_until_ready);
    push(&cluster.replicas[0], "MaxBatchSize: 5", &[]);
    swarm.wait_until_reported(1, started);
    assert!(swarm.breaks() >= AGENTS as u64);
    cluster.replicas.iter().for_each(|replica| wait_for_connected(replica, AGENTS));
}
