use std::ffi::OsString;

use clap::Parser;
use execproof_evidence::keys::{PrivateKey, Profile};
use tokio::task::JoinSet;

use super::*;
use crate::fake_log::{Behaviour, FakeLog, Lie, Version};
use crate::store::testing::TestDatabase;

const VERSIONS: [Version; 2] = [Version::V1, Version::V2];
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    rekor: RekorOptions,
}

fn options(flags: &[OsString]) -> RekorOptions {
    Flags::parse_from([&["server".into()], flags].concat()).rekor
}

struct Running {
    publisher: Publisher,
    worker: JoinSet<()>,
    database: TestDatabase,
}

impl Running {
    async fn start(flags: &[OsString]) -> Self {
        Self::open(flags, TestDatabase::new()).await
    }

    async fn restart(mut self, flags: &[OsString]) -> Self {
        self.worker.shutdown().await;
        Self::open(flags, self.database).await
    }

    async fn open(flags: &[OsString], database: TestDatabase) -> Self {
        let store = Arc::new(database.open().await);
        let (publisher, mut worker) =
            (Publisher::new(&options(flags), store).unwrap().unwrap(), JoinSet::new());
        worker.spawn(publisher.clone().run());
        Self { publisher, worker, database }
    }

    async fn try_publish(
        &self,
        (envelope, key): &(Envelope, PublicKey),
        patience: Duration,
    ) -> Result<LogEntry, PublishError> {
        self.publisher.publish(TenantId::DEFAULT, envelope, key, patience).await
    }

    async fn publish(&self, signed: &(Envelope, PublicKey), log: &FakeLog) -> LogEntry {
        let entry = self.try_publish(signed, PATIENCE).await.unwrap();
        entry.verify(&log.keys(), &signed.0).unwrap();
        entry
    }

    /// Queues an envelope, and waits until an attempt has failed with these words.
    async fn fails_with(&self, signed: &(Envelope, PublicKey), words: &str) {
        let deadline = std::time::Instant::now() + PATIENCE;
        loop {
            let error = self.try_publish(signed, Duration::from_millis(100)).await.unwrap_err().to_string();
            if error.contains(words) {
                return;
            }
            assert!(std::time::Instant::now() < deadline, "expected {words:?}: {error}");
        }
    }
}

fn signed_by(profile: Profile, payload: &[u8]) -> (Envelope, PublicKey) {
    let key = PrivateKey::generate(profile).unwrap();
    (Envelope::sign("text/plain", payload, &key).unwrap(), key.public_key().clone())
}

fn signed() -> (Envelope, PublicKey) {
    signed_by(Profile::EcdsaP256, b"it ran")
}

#[tokio::test]
async fn an_envelope_is_logged_once_and_through_a_stand_in_only_if_the_log_cannot_check_it() {
    for version in VERSIONS {
        let log = FakeLog::start(version).await;
        let server = Running::start(log.flags()).await;
        let is_v1 = version == Version::V1;
        for (signed, stands_in) in [
            (signed(), false),
            (signed_by(Profile::EcdsaP256, &[0; 200_000]), is_v1),
            (signed_by(Profile::Ed25519, b"it ran"), !is_v1),
            (signed_by(Profile::EcdsaP384, b"it ran"), true),
            (signed_by(Profile::MlDsa65, b"it ran"), true),
        ] {
            let entry = server.publish(&signed, &log).await;
            assert_eq!(entry.stand_in.is_some(), stands_in, "{version:?} {:?}", signed.1);
            assert_eq!(server.publish(&signed, &log).await, entry);
        }
        assert_eq!(log.statuses(), [201; 5]);
    }
}

#[tokio::test]
async fn a_lost_answer_is_made_up_for_after_the_conflict() {
    for (version, statuses, entries) in [(Version::V1, [502, 409, 200], 1), (Version::V2, [502, 409, 201], 2)]
    {
        let log = FakeLog::start(version).await;
        log.behave(Behaviour::LoseOneAnswer);
        Running::start(log.flags()).await.publish(&signed(), &log).await;
        assert_eq!((log.statuses(), log.entries()), (statuses.to_vec(), entries));
    }
}

#[tokio::test]
async fn a_log_with_a_lower_size_limit_gets_a_stand_in() {
    let log = FakeLog::start(Version::V1).await;
    log.limit_requests(2000);
    Running::start(log.flags()).await.publish(&signed_by(Profile::EcdsaP256, &[0; 2000]), &log).await;
    assert_eq!(log.statuses(), [413, 201]);
}

