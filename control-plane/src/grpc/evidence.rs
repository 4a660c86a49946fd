//! `EvidenceService`: queries over what is stored.

use execproof_evidence::beacon::function::Function;
use execproof_evidence::text::quoted;
use execproof_proto::v1::evidence_service_server::EvidenceService;
use execproof_proto::v1::{Evidence, ListEvidenceRequest, ListEvidenceResponse};
use execproof_proto::{MAX_ALIAS_BYTES, timestamp_from_wire, timestamp_to_wire};
use tonic::{Request, Response, Status};

use super::guard::{Operator, caller};
use super::{Api, wire};
use crate::store::{ArtifactName, EvidenceFilter};

#[tonic::async_trait]
impl EvidenceService for Api {
    async fn list_evidence(
        &self,
        request: Request<ListEvidenceRequest>,
    ) -> Result<Response<ListEvidenceResponse>, Status> {
        let Operator { tenant } = caller(&request)?;
        let request = request.into_inner();
        let filter = EvidenceFilter {
            artifact: (!request.artifact.is_empty()).then(|| artifact_name(&request.artifact)).transpose()?,
            environment: wire::optional(&request.environment)?,
            function: (!request.function.is_empty()).then(|| function_name(&request.function)).transpose()?,
            predicate_type: wire::optional(&request.predicate_type)?,
            since: request.since.map(timestamp_from_wire),
            with_traces: request.include_traces,
        };
        let page = wire::page_request(request.page_size, &request.page_token)?;
        let page = self.store.list_evidence(tenant, filter, page).await?;
        let evidence = page.items.into_iter().map(|record| Evidence {
            id: record.id.to_string(),
            envelope: record.envelope,
            public_key: record.signing_key.to_pem(),
            agent_id: record.agent.map(|agent| agent.0).unwrap_or_default(),
            hostname: record.hostname.unwrap_or_default(),
            predicate_type: record.predicate_type,
            trace: record.trace.unwrap_or_default(),
            received_at: Some(timestamp_to_wire(record.received_at)),
        });
        Ok(Response::new(ListEvidenceResponse {
            evidence: evidence.collect(),
            next_page_token: wire::page_token(page.next),
        }))
    }
}

fn artifact_name(text: &str) -> Result<ArtifactName, Status> {
    let broken_digest = text.strip_prefix("sha256:").is_some_and(|digits| {
        !(8..=64).contains(&digits.len()) || !digits.bytes().all(|digit| digit.is_ascii_hexdigit())
    });
    if broken_digest || text.len() > MAX_ALIAS_BYTES || text.contains(char::is_whitespace) {
        return Err(wire::invalid(format!(
            "{} is not a digest of 8 to 64 hex digits, nor an image's name",
            quoted(text)
        )));
    }
    Ok(ArtifactName::new(text))
}

/// An address range is found however it is spelled, since predicates hold one spelling of it.
fn function_name(text: &str) -> Result<String, Status> {
    let function = Function::symbol(text).map_err(wire::invalid)?;
    Ok(text.parse().map_or(function, Function::Range).to_string())
}
