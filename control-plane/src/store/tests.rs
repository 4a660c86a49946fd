use std::num::NonZeroU32;

use execproof_evidence::beacon::window::{Stream, Window};
use execproof_evidence::beacon::{BeaconAttestation, Kind, Source};
use execproof_evidence::dsse::Verified;
use execproof_evidence::keys::{PrivateKey, Profile};
use execproof_evidence::statement::{Predicate, Statement};
use execproof_evidence::{ArtifactId, Digest, Timestamp};
use execproof_proto::v1::{AgentStatus, Config, FunctionStatus, Host};
use tempfile::TempDir;

use super::*;
use crate::ids::{AgentId, Scope, SecretHash, TenantId};

type Beacon = Verified<Statement<BeaconAttestation>>;

struct Fixture {
    store: Store,
    agent: AgentIdentity,
    key: PrivateKey,
    _folder: TempDir,
}

fn at(millis: i64) -> Timestamp {
    Timestamp::from_unix_millis(millis)
}

fn scope(environment: &str) -> Scope {
    Scope { tenant: TenantId::DEFAULT, environment: environment.parse().unwrap() }
}

fn new_key() -> PrivateKey {
    PrivateKey::generate(Profile::EcdsaP256).unwrap()
}

fn applicant(key: &PrivateKey) -> Applicant {
    let id = AgentId::generate().unwrap();
    let (tls_key_id, certificate) = (Digest::of(id.0.as_bytes()), id.0.clone().into_bytes());
    Applicant { id, tls_key_id, certificate, identity_key: key.public_key().clone(), host: Host::default() }
}

/// Adds a token that expires at 1000.
async fn token(store: &Store, secret: &str, environment: &str, uses: u32) -> SecretHash {
    let (secret, max_uses) = (SecretHash::of(secret), NonZeroU32::new(uses));
    let token = NewJoinToken { secret, scope: scope(environment), max_uses, expires_at: at(1000) };
    store.add_join_token(token, at(0)).await.unwrap();
    secret
}

impl Fixture {
    async fn new() -> Self {
        let folder = TempDir::new().unwrap();
        std::fs::write(folder.path().join("db"), "").unwrap();
        let (store, key) = (Store::open(&folder.path().join("db")).await.unwrap(), new_key());
        let secret = token(&store, "first", "prod", 0).await;
        let agent = store.enroll(secret, applicant(&key), at(0)).await.unwrap().unwrap().agent;
        Self { store, agent, key, _folder: folder }
    }

    async fn add(&self, batch: Vec<Beacon>) -> Vec<Insertion> {
        let batch = batch.into_iter().map(Attestation::Beacon).collect();
        self.store.add_attestations(&self.agent, batch, at(0)).await.unwrap()
    }

    /// Reads every page, two at a time.
    async fn list(&self, tenant: TenantId, filter: EvidenceFilter) -> Vec<Digest> {
        let (mut ids, mut next) = (Vec::new(), Some(Cursor::default()));
        while let Some(after) = next {
            let page = self
                .store
                .list_evidence(tenant, filter.clone(), PageRequest { after, size: 2 })
                .await
                .unwrap();
            ids.extend(page.items.iter().map(|item| item.id));
            next = page.next;
        }
        ids
    }
}

fn attest(key: &PrivateKey, artifact: &str, function: &str, (first, last): (u64, u64), end: i64) -> Beacon {
    let stream = Stream {
        producer: "p".into(),
        artifact: ArtifactId(Digest::of(artifact.as_bytes())),
        environment: "prod".parse().unwrap(),
        function: function.into(),
        source: Source::EbpfUprobe,
        kind: Kind::FunctionEntry,
        binary_digest: None,
    };
    let (start, end, first_sequence, last_sequence) = (at(0), at(end), first, last);
    let window = Window {
        stream,
        start,
        end,
        first_sequence,
        last_sequence,
        events: 1,
        hits: 1,
        exact: true,
        armed_ms: 0,
    };
    let envelope = Statement::new(window.into_predicate(end)).sign(key).unwrap();
    envelope.verify(key.public_key()).unwrap().statement().unwrap()
}

#[tokio::test]
async fn commits_are_synced_to_a_write_ahead_log() {
    let fixture = Fixture::new().await;
    let settings = fixture.store.write(|sql| {
        sql.query_row("SELECT * FROM pragma_journal_mode, pragma_synchronous", [], |row| {
            Ok((row.get(0)?, row.get(1)?))
        })
    });
    assert_eq!(settings.await.unwrap(), ("wal".to_owned(), 2));
}

#[tokio::test]
async fn a_newer_or_foreign_database_is_refused_untouched() {
    let cases = [
        ("PRAGMA application_id = 0x78707266; PRAGMA user_version = 7", "store format 7"),
        ("CREATE TABLE recipes (name)", "another program's"),
    ];
    for (setup, words) in cases {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join("db");
        Connection::open(&path).unwrap().execute_batch(setup).unwrap();
        let before = std::fs::read(&path).unwrap();
        let error = Store::open(&path).await.unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
        assert_eq!(std::fs::read(&path).unwrap(), before);
    }
}

