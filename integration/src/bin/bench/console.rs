//! Every page of the console, with 10,000 connected agents that have each delivered two windows of ten beacons.

use std::time::{Instant, SystemTime};

use execproof_evidence::Timestamp;
use execproof_integration::ENVIRONMENT;
use execproof_integration::hosts::{GROUP, Host, PROXY, WINDOW, artifact, assert_kept, sign};
use hyper::Request;
use hyper::header::{COOKIE, SET_COOKIE};

use crate::deployment::{Deployment, Store, agent_count, push};
use crate::figures::{Samples, row};

const WINDOWS: u32 = 2;
const VIEWS: usize = 11;

pub fn run() {
    for store in Store::chosen() {
        let (deployment, count) = (Deployment::start(store), agent_count(10_000).next_multiple_of(GROUP));
        let admin = deployment.admin();
        push(&admin, ENVIRONMENT, "MaxBatchSize: 1000");
        let swarm = deployment.swarm(vec![deployment.join_token(ENVIRONMENT); count]);
        let mut hosts = Host::all(&swarm, Timestamp::from(SystemTime::now()).minus(WINDOW * WINDOWS));
        let history = |host: &mut Host| {
            let signed = host.beacons(0..WINDOWS);
            vec![host.upload(signed)]
        };
        assert_kept(&swarm.deliver(sign(&mut hosts, history)).0);

        let form = format!("token={}", deployment.fleet.context().secret.0);
        let (signed_in, _) = admin.exchange(Request::post("/console/sign-in"), form).unwrap();
        let cookie = signed_in.headers[SET_COOKIE].to_str().unwrap().split(';').next().unwrap();
        let everywhere = format!("/artifacts/{}", artifact(PROXY).0.hex());
        let attestation = admin.evidence().next().unwrap().id.replace("sha256:", "");
        for (name, path) in [
            ("artifacts", ""),
            ("a search of artifacts", "?search=proxy"),
            ("the image on every host", &everywhere),
            ("its graph", &format!("{everywhere}/graph.svg")),
            ("an attestation", &format!("/attestations/{attestation}")),
            ("the fleet", "/fleet"),
            ("agents", "/agents"),
            ("a search of agents", &format!("/agents?host=host-{}", count - 1)),
        ] {
            let mut times = Samples::default();
            for _ in 0..VIEWS {
                let (request, asked) = (Request::get(format!("/console{path}")), Instant::now());
                assert_eq!(
                    admin.exchange(request.header(COOKIE, cookie), String::new()).unwrap().0.status,
                    200
                );
                times.0.push(asked.elapsed().as_secs_f64() * 1000.0);
            }
            row(
                &format!("{store}, {count} agents: {name}"),
                &format!("{:.0} ms; the slowest of {VIEWS}, {:.0} ms", times.median(), times.quantile(1.0)),
                "within 1 s",
                times.quantile(1.0) <= 1000.0,
            );
        }
    }
}