#[tokio::test]
async fn outages_and_lies_are_named_and_nothing_is_stored_until_the_log_is_honest() {
    for version in VERSIONS {
        let log = FakeLog::start(version).await;
        let (server, signed) = (Running::start(log.flags()).await, signed());
        for (behaviour, words) in [
            (Behaviour::HangUp, "no answer from 127.0.0.1"),
            (Behaviour::Refuse(503), "answered 503 Service Unavailable: \"not now\""),
            (Behaviour::Refuse(307), "answered 307"),
            (Behaviour::Refuse(404), "check --rekor-url and --rekor-api"),
            (Behaviour::Refuse(200), "answer cannot be read"),
            (Behaviour::Flood, "larger than 1 MiB"),
            (Behaviour::Lie(Lie::OtherKey), "no pinned log key signed"),
            (Behaviour::Lie(Lie::BadProof), "bad inclusion proof"),
            (Behaviour::Lie(Lie::OtherEntry), "records another envelope"),
            (Behaviour::Lie(Lie::OldCheckpoint), "bad checkpoint"),
        ] {
            log.behave(behaviour);
            server.fails_with(&signed, words).await;
        }
        log.behave(Behaviour::Honest);
        server.publish(&signed, &log).await;
    }
}

#[tokio::test]
async fn a_caller_gives_up_on_a_silent_log_and_the_work_survives_a_restart() {
    let log = FakeLog::start(Version::V2).await;
    log.behave(Behaviour::Stall);
    let (server, signed) = (Running::start(log.flags()).await, signed());
    server.fails_with(&signed, "no answer so far").await;

    let other = FakeLog::start(Version::V2).await;
    let server = server.restart(other.flags()).await;
    let unasked = async {
        while other.entries() == 0 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(PATIENCE, unasked).await.unwrap();
    server.publish(&signed, &other).await;
    assert_eq!(other.statuses(), [201]);
}

#[tokio::test]
async fn a_log_that_asks_for_rest_gets_it_up_to_the_longest_retry() {
    let log = FakeLog::start(Version::V1).await;
    log.behave(Behaviour::Throttle);
    let server = Running::start(log.flags()).await;
    let mut attempts = server.publisher.recorded.subscribe();
    server.try_publish(&signed(), Duration::ZERO).await.unwrap_err();
    attempts.changed().await.unwrap();
    for (minutes, expected) in [(10, 0), (16, 1)] {
        let due =
            server.publisher.store.due_for_log(true, 9, crate::now().plus(Duration::from_secs(minutes * 60)));
        assert_eq!(due.await.unwrap().len(), expected, "{minutes}");
    }
}

#[tokio::test]
async fn an_envelope_that_its_signer_did_not_sign_is_not_queued() {
    let log = FakeLog::start(Version::V1).await;
    let server = Running::start(log.flags()).await;
    assert!(matches!(
        server.try_publish(&(signed().0, signed().1), PATIENCE).await,
        Err(PublishError::Envelope(_))
    ));
    server.publish(&signed(), &log).await;
    assert_eq!(log.statuses(), [201]);
}

#[tokio::test]
async fn the_fake_log_itself_refuses_a_bad_signature() {
    for version in VERSIONS {
        let log = FakeLog::start(version).await;
        let error =
            options(log.flags()).client().unwrap().unwrap().log(&signed().0, &signed().1).await.unwrap_err();
        assert!(error.to_string().contains("answered 400"), "{error}");
    }
}

#[tokio::test]
async fn a_private_log_is_reached_only_through_its_own_ca() {
    let (log, other) =
        (FakeLog::start_with_tls(Version::V1).await, FakeLog::start_with_tls(Version::V1).await);
    let ca = log.flags().len() - 2;
    let (server, signed) =
        (Running::start(&[&log.flags()[..ca], &other.flags()[ca..]].concat()).await, signed());
    server.fails_with(&signed, "TLS failed: invalid peer certificate").await;
    server.restart(log.flags()).await.publish(&signed, &log).await;
}

#[tokio::test]
async fn a_key_stays_trusted_once_an_entry_rests_on_it_and_only_then() {
    let (mistake, log) = (FakeLog::start(Version::V1).await, FakeLog::start(Version::V2).await);
    let server = Running::start(mistake.flags()).await;
    let trusted = trusted_keys_pem(&server.publisher.store, TenantId::DEFAULT, Some(&server.publisher));
    assert_eq!(trusted.await.unwrap(), mistake.keys().to_pem());

    let server = server.restart(log.flags()).await;
    server.publish(&signed(), &log).await;
    for publisher in [Some(&server.publisher), None] {
        assert_eq!(
            trusted_keys_pem(&server.publisher.store, TenantId::DEFAULT, publisher).await.unwrap(),
            log.keys().to_pem()
        );
    }
}
