//! Health, readiness and metrics.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use execproof_integration::postgres::{Postgres, has_postgres};
use execproof_proto::v1::record_service_client::RecordServiceClient;
use execproof_proto::v1::{PutRecordsRequest, Role};
use rustix::process::Signal;
use tokio_stream::StreamExt;

use crate::fake_agent::FakeAgent;
use crate::process::{BINARY, TestServer, eventually};
use crate::rest_client::Client;

/// A server, and the address of its plain port.
async fn start(flags: &[&str]) -> (TestServer, String) {
    let mut command = Command::new(BINARY);
    command.args(["--metrics-listen", "127.0.0.1:0"]).args(flags);
    let server = TestServer::start_with(command).await;
    let log = server.process.log();
    let address = log.split_once("serving metrics address=").unwrap().1.lines().next().unwrap().to_owned();
    (server, address)
}

/// The status and the body.
fn get(address: &str, path: &str) -> (u16, String) {
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    (answer[9..12].parse().unwrap(), answer.split_once("\r\n\r\n").unwrap().1.to_owned())
}

async fn wait_for_metric(address: &str, line: &str) {
    let wanted = format!("\nexecproof_server_{line}\n");
    eventually(line, async || get(address, "/metrics").1.contains(&wanted).then_some(())).await;
}

#[tokio::test]
async fn metrics_count_what_happened_and_no_caller_can_add_a_series() {
    let (server, plain) = start(&[]).await;
    let agent = FakeAgent::join(&server, "prod").await;
    let stream = agent.watch().await;
    agent
        .upload(vec![agent.envelope(1), agent.envelope(2), agent.envelope(1), b"junk".into()])
        .await
        .unwrap();
    server.push("prod", "Signls:").await.unwrap_err();
    let reader = Client::new(&server.context.server, server.api_token(Role::Reader, "").await).await;
    for path in ["/made-up-1", "/made-up-2", "/records/made-up"] {
        reader.get(path).await;
    }
    for line in [
        r#"attestations_total{outcome="stored"} 2"#,
        r#"attestations_total{outcome="duplicate"} 1"#,
        r#"attestations_total{outcome="rejected"} 1"#,
        r#"attestations_total{outcome="rate_limited"} 0"#,
        r#"calls_total{protocol="grpc",method="UploadAttestations",code="0"} 1"#,
        r#"calls_total{protocol="grpc",method="PushConfig",code="3"} 1"#,
        r#"calls_total{protocol="rest",method="unknown",code="404"} 2"#,
        r#"calls_total{protocol="rest",method="GetRecord",code="400"} 1"#,
        r#"call_duration_seconds_count{protocol="grpc",method="WatchConfig"} 1"#,
        "connected_agents 1",
        "database_failures_total 0",
    ] {
        wait_for_metric(&plain, line).await;
    }
    drop(stream);
    wait_for_metric(&plain, "connected_agents 0").await;
    wait_for_metric(&plain, r#"calls_total{protocol="grpc",method="WatchConfig",code="1"} 1"#).await;

    let over_tls = reader.get("/metrics").await;
    let text = over_tls.json.as_str().unwrap();
    assert!(text.contains("connected_agents 0") && text.ends_with("# EOF\n") && !text.contains("made-up"));
    let narrow = Client::new(&server.context.server, server.api_token(Role::Reader, "prod").await).await;
    assert_eq!((narrow.get("/metrics").await.status, get(&plain, "/records").0), (403, 404));
}

#[tokio::test]
async fn a_server_that_is_stopping_is_healthy_and_not_ready() {
    let (server, plain) = start(&[]).await;
    assert_eq!((get(&plain, "/healthz").0, get(&plain, "/readyz").0), (200, 200));
    // A call that never ends keeps the process for its period of grace.
    let first = PutRecordsRequest { size_bytes: 2, data: b"{".into(), ..Default::default() };
    let channel = server.operator().await;
    let mut client = RecordServiceClient::new(channel.clone());
    let endless = client.put_records(tokio_stream::once(first).chain(tokio_stream::pending()));
    let stop = async {
        // The server reads a connection's calls in order, so it has begun the first by this answer.
        RecordServiceClient::new(channel)
            .list_records(tonic::Request::new(Default::default()))
            .await
            .unwrap();
        server.process.signal(Signal::TERM);
        let refusal = eventually("it is not ready", async || {
            Some(get(&plain, "/readyz")).filter(|answer| answer.0 != 200)
        });
        let (status, body) = refusal.await;
        assert!(status == 503 && body.contains("stopping"), "{body}");
        assert_eq!(get(&plain, "/healthz").0, 200);
    };
    let (cut_off, ()) = tokio::join!(endless, stop);
    assert!(cut_off.is_err());
}

#[tokio::test]
async fn a_server_is_not_ready_while_its_database_is_away() {
    if !has_postgres() {
        return;
    }
    let mut database = Postgres::start();
    let (_server, plain) = start(&["--database-url", &database.url()]).await;
    assert_eq!(get(&plain, "/readyz").0, 200);
    database.stop();
    assert_eq!((get(&plain, "/healthz").0, get(&plain, "/readyz").0), (200, 503));
    let metrics = get(&plain, "/metrics").1;
    assert!(!metrics.split_once("database_failures_total ").unwrap().1.starts_with('0'));
    database.start_again();
    eventually("it is ready again", async || (get(&plain, "/readyz").0 == 200).then_some(())).await;
}
