//! `AuditService`: reading the audit log.

use execproof_evidence::text::quoted;
use execproof_proto::v1::audit_service_server::AuditService;
use execproof_proto::v1::{AuditEntry, ListAuditEntriesRequest, ListAuditEntriesResponse};
use execproof_proto::{timestamp_from_wire, timestamp_to_wire};
use tonic::{Request, Response, Status};

use super::guard::caller;
use super::{Api, wire};
use crate::access::Operator;
use crate::store::{Action, AuditFilter};

#[tonic::async_trait]
impl AuditService for Api {
    async fn list_audit_entries(
        &self,
        request: Request<ListAuditEntriesRequest>,
    ) -> Result<Response<ListAuditEntriesResponse>, Status> {
        let (Operator { tenant, .. }, request) = (caller(&request)?, request.into_inner());
        let filter = AuditFilter {
            action: wire::optional(&request.action)?.map(known_action).transpose()?,
            actor: wire::name("actor", request.actor)?,
            subject: wire::name("subject", request.subject)?,
            environment: wire::optional(&request.environment)?,
            since: request.since.map(timestamp_from_wire),
            until: request.until.map(timestamp_from_wire),
        };
        let page = wire::page_request(request.page_size, &request.page_token)?;
        let page = self.store.list_audit_log(tenant, filter, page).await?;
        let entries = page.items.into_iter().map(|record| AuditEntry {
            at: Some(timestamp_to_wire(record.at)),
            actor: record.actor,
            address: record.address.unwrap_or_default(),
            action: record.action,
            subject: record.subject,
            environment: record.environment.unwrap_or_default(),
            detail: record.detail,
        });
        Ok(Response::new(ListAuditEntriesResponse {
            entries: entries.collect(),
            next_page_token: wire::page_token(page.next),
        }))
    }
}

/// A mistyped action must not pass for one that never happened.
fn known_action(wanted: String) -> Result<String, Status> {
    let names: Vec<_> = Action::ALL.iter().map(|action| action.name()).collect();
    if names.iter().any(|name| *name == wanted || name.split('.').next() == Some(&wanted)) {
        return Ok(wanted);
    }
    Err(wire::invalid(format!(
        "{} is no action; give one of {}, or the part before its dot",
        quoted(&wanted),
        names.join(", ")
    )))
}
