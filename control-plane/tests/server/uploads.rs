//! What the server keeps, and what it turns away.

use execproof_evidence::Digest;
use execproof_evidence::dsse::Envelope;
use execproof_evidence::statement::PAYLOAD_TYPE;
use execproof_proto::v1::UploadOutcome::{self, Duplicate, Rejected, Stored};
use execproof_proto::v1::evidence_service_client::EvidenceServiceClient;
use execproof_proto::v1::{ListEvidenceRequest, UploadResult};
use execproof_proto::{MAX_UPLOAD_COUNT, MAX_UPLOAD_ENVELOPE_BYTES};
use serde_json::{Value, json};
use tonic::Code;

use crate::fake_agent::{FakeAgent, new_key};
use crate::process::TestServer;

fn outcomes(results: &[UploadResult]) -> Vec<UploadOutcome> {
    results.iter().map(UploadResult::outcome).collect()
}

#[tokio::test]
async fn each_bad_envelope_gets_its_reason_and_its_neighbours_are_stored() {
    let server = TestServer::start().await;
    let (agent, colleague) = (FakeAgent::join(&server, "prod").await, FakeAgent::join(&server, "prod").await);
    let changed = |sequence, pointer: &str, value: Value| {
        let mut statement = agent.statement(sequence);
        *statement.pointer_mut(pointer).unwrap() = value;
        agent.sign(&statement)
    };
    let mut tampered: Value = serde_json::from_slice(&agent.envelope(9)).unwrap();
    tampered["payload"] = serde_json::from_slice::<Value>(&agent.envelope(8)).unwrap()["payload"].take();
    let cases = [
        (b"{".to_vec(), "malformed: not a DSSE envelope"),
        (
            [agent.envelope(9), vec![b' '; MAX_UPLOAD_ENVELOPE_BYTES]].concat(),
            "malformed: the envelope is larger",
        ),
        (changed(9, "/predicateType", json!("other")), "malformed: predicateType"),
        (changed(9, "/predicate/sequence_gaps", json!(3)), "malformed: inconsistent"),
        (tampered.to_string().into_bytes(), "tampered"),
        (
            Envelope::sign(PAYLOAD_TYPE, agent.statement(9).to_string().as_bytes(), &new_key())
                .unwrap()
                .into_bytes(),
            "unknown signer",
        ),
        (FakeAgent::join(&TestServer::start().await, "prod").await.envelope(9), "unknown signer"),
        (changed(9, "/predicate/timestamp", json!("2026-02-19T12:05:00Z")), "wrong time"),
        (colleague.envelope(9), "unknown signer"),
        (changed(9, "/predicate/environment_id", json!("staging")), "wrong environment"),
        (agent.sign(&colleague.statement(9)), "wrong producer"),
        (changed(9, "/predicate/observation/producer", json!(format!("{}x.1", agent.id))), "wrong producer"),
        (changed(9, "/predicate/observation/kind", json!("reported")), "not observed: kind"),
        (changed(9, "/predicate/observation/binary_digest", Value::Null), "not observed: binary_digest"),
        (changed(1, "/predicate/observation/hit_count", json!(2)), "sequence overlap"),
    ];
    let bad = cases.iter().map(|(envelope, _)| envelope.clone());
    let from_the_future = changed(2, "/predicate/window_end", json!("2999-01-01T00:00:00Z"));
    let results = agent
        .upload([agent.envelope(1)].into_iter().chain(bad).chain([from_the_future]).collect())
        .await
        .unwrap();

    assert_eq!(outcomes(&results), [vec![Stored], vec![Rejected; cases.len()], vec![Stored]].concat());
    for (result, (_, reason)) in results[1..].iter().zip(cases) {
        assert!(result.reason.starts_with(reason), "wanted {reason:?}, got {result:?}");
    }
    assert_eq!(server.evidence().await.len(), 2);
    // Sequences run per producer, so the colleague has a number 1 of its own.
    assert_eq!(outcomes(&colleague.upload(vec![colleague.envelope(1)]).await.unwrap()), [Stored]);
}

