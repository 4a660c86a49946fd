use std::time::Duration;

use execproof_evidence::beacon::window::Stream;
use execproof_evidence::beacon::{BeaconAttestation, Kind, Source};
use execproof_evidence::dsse::Envelope;
use execproof_evidence::execution::{Capture, Sample, Trace, TraceSource};
use execproof_evidence::{ArtifactId, Digest, Timestamp};

use super::BeaconFate::{Accepted, Duplicate, Rejected};
use super::*;
use crate::access::{Operator, Role};
use crate::ids::{Scope, TenantId};
use crate::limits::MAX_OPEN_WINDOWS;
use crate::pki::Authority;
use crate::store::testing::TestDatabase;
use crate::store::{Cursor, EvidenceFilter, PageRequest, Store};

struct Fixture {
    store: Store,
    database: TestDatabase,
}

fn at(seconds: u64) -> Timestamp {
    Timestamp::from_unix_millis(1_800_000_000_000).plus(Duration::from_secs(seconds))
}

fn scope() -> Scope {
    Scope { tenant: TenantId::DEFAULT, environment: "prod".parse().unwrap() }
}

fn artifact() -> ArtifactId {
    ArtifactId(Digest::of(b"app"))
}

fn client() -> Operator {
    Operator { tenant: TenantId::DEFAULT, token_id: "t".into(), role: Role::Ingest, environment: None }
}

fn event(sequence: u64, nonce: &str) -> BeaconEvent {
    let stream = Stream {
        producer: client().producer(None),
        artifact: artifact(),
        environment: scope().environment,
        function: "f".into(),
        source: Source::EbpfUprobe,
        kind: Kind::Reported,
        binary_digest: None,
    };
    BeaconEvent { stream, sequence, nonce: nonce.into() }
}

impl Fixture {
    async fn new() -> Self {
        let database = TestDatabase::new();
        let store = database.open().await;
        store.authority_or(TenantId::DEFAULT, Authority::generate(at(0)).unwrap(), at(0)).await.unwrap();
        Self { store, database }
    }

    async fn post(&self, event: BeaconEvent, seconds: u64) -> BeaconFate {
        self.store.report_beacons(client(), vec![event], at(seconds)).await.unwrap().remove(0)
    }

    async fn signed(&self) -> Vec<BeaconAttestation> {
        let request = PageRequest { after: Cursor::default(), size: 100 };
        let page =
            self.store.list_evidence(TenantId::DEFAULT, EvidenceFilter::default(), request).await.unwrap();
        let verify = |envelope, key| {
            Envelope::parse(envelope).unwrap().verify(key).unwrap().statement::<BeaconAttestation>().unwrap()
        };
        page.items
            .iter()
            .map(|item| verify(&item.envelope, &item.signing_key).content().predicate.clone())
            .collect()
    }
}

#[tokio::test]
async fn a_nonce_is_kept_for_its_ttl_and_then_the_sequence_number_stops_a_replay() {
    let fixture = Fixture::new().await;
    assert_eq!(fixture.post(event(1, "n"), 0).await, Accepted);
    assert_eq!(fixture.post(event(2, "n"), 3599).await, Duplicate);
    assert_eq!(fixture.store.forget_nonces(at(3599)).await.unwrap(), 0);
    assert!(matches!(fixture.post(event(1, "n"), 3600).await, Rejected(why) if why.contains("not above 1")));
    assert_eq!(fixture.post(event(2, "n"), 3600).await, Accepted);
    assert_eq!(fixture.store.forget_nonces(at(7200)).await.unwrap(), 1);
}

