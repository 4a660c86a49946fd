use std::num::NonZeroU32;

use execproof_evidence::beacon::window::{Stream, Window};
use execproof_evidence::beacon::{BeaconAttestation, Kind, Source};
use execproof_evidence::dsse::Verified;
use execproof_evidence::keys::{PrivateKey, Profile};
use execproof_evidence::statement::{Predicate, Statement};
use execproof_evidence::{ArtifactId, Digest, Timestamp};
use execproof_proto::v1::{AgentStatus, BeaconConfig, Config, FunctionStatus, Host};

use super::sql::{Engine, listed, params};
use super::testing::TestDatabase;
use super::*;
use crate::access::Actor;
use crate::fleet::Share;
use crate::ids::{AgentId, Scope, SecretHash, TenantId, generate_token_id};

type Beacon = Verified<Statement<BeaconAttestation>>;

const RECEIVED: i64 = 1 << 40;

struct Fixture {
    store: Store,
    agent: AgentIdentity,
    key: PrivateKey,
    _database: TestDatabase,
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
    Applicant {
        id,
        tls_key_id,
        certificate,
        identity_key: key.public_key().clone(),
        host: Host { hostname: "Web-1".into(), ..Host::default() },
        address: None,
    }
}

/// Adds a token that expires at 1000.
async fn token(store: &Store, secret: &str, environment: &str, uses: u32) -> SecretHash {
    let (secret, max_uses) = (SecretHash::of(secret), NonZeroU32::new(uses));
    let (id, environment) = (generate_token_id().unwrap(), environment.parse().ok());
    let token = Token {
        id,
        name: String::new(),
        grant: Grant::Join { max_uses },
        environment,
        expires_at: Some(at(1000)),
    };
    store.add_token(TenantId::DEFAULT, token, secret, Actor::server(), at(0)).await.unwrap();
    secret
}

impl Fixture {
    async fn new() -> Self {
        let database = TestDatabase::new();
        let (store, key) = (database.open().await, new_key());
        let secret = token(&store, "first", "prod", 0).await;
        let agent = store.enroll(secret, applicant(&key), at(0)).await.unwrap().unwrap().agent;
        Self { store, agent, key, _database: database }
    }

    async fn add(&self, batch: Vec<Beacon>) -> Vec<Insertion> {
        self.try_add(&self.agent, batch).await.unwrap()
    }

    async fn try_add(&self, agent: &AgentIdentity, batch: Vec<Beacon>) -> Result<Vec<Insertion>, StoreError> {
        let batch = batch
            .into_iter()
            .map(|one| Entry::new(Attestation::Beacon(one), at(RECEIVED)).unwrap())
            .collect();
        self.store.add_attestations(agent, batch, Vec::new(), at(RECEIVED)).await
    }

