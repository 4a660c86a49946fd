//! The evidence that a server holds, verified here.

use anyhow::{Context as _, ensure};
use execproof_evidence::dsse::Envelope;
use execproof_evidence::trust::{TrustError, TrustRoot};
use execproof_evidence::{ArtifactId, EnvironmentId, Timestamp};
use execproof_policy::runtime::Witness;
use execproof_proto::timestamp_to_wire;
use execproof_proto::v1::evidence_service_client::EvidenceServiceClient;
use execproof_proto::v1::trust_service_client::TrustServiceClient;
use execproof_proto::v1::{Evidence, GetBeaconRateRequest, GetTrustRootRequest, ListEvidenceRequest};
use tonic::{Code, Status};

use super::Found;
use crate::server::{Server, wire_time, within_deadline};
use crate::terminal::StatusLine;

const MAX_ATTESTATIONS: usize = 100_000;

#[derive(Debug)]
pub struct Query<'a> {
    pub artifact: &'a str,
    pub environment: &'a EnvironmentId,
    /// `None` is for findings, which rest on all times and all environments, and on watch reports.
    pub since: Option<Timestamp>,
    /// In place of the server's.
    pub trust_root: Option<&'a [u8]>,
}

/// A failure of the connection, which may pass.
#[derive(Debug, Clone, Copy)]
pub struct Unreachable;

impl std::fmt::Display for Unreachable {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("the server did not answer")
    }
}

pub async fn fetch(server: &Server, query: &Query<'_>) -> anyhow::Result<Found> {
    let mut progress = StatusLine::new("Fetching the evidence");
    let Some(artifact) = resolve(server, query).await? else { return Ok(Found::default()) };
    let root = trust_root(server, query).await?;
    let mut found = Found { artifact: Some(artifact), ..Found::default() };
    let mut client = EvidenceServiceClient::new(server.channel());
    let mut request = ListEvidenceRequest {
        artifact: artifact.to_string(),
        environment: query.since.map(|_| query.environment.to_string()).unwrap_or_default(),
        since: query.since.map(timestamp_to_wire),
        include_watch_reports: query.since.is_none(),
        page_size: 1000,
        ..ListEvidenceRequest::default()
    };
    loop {
        let page = within_deadline(client.list_evidence(request.clone())).await;
        let page = page.map_err(|status| failure(server, "list evidence", &status))?;
        for evidence in page.evidence {
            match verify(&root, &evidence) {
                Ok(witness) => found.evidence.push(witness),
                Err(reason) => found.rejected.push((evidence.id, reason)),
            }
        }
        progress.set(&format!("Fetching the evidence: {} verified", found.evidence.len()));
        ensure!(
            found.evidence.len() + found.rejected.len() <= MAX_ATTESTATIONS,
            "there are more than {MAX_ATTESTATIONS} attestations to read; lower MaxAge, and judge findings with `evaluate`"
        );
        if page.next_page_token.is_empty() {
            return Ok(found);
        }
        request.page_token = page.next_page_token;
    }
}

/// A listing would mix all the images that have had a tag, and this call insists on one.
async fn resolve(server: &Server, query: &Query<'_>) -> anyhow::Result<Option<ArtifactId>> {
    let (artifact, environment) = (query.artifact.to_owned(), query.environment.to_string());
    let request = GetBeaconRateRequest { artifact, environment, function: String::new() };
    match within_deadline(EvidenceServiceClient::new(server.channel()).get_beacon_rate(request)).await {
        Ok(answer) => answer.artifact_id.parse().map(Some).context("the server sent a bad artifact id"),
        Err(status) if status.code() == Code::NotFound => Ok(None),
        Err(status) => Err(failure(server, "find the artifact", &status)),
    }
}

async fn trust_root(server: &Server, query: &Query<'_>) -> anyhow::Result<TrustRoot> {
    let answer =
        within_deadline(TrustServiceClient::new(server.channel()).get_trust_root(GetTrustRootRequest {}))
            .await;
    let present = answer.map_err(|status| failure(server, "get the trust root", &status))?.pem;
    let mut root = TrustRoot::from_pem(query.trust_root.unwrap_or(present.as_bytes()))?;
    // A pinned file may be older than a revocation.
    root.add_revocations(present.as_bytes())?;
    Ok(root)
}

fn verify(root: &TrustRoot, evidence: &Evidence) -> Result<Witness, String> {
    let envelope = Envelope::parse(&evidence.envelope).map_err(TrustError::from);
    // The time needs no receipt, since it comes from the server itself, over TLS.
    let attested = envelope.and_then(|envelope| root.verify(envelope, Some(wire_time(evidence.received_at))));
    let attested = attested.map_err(|error| error.to_string())?;
    if evidence.revoked { Err("its agent is revoked".to_owned()) } else { Ok(attested.into()) }
}

fn failure(server: &Server, action: &str, status: &Status) -> anyhow::Error {
    let error = server.failure(action, status);
    match status.code() {
        Code::Unavailable | Code::Unknown | Code::Cancelled | Code::DeadlineExceeded => {
            error.context(Unreachable)
        }
        _ => error,
    }
}
