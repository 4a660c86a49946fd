//! Blobs in an S3-compatible store, which the test serves on loopback.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use execproof_evidence::Digest;
use execproof_proto::client::connect_operator;
use execproof_proto::v1::VerifyProofRequest;
use execproof_proto::v1::replay_service_client::ReplayServiceClient;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use rustix::process::Signal;
use tempfile::TempDir;
use tokio::net::TcpListener;
use tonic::Code;

use crate::fake_agent::FakeAgent;
use crate::holdings::{download, graph, put_document, put_proof, sbom};
use crate::process::{BINARY, Process, TestServer};

const SECRET: &str = "only-for-tests";
const URL: &str = "s3://first/a/b";

/// It has the buckets `first` and `second`, and ends with the test's runtime.
struct S3 {
    folder: TempDir,
    endpoint: String,
    /// While this is set, it hangs up on each new connection.
    down: Arc<AtomicBool>,
}

impl S3 {
    async fn start() -> Self {
        let (folder, down) = (TempDir::new().unwrap(), Arc::<AtomicBool>::default());
        ["first", "second"].iter().for_each(|name| fs::create_dir(folder.path().join(name)).unwrap());
        let mut service =
            s3s::service::S3ServiceBuilder::new(s3s_fs::FileSystem::new(folder.path()).unwrap());
        service.set_auth(s3s::auth::SimpleAuth::from_single("tester", SECRET));
        let (service, socket) = (service.build(), TcpListener::bind("127.0.0.1:0").await.unwrap());
        let (endpoint, hangs_up) = (format!("http://{}", socket.local_addr().unwrap()), down.clone());
        tokio::spawn(async move {
            while let Ok((stream, _)) = socket.accept().await {
                if !hangs_up.load(Ordering::SeqCst) {
                    let builder = Builder::new(TokioExecutor::new());
                    tokio::spawn(
                        builder.serve_connection(TokioIo::new(stream), service.clone()).into_owned(),
                    );
                }
            }
        });
        Self { folder, endpoint, down }
    }

    /// By way of `env`, since the server's process starts with no variables.
    fn server(&self, url: &str, secret: &str) -> Command {
        let mut command = Command::new("/usr/bin/env");
        command.args(["AWS_ACCESS_KEY_ID=tester", &format!("AWS_SECRET_ACCESS_KEY={secret}"), BINARY]);
        command.args(["--blob-url", url, "--blob-endpoint", &self.endpoint]);
        command
    }

    fn object(&self, tenant: u32, bytes: &[u8]) -> PathBuf {
        self.folder.path().join(format!("first/a/b/tenants/{tenant}/sha256/{}", Digest::of(bytes).hex()))
    }
}

fn flip_a_bit(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    bytes[100] ^= 1;
    fs::write(path, bytes).unwrap();
}

async fn verdict(server: &TestServer, run: &str) -> String {
    let request = VerifyProofRequest { run_id: run.into(), full: true, ..Default::default() };
    let answer = ReplayServiceClient::new(server.operator().await).verify_proof(request).await.unwrap();
    answer.into_inner().verification.unwrap().failure_reason
}

#[tokio::test]
async fn new_blobs_go_to_the_bucket_old_ones_stay_readable_and_damage_is_noticed() {
    let (s3, mut server) = (S3::start().await, TestServer::start().await);
    put_document(server.operator().await, &sbom(100_000)).await.unwrap();
    let before = graph(server.operator().await).await.unwrap();
    let chunks = server.database().run("SELECT count(*) FROM blob_chunks");

    server.restart_with(s3.server(URL, SECRET)).await;
    assert!(graph(server.operator().await).await.unwrap() == before);
    // This goes up in parts.
    let large = sbom(9 << 20);
    put_document(server.operator().await, &large).await.unwrap();
    let files = graph(server.operator().await).await.unwrap();
    let payload = files.values().find(|file| file.len() > 9 << 20).unwrap();
    assert!(fs::read(s3.object(1, payload)).unwrap() == *payload);
    let (run, input) = put_proof(&server).await;
    let pieces = download(&server, &run).await.unwrap();
    assert!(pieces.len() > 1 && pieces.concat() == input);
    assert_eq!(verdict(&server, &run).await, "");
    assert_eq!(server.database().run("SELECT count(*) FROM blob_chunks"), chunks);

    let other = connect_operator(&server.create_tenant("other").await.unwrap()).await.unwrap();
    assert_eq!(graph(other.clone()).await.unwrap_err().code(), Code::NotFound);
    put_document(other.clone(), &large).await.unwrap();
    flip_a_bit(&s3.object(1, payload));
    flip_a_bit(&s3.object(1, &input));
    assert_eq!(graph(server.operator().await).await.unwrap_err().code(), Code::Unavailable);
    server.process.logged("is missing or has changed").await;
    assert!(verdict(&server, &run).await.starts_with("REPLAY_006"));
    assert!(graph(other).await.unwrap().values().any(|file| file == payload));
    fs::write(s3.object(1, &input), &input[1..]).unwrap();
    assert_eq!(download(&server, &run).await.unwrap_err().code(), Code::Unavailable);
    assert!(!server.process.log().contains(SECRET));
}

#[tokio::test]
async fn a_server_starts_only_with_its_databases_bucket_or_a_copy_of_it() {
    let s3 = S3::start().await;
    let mut server = TestServer::start_with(s3.server(URL, SECRET)).await;
    put_document(server.operator().await, &sbom(100_000)).await.unwrap();
    let files = graph(server.operator().await).await.unwrap();
    server.process.stop(Signal::TERM).await;
    for (command, words) in [
        (Command::new(BINARY), "keeps its blobs in s3://first/a/b; give this server that --blob-url"),
        (s3.server("s3://second/a/b", SECRET), "s3://second/a/b lacks the object"),
        (s3.server("s3://first", SECRET), "s3://first lacks the object"),
        (s3.server(URL, "wrong"), "check its keys"),
    ] {
        let mut process = Process::spawn_with(command, &server.folder, "127.0.0.1:0");
        assert!(process.exit().await.code() == Some(1) && process.log().contains(words), "{}", process.log());
    }
    fs::rename(s3.folder.path().join("first/a/b"), s3.folder.path().join("second/c")).unwrap();
    server.restart_with(s3.server("s3://second/c", SECRET)).await;
    assert!(graph(server.operator().await).await.unwrap() == files);
}

#[tokio::test]
async fn while_the_bucket_is_down_agents_are_served_and_no_row_names_a_missing_object() {
    let s3 = S3::start().await;
    let mut server = TestServer::start_with(s3.server(URL, SECRET)).await;
    s3.down.store(true, Ordering::SeqCst);
    server.restart_with(s3.server(URL, SECRET)).await;
    let (agent, document) = (FakeAgent::join(&server, "prod").await, sbom(100_000));
    agent.upload(vec![agent.envelope(1)]).await.unwrap();
    assert_eq!(put_document(server.operator().await, &document).await.unwrap_err().code(), Code::Unavailable);
    let rows =
        "SELECT (SELECT count(*) FROM blobs) + (SELECT count(*) FROM records WHERE attestation IS NULL)";
    assert_eq!((server.database().run(rows), server.evidence().await.len()), (Some(0), 1));

    s3.down.store(false, Ordering::SeqCst);
    put_document(server.operator().await, &document).await.unwrap();
    assert_eq!(server.database().run("SELECT count(*) FROM blobs WHERE in_bucket = 1"), Some(1));
}