    async fn another_agent(&self) -> AgentIdentity {
        self.store.enroll(SecretHash::of("first"), applicant(&new_key()), at(0)).await.unwrap().unwrap().agent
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
async fn commits_are_synced_to_a_write_ahead_log_whatever_the_default() {
    let database = TestDatabase::new();
    let query = match &database {
        TestDatabase::Sqlite(_) => {
            "SELECT journal_mode = 'wal' AND synchronous = 2 FROM pragma_journal_mode, pragma_synchronous"
        }
        TestDatabase::Postgres(server) => {
            server.psql("ALTER ROLE current_user SET synchronous_commit = off");
            "SELECT current_setting('synchronous_commit') = 'on'"
        }
    };
    assert!(
        database.open().await.write(|sql| sql.one(query, params![], |row| row.get::<bool>(0))).await.unwrap()
    );
}

#[tokio::test]
async fn a_newer_or_foreign_database_is_refused_untouched() {
    let foreign = "CREATE TABLE recipes (name TEXT)";
    let cases = [
        (
            "PRAGMA application_id = 0x78707266; PRAGMA user_version = 7",
            "CREATE TABLE execproof_format AS SELECT 7 AS version",
            "store format 7",
        ),
        (foreign, foreign, "another program's"),
    ];
    for (in_sqlite, in_postgres, words) in cases {
        let database = TestDatabase::new();
        let contents = || match &database {
            TestDatabase::Sqlite(folder) => std::fs::read(folder.path().join("db")).unwrap(),
            TestDatabase::Postgres(server) => server.psql("SELECT count(*) FROM pg_class").into_bytes(),
        };
        match &database {
            TestDatabase::Sqlite(folder) => rusqlite::Connection::open(folder.path().join("db"))
                .unwrap()
                .execute_batch(in_sqlite)
                .unwrap(),
            TestDatabase::Postgres(server) => drop(server.psql(in_postgres)),
        }
        let before = contents();
        let error = Store::open(database.location()).await.unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
        assert_eq!(contents(), before);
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
            store.add_config(&scope(environment), config_record(version, Share::ALL), Actor::server()).await;
        assert_eq!(added.unwrap(), Ok(version.into()));
    }
    let current = store.config(&scope("a"), None).await.unwrap().unwrap();
    assert_eq!((current.config.version, current.document), (3, vec![3]));
    assert_eq!(store.config(&scope("c"), None).await.unwrap().unwrap_err(), ConfigRefusal::Empty);
}

fn config_record(mark: u8, share: Share) -> ConfigRecord {
    let beacon = Some(BeaconConfig { max_batch_size: mark.into(), ..BeaconConfig::default() });
    ConfigRecord {
        config: Config { beacon, ..Config::default() },
        document: vec![mark],
        pushed_at: at(0),
        share,
    }
}

#[tokio::test]
async fn the_servers_own_settings_wait_until_a_trial_reaches_all() {
    let (Fixture { store, .. }, prod) = (&Fixture::new().await, scope("prod"));
    let batch_size = async || {
        store.read(|sql| configs::settings(sql, &scope("prod"))).await.unwrap().beacon.max_batch_size
    };
    let default = batch_size().await;
    store
        .add_config(&prod, config_record(7, Share::new(99).unwrap()), Actor::server())
        .await
        .unwrap()
        .unwrap();
    assert_eq!((batch_size().await, store.configs_in_force(&prod).await.unwrap().rest.version), (default, 0));
    store.promote_config(&prod, None, Share::ALL, Actor::server(), at(1)).await.unwrap().unwrap();
    assert_eq!(batch_size().await, 7);
}

#[tokio::test]
async fn a_change_that_cannot_be_logged_is_not_made() {
    let (Fixture { store, .. }, prod) = (&Fixture::new().await, scope("prod"));
    store.write(|sql| sql.script("DROP TABLE audit_log")).await.unwrap();
    store.add_config(&prod, config_record(1, Share::ALL), Actor::server()).await.unwrap_err();
    assert_eq!(store.config(&prod, None).await.unwrap().unwrap_err(), ConfigRefusal::Empty);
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
async fn an_upload_that_fails_stores_nothing_and_spares_those_in_its_transaction() {
    let fixture = Fixture::new().await;
    let fault = "CREATE UNIQUE INDEX fault ON attestations (tenant) WHERE function = 'bad'";
    fixture.store.write(move |sql| sql.script(fault)).await.unwrap();
    let upload = |name| {
        fixture.try_add(
            &fixture.agent,
            [1, 2].map(|number| attest(&fixture.key, "app", name, (number, number), 1)).into(),
        )
    };
    let (before, bad, after) = tokio::join!(upload("before"), upload("bad"), upload("after"));
    assert_eq!(
        (before.unwrap(), bad.is_err(), after.unwrap()),
        (vec![Insertion::Stored; 2], true, vec![Insertion::Stored; 2])
    );
    assert_eq!(fixture.list(TenantId::DEFAULT, EvidenceFilter::default()).await.len(), 4);
}

#[tokio::test]
async fn a_batch_gives_what_its_attestations_would_give_one_by_one() {
    let fixture = Fixture::new().await;
    for seed in 0..8 {
        let (mut random, artifact) = (fastrand::Rng::with_seed(seed), seed.to_string());
        let mut stored: Vec<(&str, u64, u64, Digest)> = Vec::new();
        for _ in 0..3 {
            let (mut batch, mut expected) = (Vec::new(), Vec::new());
            for _ in 0..25 {
                let (function, first) = (["f", "g"][random.usize(..2)], random.u64(1..25));
                let last = first + random.u64(0..2);
                batch.push(attest(&fixture.key, &artifact, function, (first, last), 1));
                let id = batch[batch.len() - 1].payload_digest();
                let clash =
                    stored.iter().filter(|one| one.0 == function && one.1 <= last && one.2 >= first).max();
                expected.push(match clash.copied() {
                    Some((.., other)) if other == id => Insertion::Duplicate,
                    Some((_, first, last, id)) => {
                        Insertion::Overlaps { id, first_sequence: first as i64, last_sequence: last as i64 }
                    }
                    None => {
                        stored.push((function, first, last, id));
                        Insertion::Stored
                    }
                });
            }
            assert_eq!(fixture.add(batch).await, expected, "seed {seed}");
        }
        let artifact = Some(ArtifactName::new(&Digest::of(artifact.as_bytes()).to_string()));
        let listed =
            fixture.list(TenantId::DEFAULT, EvidenceFilter { artifact, ..EvidenceFilter::default() }).await;
        assert_eq!(listed, Vec::from_iter(stored.iter().map(|one| one.3)), "seed {seed}");
    }
}

#[tokio::test]
async fn a_span_of_time_finds_its_windows_in_whatever_order_they_arrived() {
    let (fixture, mut random) = (Fixture::new().await, fastrand::Rng::with_seed(1));
    let mut time = || {
        let bits = random.u32(10..32);
        random.i64(0..1 << bits)
    };
    let ends: Vec<i64> = (0..40).map(|_| time()).collect();
    let batch: Vec<_> =
        (1..).zip(&ends).map(|(n, end)| attest(&fixture.key, "app", "f", (n, n), *end)).collect();
    let ids: Vec<Digest> = batch.iter().map(Verified::payload_digest).collect();
    for part in batch.chunks(7) {
        fixture.add(part.to_vec()).await;
    }
    for (since, until) in (0..20).map(|_| (time(), time())).chain([(ends[3], ends[3] + 1), (0, ends[5])]) {
        let expected =
            ids.iter().zip(&ends).filter(|(_, end)| (since..until).contains(end)).map(|(id, _)| *id);
        let filter =
            EvidenceFilter { since: Some(at(since)), until: Some(at(until)), ..EvidenceFilter::default() };
        assert_eq!(
            fixture.list(TenantId::DEFAULT, filter).await,
            Vec::from_iter(expected),
            "{since}..{until}"
        );
    }
}

#[tokio::test]
async fn a_rate_from_running_totals_is_the_rate_of_its_windows() {
    use execproof_evidence::beacon::rate::{Lookback, Span};
    let fixture = Fixture::new().await;
    for seed in 0..6 {
        let (mut random, artifact) = (fastrand::Rng::with_seed(seed), seed.to_string());
        // Numbers with holes, and dates that repeat. Some windows come late, or have a date from a clock that jumped.
        let mut windows: Vec<(u64, i64)> =
            (1..30).filter(|_| random.u8(..5) > 0).map(|n| (n * 2, n as i64 / 2)).collect();
        for _ in 0..seed % 3 {
            let (one, other) = (random.usize(..12), random.usize(..12));
            if seed < 3 { windows.swap(one, other) } else { windows[one].1 = other as i64 }
        }
        for part in windows.chunks(5) {
            fixture
                .add(
                    part.iter()
                        .map(|&(n, end)| attest(&fixture.key, &artifact, "f", (n, n + 1), end))
                        .collect(),
                )
                .await;
        }
        for since in 0..16 {
            let dated = || windows.iter().filter(|window| window.1 >= since).map(|window| window.0);
            let mut expected = Lookback::default();
            for &(n, end) in
                windows.iter().filter(|window| (dated().min()..=dated().max()).contains(&Some(window.0)))
            {
                let (producer, function) = ("p".into(), "f".into());
                expected.add(Span {
                    producer,
                    function,
                    first_sequence: n,
                    last_sequence: n + 1,
                    events: 1,
                    hits: 1,
                    end: at(end),
                });
            }
            let (artifact, now) = (ArtifactId(Digest::of(artifact.as_bytes())), at(since + 24 * 3_600_000));
            let rates = fixture.store.beacon_rates(scope("prod"), artifact, None, now).await.unwrap();
            assert_eq!(
                (rates.observed, rates.reported),
                (expected.rate(), None),
                "seed {seed}, since {since}"
            );
        }
    }
}

#[tokio::test]
async fn each_host_has_its_first_and_last_sighting_until_it_is_revoked() {
    let fixture = Fixture::new().await;
    let Fixture { store, agent, key, .. } = &fixture;
    let other = fixture.another_agent().await;
    fixture.add(vec![attest(key, "app", "f", (2, 2), 50), attest(key, "app", "g", (1, 1), 70)]).await;
    fixture.add(vec![attest(key, "app", "f", (1, 1), 20), attest(key, "else", "f", (1, 1), 99)]).await;
    fixture.try_add(&other, vec![attest(key, "app", "h", (1, 1), 90)]).await.unwrap();
    let seen = async || {
        let found = store.sightings(TenantId::DEFAULT, ArtifactId(Digest::of(b"app")), None).await.unwrap();
        Vec::from_iter(found.into_iter().map(|one| (one.agent.unwrap().0, one.first_at, one.last_at)))
    };
    assert_eq!(seen().await, [(other.id.clone(), at(90), at(90)), (agent.id.clone(), at(20), at(70))]);

    store
        .authority_or(TenantId::DEFAULT, crate::pki::Authority::generate(at(RECEIVED)).unwrap(), at(0))
        .await
        .unwrap();
    store
        .revoke_agent(TenantId::DEFAULT, other.id, at(RECEIVED - 1000), Actor::server(), at(RECEIVED))
        .await
        .unwrap();
    assert_eq!(seen().await, [(agent.id.clone(), at(20), at(70))]);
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
    let cases: [(_, &[usize]); 10] = [
        (all(), &[0, 1, 2, 3, 4]),
        (EvidenceFilter { since: Some(at(20)), until: Some(at(60)), ..all() }, &[1, 2, 4]),
        (EvidenceFilter { host: Some("WEB-1".into()), ..all() }, &[0, 1, 2, 3, 4]),
        (EvidenceFilter { host: Some("web-2".into()), ..all() }, &[]),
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
                host: Some(fixture.agent.id.0.clone()),
                ..all()
            },
            &[3, 4],
        ),
    ];
    for (filter, expected) in cases {
        let expected: Vec<Digest> = expected.iter().map(|&index| ids[index]).collect();
        assert_eq!(fixture.list(TenantId::DEFAULT, filter.clone()).await, expected, "{filter:?}");
        assert_eq!(fixture.list(TenantId(2), filter.clone()).await, []);

        let artifact = filter.artifact.as_ref().map(|name| name.0.parse().unwrap());
        let lane =
            listing::Lane { artifact, environment: filter.environment.clone(), agent: filter.host.clone() };
        let plan = fixture.store.read(move |sql| {
            let (query, values) =
                listing::listing(sql.engine(), TenantId::DEFAULT, &filter, &lane, (0, i64::MAX), 3);
            let (explain, column) = match sql.engine() {
                Engine::Sqlite => ("EXPLAIN QUERY PLAN", 3),
                Engine::Postgres => ("EXPLAIN", 0),
            };
            sql.in_index_order(|| {
                sql.all(&format!("{explain} {query}"), &listed(&values), |row| row.get::<String>(column))
            })
        });
        let plan = plan.await.unwrap().join("\n");
        assert!(
            plan.contains("attestations_by_") && !plan.contains("TEMP B-TREE") && !plan.contains("Sort"),
            "{plan}"
        );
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
            .record_contact(
                agent,
                Contact::Reported(AgentStatus { functions: functions.clone(), ..Default::default() }),
                at(0),
            )
            .await
            .unwrap();
    }
    let list = |after| {
        store.list_agents(TenantId::DEFAULT, AgentFilter::default(), PageRequest { after, size: 100 })
    };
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
    fixture.store.add_attestations(&fixture.agent, Vec::new(), aliases, at(0)).await.unwrap();
    let mut elsewhere = fixture.agent.clone();
    elsewhere.scope.environment = "elsewhere".parse().unwrap();
    fixture
        .store
        .add_attestations(&elsewhere, Vec::new(), vec![(artifact("other"), tag())], at(0))
        .await
        .unwrap();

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

#[tokio::test]
async fn one_enrolment_has_only_so_many_descendants_however_they_branch() {
    let Fixture { store, agent, _database, .. } = Fixture::new().await;
    let mut family = vec![agent];
    for number in 0..clones::MAX_CLONES as usize {
        let enrolled = store.enroll_clone(family[number / 2].clone(), applicant(&new_key()), at(0));
        family.push(enrolled.await.unwrap().unwrap().agent);
    }
    let refused = store.enroll_clone(family.pop().unwrap(), applicant(&new_key()), at(0)).await.unwrap();
    assert_eq!(refused, Err(Refusal::TooManyClones(family[0].id.clone())));
}
