//! Starting, stopping and crashing.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::sync::Arc;
use std::time::Instant;

use execproof_proto::client::connect_operator;
use execproof_proto::v1::ListAgentsRequest;
use execproof_proto::v1::fleet_service_client::FleetServiceClient;
use rustix::process::Signal;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tempfile::TempDir;
use tonic::Code;

use crate::fake_agent::FakeAgent;
use crate::process::{BINARY, Process, TestServer, eventually, read_context};

async fn list_agents(context: &execproof_proto::access::Context) -> Result<(), Code> {
    let mut client = FleetServiceClient::new(connect_operator(context).await.unwrap());
    client.list_agents(ListAgentsRequest::default()).await.map(drop).map_err(|status| status.code())
}

#[tokio::test]
async fn the_context_appears_once_the_server_answers_and_the_folder_is_private() {
    let folder = TempDir::new().unwrap();
    fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
    let _process = Process::spawn(folder.path(), "127.0.0.1:0");
    eventually("admin.context appears", async || folder.path().join("admin.context").exists().then_some(()))
        .await;
    assert_eq!(list_agents(&read_context(folder.path())).await, Ok(()));

    let mode = |name| folder.path().join(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!([".", "admin.context"].map(mode), [0o700, 0o600]);
    match crate::database::Database(folder.path()).url() {
        None => assert_eq!(["execproof.db", "execproof.db-wal"].map(mode), [0o600; 2]),
        Some(_) => assert!(!folder.path().join("execproof.db").exists()),
    }
}

#[tokio::test]
async fn a_kill_at_any_moment_of_the_first_start_leaves_a_folder_that_starts() {
    // The first also starts PostgreSQL, if the tests run on that.
    drop(TestServer::start().await);
    let started = Instant::now();
    drop(TestServer::start().await);
    let whole_start = started.elapsed();
    for step in 0..30 {
        let folder = TempDir::new().unwrap();
        let mut process = Process::spawn(folder.path(), "127.0.0.1:0");
        // This chooses the moment of the fault; nothing is being waited for.
        std::thread::sleep(whole_start * step / 30);
        process.stop(Signal::KILL).await;
        let root = fs::read(folder.path().join("trust-root.pem")).ok();

        let mut process = Process::spawn(folder.path(), "127.0.0.1:0");
        process.logged("listening").await;
        assert_eq!(list_agents(&read_context(folder.path())).await, Ok(()));
        assert!(root.is_none_or(|root| root == fs::read(folder.path().join("trust-root.pem")).unwrap()));
    }
}

#[tokio::test]
async fn a_new_address_keeps_the_secret_and_a_deleted_context_replaces_it() {
    let mut server = TestServer::start().await;
    let original = server.context.clone();
    server.process.stop(Signal::TERM).await;
    let mut command = Command::new(BINARY);
    command.args(["--advertise", "proof.example.com:443", "--log-format", "json"]);
    server.process = Process::spawn_with(command, &server.folder, "127.0.0.1:0");
    server.process.logged("listening").await;
    let moved = read_context(&server.folder);
    assert_eq!(moved.server.address, "proof.example.com:443");
    assert_eq!((moved.server.ca_pin, &moved.secret), (original.server.ca_pin, &original.secret));
    assert!(server.process.log().lines().all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()));

    fs::remove_file(server.folder.join("admin.context")).unwrap();
    server.crash_and_restart().await;
    assert_eq!(list_agents(&read_context(&server.folder)).await, Ok(()));
    assert_eq!(list_agents(&original).await, Err(Code::Unauthenticated));
}

#[tokio::test]
async fn a_start_that_would_do_harm_is_refused_with_the_reason() {
    let mut server = TestServer::start().await;
    let spare = TempDir::new().unwrap();
    let refused = async |folder, listen: &str, words| {
        let mut process = Process::spawn(folder, listen);
        assert_eq!(process.exit().await.code(), Some(1));
        assert!(process.log().contains(words), "{}", process.log());
    };
    refused(&server.folder, "127.0.0.1:0", "another server is using").await;
    refused(spare.path(), &server.context.server.address, "cannot listen on").await;
    assert!(!spare.path().join("admin.context").exists());
    assert_eq!(read_context(&server.folder), server.context);

    server.process.stop(Signal::TERM).await;
    server.database().erase();
    refused(&server.folder, "127.0.0.1:0", "shows that a server ran here").await;
}

#[tokio::test]
async fn a_signal_ends_streams_and_the_server_despite_a_stalled_client() {
    for signal in [Signal::TERM, Signal::INT] {
        let mut server = TestServer::start().await;
        let _stalled = TcpStream::connect(&server.context.server.address).unwrap();
        let mut stream = FakeAgent::join(&server, "prod").await.watch().await;
        stream.message().await.unwrap().unwrap();
        assert!(server.process.stop(signal).await.success());
        assert_eq!(stream.message().await.unwrap(), None);
    }
}

#[tokio::test]
async fn running_out_of_descriptors_is_survived() {
    let mut limited = Command::new("/bin/sh");
    limited.args(["-c", "ulimit -n 48 && exec \"$0\" \"$@\"", BINARY]);
    let mut server = TestServer::start_with(limited).await;
    let crowd: Vec<_> =
        (0..64).map(|_| TcpStream::connect(&server.context.server.address).unwrap()).collect();
    server.process.logged("cannot accept a connection").await;
    drop(crowd);
    assert_eq!(list_agents(&server.context).await, Ok(()));
}

#[tokio::test]
async fn an_ordinary_https_client_trusts_the_port_through_the_trust_root() {
    let server = TestServer::start().await;
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(server.folder.join("trust-root.pem")).unwrap()).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let mut config = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    for name in ["localhost", "127.0.0.1", "::1"] {
        let tls = rustls::ClientConnection::new(Arc::new(config.clone()), name.try_into().unwrap()).unwrap();
        let mut stream =
            rustls::StreamOwned::new(tls, TcpStream::connect(&server.context.server.address).unwrap());
        stream.write_all(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        let mut status_line = [0; 12];
        stream.read_exact(&mut status_line).unwrap();
        assert_eq!(&status_line, b"HTTP/1.1 303");
    }
}
