mod queries;
mod uploads;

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