#[tokio::test]
async fn a_spent_token_admits_nobody_new_but_answers_its_own_agent_again() {
    let Fixture { store, .. } = &Fixture::new().await;
    let (once, host) = (token(store, "once", "prod", 1).await, applicant(&new_key()));
    let first = store.enroll(once, host.clone(), at(1)).await.unwrap().unwrap();
    assert_eq!(store.enroll(once, applicant(&new_key()), at(999)).await.unwrap(), Err(Refusal::UsedUp(1)));
    assert_eq!(
        store.enroll(once, applicant(&new_key()), at(1000)).await.unwrap(),
        Err(Refusal::Expired(at(1000)))
    );

    let retry = Applicant { id: AgentId::generate().unwrap(), certificate: vec![], ..host.clone() };
    assert_eq!(store.enroll(once, retry, at(5000)).await.unwrap(), Ok(first));
    let other = SecretHash::of("first");
    assert_eq!(store.enroll(other, host, at(5000)).await.unwrap(), Err(Refusal::Expired(at(1000))));
}

#[tokio::test]
async fn keys_stay_with_one_agent_in_one_environment() {
    let Fixture { store, key, .. } = &Fixture::new().await;
    let (prod, staging) = (SecretHash::of("first"), token(store, "second", "staging", 0).await);
    assert_eq!(store.enroll(prod, applicant(key), at(1)).await.unwrap(), Err(Refusal::KeyInUse));

    let host = applicant(&new_key());
    store.enroll(prod, host.clone(), at(1)).await.unwrap().unwrap();
    assert_eq!(store.enroll(staging, host.clone(), at(1)).await.unwrap(), Err(Refusal::OtherEnvironment));
    let rekeyed = Applicant { identity_key: new_key().public_key().clone(), ..host };
    assert_eq!(store.enroll(prod, rekeyed, at(1)).await.unwrap(), Err(Refusal::KeyInUse));
}

#[tokio::test]
async fn versions_count_per_environment() {
    let Fixture { store, .. } = &Fixture::new().await;
    for (environment, version) in [("a", 1), ("a", 2), ("b", 1), ("a", 3)] {
        let added =
            store.add_config(&scope(environment), vec![version], Config::default(), at(0)).await.unwrap();
        assert_eq!(added.version, u64::from(version));
    }
    let current = store.current_config(&scope("a")).await.unwrap().unwrap();
    assert_eq!((current.config.version, current.document), (3, vec![3]));
    assert!(store.current_config(&scope("c")).await.unwrap().is_none());
}

#[tokio::test]
async fn any_shared_sequence_number_is_an_overlap_and_neighbours_are_not() {
    let fixture = Fixture::new().await;
    let range = |range, end| attest(&fixture.key, "app", "f", range, end);
    fixture.add(vec![range((10, 20), 1), range((30, 40), 1)]).await;
    for clash in [(10, 20), (5, 10), (20, 25), (12, 13), (1, 99), (25, 30), (40, 41)] {
        assert!(
            matches!(fixture.add(vec![range(clash, 2)]).await[..], [Insertion::Overlaps { .. }]),
            "{clash:?}"
        );
    }
    let others = [("other", "f"), ("app", "g")]
        .map(|(artifact, name)| attest(&fixture.key, artifact, name, (10, 20), 2));
    assert_eq!(fixture.add(others.into()).await, [Insertion::Stored; 2]);
    assert_eq!(
        fixture.add([(1, 9), (21, 29), (41, 41)].map(|free| range(free, 2)).into()).await,
        [Insertion::Stored; 3]
    );
    assert_eq!(fixture.add(vec![range((10, 20), 1)]).await, [Insertion::Duplicate]);
}

#[tokio::test]
async fn a_batch_that_fails_midway_stores_nothing() {
    let fixture = Fixture::new().await;
    let fault = "CREATE TRIGGER fault BEFORE INSERT ON attestations WHEN new.first_sequence = 2
                 BEGIN SELECT raise(ABORT, 'the disk is full'); END";
    fixture.store.write(move |sql| sql.execute_batch(fault)).await.unwrap();
    let batch = [1, 2]
        .map(|number| Attestation::Beacon(attest(&fixture.key, "app", "f", (number, number), 1)))
        .into();
    assert!(fixture.store.add_attestations(&fixture.agent, batch, at(0)).await.is_err());
    assert_eq!(fixture.list(TenantId::DEFAULT, EvidenceFilter::default()).await, []);
}