#[tokio::test]
async fn a_window_ends_on_time_however_late_it_is_signed_and_two_servers_sign_it_once() {
    let fixture = Fixture::new().await;
    let replica = fixture.database.open().await;
    fixture.post(event(3, "c"), 0).await;
    let fates =
        replica.report_beacons(client(), vec![event(3, "c"), event(3, "d"), event(1, "a")], at(9)).await;
    assert!(matches!(fates.unwrap()[..], [Duplicate, Rejected(_), Accepted]));
    assert_eq!(replica.sign_due_windows(at(299)).await.unwrap(), 0);
    let (one, other) =
        tokio::join!(replica.sign_due_windows(at(9000)), fixture.store.sign_due_windows(at(9000)));
    assert_eq!(one.unwrap() + other.unwrap(), 1);
    let [only] = &fixture.signed().await[..] else { panic!("expected one window") };
    assert_eq!((only.window_start, only.window_end, only.timestamp), (at(0), at(300), at(9000)));
    assert_eq!((only.beacon_count, only.sequence_gaps, only.observation.count_exact), (2, 1, false));
}

#[tokio::test]
async fn a_clock_that_steps_back_does_not_hold_a_window_open() {
    let fixture = Fixture::new().await;
    fixture.post(event(1, "a"), 90_000).await;
    assert_eq!(fixture.store.sign_due_windows(at(0)).await.unwrap(), 1);
}

#[tokio::test]
async fn one_window_has_one_source() {
    let fixture = Fixture::new().await;
    let mut other = event(2, "b");
    other.stream.source = Source::EtwDynamic;
    fixture.post(event(1, "a"), 0).await;
    assert!(matches!(fixture.post(other.clone(), 1).await, Rejected(why) if why.contains("ebpf_uprobe")));
    assert_eq!(fixture.post(other, 300).await, Accepted);
}

#[tokio::test]
async fn a_token_cannot_open_windows_without_end() {
    let fixture = Fixture::new().await;
    let lone = |number: u32| {
        let mut event = event(1, &number.to_string());
        event.stream.function = number.to_string();
        event
    };
    fixture.store.report_beacons(client(), (0..MAX_OPEN_WINDOWS).map(lone).collect(), at(0)).await.unwrap();
    let refusal = fixture.store.report_beacons(client(), vec![lone(MAX_OPEN_WINDOWS)], at(0)).await;
    assert!(matches!(refusal, Err(ReportError::TooManyWindows)));
    assert_eq!(fixture.post(BeaconEvent { sequence: 2, nonce: "more".into(), ..lone(0) }, 0).await, Accepted);
}

#[tokio::test]
async fn the_rate_forgets_what_is_older_than_the_lookback() {
    let fixture = Fixture::new().await;
    for (sequence, seconds) in [(1, 0), (4, 1000)] {
        fixture.post(event(sequence, &sequence.to_string()), seconds).await;
        fixture.store.sign_due_windows(at(seconds + 300)).await.unwrap();
    }
    for (seconds, expected) in [(86_700, Some(0.5)), (86_701, Some(1.0)), (87_701, None)] {
        let rates = fixture.store.beacon_rates(scope(), artifact(), None, at(seconds)).await.unwrap();
        assert_eq!(rates.reported.map(|rate| rate.verification_rate), expected);
    }
}

#[tokio::test]
async fn a_reported_trace_holds_its_window_from_its_arrival_whatever_its_dates() {
    let fixture = Fixture::new().await;
    let report = async |end: Timestamp, seconds| {
        let mut capture = Capture::default();
        capture.samples.push(Sample::new(Vec::new(), 5));
        let trace =
            Trace::new(artifact(), scope().environment, TraceSource::Ebpf, end..end, &capture).unwrap();
        fixture.store.report_trace(scope(), trace, client().producer(None), None, at(seconds)).await.unwrap()
    };
    assert!(matches!(report(at(0), 50_000).await, TraceFate::Stored { .. }));
    let limited = report(at(20_000), 53_599).await;
    assert!(matches!(limited, TraceFate::RateLimited(holder) if holder.retry_after_seconds == 1));
    assert!(matches!(report(at(0), 53_600).await, TraceFate::Stored { .. }));
}
