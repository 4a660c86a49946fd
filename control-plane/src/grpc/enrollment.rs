//! `EnrollmentService`: a join token becomes an agent.

use std::net::IpAddr;
use std::sync::Arc;

use execproof_evidence::keys::{Profile, PublicKey};
use execproof_evidence::text::printable;
use execproof_proto::enrollment_proof_message;
use execproof_proto::v1::enrollment_service_server::EnrollmentService;
use execproof_proto::v1::{EnrollRequest, EnrollResponse};
use tonic::{Code, Request, Response, Status};

use super::guard::{caller, revoked};
use super::{Api, wire};
use crate::access::Peer;
use crate::ids::{AgentId, SecretHash};
use crate::limits::fit_host;
use crate::pki::RequestedKey;
use crate::store::{Applicant, Enrolled, Refusal};

#[tonic::async_trait]
impl EnrollmentService for Api {
    async fn enroll(&self, request: Request<EnrollRequest>) -> Result<Response<EnrollResponse>, Status> {
        let peer: Arc<Peer> = caller(&request)?;
        let request = request.into_inner();
        let secret = SecretHash::of(&request.secret);
        // A stranger gets no signature checked or made, and no turn at the writer.
        if !self.store.knows_join_token(secret).await? {
            return Err(self.refuse(peer.address, status(&Refusal::UnknownToken)).await);
        }
        let applicant = match self.applicant(request) {
            Ok(applicant) => Applicant { address: Some(peer.address), ..applicant },
            Err(status) => return Err(self.refuse(peer.address, status).await),
        };
        let hostname = printable(&applicant.host.hostname).into_owned();
        let enrolled = match self.store.enroll(secret, applicant, crate::now()).await? {
            Ok(enrolled) => enrolled,
            Err(refusal) => return Err(self.refuse(peer.address, status(&refusal)).await),
        };
        let (agent, environment) = (&enrolled.agent.id, &enrolled.agent.scope.environment);
        tracing::info!(%agent, %environment, %hostname, peer = %peer.address, "enrolled an agent");
        self.welcome(enrolled).await.map(Response::new)
    }
}

impl Api {
    pub(super) async fn welcome(
        &self,
        Enrolled { agent, certificate }: Enrolled,
    ) -> Result<EnrollResponse, Status> {
        let identity_certificate =
            self.store.identity_certificate(&agent, crate::now()).await?.ok_or_else(revoked)?;
        Ok(EnrollResponse {
            agent_id: agent.id.0,
            environment: agent.scope.environment.into(),
            certificate,
            identity_certificate,
        })
    }

    /// Checks that the caller holds both of its keys.
    pub(super) fn applicant(&self, request: EnrollRequest) -> Result<Applicant, Status> {
        let tls_key = RequestedKey::from_request(&request.certificate_request)
            .map_err(|problem| wire::invalid(format!("certificate_request: {problem}")))?;
        let identity_key = PublicKey::from_der(&request.identity_key)
            .map_err(|error| wire::invalid(format!("identity_key: {error}")))?;
        if identity_key.profile() != Profile::EcdsaP256 {
            return Err(wire::invalid("identity_key: it must be an ECDSA P-256 key"));
        }
        if !identity_key
            .verifies(&enrollment_proof_message(&request.certificate_request), &request.identity_key_proof)
        {
            return Err(wire::invalid(
                "identity_key_proof is not identity_key's signature over this request",
            ));
        }
        let id = AgentId::generate().map_err(wire::internal)?;
        let certificate =
            self.authority.certify_agent(&id, &tls_key, crate::now()).map_err(wire::internal)?;
        let host = fit_host(request.host.unwrap_or_default());
        Ok(Applicant { id, tls_key_id: tls_key.id(), certificate, identity_key, host, address: None })
    }
}

pub(super) fn status(refusal: &Refusal) -> Status {
    let code = match refusal {
        Refusal::UnknownToken | Refusal::Expired(_) | Refusal::UsedUp(_) | Refusal::RevokedToken => {
            Code::Unauthenticated
        }
        Refusal::OtherEnvironment | Refusal::KeyInUse | Refusal::Revoked => Code::PermissionDenied,
        Refusal::TooManyClones(_) => Code::ResourceExhausted,
    };
    Status::new(code, refusal.to_string())
}

impl Api {
    async fn refuse(&self, address: IpAddr, status: Status) -> Status {
        self.throttle.refuse(address, status.message()).await;
        status
    }
}
