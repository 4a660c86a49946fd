//! Queries over 100,000 and 1,000,000 attestations: the same fleet, with ten times the history.
//!
//! 200 hosts with ten beacons each close a window every five minutes, for 4 h 10 min on one server and for
//! 41 h 40 min on another. It cannot be much longer, since an agent's certificate starts two days before it
//! enrols. Every tenth host is in staging. Each image also has execution evidence for each hour and environment.

use std::time::{Duration, Instant, SystemTime};

use execproof_evidence::Timestamp;
use execproof_evidence::execution::ExecutionEvidence;
use execproof_evidence::statement::Predicate;
use execproof_integration::Client;
use execproof_integration::hosts::{
    GROUP, Host, PROXY, WINDOW, artifact, assert_kept, function, service, sign, tag,
};
use execproof_proto::timestamp_to_wire;
use execproof_proto::v1::evidence_service_client::EvidenceServiceClient;
use execproof_proto::v1::{GetBeaconRateRequest, ListEvidenceRequest, ListEvidenceResponse};

use crate::deployment::{Deployment, Store, agent_count, push};
use crate::figures::{Samples, remark, row};

const HISTORIES: [u32; 2] = [50, 500];
const WINDOWS_AN_HOUR: u32 = 12;
const PRODUCTION: &str = "production";
const STAGING: &str = "staging";
/// A slow query gets the fewer.
const SAMPLES: [usize; 2] = [100, 500];
const TIME_FOR_SAMPLES: Duration = Duration::from_secs(5);
/// How many different deep pages are asked for.
const DEPTHS: usize = 50;

/// A server that has been filled.
struct Filled {
    deployment: Deployment,
    stored: usize,
    hosts: usize,
    start: Timestamp,
    end: Timestamp,
}

/// Asks once, and says how many items or windows the answer covers.
type Query<'a> = Box<dyn Fn(&Client) -> u64 + 'a>;

pub fn run() {
    for store in Store::chosen() {
        let (hosts, end) = (agent_count(200).next_multiple_of(GROUP), SystemTime::now().into());
        let servers = HISTORIES.map(|windows| Filled::new(store, hosts, windows, end));
        listings(&servers);
        compare(&servers, "latest execution evidence", "items", |server| {
            Box::new(|client| {
                let path =
                    format!("/signals/execution-evidence/{}/{PRODUCTION}", artifact(&server.any_service()));
                assert_eq!(client.get(&path).unwrap().0, 200);
                1
            })
        });
        // Both histories fill the first lookback. The default one is longer than the shorter history.
        for hours in [4, 24] {
            for server in &servers {
                push(
                    &server.deployment.admin(),
                    PRODUCTION,
                    &format!("VerificationRateLookbackHours: {hours}"),
                );
            }
            compare(&servers, &format!("rate of a service over {hours} h"), "windows", |server| {
                Box::new(|client| rate(client, &server.any_service()))
            });
            compare(&servers, &format!("rate of the image on every host over {hours} h"), "windows", |_| {
                Box::new(|client| rate(client, PROXY))
            });
        }
    }
}

fn listings(servers: &[Filled; 2]) {
    type Filter = fn(&Filled, &mut ListEvidenceRequest);
    let filters: [(&str, Filter); 8] = [
        ("everything", |_, _| {}),
        ("a digest", |server, request| request.artifact = artifact(&server.any_service()).to_string()),
        ("a tag", |server, request| request.artifact = tag(&server.any_service())),
        ("an environment", |_, request| request.environment = STAGING.to_owned()),
        ("a function", |server, request| request.function = function(&server.any_service(), 0)),
        ("a host", |server, request| request.host = format!("host-{}", fastrand::usize(..server.hosts))),
        ("a digest, environment and function", |server, request| {
            let image = server.any_service();
            (request.artifact, request.function) = (artifact(&image).to_string(), function(&image, 1));
            // That is one beacon of one host, whose shorter history would not fill a longer page.
            (request.environment, request.page_size) = (STAGING.to_owned(), 10);
        }),
        ("execution evidence", |_, request| request.predicate_type = ExecutionEvidence::TYPE.to_owned()),
    ];
    for (name, filter) in filters {
        let request = move |server: &Filled, since: Option<Timestamp>| {
            let mut request =
                ListEvidenceRequest { since: since.map(timestamp_to_wire), ..Default::default() };
            filter(server, &mut request);
            request
        };
        let count = |client: &Client, request| list(client, request).evidence.len() as u64;
        compare(servers, &format!("list {name}, first page"), "items", |server| {
            Box::new(move |client| count(client, request(server, None)))
        });
        compare(servers, &format!("list {name}, deep pages"), "items", |server| {
            // A page of one, from some time on, gives a token for that depth without a walk to it.
            let (admin, history) = (server.deployment.admin(), server.end.since(server.start));
            let deep = |depth| {
                let since = server.start.plus(history.mul_f64(0.3 + 0.4 * depth as f64 / DEPTHS as f64));
                let request = request(server, None);
                let first = ListEvidenceRequest {
                    page_size: 1,
                    since: Some(timestamp_to_wire(since)),
                    ..request.clone()
                };
                let page_token = list(&admin, first).next_page_token;
                assert_ne!(page_token, "");
                ListEvidenceRequest { page_token, ..request }
            };
            let pages: Vec<_> = (0..DEPTHS).map(deep).collect();
            Box::new(move |client| count(client, fastrand::choice(&pages).unwrap().clone()))
        });
        if matches!(name, "everything" | "a digest") {
            compare(servers, &format!("list {name} of the last hour"), "items", |server| {
                let since = server.end.minus(WINDOW * WINDOWS_AN_HOUR);
                Box::new(move |client| count(client, request(server, Some(since))))
            });
            compare(servers, &format!("list {name} of ten minutes in the past"), "items", |server| {
                Box::new(move |client| {
                    let since =
                        server.start.plus(server.end.since(server.start).mul_f64(fastrand::f64() * 0.9));
                    let until = Some(timestamp_to_wire(since.plus(WINDOW * 2)));
                    count(client, ListEvidenceRequest { until, ..request(server, Some(since)) })
                })
            });
        }
    }
}

