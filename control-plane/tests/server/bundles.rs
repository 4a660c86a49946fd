//! `BundleService`, where the CLI cannot reach: the log, raw requests, and a store that moves on.

use std::io::Cursor;
use std::process::Command;

use execproof_evidence::Digest;
use execproof_evidence::bundle::{self, Contents, SigningProfile, Verdict};
use execproof_proto::v1::bundle_service_client::BundleServiceClient;
use execproof_proto::v1::export_bundle_request::Part;
use execproof_proto::v1::*;
use tonic::{Code, Request, Status, Streaming};

use crate::fake_agent::FakeAgent;
use crate::fake_log::{Behaviour, FakeLog, Version};
use crate::process::{BINARY, TestServer};

fn selection() -> BundleSelection {
    BundleSelection {
        artifact: Digest::of(b"program").to_string(),
        environment: "prod".into(),
        ..Default::default()
    }
}

fn requests(parts: Vec<Part>) -> impl tokio_stream::Stream<Item = ExportBundleRequest> {
    tokio_stream::iter(parts.into_iter().map(|part| ExportBundleRequest { part: Some(part) }))
}

async fn begin(server: &TestServer, parts: Vec<Part>) -> Result<Streaming<ExportBundleResponse>, Status> {
    Ok(BundleServiceClient::new(server.operator().await).export_bundle(requests(parts)).await?.into_inner())
}

/// Reads the rest of an export, and verifies it as an auditor would.
async fn finish(
    server: &TestServer,
    mut bytes: Vec<u8>,
    mut answers: Streaming<ExportBundleResponse>,
) -> Result<Contents, Status> {
    while let Some(answer) = answers.message().await? {
        bytes.extend(answer.data);
    }
    match bundle::verify(Cursor::new(bytes), &std::fs::read(server.folder.join("trust-root.pem")).unwrap())
        .verdict
    {
        Verdict::Pass(contents) => Ok(*contents),
        other => panic!("{other:?}"),
    }
}

async fn export(server: &TestServer, selection: BundleSelection) -> Result<Contents, Status> {
    finish(server, Vec::new(), begin(server, vec![Part::Selection(selection)]).await?).await
}

/// An export that cannot end before its caller reads.
fn long_export() -> Vec<Part> {
    // This cannot be compressed, and is more than every buffer on the way holds.
    let mut noise = vec![0; 1 << 20];
    aws_lc_rs::rand::fill(&mut noise).unwrap();
    let mut parts = vec![
        Part::Selection(selection()),
        Part::Attachment(BundleAttachment {
            kind: bundle_attachment::Kind::Policy.into(),
            name: "../noise".into(),
        }),
    ];
    parts.extend(vec![Part::AttachmentData(noise); 12]);
    parts
}

async fn logging_server(log: &FakeLog) -> TestServer {
    let mut command = Command::new(BINARY);
    command.args(log.flags());
    let server = TestServer::start_with(command).await;
    let agent = FakeAgent::join(&server, "prod").await;
    agent.upload(vec![agent.envelope(1)]).await.unwrap();
    server
}

#[tokio::test]
async fn every_profile_is_logged_by_either_version_and_its_proof_verifies() {
    for version in [Version::V1, Version::V2] {
        let log = FakeLog::start(version).await;
        let server = logging_server(&log).await;
        for profile in SigningProfile::ALL {
            let contents =
                export(&server, BundleSelection { signing_profile: profile.name().into(), ..selection() })
                    .await
                    .unwrap();
            assert!(contents.transparency.is_some() && contents.signing_profile == *profile);
        }
        assert_eq!(log.entries(), SigningProfile::ALL.len());
    }
}

#[tokio::test]
async fn a_log_out_of_reach_fails_the_export_unless_it_is_offline() {
    let log = FakeLog::start(Version::V1).await;
    log.behave(Behaviour::Refuse(503));
    let server = logging_server(&log).await;
    assert_eq!(
        export(&server, BundleSelection { offline: true, ..selection() }).await.unwrap().transparency,
        None
    );
    assert!(log.statuses().is_empty());
    let status = export(&server, selection()).await.unwrap_err();
    assert!(status.code() == Code::Unavailable && status.message().contains("--offline"), "{status:?}");
}

#[tokio::test]
async fn an_export_waits_for_its_reader_and_holds_only_what_was_there_when_it_began() {
    let server = TestServer::start().await;
    let agent = FakeAgent::join(&server, "prod").await;
    agent.upload(vec![agent.envelope(1)]).await.unwrap();
    let mut answers = begin(&server, long_export()).await.unwrap();
    let first = answers.message().await.unwrap().unwrap();
    agent.upload(vec![agent.envelope(2)]).await.unwrap();
    assert_eq!(export(&server, selection()).await.unwrap().attestations, 2);
    assert_eq!(server.process.log().matches("sealed a bundle").count(), 1);
    let contents = finish(&server, first.data, answers).await.unwrap();
    assert_eq!((contents.attestations, contents.attachments[0].canonical_path.as_str()), (1, "policy/noise"));
}

#[tokio::test]
async fn an_export_fails_if_some_of_its_evidence_is_deleted_meanwhile() {
    let server = TestServer::start().await;
    let agent = FakeAgent::join(&server, "prod").await;
    agent.upload(vec![agent.envelope(1), agent.envelope(2)]).await.unwrap();
    let mut answers = begin(&server, long_export()).await.unwrap();
    let first = answers.message().await.unwrap().unwrap();
    server.database().run("DELETE FROM attestations WHERE first_sequence = 1");
    let status = finish(&server, first.data, answers).await.unwrap_err();
    assert!(status.code() == Code::Aborted && status.message().contains("was deleted"), "{status:?}");
}

#[tokio::test]
async fn a_request_out_of_order_or_beyond_its_token_is_refused() {
    let server = TestServer::start().await;
    let agent = FakeAgent::join(&server, "prod").await;
    agent.upload(vec![agent.envelope(1)]).await.unwrap();
    let (chosen, data) = (Part::Selection(selection()), Part::AttachmentData(b"a".to_vec()));
    let policy =
        Part::Attachment(BundleAttachment { kind: bundle_attachment::Kind::Policy.into(), name: "a".into() });
    for (parts, words) in [
        (vec![policy.clone()], "must be a selection"),
        (vec![chosen.clone(), data], "only attachments"),
        (vec![chosen.clone(), chosen.clone()], "only attachments"),
        (vec![chosen.clone(), Part::Attachment(BundleAttachment::default())], "has no kind"),
        ([vec![chosen.clone()], vec![policy; 33]].concat(), "32 documents"),
        (
            vec![Part::Selection(BundleSelection { signing_profile: "rot13".into(), ..selection() })],
            "not a bundle profile",
        ),
    ] {
        let status = begin(&server, parts).await.unwrap_err();
        assert!(
            status.code() == Code::InvalidArgument && status.message().contains(words),
            "{words}: {status:?}"
        );
    }

    let mut request = Request::new(requests(vec![chosen]));
    let secret = server.api_token(Role::Reader, "staging").await;
    request.metadata_mut().insert("authorization", format!("Bearer {}", secret.0).parse().unwrap());
    let channel = execproof_proto::client::connect(&server.context.server, None).await.unwrap();
    assert_eq!(
        BundleServiceClient::new(channel).export_bundle(request).await.unwrap_err().code(),
        Code::PermissionDenied
    );
}
