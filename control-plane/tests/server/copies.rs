//! `backup`, `restore` and `move`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};

use execproof_integration::postgres::{Postgres, has_postgres};
use execproof_proto::v1::fleet_service_client::FleetServiceClient;
use execproof_proto::v1::replay_service_client::ReplayServiceClient;
use execproof_proto::v1::*;
use rustix::process::Signal;
use tempfile::TempDir;

use crate::fake_agent::FakeAgent;
use crate::holdings::{self, Files};
use crate::process::{BINARY, Process, TestServer, eventually, now};

/// Where the commands run, so that their paths are short.
struct Desk(TempDir);

impl Desk {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self, name: &str) -> std::path::PathBuf {
        self.0.path().join(name)
    }

    fn command(&self, line: &str) -> tokio::process::Command {
        let mut command = tokio::process::Command::new(BINARY);
        command.env_clear().current_dir(self.0.path()).args(line.split(' ')).kill_on_drop(true);
        command
    }

    async fn expect(&self, line: &str, code: i32, words: &str) {
        let output = self.command(line).output().await.unwrap();
        let said = String::from_utf8_lossy(if code == 0 { &output.stdout } else { &output.stderr });
        assert!(output.status.code() == Some(code) && said.contains(words), "{line}: {output:?}");
    }

    async fn back_up(&self, server: &TestServer, name: &str) {
        let folder = format!("--data-dir {}", server.folder.display());
        let source = server.database().url().map_or(folder, |url| format!("--database-url {url}"));
        self.expect(&format!("backup {source} --out {name}"), 0, "Wrote").await;
    }

    /// Goes on at the same address with this folder and database.
    async fn serve(&self, server: &mut TestServer, folder: &str, url: Option<&str>) {
        server.folder = self.path(folder);
        server.process =
            Process::spawn_on(Command::new(BINARY), &server.folder, &server.context.server.address, url);
        server.process.logged("listening").await;
    }

    async fn refuses_to_serve(&self, folder: &str, url: Option<&str>, words: &str) {
        let mut process = Process::spawn_on(Command::new(BINARY), &self.path(folder), "127.0.0.1:0", url);
        assert!(process.exit().await.code() == Some(1) && process.log().contains(words), "{}", process.log());
    }
}

fn edit(file: &Path, script: &str) {
    rusqlite::Connection::open(file).unwrap().execute_batch(script).unwrap();
}

fn table_count(postgres: &Postgres) -> String {
    postgres.psql("SELECT count(*) FROM pg_tables WHERE schemaname = 'public'")
}

#[derive(PartialEq)]
struct Seen {
    evidence: Vec<Evidence>,
    graph: Files,
    proofs: Vec<StoredProof>,
    bundle: Vec<Vec<u8>>,
    tokens: Vec<Token>,
    trust_root: Vec<u8>,
}

async fn look(server: &TestServer, run: &str) -> Seen {
    let channel = server.operator().await;
    let proofs = ReplayServiceClient::new(channel.clone()).list_proofs(ListProofsRequest::default()).await;
    let tokens = FleetServiceClient::new(channel.clone()).list_tokens(ListTokensRequest::default()).await;
    let mut tokens = tokens.unwrap().into_inner().tokens;
    // Each new folder adds one of its own.
    tokens.retain(|token| !token.id.starts_with("admin-"));
    Seen {
        evidence: server.evidence().await,
        graph: holdings::graph(channel).await.unwrap(),
        proofs: proofs.unwrap().into_inner().proofs,
        bundle: holdings::download(server, run).await.unwrap(),
        tokens,
        trust_root: fs::read(server.folder.join("trust-root.pem")).unwrap(),
    }
}

