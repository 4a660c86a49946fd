//! `EvidenceService`: queries over what is stored.

use execproof_evidence::Timestamp;
use execproof_evidence::beacon::function::Function;
use execproof_evidence::beacon::rate::Rate;
use execproof_evidence::dsse::{Envelope, EnvelopeError};
use execproof_evidence::keys::Profile;
use execproof_evidence::text::quoted;
use execproof_evidence::trust::Receipt;
use execproof_evidence::trust::issue::CertifiedKey;
use execproof_proto::v1::evidence_service_server::EvidenceService;
use execproof_proto::v1::{
    BeaconRate, Evidence, GetBeaconRateRequest, GetBeaconRateResponse, ListEvidenceRequest,
    ListEvidenceResponse, ListSightingsRequest,
};
use execproof_proto::{timestamp_from_wire, timestamp_to_wire};
use tonic::{Request, Response, Status};

use super::guard::caller;
use super::{Api, sightings, wire};
use crate::access::Operator;
use crate::store::{ArtifactName, EvidenceFilter, EvidenceRecord};

#[tonic::async_trait]
impl EvidenceService for Api {
    type ListSightingsStream = sightings::Answers;

    async fn list_sightings(
        &self,
        request: Request<ListSightingsRequest>,
    ) -> Result<Response<Self::ListSightingsStream>, Status> {
        self.sightings(caller(&request)?, request.into_inner()).await.map(Response::new)
    }

    async fn list_evidence(
        &self,
        request: Request<ListEvidenceRequest>,
    ) -> Result<Response<ListEvidenceResponse>, Status> {
        let operator: Operator = caller(&request)?;
        let request = request.into_inner();
        let filter = EvidenceFilter {
            id: wire::optional(&request.id)?,
            artifact: (!request.artifact.is_empty()).then(|| artifact_name(&request.artifact)).transpose()?,
            environment: operator.narrow(wire::optional(&request.environment)?)?,
            function: (!request.function.is_empty()).then(|| function_name(&request.function)).transpose()?,
            predicate_type: wire::optional(&request.predicate_type)?,
            since: request.since.map(timestamp_from_wire),
            with_watch_reports: request.include_watch_reports,
            with_traces: request.include_traces,
            host: wire::name("host", request.host)?,
            until: request.until.map(timestamp_from_wire),
        };
        let page = wire::page_request(request.page_size, &request.page_token)?;
        let page = self.store.list_evidence(operator.tenant, filter, page).await?;
        let now = crate::now();
        let key = match request.include_receipts {
            true => Some(self.store.signing_key(operator.tenant, Profile::default(), now).await?),
            false => None,
        };
        let describe =
            move || page.items.into_iter().map(|record| to_wire(record, key.as_ref(), now)).collect();
        let evidence: Result<_, _> = tokio::task::spawn_blocking(describe).await.map_err(wire::internal)?;
        Ok(Response::new(ListEvidenceResponse {
            evidence: evidence.map_err(wire::internal)?,
            next_page_token: wire::page_token(page.next),
            resume_token: wire::page_token(page.next.is_none().then_some(page.resume)),
        }))
    }

    async fn get_beacon_rate(
        &self,
        request: Request<GetBeaconRateRequest>,
    ) -> Result<Response<GetBeaconRateResponse>, Status> {
        let operator: Operator = caller(&request)?;
        let GetBeaconRateRequest { artifact: name, environment, function } = request.into_inner();
        let scope = wire::scope(&operator, &environment)?;
        let function = (!function.is_empty()).then(|| function_name(&function)).transpose()?;
        let artifact = match self.store.find_artifacts(&scope, artifact_name(&name)?).await?[..] {
            [only] => only,
            [] => name.parse().map_err(|_| {
                Status::not_found(format!(
                    "no one artifact in \"{environment}\" is known as {}",
                    quoted(&name)
                ))
            })?,
            [one, other, ..] => {
                let name = quoted(&name);
                return Err(wire::invalid(format!(
                    "{name} has named several artifacts, such as {one} and {other}; give one digest"
                )));
            }
        };
        let rates = self.store.beacon_rates(scope, artifact, function, crate::now()).await?;
        Ok(Response::new(GetBeaconRateResponse {
            artifact_id: artifact.to_string(),
            lookback_hours: rates.lookback_hours,
            since: Some(timestamp_to_wire(rates.since)),
            observed: rates.observed.map(rate_to_wire),
            reported: rates.reported.map(rate_to_wire),
            pending_events: rates.pending_events,
        }))
    }
}

/// With a receipt, if there is a key to sign one.
fn to_wire(
    record: EvidenceRecord,
    key: Option<&CertifiedKey>,
    now: Timestamp,
) -> Result<Evidence, EnvelopeError> {
    let receipt = key.map(|key| Receipt::sign(record.id, record.received_at, record.revoked_from, key, now));
    Ok(Evidence {
        id: record.id.to_string(),
        envelope: record.envelope,
        public_key: record.signing_key.to_pem(),
        agent_id: record.agent.map(|agent| agent.0).unwrap_or_default(),
        hostname: record.hostname.unwrap_or_default(),
        predicate_type: record.predicate_type,
        trace: record.trace.unwrap_or_default(),
        log_entry: record.log_entry.unwrap_or_default(),
        received_at: Some(timestamp_to_wire(record.received_at)),
        receipt: receipt.transpose()?.map(Envelope::into_bytes).unwrap_or_default(),
        revoked: record.revoked,
    })
}

fn rate_to_wire(rate: Rate) -> BeaconRate {
    BeaconRate {
        verification_rate: rate.verification_rate,
        beacon_count: rate.events,
        sequence_gaps: rate.gaps,
        hit_count: rate.hits,
        windows: rate.windows,
        producers: rate.producers,
        last_window_end: Some(timestamp_to_wire(rate.last_end)),
    }
}

pub(super) fn artifact_name(text: &str) -> Result<ArtifactName, Status> {
    ArtifactName::checked(text).map_err(wire::invalid)
}

fn function_name(text: &str) -> Result<String, Status> {
    Function::named(text).map(|function| function.to_string()).map_err(wire::invalid)
}
