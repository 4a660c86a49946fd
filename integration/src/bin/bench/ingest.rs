//! Verified, durable attestations a second, beside the signatures that OpenSSL verifies on one core.

use std::collections::HashSet;
use std::process::Command;
use std::time::SystemTime;

use execproof_evidence::Timestamp;
use execproof_integration::hosts::{BEACONS, Host, WINDOW, assert_kept, sign};
use execproof_integration::{ENVIRONMENT, Run};

use crate::deployment::{Deployment, Store, agent_count, megabytes};
use crate::figures::{remark, row};

/// The most that a real agent puts in one upload.
const FULL: usize = 128;
const SMALL_UPLOADS: u32 = 8;
const FULL_WINDOWS: u32 = FULL.div_ceil(BEACONS) as u32;

pub fn run() {
    for store in Store::chosen() {
        measure(Deployment::start(store), agent_count(1000));
    }
}

fn measure(mut deployment: Deployment, count: usize) {
    let title = format!("{}, {count} agents", deployment.store);
    let swarm = deployment.swarm(vec![deployment.join_token(ENVIRONMENT); count]);
    let origin = Timestamp::from(SystemTime::now()).minus(WINDOW * (SMALL_UPLOADS + FULL_WINDOWS));
    let mut hosts = Host::all(&swarm, origin);
    // The server has yet to see any of the keys, so the first of these also pay for checking the certificates.
    let small = sign(&mut hosts, |host| {
        let window = |number| {
            let beacons = host.beacons(number..number + 1);
            host.upload(beacons)
        };
        (0..SMALL_UPLOADS).map(window).collect()
    });
    let full = sign(&mut hosts, |host| {
        let mut backlog = host.beacons(SMALL_UPLOADS..SMALL_UPLOADS + FULL_WINDOWS);
        backlog.truncate(FULL);
        vec![host.upload(backlog)]
    });
    remark(&format!("{title}: an envelope"), &format!("{} bytes", full[0][0].attestations[0].envelope.len()));

    let (mut acknowledged, mut sent, mut before) = (HashSet::new(), 0, openssl_verifies());
    for (size, uploads) in [(BEACONS, small), (FULL, full)] {
        let total: usize = uploads.iter().flatten().map(|upload| upload.attestations.len()).sum();
        let retries = swarm.breaks() + swarm.deferrals();
        let (results, took) =
            deployment.phase(&format!("{total} in uploads of {size}"), || swarm.deliver(uploads));
        // The database may still be busy, which would flatter the server. So the faster of two runs counts.
        let after = openssl_verifies();
        let (rate, openssl) = (total as f64 / took.as_secs_f64(), before.max(after));
        row(
            &format!("{title}: attestations a second, in uploads of {size}"),
            &format!(
                "{rate:.0}, which is {:.2} of OpenSSL's {openssl:.0}; {} retries",
                rate / openssl,
                swarm.breaks() + swarm.deferrals() - retries
            ),
            "at least 1/3",
            rate >= openssl / 3.0,
        );
        assert_kept(&results);
        acknowledged.extend(results.into_iter().map(|result| result.id));
        (sent, before) = (sent + total, after);
        if size == FULL {
            let peak = megabytes(deployment.server().kilobytes("VmHWM"));
            remark(&format!("{title}: the server's peak RSS while all upload"), &format!("{peak:.0} MB"));
        }
    }

    drop(swarm);
    deployment.fleet.server = None;
    if let Some(postgres) = &mut deployment.postgres {
        postgres.crash();
        postgres.start_again();
    }
    deployment.fleet.start_server();
    let stored: Vec<String> = deployment.admin().evidence().map(|evidence| evidence.id).collect();
    assert_eq!((stored.len(), acknowledged.len()), (sent, sent));
    assert!(stored.iter().all(|id| acknowledged.remove(id)), "what is stored is not what was acknowledged");
    remark(&format!("{title}: stored once each, after a crash"), &format!("{} of {sent}", stored.len()));
}

fn openssl_verifies() -> f64 {
    let report = Command::new("openssl").args(["speed", "-mr", "-seconds", "2", "ecdsap256"]).succeed();
    // "+F4:INDEX:BITS:SIGNS:VERIFIES", each a second.
    let line = report.lines().find(|line| line.starts_with("+F4:")).unwrap();
    line.rsplit(':').next().unwrap().parse().unwrap()
}