fn list(client: &Client, request: ListEvidenceRequest) -> ListEvidenceResponse {
    client.call(async |channel| EvidenceServiceClient::new(channel).list_evidence(request).await)
}

fn rate(client: &Client, image: &str) -> u64 {
    let request = GetBeaconRateRequest {
        artifact: artifact(image).to_string(),
        environment: PRODUCTION.to_owned(),
        function: String::new(),
    };
    let answer =
        client.call(async |channel| EvidenceServiceClient::new(channel).get_beacon_rate(request).await);
    let observed = answer.observed.unwrap();
    assert_eq!(observed.sequence_gaps, 0);
    observed.windows
}

/// Prints the row of one kind of query. Its times are the client's, on a connection that is open.
fn compare<'a>(servers: &'a [Filled; 2], name: &str, unit: &str, prepare: impl Fn(&'a Filled) -> Query<'a>) {
    let askers = servers.each_ref().map(|server| (server.deployment.reader(), prepare(server)));
    let [mut times, mut sizes] = [(); 2].map(|()| [Samples::default(), Samples::default()]);
    let started = Instant::now();
    // The servers take turns, so that a slow second does not bend their ratio.
    for _ in (0..SAMPLES[1]).take_while(|&round| round < SAMPLES[0] || started.elapsed() < TIME_FOR_SAMPLES) {
        for (index, (client, query)) in askers.iter().enumerate() {
            let asked = Instant::now();
            let size = query(client);
            times[index].0.push(asked.elapsed().as_secs_f64() * 1000.0);
            assert!(size > 0, "{name} found nothing");
            sizes[index].0.push(size as f64);
        }
    }
    let p99 = times.each_ref().map(|times| times.quantile(0.99));
    let describe = |index: usize| {
        let (stored, median, size) = (servers[index].stored, times[index].median(), sizes[index].median());
        format!("{:.1} ms at {stored} (median {median:.1}; {size} {unit})", p99[index])
    };
    row(
        &format!("{}, {name}: p99 of {}", servers[0].deployment.store, times[0].0.len()),
        &format!("{}, {}: {:.1} times", describe(0), describe(1), p99[1] / p99[0]),
        "under 20 ms, at most 2 times",
        p99[1] < 20.0 && p99[1] <= 2.0 * p99[0],
    );
}

impl Filled {
    /// Every host uploads an hour of its history at a time.
    fn new(store: Store, count: usize, windows: u32, end: Timestamp) -> Self {
        let (deployment, start) = (Deployment::start(store), end.minus(WINDOW * windows));
        let tokens = [STAGING, PRODUCTION].map(|environment| deployment.join_token(environment));
        let swarm = deployment.swarm((0..count).map(|index| tokens[(index % GROUP).min(1)].clone()));
        let (mut hosts, mut stored, mut uploading) = (Host::all(&swarm, start), 0, Duration::ZERO);
        deployment.phase(&format!("signing and storing {windows} windows of {count} hosts"), || {
            for first in (0..windows).step_by(WINDOWS_AN_HOUR as usize) {
                let hour = |host: &mut Host| {
                    // The first host of each environment to run an image is the one that traces it.
                    let traced = host.images().into_iter().filter(|image| match image.as_str() {
                        PROXY => host.index < 2,
                        _ => host.index % GROUP < 2,
                    });
                    let traced: Vec<_> = traced.collect();
                    let mut signed: Vec<_> =
                        traced.iter().map(|image| host.execution(image, first)).collect();
                    signed.extend(host.beacons(first..windows.min(first + WINDOWS_AN_HOUR)));
                    vec![host.upload(signed)]
                };
                let (results, took) = swarm.deliver(sign(&mut hosts, hour));
                assert_kept(&results);
                (stored, uploading) = (stored + results.len(), uploading + took);
            }
        });
        let bytes = match &deployment.postgres {
            Some(postgres) => postgres.psql("SELECT pg_database_size(current_database())").parse().unwrap(),
            None => deployment.fleet.scratch.path("server/execproof.db").metadata().unwrap().len(),
        };
        remark(
            &format!("{store}, {stored} stored"),
            &format!(
                "{} bytes each, at {:.0} a second",
                bytes / stored as u64,
                stored as f64 / uploading.as_secs_f64()
            ),
        );
        Self { deployment, stored, hosts: count, start, end }
    }

    fn any_service(&self) -> String {
        service(fastrand::usize(..self.hosts / GROUP * 3))
    }
}