#[tokio::test]
async fn an_acknowledged_envelope_survives_a_crash_byte_for_byte_and_is_stored_once() {
    let mut server = TestServer::start().await;
    let agent = FakeAgent::join(&server, "prod").await;
    let envelope = [b"\r\n ", &agent.envelope(1)[..]].concat();
    let id = Digest::of(&Envelope::parse(&envelope).unwrap().unverified_payload().bytes).to_string();
    // ECDSA signs anew each time, so the second envelope differs although its payload does not.
    let results = agent.upload(vec![envelope.clone(), agent.envelope(1)]).await.unwrap();
    assert_eq!(outcomes(&results), [Stored, Duplicate]);
    assert!(results.iter().all(|result| result.id == id));

    server.crash_and_restart().await;
    assert_eq!(outcomes(&agent.upload(vec![agent.envelope(1)]).await.unwrap()), [Duplicate]);
    let [stored] = &server.evidence().await[..] else { panic!("expected one attestation") };
    assert_eq!(
        (&stored.id, &stored.envelope, &stored.agent_id, &*stored.hostname),
        (&id, &envelope, &agent.id, "web-1")
    );
    assert_eq!(stored.public_key, agent.key.public_key().to_pem());
}

#[tokio::test]
async fn the_start_of_an_id_finds_its_attestation_if_the_other_filters_agree() {
    let server = TestServer::start().await;
    let agent = FakeAgent::join(&server, "prod").await;
    let id = agent.upload((1..=3).map(|number| agent.envelope(number)).collect()).await.unwrap().remove(1).id;
    let client = EvidenceServiceClient::new(server.operator().await);
    let find = async |id: &str, environment: &str| {
        let request =
            ListEvidenceRequest { id: id.into(), environment: environment.into(), ..Default::default() };
        let page = client.clone().list_evidence(request).await.map_err(|status| status.code())?;
        Ok(Vec::from_iter(page.into_inner().evidence.into_iter().map(|evidence| evidence.id)))
    };
    assert_eq!(find(&id[7..15], "prod").await, Ok(vec![id.clone()]));
    assert_eq!([find(&id, "staging").await, find(&"0".repeat(12), "").await], [Ok(vec![]), Ok(vec![])]);
    assert_eq!(find(&id[7..14], "").await, Err(Code::InvalidArgument));
}

#[tokio::test]
async fn a_storage_failure_is_an_error_to_retry_and_stores_none_of_the_batch() {
    let server = TestServer::start().await;
    let agent = FakeAgent::join(&server, "prod").await;
    server.database().fail_attestations("new.first_sequence = 2");
    let batch = vec![agent.envelope(1), agent.envelope(2)];
    assert_eq!(agent.upload(batch.clone()).await.unwrap_err().code(), Code::Unavailable);
    server.database().mend();
    assert_eq!(outcomes(&agent.upload(batch).await.unwrap()), [Stored; 2]);
}

#[tokio::test]
async fn the_largest_batches_and_envelopes_come_back_in_order_over_several_pages() {
    let server = TestServer::start().await;
    let agent = FakeAgent::join(&server, "prod").await;
    let mut sent: Vec<_> = (0..=MAX_UPLOAD_COUNT as u64).map(|sequence| agent.envelope(sequence)).collect();
    assert_eq!(agent.upload(sent.clone()).await.unwrap_err().code(), Code::InvalidArgument);
    sent.pop();
    agent.upload(sent.clone()).await.unwrap();
    for sequence in 1000..1020 {
        let mut padded = agent.envelope(sequence);
        padded.resize(MAX_UPLOAD_ENVELOPE_BYTES, b' ');
        agent.upload(vec![padded.clone()]).await.unwrap();
        sent.push(padded);
    }
    assert!(server.evidence().await.into_iter().map(|evidence| evidence.envelope).eq(sent));
}