#[tokio::test]
async fn everything_is_the_same_after_a_restore_to_either_engine_and_after_a_move() {
    if !has_postgres() {
        return;
    }
    let (desk, postgres, mut server) = (Desk::new(), Postgres::start(), TestServer::start().await);
    postgres.psql("CREATE SCHEMA other");
    let (url, other) = (postgres.url(), format!("{}&options=-csearch_path%3Dother", postgres.url()));
    let agent = FakeAgent::join(&server, "prod").await;
    agent.upload((1..=3).map(|sequence| agent.envelope(sequence)).collect()).await.unwrap();
    agent.upload_trace(now()).await;
    server.push("prod", "Signals: {Beacon: {MaxBatchSize: 7}}").await.unwrap();
    server.api_token(Role::Reader, "prod").await;
    holdings::put_document(server.operator().await, &holdings::sbom(100_000)).await.unwrap();
    let (run, _) = holdings::put_proof(&server).await;
    // More rows than are copied at once, and a highest position whose row is gone.
    server.database().run(
        "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1200)
         INSERT INTO changes (tenant, kind, subject) SELECT 1, 'later', CAST(i AS TEXT) FROM n",
    );
    let highest = server.database().run("SELECT max(position) FROM changes").unwrap();
    server.database().run(&format!("DELETE FROM changes WHERE position = {highest}"));
    let mut before = look(&server, &run).await;
    assert_eq!((before.evidence.len(), before.proofs.len(), before.tokens.len() > 1), (4, 1, true));

    let mut sequence = 3;
    let mut check = async |server: &TestServer| {
        assert!(look(server, &run).await == before);
        assert_eq!(agent.watch().await.message().await.unwrap().unwrap().config.unwrap().version, 1);
        sequence += 1;
        let fates = agent.upload(vec![agent.envelope(1), agent.envelope(sequence)]).await.unwrap();
        assert!(
            fates.iter().map(UploadResult::outcome).eq([UploadOutcome::Duplicate, UploadOutcome::Stored])
        );
        before = look(server, &run).await;
    };
    desk.back_up(&server, "first").await;
    assert_eq!(desk.path("first").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    desk.expect("restore first --data-dir a", 0, "Restored").await;
    fs::copy(server.folder.join("admin.context"), desk.path("a/admin.context")).unwrap();
    server.process.stop(Signal::TERM).await;
    desk.serve(&mut server, "a", None).await;
    check(&server).await;

    let moving = format!("move --data-dir a --database-url {url}");
    desk.expect(&moving, 1, "another server is using").await;
    // This leaves the last commits in the write-ahead log.
    server.process.stop(Signal::KILL).await;
    desk.refuses_to_serve("a", Some(&url), "is empty").await;
    desk.expect(&moving, 0, "Moved").await;
    desk.refuses_to_serve("a", None, "has been moved to PostgreSQL").await;
    desk.expect(&moving, 1, "moved already").await;
    desk.serve(&mut server, "a", Some(&url)).await;
    check(&server).await;

    desk.expect(&format!("backup --database-url {url} --out second"), 0, "Wrote").await;
    desk.expect(&format!("restore second --database-url {url}"), 1, "already holds data").await;
    desk.expect(&format!("restore second --database-url {other}"), 0, "Restored").await;
    server.process.stop(Signal::TERM).await;
    desk.serve(&mut server, "b", Some(&other)).await;
    check(&server).await;
    server.push("prod", "Signals: {}").await.unwrap();
    let changes =
        postgres.psql("SELECT count(*) FILTER (WHERE kind = 'later'), max(position) FROM other.changes");
    assert_eq!(changes, format!("1199|{}", highest + 1));
}

#[tokio::test]
async fn a_backup_taken_during_uploads_is_one_moment() {
    let (desk, server) = (Desk::new(), TestServer::start().await);
    let agent = FakeAgent::join(&server, "prod").await;
    let acknowledged = std::cell::Cell::new(0);
    let upload = async {
        loop {
            agent.upload([1, 2].map(|step| agent.envelope(acknowledged.get() + step)).into()).await.unwrap();
            acknowledged.set(acknowledged.get() + 2);
        }
    };
    let back_up = async {
        for name in ["1", "2", "3"] {
            let floor = acknowledged.get() + 2;
            eventually("another upload is through", async || (acknowledged.get() >= floor).then_some(()))
                .await;
            desk.back_up(&server, name).await;
            let counts =
                "SELECT count(*), max(last_sequence), (SELECT count(*) FROM records) FROM attestations";
            let file = rusqlite::Connection::open(desk.path(name)).unwrap();
            let (count, last, records): (u32, u32, u32) =
                file.query_row(counts, [], |row| row.try_into()).unwrap();
            assert!(u64::from(count) >= floor && count % 2 == 0 && (last, records) == (count, count));
        }
    };
    tokio::select! {
        () = upload => {}
        () = back_up => {}
    }
}

#[tokio::test]
async fn a_bad_file_or_target_is_refused_and_nothing_is_changed() {
    let (desk, server) = (Desk::new(), TestServer::start().await);
    let agent = FakeAgent::join(&server, "prod").await;
    agent.upload(vec![agent.envelope(1)]).await.unwrap();
    desk.back_up(&server, "good").await;
    let good = fs::read(desk.path("good")).unwrap();
    let mut flipped = good.clone();
    flipped[good.windows(11).position(|bytes| bytes == b"payloadType").unwrap()] ^= 1;
    for (bytes, script, words) in [
        (&b""[..], "", "not a file that"),
        (b"a text that is longer than a header", "", "not a file that"),
        (b"", "CREATE TABLE notes (text)", "not a file that"),
        (&good[..good.len() / 2], "", "damaged or cut short"),
        (&flipped, "", "do not match its checksum"),
        (&good, "DELETE FROM records", "do not match its checksum"),
        (&good, "DROP TABLE sightings", "damaged"),
        (&good, "PRAGMA user_version = 99", "run the newer release"),
    ] {
        fs::write(desk.path("bad"), bytes).unwrap();
        if !script.is_empty() {
            edit(&desk.path("bad"), script);
        }
        desk.expect("restore bad --data-dir new", 1, words).await;
        assert!(fs::read(desk.path("new/execproof.db")).unwrap_or_default().is_empty());
    }
    desk.expect("backup --data-dir new --out x", 1, "nothing to copy").await;
    desk.expect("restore good --data-dir new", 0, "Restored").await;
    let restored = fs::read(desk.path("new/execproof.db")).unwrap();
    for (line, code, words) in [
        ("restore good --data-dir new", 1, "already holds data"),
        ("restore missing --data-dir new", 1, "No such file"),
        ("restore new --data-dir new", 1, "not a file that"),
        ("restore good", 2, "--data-dir"),
        ("backup --data-dir new --out new/execproof.db", 1, "replaces nothing"),
        ("backup --data-dir nowhere --out x", 1, "check --data-dir"),
        ("backup --data-dir new --out nowhere/x", 1, "No such file"),
        ("--data-dir new", 2, "--listen"),
    ] {
        desk.expect(line, code, words).await;
    }
    assert!(fs::read(desk.path("new/execproof.db")).unwrap() == restored);
    assert_eq!(fs::read_dir(desk.path("")).unwrap().count(), 3);
}

#[tokio::test]
async fn a_move_that_fails_or_is_killed_leaves_one_database_that_can_be_served() {
    if !has_postgres() {
        return;
    }
    let (desk, postgres, server) = (Desk::new(), Postgres::start(), TestServer::start().await);
    desk.back_up(&server, "backup").await;
    desk.expect("restore backup --data-dir a", 0, "Restored").await;
    let (moving, file) =
        (format!("move --data-dir a --database-url {}", postgres.url()), desk.path("a/execproof.db"));

    // PostgreSQL refuses this row, well into the copy.
    edit(&file, "PRAGMA foreign_keys = OFF; INSERT INTO log_keys (tenant, pem) VALUES (99, '')");
    desk.expect(&moving, 1, "foreign key").await;
    assert!(file.exists() && table_count(&postgres) == "0");
    edit(&file, "DELETE FROM log_keys");

    // The move waits for the name of a late table, which this open transaction has taken.
    let mut rival = postgres.psql_command();
    rival.args(["--command", "BEGIN; CREATE TABLE blobs ()", "--file", "-"]);
    let mut rival = rival.stdin(Stdio::piped()).spawn().unwrap();
    let someone = async |state: &str| {
        let query = format!("SELECT count(*) FROM pg_stat_activity WHERE {state}");
        eventually(state, async || (postgres.psql(&query) == "1").then_some(())).await;
    };
    someone("state = 'idle in transaction'").await;
    let mut killed = desk.command(&moving).spawn().unwrap();
    someone("wait_event = 'transactionid'").await;
    killed.kill().await.unwrap();
    drop(rival.stdin.take());
    rival.wait().unwrap();
    assert_eq!(table_count(&postgres), "0");
    desk.refuses_to_serve("a", None, "was cut off").await;
    desk.expect(&moving, 0, "Moved").await;

    // As if it had been killed just after its commit.
    let cut_off =
        || fs::rename(desk.path("a/execproof.db.moved"), desk.path("a/execproof.db.moving")).unwrap();
    cut_off();
    desk.expect(&moving, 0, "Moved").await;
    cut_off();
    postgres.psql("UPDATE tenants SET name = 'another'");
    desk.expect(&moving, 1, "already holds data").await;
    assert!(!file.exists());
}
