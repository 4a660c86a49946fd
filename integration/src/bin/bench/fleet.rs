//! Ten thousand agents on one server: its memory, a config push, and their return after a restart.

use std::time::{Duration, Instant};

use execproof_integration::{Client, ENVIRONMENT, Swarm, wait_for};
use execproof_proto::v1::GetRolloutRequest;
use execproof_proto::v1::fleet_service_client::FleetServiceClient;
use rustix::process::Signal;

use crate::deployment::{Deployment, Store, agent_count, megabytes, push};
use crate::figures::{Samples, remark, row};

const PUSHES: usize = 5;
/// Long enough for the pings of both sides.
const IDLE: Duration = Duration::from_secs(30);
/// Long enough for most agents to reach their longest pause.
const OUTAGE: Duration = Duration::from_secs(20);

pub fn run() {
    for store in Store::chosen() {
        measure(Deployment::start(store), agent_count(10_000));
    }
}

fn measure(mut deployment: Deployment, count: usize) {
    let title = format!("{}, {count} agents", deployment.store);
    let (admin, token) = (deployment.admin(), deployment.join_token(ENVIRONMENT));
    let mut version = push(&admin, ENVIRONMENT, "MaxBatchSize: 1000");
    let swarm = deployment.phase("enrolling", || Swarm::enroll(vec![token; count]));
    deployment.phase("connecting", || {
        let started = Instant::now();
        swarm.connect();
        swarm.wait_until_reported(version, started);
    });
    wait_for_rollout(&admin, version, count);
    let breaks = swarm.breaks();
    deployment.phase("idle", || std::thread::sleep(IDLE));
    let at_rest = deployment.server().kilobytes("VmRSS");

    let [mut held, mut reported, mut shown] = [(); 3].map(|()| Samples::default());
    deployment.phase(&format!("{PUSHES} pushes"), || {
        for round in 1..=PUSHES {
            let started = Instant::now();
            version = push(&admin, ENVIRONMENT, &format!("MaxBatchSize: {}", 1000 + round));
            held.0.push(swarm.wait_until_held(version, started).as_secs_f64());
            reported.0.push(swarm.wait_until_reported(version, started).as_secs_f64());
            wait_for_rollout(&admin, version, count);
            shown.0.push(started.elapsed().as_secs_f64());
        }
    });
    let summary = |times: &Samples| {
        format!("{:.2} s; the slowest of {PUSHES}, {:.2} s", times.median(), times.quantile(1.0))
    };
    row(
        &format!("{title}: from a push until the last has it"),
        &summary(&held),
        "within 2 s",
        held.quantile(1.0) <= 2.0,
    );
    remark(&format!("{title}: until the last has reported on it"), &summary(&reported));
    remark(&format!("{title}: until the rollout shows that"), &summary(&shown));
    let lost = swarm.breaks() - breaks;
    row(&format!("{title}: connections lost meanwhile"), &lost.to_string(), "none", lost == 0);

    let database_memory =
        |deployment: &Deployment| deployment.postgres.as_ref().map(|postgres| postgres.pss_kilobytes());
    let (mut peak, mut database) = (deployment.server().kilobytes("VmHWM"), database_memory(&deployment));
    for (signal, outage, how) in [
        (Signal::TERM, Duration::ZERO, "from SIGTERM, with a start at once,".to_owned()),
        (Signal::KILL, OUTAGE, format!("from a start {} s after SIGKILL", OUTAGE.as_secs())),
    ] {
        let (mut before, mut started, breaks) = (deployment.usage(), Instant::now(), swarm.breaks());
        deployment.server().signal(signal);
        deployment.fleet.server.take().unwrap().wait();
        if !outage.is_zero() {
            std::thread::sleep(outage);
            started = Instant::now();
        }
        deployment.fleet.spawn_server();
        let seconds = swarm.wait_until_reported(version, started).as_secs_f64();
        let dials = (swarm.breaks() - breaks) as f64 / count as f64;
        row(
            &format!("{title}: {how} until the last is back and has reported"),
            &format!("{seconds:.1} s, with {dials:.1} attempts each"),
            "within 60 s",
            seconds <= 60.0,
        );
        before.server = Duration::ZERO;
        deployment.print_usage("that restart", before);
        wait_for_rollout(&deployment.admin(), version, count);
        peak = peak.max(deployment.server().kilobytes("VmHWM"));
        database = database.max(database_memory(&deployment));
    }
    row(
        &format!("{title}: the server's peak RSS in all this"),
        &format!("{:.0} MB; {:.0} MB when idle", megabytes(peak), megabytes(at_rest)),
        "at most 1 GB",
        megabytes(peak) <= 1000.0,
    );
    if let Some(database) = database {
        remark(&format!("{title}: the database's PSS"), &format!("{:.0} MB", megabytes(database)));
    }
}

/// The server must agree with what the agents say of themselves.
fn wait_for_rollout(admin: &Client, version: u64, count: usize) {
    wait_for("the rollout", || {
        let request = GetRolloutRequest { environment: ENVIRONMENT.to_owned(), version, counts_only: true };
        let rollout = admin.call(async |channel| FleetServiceClient::new(channel).get_rollout(request).await);
        let counts = [rollout.connected, rollout.reported];
        if counts == [count as u32; 2] { Ok(()) } else { Err(format!("connected and reported: {counts:?}")) }
    });
}