#[tokio::test]
async fn filters_combine_across_pages_and_stay_within_the_tenant() {
    let fixture = Fixture::new().await;
    let rows = [("a", "f", 10), ("b", "f", 50), ("a", "g", 20), ("a", "f", 60), ("a", "f", 50)];
    let batch: Vec<_> =
        (1..).zip(rows).map(|(n, (app, name, end))| attest(&fixture.key, app, name, (n, n), end)).collect();
    let ids: Vec<Digest> = batch.iter().map(Verified::payload_digest).collect();
    fixture.add(batch).await;

    let (all, artifact) = (EvidenceFilter::default, Some(ArtifactName::new(&Digest::of(b"a").to_string())));
    let cases: [(_, &[usize]); 7] = [
        (all(), &[0, 1, 2, 3, 4]),
        (EvidenceFilter { artifact: artifact.clone(), ..all() }, &[0, 2, 3, 4]),
        (EvidenceFilter { function: Some("g".into()), ..all() }, &[2]),
        (EvidenceFilter { environment: "other".parse().ok(), ..all() }, &[]),
        (EvidenceFilter { since: Some(at(50)), ..all() }, &[1, 3, 4]),
        (EvidenceFilter { since: Some(at(61)), ..all() }, &[]),
        (
            EvidenceFilter {
                artifact,
                environment: "prod".parse().ok(),
                function: Some("f".into()),
                since: Some(at(11)),
                predicate_type: Some(BeaconAttestation::TYPE.into()),
                with_traces: false,
                with_watch_reports: false,
            },
            &[3, 4],
        ),
    ];
    for (filter, expected) in cases {
        let expected: Vec<Digest> = expected.iter().map(|&index| ids[index]).collect();
        assert_eq!(fixture.list(TenantId::DEFAULT, filter.clone()).await, expected, "{filter:?}");
        assert_eq!(fixture.list(TenantId(2), filter.clone()).await, []);

        let exact = filter.artifact.as_ref().map(|name| name.0.parse().unwrap());
        let (query, values) = listing::listing(TenantId::DEFAULT, filter, exact, 0);
        let plan = fixture.store.read(move |sql| {
            let mut plan = sql.prepare(&format!("EXPLAIN QUERY PLAN {query}"))?;
            plan.query_map(rusqlite::params_from_iter(values), |row| row.get::<_, String>(3))?.collect()
        });
        let plan: Vec<String> = plan.await.unwrap();
        // A subquery's heading is a step of its own, and its search follows.
        let indexed = |step: &String| step.starts_with("SEARCH") || step.contains("SCALAR SUBQUERY");
        assert!(plan.iter().all(indexed) && plan[0].contains("rowid>?"), "{plan:?}");
    }
}

#[tokio::test]
async fn a_page_ends_before_it_outgrows_a_message() {
    let Fixture { store, agent, .. } = &Fixture::new().await;
    let second =
        store.enroll(SecretHash::of("first"), applicant(&new_key()), at(0)).await.unwrap().unwrap().agent;
    let functions = vec![FunctionStatus { reason: "r".repeat(2 << 20), ..Default::default() }];
    for agent in [agent, &second] {
        store
            .set_status(agent, AgentStatus { functions: functions.clone(), ..Default::default() }, at(0))
            .await
            .unwrap();
    }
    let list = |after| store.list_agents(TenantId::DEFAULT, None, PageRequest { after, size: 100 });
    let first = list(Cursor::default()).await.unwrap();
    let rest = list(first.next.unwrap()).await.unwrap();
    assert_eq!((first.items.len(), &rest.items[0].id, rest.next), (1, &second.id, None));
}

#[tokio::test]
async fn an_artifact_is_found_by_its_aliases_in_their_environment_and_by_the_start_of_its_digest() {
    let fixture = Fixture::new().await;
    let batch = ["old", "new", "other"].map(|artifact| attest(&fixture.key, artifact, "f", (1, 1), 1));
    let ids = batch.each_ref().map(|attestation| attestation.payload_digest());
    fixture.add(batch.into()).await;
    let artifact = |name: &str| ArtifactId(Digest::of(name.as_bytes()));
    let config = Digest::of(b"config");
    let tag = || "docker.io/library/app:latest".to_owned();
    let aliases =
        vec![(artifact("old"), tag()), (artifact("new"), tag()), (artifact("new"), config.to_string())];
    fixture.store.add_aliases(&fixture.agent, aliases).await.unwrap();
    let mut elsewhere = fixture.agent.clone();
    elsewhere.scope.environment = "elsewhere".parse().unwrap();
    fixture.store.add_aliases(&elsewhere, vec![(artifact("other"), tag())]).await.unwrap();

    let other = artifact("other").0.hex();
    for (name, expected) in [
        ("app", &ids[..2]),
        ("app:latest", &ids[..2]),
        (&config.hex().to_uppercase(), &ids[1..2]),
        (&other[..12], &ids[2..]),
        (&other[..4], &[]),
        ("app:1", &[]),
    ] {
        let filter = EvidenceFilter { artifact: Some(ArtifactName::new(name)), ..EvidenceFilter::default() };
        assert_eq!(fixture.list(TenantId::DEFAULT, filter).await, expected, "{name}");
    }
}
